"""Where frames go: the interface, and pictures, folders and stacks."""

import contextlib
import dataclasses
import os
import shutil
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from torch_fsd._files import move_into_place
from torch_fsd.media.checks import check_frame_count
from torch_fsd.media.frames import Frame, with_pixels
from torch_fsd.media.still import images, tiff
from torch_fsd.media.still.sources import Stack


class Sink(ABC):
    """`open` sees one frame like those to come, and fails before any is solved."""

    any_device = False  # whether `write` takes pixels that are not on the CPU

    @abstractmethod
    def open(self, sample: Frame, stack: contextlib.ExitStack) -> None: ...

    @abstractmethod
    def write(self, frame: Frame) -> None: ...

    def keep(self, count: int) -> None:  # noqa: B027
        """Make the first `count` frames outlast this process."""

    def stop_waiting(self) -> None:  # noqa: B027
        """Make any thread that waits for a pipe's reader give up."""

    def finish(self, others: Sequence[Path] = ()) -> None:  # noqa: B027
        """Flush, after the last frame. `others` are the paths of sinks that kept later frames."""

    def check(self, count: int) -> None:  # noqa: B027
        """Read the finished output back, and fail unless it is whole, with so many frames."""


def warn_all(notes: list[str]) -> None:
    for note in notes:
        warnings.warn(note, stacklevel=2)


class PictureSink(Sink):
    """A folder of pictures numbered from `first`; or one picture, whose name will be `name`."""

    def __init__(self, path: Path, folder: bool, first: int, name: str | None = None) -> None:
        self.path = path
        self.name = None if folder else name or path.name
        self.number = first
        self.warned = set[str]()
        self.unsaved = list[Path]()

    def open(self, sample: Frame, stack: contextlib.ExitStack) -> None:
        if self.name:
            self.path.touch()
        else:
            self.path.mkdir(exist_ok=True)

    def write(self, frame: Frame) -> None:
        name = self.name or self._name_in_folder(frame)
        path = self.path if self.name else self.path / name
        lost = images.losses(name, frame)
        warn_all([note for note in lost if note not in self.warned])
        self.warned.update(lost)
        self.unsaved.append(path)
        images.write_image(path, frame, name)
        self.number += 1

    def keep(self, count: int) -> None:
        while self.unsaved:
            with self.unsaved.pop().open("rb+") as written:
                os.fsync(written.fileno())

    def finish(self, others: Sequence[Path] = ()) -> None:
        for other in others:
            move_into_place(other, self.path)

    def check(self, count: int) -> None:
        check_frame_count(1 if self.name else len(images.list_frames(self.path)), count)

    def _name_in_folder(self, frame: Frame) -> str:
        name = frame.name or f"{self.number:06d}{'.tif' if 'tiff' in frame.tags else '.png'}"
        return name if Path(name).suffix.lower() in images.SUFFIXES else f"{name}.png"


class StackSink(Sink):
    """All planes of `source`, as one TIFF of the same shape, whose name will be `name`.

    Each plane is kept in a file beside `path`, from number `done` on. `finish` joins them.
    """

    def __init__(self, path: Path, name: str, source: Stack, done: int) -> None:
        self.path = path
        self.name = name
        self.source = source
        self.number = done

    def open(self, sample: Frame, stack: contextlib.ExitStack) -> None:
        self.sample = sample

    def write(self, frame: Frame) -> None:
        plane = self.path.with_name(f"{self.number:012d}.packets")
        unfinished = plane.with_suffix(".open")  # what a kill leaves must not pass for a plane
        with unfinished.open("wb") as file:
            np.save(file, np.empty(0) if frame.is_unchanged else frame.pixels.numpy())
        move_into_place(unfinished, plane)
        self.number += 1

    def finish(self, others: Sequence[Path] = ()) -> None:
        folders = [path.parent for path in (self.path, *others)]
        planes = [plane for folder in folders for plane in sorted(folder.glob("*.packets"))]
        check_frame_count(len(planes), self.source.length)
        whole = dataclasses.replace(self.sample, original=self.source.path, is_unchanged=True)
        if images.keeps_bytes(self.name, whole) and not any(np.load(one).size for one in planes):
            shutil.copyfile(self.source.path, self.path)
            return
        warn_all(list(self.sample.notes))
        writer = tiff.Writer(self.path, self.sample, len(planes), self.name)
        with contextlib.closing(writer.file):
            for frame, plane in zip(self.source.frames(), planes, strict=True):
                pixels = torch.from_numpy(np.load(plane))
                writer.write(with_pixels(frame, pixels) if pixels.numel() else frame)
        writer.close()

    def check(self, count: int) -> None:
        with tiff.opened(self.path) as pages:
            check_frame_count(sum(map(tiff.parts_of, pages)), count)
