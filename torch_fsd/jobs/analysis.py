"""Estimates from a few places in the whole of a clip, so that a preview shows what the job will."""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from torch_fsd._devices import CPU, is_out_of_memory
from torch_fsd.estimation.kernel.blind import (
    MIN_SIDE,
    KernelEstimate,
    estimate_blind,
    gamma_for_kernel,
)
from torch_fsd.estimation.kernel.shake import kernel_extent
from torch_fsd.estimation.motion.exposure import ExposureEstimate, estimate_exposure
from torch_fsd.estimation.motion.tracking import is_one_scene
from torch_fsd.estimation.motion.windows import RADIUS, Window, window_at
from torch_fsd.estimation.photometry.bars import find_picture
from torch_fsd.estimation.sampling import frames_for_kernel, frames_for_motion
from torch_fsd.media.frames import Frame
from torch_fsd.media.images import stated_gamma
from torch_fsd.media.sinks import warn_all
from torch_fsd.media.sources import Source

_SPARE_BITS = (8, 6, 4)  # of 16, which sensors of 8, 10 and 12 bits leave empty
Value = TypeVar("Value")


class SingleFrame(Source):
    """One frame of `source`, as a source of its own."""

    def __init__(self, source: Source, number: int, pixels: Tensor) -> None:
        self.path = source.files[min(number, len(source.files) - 1)]
        self.size = (pixels.shape[2], pixels.shape[1])
        self.length = 1
        self.pixels = pixels
        self.transfer = stated_gamma(self.path)

    def frames(self, start: int = 0) -> Generator[Frame, None, None]:
        yield Frame(self.pixels)


class ClipAnalysis:
    """Reads samples of `source` for the estimators, which run on `device` if that has room.

    Attributes:
        frames: A few frames, `(T, C, H, W)`, without their bars and multiplied by `gain`.
        picture: The part of a frame that lies inside the bars.
        has_bars: Whether that is less than the whole.
        gain: 1, unless a 16-bit file holds fewer bits; then what makes their white 1.
        white_level: The brightest value that the file can hold, after that gain.
    """

    def __init__(self, source: Source, device: torch.device) -> None:
        self.source = source
        self.device = device
        self._working_device = device
        self._with_cpu_fallback(self._read_sample)

    @property
    def can_show_motion(self) -> bool:
        is_clip = self.source.length > 1 and self.source.related
        return is_clip and min(self.frames.shape[-2:]) >= MIN_SIDE

    def is_album(self) -> bool:
        """Whether this is a folder of pictures of which neighbours show different scenes."""
        source = self.source
        if not (self.can_show_motion and source.path.is_dir()):
            return False
        starts = [min(t, source.length - 2) for t in frames_for_motion(source.length)]

        def any_pair_matches() -> bool:
            return any(is_one_scene(self._lumas(pair)[0]) for pair in source.runs(starts, 2))

        return not self._with_cpu_fallback(any_pair_matches)

    def exposure(self, shutter: float | None, gamma: float | str | None) -> ExposureEstimate:
        """The arguments are the user's, if any."""
        tagged = self.source.transfer
        return self._with_cpu_fallback(
            lambda: estimate_exposure(self._windows(), shutter, gamma, tagged)
        )

    def kernel(self, kernel: Tensor | str, gamma: float | str | None) -> KernelEstimate:
        """`kernel` is the user's, or the family to look for, or `"auto"`."""
        tagged = self.source.transfer
        if isinstance(kernel, str):
            return self._with_cpu_fallback(
                lambda: estimate_blind(self.frames, kernel, gamma, tagged)
            )
        if gamma is None:
            gamma = self._with_cpu_fallback(
                lambda: gamma_for_kernel(self.frames, kernel.to(self._working_device), tagged)
            )
        width, height = kernel_extent(kernel)
        return KernelEstimate(kernel, gamma, f"the given kernel ({width} x {height} px)")

    def _with_cpu_fallback(self, compute: Callable[[], Value]) -> Value:
        """`compute()`, on the CPU once the device has run out of memory."""
        while True:
            self.source.device = self._working_device
            try:
                return compute()
            except (RuntimeError, MemoryError) as error:
                if self._working_device == CPU or not is_out_of_memory(error):
                    raise
            finally:
                self.source.device = self.device
            failed = self._working_device
            warn_all([f"memory ran out on {failed}, so the blur is looked for on the CPU"])
            self._working_device = CPU
            self._with_cpu_fallback(self._read_sample)

    def _read_sample(self) -> None:
        source = self.source
        sample = source.sample(frames_for_kernel(source.length, math.prod(source.size)))
        whole = self._stacked(sample)
        self.gain = 1
        if sample[0].depth == 16 and not isinstance(source.transfer, str):
            peak = float(whole.amax())
            self.gain = next((2**bits for bits in _SPARE_BITS if 0 < peak * 2**bits <= 1), 1)
            whole = whole * self.gain
        # Sharpened stars or beads can be many times brighter than any pixel of the input.
        self.white_level = self.gain if sample[0].span == (0, 1) else math.inf
        self.picture = find_picture(whole)
        self.frames = whole[(..., *self.picture)]
        self.has_bars = self.frames.shape != whole.shape

    def _windows(self) -> Iterator[Window]:
        centres = frames_for_motion(self.source.length)
        starts = [max(centre - RADIUS, 0) for centre in centres]
        runs = self.source.runs(starts, 2 * RADIUS + 1)
        for start, centre, run in zip(starts, centres, runs, strict=False):
            lumas, times = self._lumas(run)
            yield window_at(lumas[None], min(centre - start, len(lumas) - 1), times[None])

    def _lumas(self, run: Iterator[Frame]) -> tuple[Tensor, Tensor]:
        """`(T, 1, H, W)` inside the bars, and their times."""
        grey = [replace(frame, pixels=frame.pixels.mean(0, keepdim=True)) for frame in run]
        lumas = self._stacked(grey).mul_(self.gain)[(..., *self.picture)]
        return lumas, self.source.times(grey).to(self._working_device)

    def _stacked(self, frames: list[Frame]) -> Tensor:
        video = torch.stack(torch.broadcast_tensors(*(frame.pixels for frame in frames)))
        video = video.to(self._working_device)
        if not video.sum().isfinite():
            raise ValueError(f"{self.source.path} holds NaN or infinity")
        return video
