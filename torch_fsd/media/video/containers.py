"""Opening a video file, and only a file."""

import contextlib
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import av

# Playlists and image patterns are left out: they would have FFmpeg open other paths.
_FORMATS = (
    "mov,mp4,matroska,webm,avi,mpegts,mpeg,mpegvideo,m4v,flv,ogg,asf,gif,apng,yuv4mpegpipe,mxf,nut,"
    "h264,hevc,ivf,obu,dv,rm,wav,mp3,flac,aac"
)
# For sound that starts after the few seconds that FFmpeg looks at: 256 MB, or ten minutes.
_LONG_PROBE = {"probesize": str(1 << 28), "analyzeduration": str(600 * av.time_base)}
# Before version 19, PyAV refuses a file whose tags are not UTF-8 unless told otherwise.
_LENIENT_TAGS: dict[str, Any] = (
    {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
)


@contextlib.contextmanager
def open_container(path: Path) -> Iterator[Any]:
    try:
        container = _open(path)
        if any(
            one.codec_context and not one.codec_context.channels for one in container.streams.audio
        ):
            container.close()
            container = _open(path, **_LONG_PROBE)
    except PermissionError:
        raise PermissionError(f"{path} cannot be read: permission denied") from None
    except av.FFmpegError:
        raise ValueError(f"{path} is truncated, damaged, or not a video or picture") from None
    with container:
        try:
            yield container
        except av.InvalidDataError:
            raise ValueError(f"{path} is truncated or damaged: it cannot be decoded") from None


def _open(path: Path, **options: str) -> Any:
    options |= {"protocol_whitelist": "file", "format_whitelist": _FORMATS}
    return av.open(f"file:{path.absolute()}", container_options=options, **_LENIENT_TAGS)


def video_stream(container: Any, path: Path) -> Any:
    """The one that a player would show."""
    flags = av.stream.Disposition
    streams = [one for one in container.streams.video if not one.disposition & flags.attached_pic]
    if not streams:
        raise ValueError(f"{path} has no video stream")
    stream = max(streams, key=lambda one: bool(one.disposition & flags.default))
    if stream.codec_context is None:
        raise ValueError(f"{path} has a video stream in a codec that FFmpeg cannot decode")
    return stream


def check_whole(path: Path) -> None:
    """FFmpeg plays a cut-off file as a shorter one, so compare the size that its header states."""
    size = path.stat().st_size
    if size == 0:
        raise ValueError(f"{path} is empty")
    with path.open("rb") as file:
        stated = _stated_size(file, size)
    if stated > size:
        raise ValueError(f"{path} is truncated: it has {size} of at least {stated} bytes")


def _stated_size(file: BinaryIO, size: int) -> int:
    head = file.read(4096)
    if head[:4] == b"RIFF":
        stated = int.from_bytes(head[4:8], "little")
        return 0 if stated == 0xFFFFFFFF else stated + 8
    if head[:4] == b"\x1a\x45\xdf\xa3" and 0 < (at := head.find(b"\x18\x53\x80\x67") + 4) < len(
        head
    ):
        width = 9 - head[at].bit_length()
        unknown = (1 << 7 * width) - 1  # what a live recording writes
        stated = int.from_bytes(head[at : at + width]) & unknown
        return 0 if stated == unknown else at + width + stated
    end = 0
    while head[4:8] == b"ftyp" and end + 16 <= size:
        file.seek(end)
        length, name, long_length = struct.unpack(">I4sQ", file.read(16))
        length = long_length if length == 1 else length
        # Some cameras append their own data, which is not a box.
        if length < 8 or (end + length > size and name not in (b"mdat", b"moov", b"moof")):
            break
        end += length
    return end
