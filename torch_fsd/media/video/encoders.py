"""Any video encoder of the installed FFmpeg, by its own name."""

import warnings
from fractions import Fraction
from typing import Any, NamedTuple

import av

DEFAULT_QUALITY = 16  # on H.264's scale of 0 to 51, which hardware encoders follow
MAX_QUALITY = 63
_TRIAL_SIDE = 256  # pixels; hardware encoders refuse much smaller frames
# Without a scale of quality, an encoder gets this many bits for each pixel of each frame.
_BITS_PER_PIXEL = 1.0
_MAX_BIT_RATE = 2 * 10**9
_HARDWARE = {"nvenc", "qsv", "amf", "videotoolbox", "vaapi", "v4l2m2m", "mf", "vulkan", "d3d12va"}


class Layout(NamedTuple):
    """Frames are built in the planar format of `family` and `depth`, and converted to `name`."""

    name: str
    family: str
    depth: int


# In order of preference.
_LAYOUTS = [
    Layout("yuv420p", "yuv420p", 8),
    Layout("nv12", "yuv420p", 8),
    Layout("yuv420p10le", "yuv420p", 10),
    Layout("p010le", "yuv420p", 10),
    Layout("yuv422p", "yuv422p", 8),
    Layout("yuv422p10le", "yuv422p", 10),
    Layout("yuv444p", "yuv444p", 8),
    Layout("yuv444p10le", "yuv444p", 10),
    Layout("gbrp", "gbrp", 8),
    Layout("gbrp10le", "gbrp", 10),
    Layout("rgb24", "gbrp", 8),
    Layout("bgr24", "gbrp", 8),
    Layout("bgr0", "gbrp", 8),
]
_MJPEG = Layout("yuvj420p", "yuv420p", 8)  # it takes only the full range


def check_encoder(name: str, crf: int | None) -> None:
    """Open it once, since FFmpeg lists encoders whose hardware or driver is missing."""
    if name not in av.codecs_available or not _encodes_video(name):
        raise ValueError(
            f"{name} is not a codec (h264, hevc, av1, vp9, prores, ffv1), nor a video encoder of "
            "the FFmpeg that PyAV uses: python -m av --codecs lists those"
        )
    takes_quality = _takes_quality(name)
    if crf is not None and not takes_quality:
        raise ValueError(f"{name} has no scale of quality: leave out crf")
    if crf is not None and not 0 <= crf <= MAX_QUALITY:
        raise ValueError(f"crf must be from 0 to {MAX_QUALITY}, not {crf}")


def layout_for(name: str, depth: int) -> Layout:
    """The first that is as deep as the frames, up to 10 bits; or else the first."""
    formats: Any = av.Codec(name, "w").video_formats
    offered = {layout.name for layout in formats or ()}
    layouts = [one for one in (_MJPEG,) if name == "mjpeg"]
    layouts += [one for one in _LAYOUTS if one.name in offered or not offered]
    if not layouts:
        raise ValueError(f"{name} takes only {', '.join(sorted(offered))}: choose another codec")
    deepest = 8 if name.startswith("h264_") else 10  # few cards encode a deeper H.264
    return next((one for one in layouts if one.depth >= min(depth, deepest)), layouts[0])


def options_for(name: str, crf: int | None, pixels_per_second: float) -> dict[str, str]:
    if _takes_quality(name):
        return _quality_options(name, DEFAULT_QUALITY if crf is None else crf)
    # FFmpeg's default is 200 kbit/s, which would undo the restoration.
    rate = str(min(round(_BITS_PER_PIXEL * pixels_per_second), _MAX_BIT_RATE))
    # Their quantisers run from 1 to 31. On a hardware encoder's scale, 4 is all but lossless.
    return {"b": rate, "bt": rate} | ({} if _is_hardware(name) else {"qmax": "4"})


def _quality_options(name: str, quality: int) -> dict[str, str]:
    level = str(max(quality, 1) if _is_hardware(name) else quality)  # to them, 0 is "automatic"
    by_maker = {
        "nvenc": {"rc": "vbr", "cq": level, "b": "0"},
        "qsv": {"global_quality": level, "b": "0"},
        "amf": {"rc": "cqp", "qp_i": level, "qp_p": level},
    }
    return by_maker.get(name.rpartition("_")[2], {"crf": level})


def _is_hardware(name: str) -> bool:
    return name.rpartition("_")[2] in _HARDWARE


def _encodes_video(name: str) -> bool:
    try:
        return av.Codec(name, "w").type == "video"
    except ValueError:
        return False


def _takes_quality(name: str) -> bool:
    """An encoder that has opened leaves the options that it does not know."""
    context: Any = av.CodecContext.create(name, "w")
    context.width = context.height = _TRIAL_SIDE
    context.pix_fmt = layout_for(name, 8).name
    context.time_base = Fraction(1, 25)
    context.options = _quality_options(name, DEFAULT_QUALITY)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*did not use these options")  # newer PyAV says so
            context.open()
    except av.FFmpegError as error:
        cause = "its hardware or driver may be missing"
        if not _is_hardware(name):
            cause = (
                "it needs a size or settings of its own, so pipe to it: "
                f"torch-fsd deblur IN - | ffmpeg -i - -c:v {name} ... OUT"
            )
        problem = f"the encoder {name} cannot be opened here ({error.strerror})"
        raise ValueError(f"{problem}: {cause}") from None
    return "crf" not in context.options
