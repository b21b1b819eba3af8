"""Which codec and pixel format keep the most of a video in a given container."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import av

from torch_fsd.media.frames import Frame
from torch_fsd.media.video import encoders
from torch_fsd.media.video.chroma import CENTRE, LEFT
from torch_fsd.media.video.colour import FULL, LIMITED, Colour, planar_name

# Muxer and codecs for each suffix; the first codec is the default.
CONTAINERS = {
    ".mp4": ("mp4", ("h264", "hevc", "av1", "vp9", "ffv1")),
    ".m4v": ("mp4", ("h264", "hevc")),
    ".mov": ("mov", ("h264", "hevc", "prores", "ffv1")),
    ".mkv": ("matroska", ("h264", "hevc", "av1", "vp9", "prores", "ffv1")),
    ".webm": ("webm", ("vp9", "av1")),
    ".avi": ("avi", ("h264", "ffv1")),
}
# With B-frames, x265 gives clips of one or two frames timestamps that no muxer takes.
_X265 = "log-level=none:bframes=0"
# Without this, x264 on a processor with AVX-512 encodes the same frames differently each time.
REPRODUCIBLE_X264 = "cpu-independent=1"


class _Codec(NamedTuple):
    encoder: str
    default_crf: int  # visually lossless
    max_crf: int  # 0 for a codec of fixed quality
    options: dict[str, str]


_CODECS = {
    "h264": _Codec(
        "libx264",
        14,
        51,
        {"preset": "fast", "rc-lookahead": "10", "x264-params": REPRODUCIBLE_X264},
    ),
    "hevc": _Codec("libx265", 14, 51, {"preset": "fast", "x265-params": _X265}),
    "vp9": _Codec(
        "libvpx-vp9", 15, 63, {"b": "0", "cpu-used": "4", "row-mt": "1", "lag-in-frames": "8"}
    ),
    "av1": _Codec("libsvtav1", 16, 63, {"preset": "8"}),
    "prores": _Codec("prores_ks", 0, 0, {}),
    "ffv1": _Codec("ffv1", 0, 0, {}),
}
_ALPHA_CODECS = {".mov": "prores", ".mkv": "ffv1", ".avi": "ffv1"}  # the defaults with alpha
_PACKED = {"gbrp": "bgr0", "gbrap": "bgra"}  # FFV1 takes 8-bit RGB only in these forms
LARGE_FRAME = 1 << 22  # pixels: between 1440p and 4K
# An encoder keeps some 80 MB for each 4K frame that it looks ahead, refers to or gives a thread.
_WHEN_LARGE = {
    "h264": {
        "rc-lookahead": "2",
        "x264-params": f"{REPRODUCIBLE_X264}:bframes=0:ref=1:sliced-threads=1",
    },
    "hevc": {"x265-params": f"{_X265}:rc-lookahead=2:frame-threads=1:ref=1"},
}
_BT2020 = 9  # as primaries and as a matrix
_SMALLEST_HEVC = 32  # on smaller frames x265 writes past its buffers, and can end the process


@dataclass(frozen=True)
class Encoding:
    encoder: str
    options: dict[str, str]
    planar: str  # the format that frames are built in
    pixel_format: str  # the encoder's, which may be a packed form of it
    colour: Colour
    notes: list[str]


def is_large(size: Sequence[int]) -> bool:
    """Whether a job on frames of this size spares memory. Only its last two entries count."""
    return size[-2] * size[-1] > LARGE_FRAME


def codec_name(name: str) -> str:
    """In lower case. One of our own encoders gets its codec's name, and so its settings."""
    by_encoder = {codec.encoder: key for key, codec in _CODECS.items()}
    return by_encoder.get(name.lower(), name.lower())


def check_codec(suffix: str, codec: str | None, crf: int | None) -> None:
    if codec is not None and codec not in _CODECS:
        encoders.check_encoder(codec, crf)
        return
    codecs = CONTAINERS[suffix][1]
    if codec is not None and codec not in codecs:
        raise ValueError(f"{suffix} takes the codecs {', '.join(codecs)}, not {codec}")
    highest = _CODECS[codec or codecs[0]].max_crf
    if crf is not None and not highest:
        raise ValueError(f"{codec} has a fixed quality: leave out crf")
    if crf is not None and not 0 <= crf <= highest:
        raise ValueError(f"crf must be from 0 to {highest} for {codec or codecs[0]}, not {crf}")


def choose(
    suffix: str,
    codec: str | None,
    crf: int | None,
    frame: Frame,
    colour: Colour | None,
    rate: float = 25,
) -> Encoding:
    """`colour` is None for frames that came as RGB pictures. `rate` is in frames a second."""
    channels, height, width = frame.pixels.shape
    codec = codec or _default_codec(suffix, crf, frame)
    if codec not in _CODECS:
        return _by_name(codec, crf, frame, colour, rate)
    encoder = _CODECS[codec].encoder
    if encoder not in av.codecs_available:
        raise ValueError(f"this build of PyAV has no {encoder} encoder: choose another codec")
    if codec == "hevc" and min(height, width) < _SMALLEST_HEVC:
        raise ValueError(
            f"hevc needs {_SMALLEST_HEVC} pixels a side, not {width}x{height}: choose another codec"
        )
    family = _pixel_family(codec, frame, is_rgb=colour is None or colour.matrix == 0)
    depth = _bit_depth(codec, family, frame.depth)
    planar = planar_name(family, depth)
    tags = _tags(colour, family, channels)
    options = _encoder_options(suffix, codec, crf, (height, width))
    if family == "yuv420p" and codec in ("h264", "hevc"):  # they can name any siting
        options["chroma_sample_location"] = tags.siting.name
    else:
        tags = dataclasses.replace(tags, siting=LEFT)
    return Encoding(
        encoder=encoder,
        options=options,
        planar=planar,
        pixel_format=_PACKED.get(planar, planar),
        colour=tags,
        notes=_losses(codec, family, depth, frame),
    )


