"""Still pictures and folders of frames, at their own depth."""

import contextlib
import io
import re
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import av
import numpy as np
import tifffile
import torch
from PIL import Image
from torch import Tensor

SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp", ".pgm", ".ppm")
MAX_PIXELS = 1 << 27
_ORIENTATION = 0x0112
# For each EXIF orientation: swap the axes, then flip these ones.
_TURNS = {
    2: (False, [2]),
    3: (False, [1, 2]),
    4: (False, [1]),
    5: (True, []),
    6: (True, [2]),
    7: (True, [1, 2]),
    8: (True, [1]),
}


@dataclass
class Frame:
    """One picture as displayed, with all that is needed to write it back."""

    pixels: Tensor  # (1 or 3, H, W) in [0, 1]
    alpha: Tensor | None = None
    depth: int = 8
    name: str | None = None  # of its file
    pts: int | None = None
    duration: int | None = None
    tags: dict[str, Any] = field(default_factory=dict)  # EXIF, colour profile and resolution


def check_size(width: int, height: int, source: object) -> None:
    if width * height > MAX_PIXELS:
        raise ValueError(
            f"{source} is {width}x{height}, past the limit of {MAX_PIXELS // 10**6} megapixels"
        )


def upright(planes: Tensor, swap: bool, flips: list[int]) -> Tensor:
    planes = planes.transpose(1, 2) if swap else planes
    return planes.flip(flips) if flips else planes


def list_frames(folder: Path) -> list[Path]:
    """The pictures in a folder, with the numbers in their names sorted as numbers."""
    files = [
        path
        for path in folder.iterdir()
        if path.suffix.lower() in SUFFIXES and not path.name.startswith(".") and not path.is_dir()
    ]
    return sorted(files, key=natural_key)


def natural_key(path: Path) -> tuple[list[int | str], str]:
    parts = re.split(r"(\d+)", path.stem.casefold())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], path.name


def displayed_size(path: Path) -> tuple[int, int]:
    """`(width, height)` of a picture, after a quick check that it is whole."""
    if _is_tiff(path):
        _, height, width = read_image(path).pixels.shape
        return width, height
    with _explained(path), Image.open(path) as image:
        check_size(*image.size, path)
        size, exif = image.size, Image.Exif()
        exif.load(image.info.get("exif", b""))
        if image.format == "PNG":
            image.verify()
        else:  # no checksums, so decode it; JPEG can do that at an eighth of the size
            image.draft(None, (1, 1))
            image.load()
    return size[::-1] if exif.get(_ORIENTATION, 1) in (5, 6, 7, 8) else size


def stated_gamma(path: Path) -> float | str | None:
    """The curve of a picture, where its tags name one that is not the usual."""
    with _explained(path):
        if _is_tiff(path):
            with tifffile.TiffFile(path) as tiff:
                kind = tiff.pages[0].dtype
            return 1.0 if kind is not None and kind.kind == "f" else None  # floats hold light
        with Image.open(path) as image:
            gamma = None if {"srgb", "icc_profile"} & set(image.info) else image.info.get("gamma")
    return round(1 / gamma, 1) if gamma and 0.2 <= gamma <= 5 else None


def read_image(path: Path) -> Frame:
    with _explained(path):
        array, orientation, tags = _read_tiff(path) if _is_tiff(path) else _read_other(path)
    kind = array.dtype
    if kind.kind not in "buf" or (kind.kind == "u" and kind.itemsize > 2):
        raise ValueError(f"{path} has {kind} samples; 8-bit, 16-bit and float ones are supported")
    peak = np.iinfo(kind).max if kind.kind == "u" else 1
    planes = (
        torch.from_numpy(np.atleast_3d(array).transpose(2, 0, 1).astype(np.float32, "C")) / peak
    )
    planes = upright(planes, *_TURNS.get(orientation, (False, [])))
    colours = 3 if len(planes) >= 3 else 1
    alpha = planes[colours : colours + 1] if len(planes) > colours else None
    depth = 32 if kind.kind == "f" else 8 * kind.itemsize
    return Frame(planes[:colours], alpha, depth, path.name, tags=tags)


