"""Still pictures and folders of frames, at their own depth."""

import contextlib
import re
import shutil
import threading
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

from torch_fsd.media.frames import ORIENTATION, ORIENTATIONS, Frame, upright
from torch_fsd.media.still import deep, ome, quality, tags, tiff
from torch_fsd.media.still.tags import HEIF, JPEG
from torch_fsd.media.video.colour import TRANSFERS

SUFFIXES = (".png", *JPEG, *tiff.SUFFIXES, ".bmp", ".webp", ".pgm", ".ppm", ".avif", *HEIF)
UNSUPPORTED = {".exr": "OpenEXR", ".dpx": "DPX", ".jxl": "JPEG XL", ".psd": "Photoshop"}
UNSUPPORTED |= {".hdr": "Radiance", ".tga": "Targa", ".jp2": "JPEG 2000", ".dcm": "DICOM"}
UNSUPPORTED |= dict.fromkeys((".fits", ".fit", ".fts"), "FITS")
UNSUPPORTED |= dict.fromkeys(
    (".dng", ".cr2", ".cr3", ".nef", ".arw", ".raf", ".orf", ".rw2"), "raw"
)
MAX_PIXELS = 1 << 27
_SIGNATURES = re.compile(rb"\xff\xd8\xff|\x89PNG|RIFF....WEBP|....ftyp(avif|hei[cx]|mif1)", re.S)
_pillow_limit_lock = threading.Lock()


def check_size(width: int, height: int, source: object) -> None:
    if width * height > MAX_PIXELS:
        raise ValueError(
            f"{source} is {width}x{height}, past the limit of {MAX_PIXELS // 10**6} megapixels"
        )


def is_picture(path: Path) -> bool:
    """By its suffix or its first bytes. A picture that cannot be read is refused by name."""
    suffix = path.suffix.lower()
    if suffix in UNSUPPORTED:
        raise ValueError(
            f"{path} is a {UNSUPPORTED[suffix]} file, a format that is not supported: convert it "
            "to TIFF"
        )
    return suffix in SUFFIXES or tiff.is_tiff(path) or bool(_SIGNATURES.match(_head(path)))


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
    if tiff.is_tiff(path):
        _, height, width = read_image(path).pixels.shape
        return width, height
    with naming_errors(path), _open(path) as image:
        size = _upright_size(image)
        if image.format == "PNG":
            image.verify()
        else:  # no checksums, so decode it; JPEG can do that at an eighth of the size
            image.draft(None, (1, 1))
            image.load()
    return size


def header_size(path: Path) -> tuple[int, int]:
    """The same without the check, for the many frames of a dataset."""
    if tiff.is_tiff(path):
        return displayed_size(path)
    with naming_errors(path), _open(path) as image:
        return _upright_size(image)


def _upright_size(image: Any) -> tuple[int, int]:
    exif = Image.Exif()
    exif.load(image.info.get("exif") or b"")
    width, height = image.size
    is_swapped, _ = ORIENTATIONS.get(exif.get(ORIENTATION, 1), (False, []))
    return (height, width) if is_swapped else (width, height)


def has_own_units(path: Path) -> bool:
    with naming_errors(path), tiff.opened(path) as pages:
        kind = pages[0].dtype
    return kind is not None and (kind.kind in "fi" or kind.itemsize > 2)


def stated_gamma(path: Path) -> float | str | None:
    """The curve of a picture, where its tags name one that is not the usual."""
    if tiff.is_tiff(path):
        return 1.0 if has_own_units(path) else None  # such numbers are linear intensities
    with naming_errors(path), _open(path) as image:
        if image.format == "PNG" and (cicp := tags.read_cicp(path)):
            return TRANSFERS.get(cicp[1])
        gamma = None if {"srgb", "icc_profile"} & set(image.info) else image.info.get("gamma")
    return round(1 / gamma, 1) if gamma and 0.2 <= gamma <= 5 else None


def read_image(path: Path) -> Frame:
    with naming_errors(path):
        if not tiff.is_tiff(path):
            return replace(_read_other(path), original=path)
        with tiff.opened(path) as pages:
            if len(pages) > 1 or tiff.parts_of(pages[0]) > 1:
                raise ValueError(f"{path} has several pages or channels: give it on its own")
            return replace(read_tiff_page(path, pages[0], 0)[0], original=path)


def read_tiff_page(path: Path, page: Any, number: int) -> list[Frame]:
    check_size(page.imagewidth, page.imagelength, path)
    return tiff.read_page(page, path) if tiff.is_plain(page) else [_read_other(path, number)]


def write_image(path: Path, frame: Frame, name: str | None = None) -> None:
    """Write upright, as deep as the format allows. See `losses` for what it cannot hold.

    `name` is the one that the file will have in the end, if that is another.
    """
    suffix = path.suffix.lower()
    planes = frame.pixels
    if keeps_bytes(name or path.name, frame):
        shutil.copyfile(frame.original, path)
        return
    if suffix in tiff.SUFFIXES:
        with contextlib.closing(tiff.Writer(path, frame, name=name)) as writer:
            writer.write(frame)
        return
    if frame.alpha is not None and _holds_alpha(suffix):
        planes = torch.cat([planes, frame.alpha])
    wide = min(frame.depth, _deepest(suffix)) > 8
    peak, kind = (65535, np.uint16) if wide else (255, np.uint8)
    samples = (planes.permute(1, 2, 0).clamp(0, 1) * peak).round().numpy().astype(kind, order="C")
    samples = samples[..., 0] if len(planes) == 1 else samples
    options = tags.save_options(suffix, frame.tags)
    if wide:
        path.write_bytes(deep.encode(samples, suffix, options))
    else:
        Image.fromarray(samples).save(path, **options, **_quality_options(suffix, frame))


