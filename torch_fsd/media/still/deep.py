"""Colour PNG and PPM of 16 bits, which Pillow cuts to 8."""

import io
import re
from pathlib import Path
from typing import Any

import av
import numpy as np
from PIL import Image

_PNG_HEADER = 33  # bytes, of the signature and the first chunk
_FFMPEGS_ASPECT = re.compile(rb"\A\0\0\0\tpHYs.{13}", re.S)
_DEEP = {1: "gray16be", 2: "ya16be", 3: "rgb48be", 4: "rgba64be"}


def decode(path: Path, codec: str, channels: int) -> np.ndarray:
    decoder: Any = av.CodecContext.create(codec, "r")
    frame = (decoder.decode(av.Packet(path.read_bytes())) or decoder.decode(None))[0]
    plane = frame.reformat(format=_DEEP[channels]).planes[0]
    rows = np.frombuffer(plane, ">u2").reshape(frame.height, -1)
    return rows[:, : frame.width * channels].reshape(frame.height, -1, channels).astype(np.uint16)


def encode(samples: np.ndarray, suffix: str, options: dict[str, Any]) -> bytes:
    """`options` are those that Pillow would save a PNG's tags with."""
    height, width, channels = np.atleast_3d(samples).shape
    frame = av.VideoFrame(width, height, _DEEP[channels])
    rows = np.frombuffer(frame.planes[0], ">u2").reshape(height, -1)  # type: ignore[call-overload]
    rows[:, : width * channels] = samples.reshape(height, -1)
    codec = "png" if suffix == ".png" else "ppm" if channels == 3 else "pgm"
    encoder: Any = av.CodecContext.create(codec, "w")
    encoder.width = width
    encoder.height = height
    encoder.pix_fmt = _DEEP[channels]
    data = b"".join(bytes(packet) for packet in [*encoder.encode(frame), *encoder.encode(None)])
    if codec != "png":
        return data
    # Pillow cannot write such pixels, but it can write their tags, around a stand-in.
    tagged = io.BytesIO()
    Image.new("RGB", (1, 1)).save(tagged, "PNG", **options)
    chunks = tagged.getvalue()
    end = _PNG_HEADER
    while chunks[end + 4 : end + 8] != b"IDAT":
        end += 12 + int.from_bytes(chunks[end : end + 4])
    return (
        data[:_PNG_HEADER]
        + chunks[_PNG_HEADER:end]
        + re.sub(_FFMPEGS_ASPECT, b"", data[_PNG_HEADER:], count=1)
    )