def write_image(path: Path, frame: Frame) -> None:
    """Write upright, as deep as the format allows. See `losses` for what it cannot hold."""
    suffix, tags = path.suffix.lower(), frame.tags
    planes = frame.pixels
    if frame.alpha is not None and _holds_alpha(suffix):
        planes = torch.cat([planes, frame.alpha])
    depth = min(frame.depth, _deepest(suffix))
    array = planes.permute(1, 2, 0)
    if depth <= 16:
        peak, kind = (255, np.uint8) if depth <= 8 else (65535, np.uint16)
        samples = (array.clamp(0, 1) * peak).round().numpy().astype(kind, order="C")
    else:
        samples = array.numpy()
    samples = samples[..., 0] if len(planes) == 1 else samples
    if suffix in (".tif", ".tiff"):
        tifffile.imwrite(
            path,
            samples,
            photometric="rgb" if len(planes) >= 3 else "minisblack",
            planarconfig="contig" if len(planes) > 1 else None,
            extrasamples=["unassalpha"] if len(planes) in (2, 4) else None,
            compression="zlib",
            iccprofile=tags.get("icc_profile"),
            resolution=tags.get("dpi"),
            metadata=None,
        )
    elif depth > 8:
        path.write_bytes(_encode_deep(samples, suffix, tags))
    else:
        options: dict[str, Any] = {"lossless": True, "exact": True}  # only WebP reads these
        if suffix in (".jpg", ".jpeg"):
            options = {"quality": 97, "subsampling": 0}
        Image.fromarray(samples).save(path, **options, **tags)


def losses(suffix: str, frame: Frame) -> list[str]:
    lost = []
    if frame.alpha is not None and not _holds_alpha(suffix):
        lost.append(f"{suffix} cannot hold the alpha channel, so it is dropped")
    if frame.depth > _deepest(suffix):
        lost.append(f"{suffix} holds {_deepest(suffix)} bits, fewer than the input's {frame.depth}")
    return lost


def _holds_alpha(suffix: str) -> bool:
    return suffix in (".png", ".tif", ".tiff", ".webp")


def _deepest(suffix: str) -> int:
    return {".png": 16, ".pgm": 16, ".ppm": 16, ".tif": 32, ".tiff": 32}.get(suffix, 8)


def _is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    """Turn a decoder's failure into one line that names the file."""
    if path.stat().st_size == 0:
        raise ValueError(f"{path} is empty")
    try:
        yield
    except Image.DecompressionBombError:
        raise ValueError(f"{path} is past the limit of {MAX_PIXELS // 10**6} megapixels") from None
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # each decoder has its own
        if isinstance(error, ValueError) and str(error).startswith(str(path)):
            raise
        raise ValueError(f"{path} is truncated, damaged or not a picture") from None


def _read_tiff(path: Path) -> tuple[np.ndarray, int, dict[str, Any]]:
    with tifffile.TiffFile(path) as tiff:
        page: Any = tiff.pages[0]
        check_size(page.imagewidth, page.imagelength, path)
        if sum(not other.aspage().is_reduced for other in tiff.pages) > 1:
            raise ValueError(f"{path} has several pages: save them as a folder of frames")
        plain = page.photometric in (1, 2) and page.bitspersample >= 8
        if not plain:
            return _read_other(path)
        array = None
        if page.compression in tifffile.TIFF.DECOMPRESSORS:  # LZW, for one, is not built in
            with contextlib.suppress(ImportError):
                array = page.asarray()
        if array is None and (page.bitspersample == 8 or page.samplesperpixel == 1):
            return _read_other(path)
        if array is None:
            array = _decode_deep(path, "tiff", page.samplesperpixel)
        elif page.axes.startswith("S"):
            array = np.moveaxis(array, 0, -1)
        tags = {"icc_profile": page.iccprofile} if page.iccprofile else {}
        if page.resolutionunit == 2 and page.resolution != (1, 1):
            tags["dpi"] = page.resolution
        return array, int(page.tags.valueof(_ORIENTATION, 1)), tags