def keeps_bytes(name: str, frame: Frame) -> bool:
    """Whether a file of that name can be a copy of the one that `frame` came from."""
    if not (frame.is_unchanged and isinstance(frame.original, Path)):
        return False
    if "tiff" in frame.tags and ome.is_ome(frame.tags["tiff"].description):
        return name == frame.original.name
    suffixes = {Path(name).suffix.lower(), frame.original.suffix.lower()}
    return len(suffixes) == 1 or any(suffixes <= set(kin) for kin in (JPEG, HEIF, tiff.SUFFIXES))


def _quality_options(suffix: str, frame: Frame) -> dict[str, Any]:
    if suffix in HEIF:
        _register_heif()
        return {"quality": 90}
    if suffix == ".avif":
        return {"quality": 95, "subsampling": "4:4:4"}
    if suffix not in (*JPEG, ".webp"):
        return {}
    options = quality.jpeg_options if suffix in JPEG else quality.webp_options
    if not isinstance(frame.original, Path) or "tiff" in frame.tags:
        return options(None, None)
    with _open(frame.original) as original:
        return options(original, frame.original)


def losses(name: str, frame: Frame) -> list[str]:
    """What writing `frame` to a file of that name leaves out."""
    if keeps_bytes(name, frame):
        return []
    suffix = Path(name).suffix.lower()
    lost = list(frame.notes)
    if frame.alpha is not None and not _holds_alpha(suffix):
        lost.append(f"{suffix} cannot hold the alpha channel, so it is dropped")
    if frame.depth > _deepest(suffix):
        lost.append(f"{suffix} holds {_deepest(suffix)} bits, fewer than the input's {frame.depth}")
    return lost + tags.lost_tags(suffix, frame)


def _holds_alpha(suffix: str) -> bool:
    return suffix in (".png", ".webp", ".avif", *tiff.SUFFIXES, *HEIF)


def _deepest(suffix: str) -> int:
    return {".png": 16, ".pgm": 16, ".ppm": 16, ".tif": 32, ".tiff": 32}.get(suffix, 8)


def _head(path: Path, count: int = 32) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


def _register_heif() -> None:
    import pillow_heif

    pillow_heif.register_heif_opener()


def _open(path: Path) -> Any:
    if _head(path)[4:8] == b"ftyp":
        _register_heif()
    with _pillow_limit_lock:  # its limit is lower than ours, and belongs to the whole process
        limit = Image.MAX_IMAGE_PIXELS
        Image.MAX_IMAGE_PIXELS = None
        try:
            image = Image.open(path)
        finally:
            Image.MAX_IMAGE_PIXELS = limit
    check_size(*image.size, path)
    return image


@contextlib.contextmanager
def naming_errors(path: Path) -> Iterator[None]:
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


def _read_other(path: Path, page: int = 0) -> Frame:
    with _open(path) as image:
        if getattr(image, "n_frames", 1) > 1 and image.format in ("PNG", "WEBP", "GIF", "AVIF"):
            raise ValueError(f"{path} is animated: convert it to a video or a folder of frames")
        if image.format == "TIFF":
            image.seek(page)
        deep_channels = _deep_channels(image)
        image.load()  # for TIFF, this applies the orientation and removes its tag
        orientation = ORIENTATIONS.get(image.getexif().get(ORIENTATION, 1), (False, []))
        kept, notes = tags.read_tags(image, path)
        if (bits := _heif_depth(image, path)) > 8:
            notes.append(f"{path} has {bits} bits, and is read with 8")
        if image.mode in ("CMYK", "LAB"):
            kept.pop("icc_profile", None)  # it describes inks that the result does not have
            notes.append(f"{path} is {image.mode}, and is converted to RGB")
        if deep_channels:
            array = deep.decode(path, "png" if image.format == "PNG" else "ppm", deep_channels)
        elif image.mode.startswith(("I", "F")):
            array = np.asarray(image).astype(np.float32 if image.mode == "F" else np.uint16)
        else:
            mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
            array = np.asarray(image.convert(mode + "A" * image.has_transparency_data))
    peak = np.iinfo(array.dtype).max if array.dtype.kind == "u" else 1
    planes = torch.from_numpy(np.atleast_3d(array).transpose(2, 0, 1).astype(np.float32, "C"))
    planes = upright(planes / peak, *orientation)
    colours = 3 if len(planes) >= 3 else 1
    alpha = planes[colours:] if len(planes) > colours else None
    depth = 8 * array.itemsize
    return Frame(planes[:colours], alpha, depth, path.name, tags=kept, notes=tuple(notes))


def _deep_channels(image: Any) -> int:
    """Their number if Pillow would cut them from 16 bits to 8, and otherwise 0."""
    tile: Any = image.tile[0].args if image.tile else ""
    if image.format == "PNG":
        return {"RGB;16B": 3, "RGBA;16B": 4, "LA;16B": 2}.get(tile, 0)
    is_deep_ppm = image.format == "PPM" and isinstance(tile, tuple) and tile[-1] > 255
    return 3 if is_deep_ppm and image.mode == "RGB" else 0


def _heif_depth(image: Any, path: Path) -> int:
    stated = image.format == "AVIF" and re.search(rb"pixi\0{4}.(.)", _head(path, 4096), re.S)
    return stated[1][0] if stated else int(image.info.get("bit_depth", 8))
