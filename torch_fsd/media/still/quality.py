"""Settings for JPEG and WebP that keep about the quality of the input."""

import bisect
import functools
import io
from pathlib import Path
from typing import Any

from PIL import Image, JpegImagePlugin

_BEST_JPEG = {"quality": 97, "subsampling": 0}
_LOSSLESS_WEBP = {"lossless": True, "exact": True}
_WEBP_QUALITIES = range(30, 101, 5)
_WEBP_LOSSY_CHUNK = b"VP8 "
_RIFF_HEADER_BYTES = 12


def jpeg_options(original: Any, path: Path | None) -> dict[str, Any]:
    """`original` is the input as Pillow opened it from `path`, if it was a picture."""
    if original is not None and original.format in ("JPEG", "MPO") and original.mode != "CMYK":
        subsampling = max(JpegImagePlugin.get_sampling(original), 0)
        return {"qtables": original.quantization, "subsampling": subsampling}
    quality = _lossy_quality(original, path)
    return _BEST_JPEG if quality is None else {"quality": quality}


def webp_options(original: Any, path: Path | None) -> dict[str, Any]:
    """The arguments are as above."""
    quality = _lossy_quality(original, path)
    return _LOSSLESS_WEBP if quality is None else {"quality": quality, "exact": True}


def _lossy_quality(original: Any, path: Path | None) -> int | None:
    """On the scale of 100 that the two formats roughly share. None for any other input."""
    if original is None or path is None:
        return None
    if original.format in ("JPEG", "MPO"):
        total = sum(original.quantization[0])
        return min(range(1, 101), key=lambda quality: abs(_table_sum(quality) - total))
    if original.format != "WEBP" or not (size := _lossy_bytes(path.read_bytes())):
        return None

    @functools.cache
    def size_at(quality: int) -> int:
        """WebP stores no quality, but encoding again at the same one gives about the same size."""
        encoded = io.BytesIO()
        original.convert("RGB").save(encoded, "WEBP", quality=quality)
        return _lossy_bytes(encoded.getvalue())

    above = bisect.bisect_left(_WEBP_QUALITIES, size, key=size_at)
    nearest = _WEBP_QUALITIES[max(above - 1, 0) : above + 1]
    return min(nearest, key=lambda quality: abs(size_at(quality) - size))


@functools.cache
def _table_sum(quality: int) -> int:
    """Of libjpeg's quantisation table for luma."""
    encoded = io.BytesIO()
    Image.new("L", (8, 8)).save(encoded, "JPEG", quality=quality)
    image: Any = Image.open(encoded)
    return int(sum(image.quantization[0]))


def _lossy_bytes(webp: bytes) -> int:
    """The size of the picture without its tags and alpha, or 0 if it is lossless."""
    position = _RIFF_HEADER_BYTES
    while position < len(webp):
        size = int.from_bytes(webp[position + 4 : position + 8], "little")
        if webp[position : position + 4] == _WEBP_LOSSY_CHUNK:
            return size
        position += 8 + size + size % 2
    return 0
