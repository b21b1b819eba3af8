"""A look at the whole of a clip before any of it is restored, so that a preview shows the same."""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torch_fsd.estimation.bars import find_picture
from torch_fsd.estimation.blind import SMALLEST, Finding, find_blur, gamma_under, spread
from torch_fsd.estimation.exposure import Camera, find_camera, moments
from torch_fsd.estimation.shake import extent
from torch_fsd.estimation.tracking import is_one_scene
from torch_fsd.estimation.windows import RADIUS, Window, window_at
from torch_fsd.media.images import Frame, stated_gamma
from torch_fsd.media.reading import Source

_SPARE_BITS = (8, 6, 4)  # of 16, which sensors of 8, 10 and 12 bits leave empty


class Still(Source):
    """One frame of `source`, as a source of its own."""

    def __init__(self, source: Source, number: int, pixels: Tensor) -> None:
        self.path = source.files[min(number, len(source.files) - 1)]
        self.size, self.length, self.pixels = (pixels.shape[2], pixels.shape[1]), 1, pixels
        self.transfer = stated_gamma(self.path)

    def frames(self, start: int = 0) -> Generator[Frame, None, None]:
        yield Frame(self.pixels)


class Survey:
    """`frames` is a few frames, on `device` and without their bars.

    They are multiplied by `gain`, which is 1 unless a 16-bit file holds fewer bits. `ceiling` is
    the most that the file can then hold.
    """

    def __init__(self, source: Source, device: torch.device) -> None:
        self.source, self.device, self.gain = source, device, 1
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
        pairs = source.runs([min(t, source.length - 2) for t in moments(source.length)], 2)
        return not any(is_one_scene(self._lumas(pair)[0]) for pair in pairs)

    def camera(self, shutter: float | None, gamma: float | str | None) -> Camera:
        """The arguments are the user's, if any."""
        return find_camera(self._windows(), shutter, gamma, self.source.transfer)

    def steady_blur(self, kernel: Tensor | str, gamma: float | str | None) -> Finding:
        """`kernel` is the user's, or the family to look for, or `"auto"`."""
        if isinstance(kernel, str):
            return find_blur(self.frames, kernel, gamma, self.source.transfer)
        gamma = gamma or gamma_under(self.frames, kernel, self.source.transfer)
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
        return self._stacked(grey)[(..., *self.box)], self.source.times(grey).to(self.device)

    def _stacked(self, frames: list[Frame]) -> Tensor:
        video = torch.stack(torch.broadcast_tensors(*(f.pixels for f in frames))).to(self.device)
        if not video.sum().isfinite():
            raise ValueError(f"{self.source.path} holds NaN or infinity")
        return video if self.gain == 1 else video * self.gain