def _read_other(path: Path) -> tuple[np.ndarray, int, dict[str, Any]]:
    with Image.open(path) as image:
        check_size(*image.size, path)
        if getattr(image, "n_frames", 1) > 1 and image.format in ("PNG", "WEBP", "GIF"):
            raise ValueError(f"{path} is animated: convert it to a video or a folder of frames")
        # Pillow reads 16-bit colour as 8-bit, so FFmpeg decodes those.
        tile: Any = image.tile[0].args if image.tile else ""
        deep = {"RGB;16B": 3, "RGBA;16B": 4, "LA;16B": 2}.get(tile) if image.format == "PNG" else 0
        if image.format == "PPM" and isinstance(tile, tuple) and tile[-1] > 255:
            deep = len(image.getbands())
        image.load()  # for TIFF, this applies the orientation and removes its tag
        exif = image.getexif()
        orientation = exif.pop(_ORIENTATION, 1)
        tags = {key: image.info[key] for key in ("icc_profile", "dpi") if image.info.get(key)}
        if exif and image.format != "TIFF":
            tags["exif"] = exif.tobytes()
        if deep:
            codec = "png" if image.format == "PNG" else "ppm"
            return _decode_deep(path, codec, deep), orientation, tags
        if image.mode.startswith(("I", "F")):
            return np.asarray(image), orientation, tags
        if image.mode in ("CMYK", "LAB"):
            tags.pop("icc_profile", None)  # it describes inks that the RGB result does not have
        mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
        return (
            np.asarray(image.convert(mode + "A" * image.has_transparency_data)),
            orientation,
            tags,
        )


_DEEP = {1: "gray16be", 2: "ya16be", 3: "rgb48be", 4: "rgba64be"}


def _decode_deep(path: Path, codec: str, channels: int) -> np.ndarray:
    decoder: Any = av.CodecContext.create(codec, "r")
    frame = (decoder.decode(av.Packet(path.read_bytes())) or decoder.decode(None))[0]
    plane = frame.reformat(format=_DEEP[channels]).planes[0]
    rows = np.frombuffer(plane, ">u2").reshape(frame.height, -1)
    return rows[:, : frame.width * channels].reshape(frame.height, -1, channels).astype(np.uint16)


def _encode_deep(samples: np.ndarray, suffix: str, tags: dict[str, Any]) -> bytes:
    height, width, channels = np.atleast_3d(samples).shape
    frame = av.VideoFrame(width, height, _DEEP[channels])
    rows = np.frombuffer(frame.planes[0], ">u2").reshape(height, -1)  # type: ignore[call-overload]
    rows[:, : width * channels] = samples.reshape(height, -1)
    codec = "png" if suffix == ".png" else "ppm" if channels == 3 else "pgm"
    encoder: Any = av.CodecContext.create(codec, "w")
    encoder.width, encoder.height, encoder.pix_fmt = width, height, _DEEP[channels]
    data = b"".join(bytes(packet) for packet in [*encoder.encode(frame), *encoder.encode(None)])
    if codec != "png":
        return data
    extra = io.BytesIO()
    chunks = {b"eXIf": tags.get("exif", b"").removeprefix(b"Exif\0\0")}
    if "icc_profile" in tags:
        chunks[b"iCCP"] = b"profile\0\0" + zlib.compress(tags["icc_profile"])
    for name, body in chunks.items():
        if body:
            checksum = struct.pack(">I", zlib.crc32(name + body))
            extra.write(struct.pack(">I", len(body)) + name + body + checksum)
    return data[:33] + extra.getvalue() + data[33:]  # after the signature and the header chunk
