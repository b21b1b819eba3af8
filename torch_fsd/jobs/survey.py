"""A look at the whole of a clip before any of it is restored, so that a preview shows the same."""

import math
from collections.abc import Generator, Iterator

import torch
from torch import Tensor

from torch_fsd.estimation import motion
from torch_fsd.estimation.bars import find_picture
from torch_fsd.estimation.blind import SMALLEST, Finding, find_blur, gamma_under, spread
from torch_fsd.estimation.exposure import Camera, find_camera, moments
from torch_fsd.estimation.shake import extent
from torch_fsd.media.images import Frame, stated_gamma
from torch_fsd.media.reading import Source


class Still(Source):
    """One frame of `source`, as a source of its own."""

    def __init__(self, source: Source, number: int, pixels: Tensor) -> None:
        self.path = source.files[min(number, len(source.files) - 1)]
        self.size, self.length, self.pixels = (pixels.shape[2], pixels.shape[1]), 1, pixels
        self.transfer = stated_gamma(self.path)

    def frames(self, start: int = 0) -> Generator[Frame, None, None]:
        yield Frame(self.pixels)


class Survey:
    """`frames` is a few frames, on `device` and without their bars."""

    def __init__(self, source: Source, device: torch.device) -> None:
        self.source, self.device = source, device
        whole = self._stacked(source.sample(spread(source.length, math.prod(source.size))))
        self.box = find_picture(whole)
        self.frames = whole[(..., *self.box)]
        self.barred = self.frames.shape != whole.shape

    @property
    def can_move(self) -> bool:
        several = self.source.length > 1 and self.source.related
        return several and min(self.frames.shape[-2:]) >= SMALLEST

    def camera(self, shutter: float | None, gamma: float | str | None) -> Camera:
        """The arguments are the user's, if any."""
        return find_camera(self._windows(), shutter, gamma, self.source.transfer)

    def steady_blur(self, kernel: Tensor | str, gamma: float | str | None) -> Finding:
        """`kernel` is the user's, or the family to look for, or `"auto"`."""
        if isinstance(kernel, str):
            return find_blur(self.frames, kernel, gamma, self.source.transfer)
        gamma = gamma or gamma_under(self.frames, kernel, self.source.transfer)
        return Finding(kernel, gamma, "the given kernel ({} x {} px)".format(*extent(kernel)))

    def _windows(self) -> Iterator[motion.Window]:
        centres = moments(self.source.length)
        starts = [max(centre - motion.RADIUS, 0) for centre in centres]
        runs = self.source.runs(starts, 2 * motion.RADIUS + 1)
        for start, centre, run in zip(starts, centres, runs, strict=False):
            times = self.source.times(run).to(self.device)
            lumas = self._stacked(run, luma=True)[(..., *self.box)]
            del run
            yield motion.window_at(lumas[None], min(centre - start, len(lumas) - 1), times[None])

    def _stacked(self, frames: list[Frame], luma: bool = False) -> Tensor:
        pixels = [f.pixels.mean(0, keepdim=True) if luma else f.pixels for f in frames]
        video = torch.stack(torch.broadcast_tensors(*pixels)).to(self.device)
        if not video.sum().isfinite():
            raise ValueError(f"{self.source.path} holds NaN or infinity")
        return video
