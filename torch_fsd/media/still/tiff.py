"""TIFF files, with their pages, channels, units and tags."""

import contextlib
import re
import struct
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import torch
from PIL import Image, TiffImagePlugin

from torch_fsd.media.frames import ORIENTATION, ORIENTATIONS, Frame, upright
from torch_fsd.media.still import ome

SUFFIXES = (".tif", ".tiff")
_EXIF = 34665
_GPS = 34853
_DESCRIPTION = 270
# Tags that say how the samples are stored, or point into the old file, or are kept elsewhere.
_STRUCTURE = {*range(254, 267), _DESCRIPTION, 273, ORIENTATION, *range(277, 285), 296, 305, 317}
_STRUCTURE |= {*range(320, 326), 330, 338, 339, 340, 341, 347, *range(512, 533), 34675, 40965}
_STRUCTURE |= {_EXIF, _GPS, 34412}
_ASSOCIATED = 1
_UNASSOCIATED = 2
_MIN_IS_WHITE = 0
_PALETTE = 3
_MAX_TABLE_STEP = 1 / 8  # of white, between neighbouring entries of a table that shows values
_WITH_OFFSETS = (37500, 40965)  # the maker's note and a directory, which cannot be moved
_CLASSIC_BYTES = 3 << 30  # past this a file may need 64-bit offsets


@dataclass(frozen=True)
class Page:
    """How a page was stored. It travels with each of its frames, under the tag `tiff`."""

    file_name: str
    dtype: np.dtype
    size: tuple[int, int]
    parts: int  # its frames: one, or one for each channel that is no colour
    premultiplied: bool
    byteorder: str
    description: str
    options: dict[str, Any]
    extratags: tuple[tuple[Any, ...], ...]


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


class _Unlisted:
    """ImageJ may list only the first page of a stack, and put the other planes straight after."""

    description = ""
    tags = tifffile.TiffTags()

    def __init__(self, first: Any, number: int) -> None:
        self.first = first
        self.number = number

    def __getattr__(self, name: str) -> Any:
        return getattr(self.first, name)

    def asarray(self) -> Any:
        file = self.parent.filehandle
        first = self.first
        file.seek(first.dataoffsets[0] + self.number * first.nbytes)
        return file.read_array(self.parent.byteorder + first.dtype.char, first.size)


