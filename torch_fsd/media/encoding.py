"""Which codec and pixel format keep the most of a video in a given container."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import av

from torch_fsd.media.colour import FULL, LIMITED, Colour, planar_name
from torch_fsd.media.frames import Frame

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
# Encoder, default CRF, highest CRF and other options.
_CODECS: dict[str, tuple[str, int, int, dict[str, str]]] = {
    "h264": ("libx264", 14, 51, {"preset": "fast", "rc-lookahead": "10"}),
    "hevc": ("libx265", 14, 51, {"preset": "fast", "x265-params": _X265}),
    "vp9": ("libvpx-vp9", 15, 63, {"b": "0", "cpu-used": "4", "row-mt": "1", "lag-in-frames": "8"}),
    "av1": ("libsvtav1", 16, 63, {"preset": "8"}),
    "prores": ("prores_ks", 0, 0, {}),
    "ffv1": ("ffv1", 0, 0, {}),
}
LARGE_FRAME = 1 << 22  # pixels, past which a job spares memory
# An encoder keeps some 80 MB for each 4K frame that it looks ahead, refers to or gives a thread.
_WHEN_LARGE = {
    "h264": {"rc-lookahead": "4", "x264-params": "sliced-threads=1"},
    "hevc": {"x265-params": f"{_X265}:rc-lookahead=2:frame-threads=1:ref=1"},
}
_SMALLEST_HEVC = 32  # on smaller frames x265 writes past its buffers, and can end the process


@dataclass(frozen=True)
class Encoding:
    encoder: str
    options: dict[str, str]
    planar: str  # the format that frames are built in
    pixel_format: str  # the encoder's, which may be a packed form of it
    colour: Colour
    notes: list[str]


def check_codec(suffix: str, codec: str | None, crf: int | None) -> None:
    codecs = CONTAINERS[suffix][1]
    if codec is not None and codec not in codecs:
        raise ValueError(f"{suffix} takes the codecs {', '.join(codecs)}, not {codec}")
    highest = _CODECS[codec or codecs[0]][2]
    if crf is not None and not highest:
        raise ValueError(f"{codec} has a fixed quality: leave out crf")
    if crf is not None and not 0 <= crf <= highest:
        raise ValueError(f"crf must be from 0 to {highest} for {codec or codecs[0]}, not {crf}")


def choose(
    suffix: str, codec: str | None, crf: int | None, frame: Frame, colour: Colour | None
) -> Encoding:
    """`colour` is None for frames that came as RGB pictures."""
    channels, height, width = frame.pixels.shape
    odd = bool(height % 2 or width % 2)
    alpha = frame.alpha is not None
    notes = []
    if codec is None:
        codec = CONTAINERS[suffix][1][0]
        if alpha and crf is None:
            codec = {".mov": "prores", ".mkv": "ffv1", ".avi": "ffv1"}.get(suffix, codec)
        # Hardware plays 10-bit HEVC, but not 10-bit H.264.
        if codec == "h264" and frame.depth > 8 and suffix != ".avi" and min(height, width) >= 64:
            codec = "hevc"
    encoder, default_crf, _, options = _CODECS[codec]
    if encoder not in av.codecs_available:
        raise ValueError(f"this build of PyAV has no {encoder} encoder: choose another codec")
    if codec == "hevc" and min(height, width) < _SMALLEST_HEVC:
        raise ValueError(
            f"hevc needs {_SMALLEST_HEVC} pixels a side, not {width}x{height}: choose another codec"
        )
    if default_crf:
        options = options | {"crf": str(default_crf if crf is None else crf)}
    if height * width > LARGE_FRAME:
        options = options | _WHEN_LARGE.get(codec, {})
    if suffix == ".avi" and codec == "h264":  # without timestamps, frames cannot be reordered
        options = options | {"bf": "0"}
    rgb = colour is None or colour.matrix == 0
    if codec == "ffv1":
        family = "gbrap" if rgb else "yuva444p"
        if not alpha:
            family = "gray" if channels == 1 else "gbrp" if rgb else "yuv444p"
    elif codec == "prores":
        family = "yuva444p" if alpha else "yuv422p"
    elif codec == "vp9":
        family = "yuva420p" if alpha else "yuv420p"
    elif channels == 1 and codec != "av1":
        family = "gray"
    else:
        family = "yuv444p" if odd and codec != "av1" else "yuv420p"
        if family == "yuv444p":
            notes.append(f"{codec} holds an odd size only as 4:4:4, which some players refuse")
    if alpha and "a" not in family.replace("gray", ""):
        notes.append(f"{codec} cannot hold the alpha channel, so it is dropped: ffv1 keeps it")

    formats: Any = av.Codec(encoder, "w").video_formats
    names = {layout.name for layout in formats}
    packed = {"gbrp": "bgr0", "gbrap": "bgra"}
    depths = [
        d
        for d in (8, 10, 12, 16)
        if packed.get(planar_name(family, d), planar_name(family, d)) in names
    ]
    if codec != "ffv1":
        depths = [d for d in depths if d <= (12 if frame.depth == 12 else 10)]
    depth = next((d for d in depths if d >= frame.depth), depths[-1])
    if depth < frame.depth:
        notes.append(f"{codec} holds {depth} bits here, fewer than the input's {frame.depth}")
    planar = planar_name(family, depth)
    return Encoding(
        encoder, options, planar, packed.get(planar, planar), _tags(colour, family, channels), notes
    )


def _tags(colour: Colour | None, family: str, channels: int) -> Colour:
    tags = colour or Colour(range=FULL if family == "gray" else LIMITED)
    if family.startswith("gbr"):
        return dataclasses.replace(tags, matrix=0, range=FULL)
    if tags.matrix == 0:
        return dataclasses.replace(tags, matrix=1, range=FULL if family == "gray" else LIMITED)
    if channels == 1 and tags.range != LIMITED:  # untagged grey is full range; untagged YUV is not
        return dataclasses.replace(tags, range=FULL)
    return tags