def _by_name(
    encoder: str, crf: int | None, frame: Frame, colour: Colour | None, rate: float
) -> Encoding:
    name, family, depth = encoders.layout_for(encoder, frame.depth)
    tags = dataclasses.replace(_tags(colour, family, channels=3), siting=LEFT)
    if name.startswith("yuvj"):
        tags = dataclasses.replace(tags, range=FULL, siting=CENTRE)
    return Encoding(
        encoder=encoder,
        options=encoders.options_for(encoder, crf, frame.pixels[0].numel() * rate),
        planar=planar_name(family, depth),
        pixel_format=name,
        colour=tags,
        notes=_losses(encoder, family, depth, frame),
    )


def _default_codec(suffix: str, crf: int | None, frame: Frame) -> str:
    codec = CONTAINERS[suffix][1][0]
    if frame.alpha is not None and crf is None:
        codec = _ALPHA_CODECS.get(suffix, codec)
    # Hardware plays 10-bit HEVC, but not 10-bit H.264.
    suits_hevc = suffix != ".avi" and min(frame.pixels.shape[1:]) >= 2 * _SMALLEST_HEVC
    return "hevc" if codec == "h264" and frame.depth > 8 and suits_hevc else codec


def _encoder_options(
    suffix: str, codec: str, crf: int | None, size: Sequence[int]
) -> dict[str, str]:
    options = dict(_CODECS[codec].options)
    if _CODECS[codec].max_crf:
        options["crf"] = str(_CODECS[codec].default_crf if crf is None else crf)
    if is_large(size):
        options |= _WHEN_LARGE.get(codec, {})
    if suffix == ".avi" and codec == "h264":  # without timestamps, frames cannot be reordered
        options["bf"] = "0"
    return options


def _pixel_family(codec: str, frame: Frame, is_rgb: bool) -> str:
    """FFmpeg's name for the planes, without their depth."""
    channels, height, width = frame.pixels.shape
    has_alpha = frame.alpha is not None
    if codec == "ffv1":
        if has_alpha:
            return "gbrap" if is_rgb else "yuva444p"
        if channels == 1:
            return "gray"
        return "gbrp" if is_rgb else "yuv444p"
    if codec == "prores":
        return "yuva444p" if has_alpha else "yuv422p"
    if codec == "vp9":
        return "yuva420p" if has_alpha else "yuv420p"
    if codec == "av1":
        return "yuv420p"
    if channels == 1:
        return "gray"
    return "yuv444p" if height % 2 or width % 2 else "yuv420p"


def _bit_depth(codec: str, family: str, wanted: int) -> int:
    """The least that the encoder offers from `wanted` up, or else its most."""
    formats: Any = av.Codec(_CODECS[codec].encoder, "w").video_formats
    offered = {layout.name for layout in formats}
    names = {depth: planar_name(family, depth) for depth in (8, 10, 12, 16)}
    depths = [depth for depth, name in names.items() if _PACKED.get(name, name) in offered]
    if codec != "ffv1":  # few players take more than 10 bits, so 12 is only for input that has 12
        depths = [depth for depth in depths if depth <= (12 if wanted == 12 else 10)]
    return next((depth for depth in depths if depth >= wanted), depths[-1])


def _losses(codec: str, family: str, depth: int, frame: Frame) -> list[str]:
    notes = []
    if family == "yuv444p" and codec in ("h264", "hevc"):
        notes.append(f"{codec} holds an odd size only as 4:4:4, which some players refuse")
    if frame.alpha is not None and not family.startswith(("yuva", "gbra")):
        notes.append(f"{codec} cannot hold the alpha channel, so it is dropped: ffv1 keeps it")
    if depth < frame.depth:
        notes.append(f"{codec} holds {depth} bits here, fewer than the input's {frame.depth}")
    return notes


def _tags(colour: Colour | None, family: str, channels: int) -> Colour:
    tags = colour or Colour(range=FULL if family == "gray" else LIMITED)
    if family.startswith("gbr"):
        return dataclasses.replace(tags, matrix=0, range=FULL)
    if tags.matrix == 0:
        matrix = _BT2020 if tags.primaries == _BT2020 else 1
        return dataclasses.replace(tags, matrix=matrix, range=FULL if family == "gray" else LIMITED)
    if channels == 1 and tags.range != LIMITED:  # untagged grey is full range; untagged YUV is not
        return dataclasses.replace(tags, range=FULL)
    return tags