def full_pages(tiff: Any, path: Path) -> list[Any]:
    """Without the smaller copies that serve as previews."""
    pages = [page for page in (one.aspage() for one in tiff.pages) if not page.is_reduced]
    if len(pages) == 1 and (series := tiff.series[0]).dataoffset is not None:
        pages += [_Unlisted(pages[0], k) for k in range(1, series.size // pages[0].size)]
    if any(page.imagedepth > 1 for page in pages):
        raise ValueError(f"{path} holds a volume in one page: save it with a page for each slice")
    return pages


def is_plain(page: Any) -> bool:
    """Grey or RGB samples. Pillow converts the rest, such as palettes and inks."""
    if page.bitspersample < 8:
        return False
    if page.photometric == _MIN_IS_WHITE:
        return bool(page.samplesperpixel == 1 and _white(page.dtype) > 1)
    return page.photometric in (1, 2) or (page.photometric == _PALETTE and _holds_values(page))


def _holds_values(page: Any) -> bool:
    """Whether its colour table only shows measurements, as against listing a picture's colours."""
    first = page.parent.pages.first
    is_measured = first.is_imagej and (
        "unit=" in first.description or "images=" in first.description
    )
    if page.bitspersample > 8 or is_measured or first.is_ome:
        return True
    inner = page.colormap[:, 1:-1].astype(float)  # the ends may mark what is clipped
    return bool(np.abs(np.diff(inner)).max() < _MAX_TABLE_STEP * inner.max())


def parts_of(page: Any) -> int:
    colours = 3 if page.photometric == 2 else 1
    extra = tuple(page.extrasamples)
    alpha = len(extra) == 1 and extra[0] in (_ASSOCIATED, _UNASSOCIATED)
    whole = not is_plain(page) or page.samplesperpixel == colours + alpha
    return 1 if whole else int(page.samplesperpixel)


def read_page(page: Any, path: Path) -> list[Frame]:
    """Unsigned samples of up to 16 bits get white as 1. Others keep their own units."""
    if page.dtype is None or page.dtype.kind not in "iuf":
        raise ValueError(f"{path} has {page.dtype} samples, which are not real numbers")
    array = page.asarray().reshape(page.shaped)[:, 0]
    planes = torch.from_numpy(np.concatenate(array.transpose(0, 3, 1, 2)).astype(np.float32))
    planes = planes / _white(page.dtype)
    if page.photometric == _MIN_IS_WHITE:
        planes = 1 - planes
    orientation = ORIENTATIONS.get(page.tags.valueof(ORIENTATION, 1), (False, []))
    planes = upright(planes, *orientation)
    tags = _tags(page, path, orientation[0])
    depth = 8 * page.dtype.itemsize if _white(page.dtype) > 1 else 32
    if parts_of(page) > 1:
        return [Frame(plane[None], None, depth, tags=tags) for plane in planes]
    colours = 3 if page.photometric == 2 else 1
    pixels = planes[:colours]
    alpha = planes[colours:] if len(planes) > colours else None
    if alpha is not None and tags["tiff"].premultiplied:
        pixels = torch.where(alpha > 0, pixels / alpha, 0)
    return [Frame(pixels, alpha, depth, path.name, tags=tags)]


def _white(dtype: np.dtype) -> int:
    return int(np.iinfo(dtype).max) if dtype.kind == "u" and dtype.itemsize <= 2 else 1


def _tags(page: Any, path: Path, swap: bool) -> dict[str, Any]:
    order = slice(None, None, -1 if swap else 1)
    options: dict[str, Any] = {"software": page.software or False}
    if all(across := [page.tags.valueof(code, (0, 0)) for code in (282, 283)][order][0]):
        down = [page.tags.valueof(code, across) for code in (282, 283)][order][1]
        options |= {"resolution": (across, down), "resolutionunit": page.resolutionunit}
    if parts_of(page) > 1:
        options |= {"photometric": page.photometric, "extrasamples": page.extrasamples}
    if page.photometric == _MIN_IS_WHITE:
        options["photometric"] = _MIN_IS_WHITE
    if page.photometric == _PALETTE:
        options |= {"photometric": _PALETTE, "colormap": page.colormap}
    if page.samplesperpixel > 1:
        options["planarconfig"] = page.planarconfig
    stored = Page(
        path.name,
        page.dtype.newbyteorder("="),
        (page.imagelength, page.imagewidth),
        parts_of(page),
        tuple(page.extrasamples) == (_ASSOCIATED,),
        page.parent.byteorder,
        re.sub(r', "truncated": true|"truncated": true, ', "", page.description),
        options,
        tuple((*tag.astuple()[:4], False) for tag in page.tags if tag.code not in _STRUCTURE),
    )
    tags: dict[str, Any] = {"tiff": stored}
    if page.iccprofile:
        tags["icc_profile"] = page.iccprofile
    if page.resolutionunit in (2, 3) and "resolution" in options and page.resolution != (1, 1):
        tags["dpi"] = tuple(page.get_resolution("inch"))[order]
    if {_EXIF, _GPS} & {tag.code for tag in page.tags}:
        with path.open("rb") as file:
            exif = Image.Exif()
            exif.load_from_fp(file)
            tags["exif"] = without_structure(exif).tobytes()
    return tags


def without_structure(exif: Image.Exif) -> Image.Exif:
    kept = Image.Exif()
    kept.update({code: exif[code] for code in exif if code not in _STRUCTURE - {_DESCRIPTION}})
    kept.update({code: ifd for code in (_EXIF, _GPS) if (ifd := exif.get_ifd(code))})
    return kept


class Writer:
    """Writes `count` frames like `sample`, as the pages that they came from.

    `name` is the one that the file will have in the end, if that is another.
    """

    def __init__(self, path: Path, sample: Frame, count: int = 1, name: str | None = None) -> None:
        self.name = name or path.name
        stored = sample.tags.get("tiff")
        self.path = path
        self.waiting = list[Frame]()
        self.first = sample
        self.big = count * sample.pixels.numel() * sample.depth // 8 > _CLASSIC_BYTES
        order: Any = stored.byteorder if stored else "<"
        self.file = tifffile.TiffWriter(path, bigtiff=self.big, byteorder=order)
        self.whole = count > 1
        self.pages = 0
        self.directories: dict[int, dict[int, Any]] = {}

    def write(self, frame: Frame) -> None:
        self.waiting.append(frame)
        stored = frame.tags.get("tiff")
        if not (stored and self.whole) or len(self.waiting) == stored.parts:
            self._write_page(self.waiting, stored)
            self.waiting = []
            self.pages = self.pages + 1

    def close(self) -> None:
        self.file.close()
        if self.directories:
            _link_directories(self.path, self.directories)

    def _write_page(self, frames: Sequence[Frame], stored: Page | None) -> None:
        frame = frames[0]
        low, high = frames[0].span
        usual = np.uint8 if frame.depth <= 8 else np.uint16 if frame.depth <= 16 else np.float32
        dtype: Any = stored.dtype if stored else np.dtype(usual)
        planes = torch.cat([one.pixels for one in frames]).double() * (high - low) + low
        options: dict[str, Any] = {"photometric": "rgb" if len(planes) == 3 else "minisblack"}
        if frame.alpha is not None:
            premultiplied = bool(stored and stored.premultiplied)
            planes = torch.cat([planes * frame.alpha if premultiplied else planes, frame.alpha])
            options["extrasamples"] = [_ASSOCIATED if premultiplied else _UNASSOCIATED]
        if len(planes) > 1:
            options["planarconfig"] = "contig"
        options |= self._kept(frame, stored, len(frames))
        if options["photometric"] == _MIN_IS_WHITE:
            planes = 1 - planes
        samples = planes.numpy() * _white(dtype)
        if dtype.kind != "f":
            samples = samples.round().clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
        if len(planes) == 1:
            samples = samples[0]
        elif options["planarconfig"] != 2:
            samples = samples.transpose(1, 2, 0)
        self.file.write(samples.astype(dtype), compression="zlib", metadata=None, **options)

    def _kept(self, frame: Frame, stored: Page | None, parts: int) -> dict[str, Any]:
        options: dict[str, Any] = {"iccprofile": frame.tags.get("icc_profile"), "extratags": []}
        exif = Image.Exif()
        exif.load(frame.tags.get("exif", b""))
        if stored is None:
            texts = {code: text for code, text in exif.items() if isinstance(text, str)}
            options |= {"description": _ascii(texts.pop(_DESCRIPTION, "")) or None}
            options |= {"software": _ascii(texts.pop(305, "")) or False}
            options["extratags"] = [
                (code, "s", 0, _ascii(text), False) for code, text in texts.items()
            ]
            options["resolution"] = frame.tags.get("dpi")
            if xmp := frame.tags.get("xmp"):
                options["extratags"].append((700, "B", len(xmp), xmp, False))
        else:
            layout = ("photometric", "extrasamples", "planarconfig") * (parts != stored.parts)
            options |= {key: value for key, value in stored.options.items() if key not in layout}
            options["extratags"] = list(stored.extratags)
            options["description"] = _ascii(self._description(frame, stored)) or None
        if not self.pages and not self.big:
            self.directories = {code: ifd for code in (_EXIF, _GPS) if (ifd := exif.get_ifd(code))}
            # tifffile refuses these two, so the numbers just before them hold their places.
            options["extratags"] += [(code - 1, "I", 1, 0, False) for code in self.directories]
        return options

    def _description(self, frame: Frame, stored: Page) -> str:
        """It may give the array's shape and the file's name, which must then still be true."""
        text = stored.description
        gives_shape = text.lstrip().startswith(("{", "<", "ImageJ", "shape="))
        same_size = frame.pixels.shape[1:] == stored.size or text.startswith("ImageJ")
        if gives_shape and not (same_size and (self.whole or frame.name)):
            return ""
        if not ome.is_ome(text):
            return text
        renamed = ome.renamed(text, stored.file_name, self.name)
        if renamed is None:
            message = f"the OME data of {stored.file_name} is for a set of files, and is left out"
            warnings.warn(f"{message}: restore their folder to keep it", stacklevel=2)
        return renamed or ""


def _ascii(text: str) -> bytes:
    """tifffile takes other letters only as bytes."""
    return text.encode("utf-8", "replace")


def _link_directories(path: Path, directories: dict[int, dict[int, Any]]) -> None:
    """Append the EXIF and GPS directories, and point the first page at them."""
    with tifffile.TiffFile(path) as tiff:
        order = tiff.byteorder
        page = tiff.pages.first
        places = {code: page.tags[code - 1].offset for code in directories}
    with path.open("r+b") as file:
        header = file.read(8)
        for code, values in directories.items():
            file.write(b"\0" * (file.seek(0, 2) % 2))
            start = file.tell()
            directory = TiffImagePlugin.ImageFileDirectory_v2(header, group=code)
            directory.update({k: value for k, value in values.items() if k not in _WITH_OFFSETS})
            file.write(directory.tobytes(start))
            file.seek(places[code])
            file.write(struct.pack(f"{order}HHII", code, 4, 1, start))


@contextlib.contextmanager
def opened(path: Path) -> Iterator[list[Any]]:
    with tifffile.TiffFile(path) as tiff:
        yield full_pages(tiff, path)
