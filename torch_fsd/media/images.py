"""Still pictures and folders of frames, at their own depth."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, PngImagePlugin

from torch_fsd.media import deep, tiff
from torch_fsd.media.frames import ORIENTATION, ORIENTATIONS, Frame, upright

_JPEG = (".jpg", ".jpeg", ".jfif", ".jpe")
_HEIF = (".heic", ".heif")
SUFFIXES = (".png", *_JPEG, *tiff.SUFFIXES, ".bmp", ".webp", ".pgm", ".ppm", ".avif", *_HEIF)
UNSUPPORTED = {".exr": "OpenEXR", ".dpx": "DPX", ".jxl": "JPEG XL", ".psd": "Photoshop"}
UNSUPPORTED |= {".hdr": "Radiance", ".tga": "Targa", ".jp2": "JPEG 2000", ".dcm": "DICOM"}
UNSUPPORTED |= dict.fromkeys((".fits", ".fit", ".fts"), "FITS")
UNSUPPORTED |= dict.fromkeys(
    (".dng", ".cr2", ".cr3", ".nef", ".arw", ".raf", ".orf", ".rw2"), "raw"
)
MAX_PIXELS = 1 << 27
_SIGNATURES = re.compile(rb"\xff\xd8\xff|\x89PNG|RIFF....WEBP|....ftyp(avif|hei[cx]|mif1)", re.S)
# Each tag in words, and the formats that hold it.
_TAGGED = (".png", *_JPEG, *tiff.SUFFIXES, ".webp", ".avif", *_HEIF)
_TAGS = {
    "exif": ("EXIF data", _TAGGED),
    "icc_profile": ("colour profile", _TAGGED),
    "xmp": ("XMP data", _TAGGED),
    "text": ("text", (".png",)),
    "gamma": ("gamma tag", (".png",)),
    "comment": ("comment", _JPEG),
}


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
        size = image.size
        exif = Image.Exif()
        exif.load(image.info.get("exif") or b"")
        if image.format == "PNG":
            image.verify()
        else:  # no checksums, so decode it; JPEG can do that at an eighth of the size
            image.draft(None, (1, 1))
            image.load()
    return size[::-1] if exif.get(ORIENTATION, 1) in (5, 6, 7, 8) else size


def has_own_units(path: Path) -> bool:
    with naming_errors(path), tiff.opened(path) as pages:
        kind = pages[0].dtype
    return kind is not None and (kind.kind in "fi" or kind.itemsize > 2)


def stated_gamma(path: Path) -> float | str | None:
    """The curve of a picture, where its tags name one that is not the usual."""
    if tiff.is_tiff(path):
        return 1.0 if has_own_units(path) else None  # such numbers are linear intensities
    with naming_errors(path), _open(path) as image:
        gamma = None if {"srgb", "icc_profile"} & set(image.info) else image.info.get("gamma")
    return round(1 / gamma, 1) if gamma and 0.2 <= gamma <= 5 else None


def read_image(path: Path) -> Frame:
    with naming_errors(path):
        if not tiff.is_tiff(path):
            return _read_other(path)
        with tiff.opened(path) as pages:
            if len(pages) > 1 or tiff.parts_of(pages[0]) > 1:
                raise ValueError(f"{path} has several pages or channels: give it on its own")
            return read_tiff_page(path, pages[0], 0)[0]


def read_tiff_page(path: Path, page: Any, number: int) -> list[Frame]:
    check_size(page.imagewidth, page.imagelength, path)
    return tiff.read_page(page, path) if tiff.is_plain(page) else [_read_other(path, number)]


def write_image(path: Path, frame: Frame) -> None:
    """Write upright, as deep as the format allows. See `losses` for what it cannot hold."""
    suffix = path.suffix.lower()
    planes = frame.pixels
    if suffix in tiff.SUFFIXES:
        with contextlib.closing(tiff.Writer(path, frame)) as writer:
            writer.write(frame)
        return
    if frame.alpha is not None and _holds_alpha(suffix):
        planes = torch.cat([planes, frame.alpha])
    wide = min(frame.depth, _deepest(suffix)) > 8
    peak, kind = (65535, np.uint16) if wide else (255, np.uint8)
    samples = (planes.permute(1, 2, 0).clamp(0, 1) * peak).round().numpy().astype(kind, order="C")
    samples = samples[..., 0] if len(planes) == 1 else samples
    if wide:
        path.write_bytes(deep.encode(samples, suffix, _options(suffix, frame.tags)))
    else:
        Image.fromarray(samples).save(path, **_options(suffix, frame.tags))


def _options(suffix: str, tags: dict[str, Any]) -> dict[str, Any]:
    options: dict[str, Any] = {
        key: tags[key] for key in ("exif", "icc_profile", "xmp", "dpi") if key in tags
    }
    if suffix in _JPEG:
        return options | {"quality": 97, "subsampling": 0, "comment": tags.get("comment")}
    if suffix in _HEIF:
        _register_heif()
        return options | {"quality": 90}
    if suffix == ".png":
        options["pnginfo"] = chunks = PngImagePlugin.PngInfo()
        for key, text in tags.get("text", {}).items():
            chunks.add_text(key, text)
        if "xmp" in tags:
            chunks.add_itxt("XML:com.adobe.xmp", tags["xmp"])
        if "gamma" in tags:
            chunks.add(b"gAMA", round(tags["gamma"] * 100_000).to_bytes(4))
    if suffix == ".avif":
        return options | {"quality": 95, "subsampling": "4:4:4"}
    return options | {"lossless": True, "exact": True}  # only WebP reads these


def losses(suffix: str, frame: Frame) -> list[str]:
    """What writing `frame` with this suffix leaves out, beside its own `notes`."""
    lost = list(frame.notes)
    if frame.alpha is not None and not _holds_alpha(suffix):
        lost.append(f"{suffix} cannot hold the alpha channel, so it is dropped")
    if frame.depth > _deepest(suffix):
        lost.append(f"{suffix} holds {_deepest(suffix)} bits, fewer than the input's {frame.depth}")
    return lost + lost_tags(suffix, frame)


def lost_tags(suffix: str, frame: Frame) -> list[str]:
    names = [
        words for key, (words, kept) in _TAGS.items() if key in frame.tags and suffix not in kept
    ]
    stored = frame.tags.get("tiff")
    lost = []
    if suffix not in tiff.SUFFIXES:
        # With EXIF, the plain tags travel in that.
        if stored and (
            (stored.extratags and "exif" not in frame.tags)
            or stored.description.startswith(("ImageJ", "<"))
        ):
            names.append("TIFF tags, such as a pixel size")
        if frame.span != (0, 1):
            lost.append(
                "{} has no units, so {:.4g} to {:.4g} becomes black to white".format(
                    suffix, *frame.span
                )
            )
    return lost + [f"{suffix} is written without the input's {', '.join(names)}"] * bool(names)


def _holds_alpha(suffix: str) -> bool:
    return suffix in (".png", ".webp", ".avif", *tiff.SUFFIXES, *_HEIF)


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
    image = Image.open(path)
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
        count = getattr(image, "n_frames", 1)
        notes = []
        if count > 1 and image.format in ("PNG", "WEBP", "GIF", "AVIF"):
            raise ValueError(f"{path} is animated: convert it to a video or a folder of frames")
        if image.format == "TIFF":
            image.seek(page)
        elif count > 1 or image.info.get("depth_images") or image.info.get("aux"):
            notes.append(f"{path} holds further images, such as a gain map, which are left out")
        if (bits := _heif_depth(image, path)) > 8:
            notes.append(f"{path} has {bits} bits, and is read with 8")
        # Pillow reads 16-bit colour as 8-bit, so FFmpeg decodes those.
        tile: Any = image.tile[0].args if image.tile else ""
        wide = {"RGB;16B": 3, "RGBA;16B": 4, "LA;16B": 2}.get(tile) if image.format == "PNG" else 0
        if image.format == "PPM" and isinstance(tile, tuple) and tile[-1] > 255:
            wide = 3 if image.mode == "RGB" else 0
        image.load()  # for TIFF, this applies the orientation and removes its tag
        orientation = ORIENTATIONS.get(image.getexif().pop(ORIENTATION, 1), (False, []))
        tags = _tags(image)
        if wide:
            array = deep.decode(path, "png" if image.format == "PNG" else "ppm", wide)
        elif image.mode.startswith(("I", "F")):
            array = np.asarray(image).astype(np.float32 if image.mode == "F" else np.uint16)
        else:
            if image.mode in ("CMYK", "LAB"):
                tags.pop("icc_profile", None)  # it describes inks that the result does not have
                notes.append(f"{path} is {image.mode}, and is converted to RGB")
            mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
            array = np.asarray(image.convert(mode + "A" * image.has_transparency_data))
    peak = np.iinfo(array.dtype).max if array.dtype.kind == "u" else 1
    planes = torch.from_numpy(np.atleast_3d(array).transpose(2, 0, 1).astype(np.float32, "C"))
    planes = upright(planes / peak, *orientation)
    colours = 3 if len(planes) >= 3 else 1
    alpha = planes[colours:] if len(planes) > colours else None
    return Frame(
        planes[:colours], alpha, 8 * array.itemsize, path.name, tags=tags, notes=tuple(notes)
    )


def _heif_depth(image: Any, path: Path) -> int:
    stated = image.format == "AVIF" and re.search(rb"pixi\0{4}.(.)", _head(path, 4096), re.S)
    return stated[1][0] if stated else int(image.info.get("bit_depth", 8))


def _tags(image: Any) -> dict[str, Any]:
    names = ("icc_profile", "dpi", "xmp", "gamma", "comment")
    tags = {key: image.info[key] for key in names if image.info.get(key)}
    exif = tiff.without_structure(image.getexif()) if image.format == "TIFF" else image.getexif()
    if exif:
        tags["exif"] = exif.tobytes()
    if "xmp" in tags:  # the pixels are upright now
        tags["xmp"] = re.sub(rb'(tiff:Orientation(="|>))\d', rb"\g<1>1", tags["xmp"])
    if text := {k: v for k, v in getattr(image, "text", {}).items() if k != "XML:com.adobe.xmp"}:
        tags["text"] = text
    return tags
