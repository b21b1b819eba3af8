"""A picture, a folder of them, or the planes of a TIFF stack, as a stream of frames."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Generator, Iterable, Iterator
from pathlib import Path

from torch_fsd.media.frames import Frame
from torch_fsd.media.sources import VIDEO_SUFFIXES, Source
from torch_fsd.media.still import images, tiff

# Floats whose peak lies between these, and that are hardly negative, already have white as 1.
_DIM = 0.25
_BRIGHT = 1.3
_UNDERSHOOT = 0.3


class Pictures(Source):
    """A picture or a folder; or, with their `sizes`, only some of a folder's files."""

    def __init__(self, path: Path, sizes: dict[Path, tuple[int, int]] | None = None) -> None:
        self.path = path
        self.notes = []
        if sizes is None:
            files = self._files_of_folder() if path.is_dir() else [path]
            sizes = {file: images.displayed_size(file) for file in files}
        self.files = list(sizes)
        self.sizes = list(sizes.values())
        self.size = self.sizes[0]
        self.length = len(self.files)
        self.mixed = _mixed(self.sizes, [file.name for file in self.files])
        self.transfer = images.stated_gamma(self.files[0])
        deep = [file for file in self.files if tiff.is_tiff(file) and images.has_own_units(file)]
        self.span = None if self.mixed else _span(map(images.read_image, deep), path)

    def frames(self, start: int = 0) -> Generator[Frame, None, None]:
        return (self._read(file) for file in self.files[start:])

    def lazy_frames(self) -> Generator[Callable[[], Frame], None, None]:
        return (functools.partial(self._read, file) for file in self.files)

    def _files_of_folder(self) -> list[Path]:
        files = images.list_frames(self.path)
        others = [
            file.name
            for file in sorted(self.path.glob("[!.]*"))
            if file.suffix.lower() in (*images.UNSUPPORTED, *VIDEO_SUFFIXES)
            or (file.is_dir() and images.list_frames(file))
        ]
        if not files:
            cause = f"; to restore {others[0]} and the like, write a folder" if others else ""
            raise ValueError(f"{self.path} holds no frames ({', '.join(images.SUFFIXES)}){cause}")
        if others:
            self.notes.append(
                f"{self.path} has {len(others)} folders or files of other formats, such as "
                f"{others[0]}; they are left out"
            )
        return files

    def _read(self, file: Path) -> Frame:
        frame = images.read_image(file)
        return _within(frame, self.span or _span([frame], file))


class Stack(Source):
    """Slices, channels or time points. All are restored with one kernel, but none from another."""

    related = False

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files = [path]
        self.notes = []
        with images.naming_errors(path), tiff.opened(path) as pages:
            self.parts = [tiff.parts_of(page) for page in pages]
            for page in pages:
                images.check_size(page.imagewidth, page.imagelength, path)
        self.length = sum(self.parts)
        self.sizes = list[tuple[int, int]]()
        self.span = _span(self._measured(), path)
        self.mixed = _mixed(self.sizes, [f"plane {k}" for k in range(self.length)])
        self.size = self.sizes[0]
        self.transfer = images.stated_gamma(path)

    def frames(self, start: int = 0) -> Generator[Frame, None, None]:
        return (_within(frame, self.span) for frame in self._stored(start))

    def frames_between(self, start: float, end: float | None, rate: float) -> slice:
        raise ValueError(f"the planes of {self.path} have no times: choose them with frames")

    def _measured(self) -> Iterator[Frame]:
        for frame in self._stored(0):
            self.sizes.append((frame.pixels.shape[2], frame.pixels.shape[1]))
            yield frame

    def _stored(self, start: int) -> Iterator[Frame]:
        ends = itertools.accumulate(self.parts)
        with images.naming_errors(self.path), tiff.opened(self.path) as pages:
            for number, (page, end) in enumerate(zip(pages, ends, strict=True)):
                if end > start:
                    frames = images.read_tiff_page(self.path, page, number)[start - end :]
                    yield from (dataclasses.replace(frame, name=None) for frame in frames)


def is_stack(path: Path) -> bool:
    if path.is_dir() or path.suffix.lower() in images.UNSUPPORTED or not tiff.is_tiff(path):
        return False
    with images.naming_errors(path), tiff.opened(path) as pages:
        return len(pages) > 1 or tiff.parts_of(pages[0]) > 1


def _mixed(sizes: list[tuple[int, int]], names: list[str]) -> str | None:
    for (width, height), name in zip(sizes, names, strict=True):
        if (width, height) != sizes[0]:
            first = "{}x{}".format(*sizes[0])
            return f"frames have mixed sizes: {names[0]} is {first} but {name} is {width}x{height}"
    return None


def _span(frames: Iterable[Frame], path: Path) -> tuple[float, float]:
    """The values that stand for black and white, in frames that have units of their own."""
    low = math.inf
    high = -math.inf
    for frame in frames:
        if frame.depth == 32:
            least, most = (float(value) for value in frame.pixels.aminmax())
            if not math.isfinite(least + most):
                raise ValueError(f"{path} holds NaN or infinity")
            low = min(low, least)
            high = max(high, most)
    if low > high or low == high == 0 or (_DIM <= high <= _BRIGHT and low >= -_UNDERSHOOT):
        return 0.0, 1.0
    low = low if low < -_UNDERSHOOT * high else 0.0
    # Room above the peak, which sharpening raises, and which must not pass for clipped.
    return low, low + _BRIGHT * ((high - low) or 1)


def _within(frame: Frame, span: tuple[float, float]) -> Frame:
    if frame.depth < 32 or span == (0, 1):
        return frame
    pixels = (frame.pixels - span[0]) / (span[1] - span[0])
    return dataclasses.replace(frame, pixels=pixels, span=span)
