"""What holds for the whole of a clip, and running the estimators on a device that has room."""

import copy
import math
from collections.abc import Callable, Generator
from typing import TypeVar

import torch
from torch import Tensor

from torch_fsd._devices import CPU, on_device_or_cpu
from torch_fsd.estimation import cuts
from torch_fsd.estimation.kernel.blind import (
    MIN_SIDE,
    KernelEstimate,
    gamma_for_kernel,
)
from torch_fsd.estimation.kernel.scales import estimate_at_scales
from torch_fsd.estimation.kernel.shake import kernel_extent
from torch_fsd.estimation.motion.exposure import ExposureEstimate, estimate_exposure
from torch_fsd.estimation.motion.windows import Window
from torch_fsd.estimation.photometry.bars import find_picture
from torch_fsd.estimation.sampling import frames_for_kernel, frames_for_motion
from torch_fsd.imaging.opponent import channel_mean
from torch_fsd.imaging.pyramids import fill_holes
from torch_fsd.media.frames import Frame
from torch_fsd.media.sinks import warn_all
from torch_fsd.media.sources import Source

_SPARE_BITS = (8, 6, 4)  # of 16, which sensors of 8, 10 and 12 bits leave empty
Value = TypeVar("Value")


class SingleFrame(Source):
    """One frame of `source`, as a source of its own."""

    def __init__(self, source: Source, pixels: Tensor) -> None:
        self.path = source.path
        self.size = (pixels.shape[2], pixels.shape[1])
        self.length = 1
        self.pixels = pixels
        self.transfer = source.transfer

    def frames(self, start: int = 0) -> Generator[Frame, None, None]:
        yield Frame(self.pixels)


class ClipAnalysis:
    """Reads a few frames from all along `source`, so that a preview shows what the job will.

    Attributes:
        frames: A few frames on the CPU, `(T, C, H, W)`, as `picture_of` gives them.
        size: Their `(H, W)`.
        picture: The part of a frame that lies inside the bars.
        has_bars: Whether that is less than the whole.
        gain: 1, unless a 16-bit file holds fewer bits; then what makes their white 1.
    """

    frames: Tensor

    def __init__(self, source: Source, device: torch.device) -> None:
        self.source = source
        self.device = device
        self._working_device = device
        self._with_cpu_fallback(self._read_sample)

    @property
    def can_show_motion(self) -> bool:
        is_clip = self.source.length > 1 and self.source.related
        return is_clip and min(self.size) >= MIN_SIDE

    def is_album(self) -> bool:
        """Whether neighbouring frames show different scenes."""
        source = self.source
        if not self.can_show_motion:
            return False
        starts = [min(t, source.length - 2) for t in frames_for_motion(source.length)]
        for pair in source.runs(starts, 2):
            lumas = (self.luma_of(frame) for frame in pair)
            if (
                cuts.transition(*map(cuts.thumbnail, lumas)).similarity
                >= cuts.SAME_SCENE_SIMILARITY
            ):
                return False
        return True

    def picture_of(self, frame: Frame) -> Tensor:
        """`(C, H, W)`: its `visible_pixels`, without their bars and multiplied by `gain`."""
        self._check_finite(frame.pixels)
        picture = visible_pixels(frame)[(..., *self.picture)]
        return picture if self.gain == 1 else picture * self.gain

    def luma_of(self, frame: Frame) -> Tensor:
        """`(1, 1, H, W)`."""
        return channel_mean(self.picture_of(frame))[None, None]

    def gain_for(self, video: Tensor) -> int:
        """`gain`, except that each plane of a stack has its own."""
        if self.source.related or not self._may_have_spare_bits:
            return self.gain
        return _gain_for_peak(float(video.amax()))

    def white_level(self, gain: int) -> float:
        """The brightest value that the file can hold, after that gain."""
        # Sharpened stars or beads can be many times brighter than any pixel of the input.
        return math.inf if self._has_own_units else gain

    def forget_frames(self) -> None:
        """Free `frames`, which would otherwise stay in memory throughout the job."""
        self.frames = self.frames.new_empty(0)

    def exposure(
        self, windows: list[Window], shutter: float | None, gamma: float | str | None
    ) -> ExposureEstimate:
        """`shutter` and `gamma` are the user's, if any."""

        def estimate() -> ExposureEstimate:
            moved = (window.to(self._working_device) for window in windows)
            return estimate_exposure(moved, shutter, gamma, self.source.transfer)

        return self._with_cpu_fallback(estimate)

    def kernel(
        self, frames: Tensor, kernel: Tensor | str, gamma: float | str | None
    ) -> KernelEstimate:
        """On the CPU. `kernel` is the user's, or the family to look for, or `"auto"`."""
        tagged = self.source.transfer

        def estimate() -> KernelEstimate:
            moved = frames.to(self._working_device)
            if isinstance(kernel, str):
                return estimate_at_scales(moved, kernel, gamma, tagged)
            curve = gamma or gamma_for_kernel(moved, kernel.to(moved.device), tagged)
            width, height = kernel_extent(kernel)
            return KernelEstimate(kernel, curve, f"the given kernel ({width} x {height} px)")

        return self._with_cpu_fallback(estimate).to(CPU)

    def _with_cpu_fallback(self, compute: Callable[[], Value]) -> Value:
        """`compute()`, on the CPU once the device has run out of memory."""

        def compute_on(device: torch.device) -> Value:
            if device != self._working_device:
                failed = self._working_device
                warn_all([f"memory ran out on {failed}, so the blur is looked for on the CPU"])
                self._working_device = device
            return compute()

        return on_device_or_cpu(compute_on, self._working_device)

    def _read_sample(self) -> None:
        source = copy.copy(self.source)
        source.device = self._working_device
        sample = source.sample(frames_for_kernel(source.sampled_length, math.prod(source.size)))
        whole = torch.stack(
            torch.broadcast_tensors(*(visible_pixels(one).to(source.device) for one in sample))
        )
        self._check_finite(whole)
        self._has_own_units = sample[0].span != (0, 1)
        self._may_have_spare_bits = sample[0].depth == 16 and not isinstance(source.transfer, str)
        self.gain = _gain_for_peak(float(whole.amax())) if self._may_have_spare_bits else 1
        if self.gain > 1 and source.related and not source.is_pipe:  # any frame may be brighter
            self.gain = _gain_for_peak(max(float(one.pixels.amax()) for one in source.frames()))
        if self.gain > 1:
            whole = whole * self.gain
        self.picture = find_picture(whole)
        self.frames = whole[(..., *self.picture)].to(CPU)
        self.size = self.frames.shape[-2:]
        self.has_bars = self.frames.shape != whole.shape

    def _check_finite(self, pixels: Tensor) -> None:
        if not pixels.sum().isfinite():
            raise ValueError(f"{self.source.path} holds NaN or infinity")


def visible_pixels(frame: Frame) -> Tensor:
    """With the transparent ones filled in from those around them."""
    unseen = frame.unseen
    if unseen is None:
        return frame.pixels
    return fill_holes(frame.pixels[None], unseen[None].to(frame.pixels.device))[0]


def _gain_for_peak(peak: float) -> int:
    return next((2**bits for bits in _SPARE_BITS if 0 < peak * 2**bits <= 1), 1)
