"""A look at the whole of a clip before any of it is restored, so that a preview shows the same."""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from torch_fsd._devices import CPU, is_out_of_memory
from torch_fsd.estimation.bars import find_picture
from torch_fsd.estimation.blind import SMALLEST, Finding, find_blur, gamma_under, spread
from torch_fsd.estimation.exposure import Camera, find_camera, moments
from torch_fsd.estimation.shake import extent
from torch_fsd.estimation.tracking import is_one_scene
from torch_fsd.estimation.windows import RADIUS, Window, window_at
from torch_fsd.media.images import Frame, stated_gamma
from torch_fsd.media.reading import Source
from torch_fsd.media.sinks import tell

_SPARE_BITS = (8, 6, 4)  # of 16, which sensors of 8, 10 and 12 bits leave empty
Value = TypeVar("Value")


class Still(Source):
    """One frame of `source`, as a source of its own."""

    def __init__(self, source: Source, number: int, pixels: Tensor) -> None:
        self.path = source.files[min(number, len(source.files) - 1)]
        self.size = (pixels.shape[2], pixels.shape[1])
        self.length = 1
        self.pixels = pixels
        self.transfer = stated_gamma(self.path)

    def frames(self, start: int = 0) -> Generator[Frame, None, None]:
        yield Frame(self.pixels)


class Survey:
    """`frames` is a few frames without their bars, on `device` if that has room for the look.

    They are multiplied by `gain`, which is 1 unless a 16-bit file holds fewer bits. `ceiling` is
    the most that the file can then hold.
    """

    def __init__(self, source: Source, device: torch.device) -> None:
        self.source = source
        self.device = device
        self._place = device
        self._fitted(self._sample)

    def _fitted(self, look: Callable[[], Value]) -> Value:
        """`look()`, on the CPU once the device has run out of memory."""
        while True:
            self.source.device = self._place
            try:
                return look()
            except (RuntimeError, MemoryError) as error:
                if self._place == CPU or not is_out_of_memory(error):
                    raise
            finally:
                self.source.device = self.device
            tell([f"memory ran out on {self._place}, so the blur is looked for on the CPU"])
            self._place = CPU
            self._fitted(self._sample)

    def _sample(self) -> None:
        source = self.source
        self.gain = 1
        sample = source.sample(spread(source.length, math.prod(source.size)))
        whole = self._stacked(sample)
        if sample[0].depth == 16 and not isinstance(source.transfer, str):
            peak = float(whole.amax())
            self.gain = next((2**bits for bits in _SPARE_BITS if 0 < peak * 2**bits <= 1), 1)
            whole = whole * self.gain
        # Sharpened stars or beads can be many times brighter than any pixel of the input.
        self.ceiling = self.gain if sample[0].span == (0, 1) else math.inf
        self.box = find_picture(whole)
        self.frames = whole[(..., *self.box)]
        self.barred = self.frames.shape != whole.shape

    @property
    def can_move(self) -> bool:
        several = self.source.length > 1 and self.source.related
        return several and min(self.frames.shape[-2:]) >= SMALLEST

    def is_album(self) -> bool:
        """Whether this is a folder of pictures of which neighbours show different scenes."""
        source = self.source
        if not (self.can_move and source.path.is_dir()):
            return False
        starts = [min(t, source.length - 2) for t in moments(source.length)]
        return not self._fitted(
            lambda: any(is_one_scene(self._lumas(pair)[0]) for pair in source.runs(starts, 2))
        )

    def camera(self, shutter: float | None, gamma: float | str | None) -> Camera:
        """The arguments are the user's, if any."""
        tagged = self.source.transfer
        return self._fitted(lambda: find_camera(self._windows(), shutter, gamma, tagged))

    def steady_blur(self, kernel: Tensor | str, gamma: float | str | None) -> Finding:
        """`kernel` is the user's, or the family to look for, or `"auto"`."""
        tagged = self.source.transfer
        if isinstance(kernel, str):
            return self._fitted(lambda: find_blur(self.frames, kernel, gamma, tagged))
        gamma = gamma or self._fitted(
            lambda: gamma_under(self.frames, kernel.to(self._place), tagged)
        )
        return Finding(kernel, gamma, "the given kernel ({} x {} px)".format(*extent(kernel)))

    def _windows(self) -> Iterator[Window]:
        centres = moments(self.source.length)
        starts = [max(centre - RADIUS, 0) for centre in centres]
        runs = self.source.runs(starts, 2 * RADIUS + 1)
        for start, centre, run in zip(starts, centres, runs, strict=False):
            lumas, times = self._lumas(run)
            yield window_at(lumas[None], min(centre - start, len(lumas) - 1), times[None])

    def _lumas(self, run: Iterator[Frame]) -> tuple[Tensor, Tensor]:
        """Inside the bars, and with their times."""
        grey = [replace(frame, pixels=frame.pixels.mean(0, keepdim=True)) for frame in run]
        return self._stacked(grey)[(..., *self.box)], self.source.times(grey).to(self._place)

    def _stacked(self, frames: list[Frame]) -> Tensor:
        video = torch.stack(torch.broadcast_tensors(*(f.pixels for f in frames))).to(self._place)
        if not video.sum().isfinite():
            raise ValueError(f"{self.source.path} holds NaN or infinity")
        return video if self.gain == 1 else video * self.gain
