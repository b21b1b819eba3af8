"""Where frames go: the interface, and pictures, folders and stacks."""

import contextlib
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path

from torch_fsd._files import move_into_place
from torch_fsd.media import images, tiff
from torch_fsd.media.frames import Frame


class Sink(ABC):
    """`open` sees one frame like those to come, and fails before any is solved."""

    any_device = False  # whether `write` takes pixels that are not on the CPU

    @abstractmethod
    def open(self, sample: Frame, stack: contextlib.ExitStack) -> None: ...

    @abstractmethod
    def write(self, frame: Frame) -> None: ...

    def keep(self, count: int) -> None:  # noqa: B027
        """Make the first `count` frames outlast this process."""

    def finish(self, others: Sequence[Path] = ()) -> None:  # noqa: B027
        """Flush, after the last frame. `others` are the paths of sinks that kept later frames."""


def warn_all(notes: list[str]) -> None:
    for note in notes:
        warnings.warn(note, stacklevel=2)


class PictureSink(Sink):
    """One picture at `path`, or a folder of them numbered from `first`."""

    def __init__(self, path: Path, folder: bool, first: int) -> None:
        self.path = path
        self.folder = folder
        self.number = first
        self.warned = set[str]()
        self.unsaved = list[Path]()

    def open(self, sample: Frame, stack: contextlib.ExitStack) -> None:
        if self.folder:
            self.path.mkdir(exist_ok=True)
        else:
            self.path.touch()
        self._warn_of_losses(self._name(sample), sample)

    def write(self, frame: Frame) -> None:
        self.unsaved.append(path := self._name(frame))
        self._warn_of_losses(path, frame)
        images.write_image(path, frame)
        self.number += 1

    def keep(self, count: int) -> None:
        while self.unsaved:
            with self.unsaved.pop().open("rb+") as written:
                os.fsync(written.fileno())

    def finish(self, others: Sequence[Path] = ()) -> None:
        for other in others:
            move_into_place(other, self.path)

    def _name(self, frame: Frame) -> Path:
        name = frame.name or f"{self.number:06d}{'.tif' if 'tiff' in frame.tags else '.png'}"
        known = Path(name).suffix.lower() in images.SUFFIXES
        return self.path / (name if known else f"{name}.png") if self.folder else self.path

    def _warn_of_losses(self, path: Path, frame: Frame) -> None:
        lost = images.losses(path.suffix.lower(), frame)
        warn_all([note for note in lost if note not in self.warned])
        self.warned.update(lost)


class StackSink(Sink):
    """All `count` planes of a stack, as one TIFF of the same shape."""

    def __init__(self, path: Path, count: int) -> None:
        self.path = path
        self.count = count

    def open(self, sample: Frame, stack: contextlib.ExitStack) -> None:
        self.writer = tiff.Writer(self.path, sample, self.count)
        stack.callback(self.writer.file.close)
        warn_all(list(sample.notes))

    def write(self, frame: Frame) -> None:
        self.writer.write(frame)

    def finish(self, others: Sequence[Path] = ()) -> None:
        self.writer.close()
