"""Which blur each stretch of a clip has: motion and changing focus, one kernel, or none."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_fsd._devices import CPU, CpuFallback
from torch_fsd.estimation.arguments import MAX_FOCUS
from torch_fsd.estimation.clip import scales
from torch_fsd.estimation.clip.samples import Excerpts, Sample, excerpts_of, read_sample
from torch_fsd.estimation.clip.sharpness import estimate_sharpness
from torch_fsd.estimation.clip.shots import Read, Stretch
from torch_fsd.estimation.kernel.blind import KernelEstimate, gamma_for_kernel
from torch_fsd.estimation.kernel.scales import estimate_at_scales
from torch_fsd.estimation.kernel.shake import kernel_extent
from torch_fsd.estimation.motion.defocus import equivalent_streak
from torch_fsd.estimation.motion.exposure import ExposureEstimate, estimate_exposure
from torch_fsd.imaging.curves import CAMERA_GAMMA

_STEADY_FOCUS = 0.7  # the least radius over the greatest, for one kernel to serve
_SURELY_SHARP = 0.9  # a probability, from which the costly search for a kernel is skipped
_VISIBLE_STREAK = 4  # pixels
# Footage that passes for sharp, such as every seventh frame of a fast camera, still has a shutter.
# The sharp frames of the training pairs read up to 0.21.
_BRIEF_SHUTTER = 0.23
# Of a defocus's equivalent streak. Motion is then under a quarter of the blur's variance, and one
# kernel, which fits the lens more closely, does better.
_MINOR_STREAK_SHARE = 0.58


@dataclass(frozen=True)
class BlurOptions:
    """What the user said of the blur. Whatever is None is estimated."""

    kernel: Tensor | str = "auto"  # a kernel, a family, "handheld" or "auto"
    noise: float | None = None
    gamma: float | str | None = None
    shutter: float | None = None

    @property
    def search(self) -> str | None:
        """What to look for, unless a kernel was given."""
        return self.kernel if isinstance(self.kernel, str) else None

    @property
    def asks_for_motion(self) -> bool:
        return self.search == "handheld" or self.shutter is not None


@dataclass(frozen=True)
class HandheldEstimate:
    """A blur that changes with each frame.

    Attributes:
        exposure: Its shutter is 0 if only the focus blurs.
        frames: The numbers in the clip of the frames that the next three have entries for.
        shutters: In frame intervals.
        focus: The radii of defocus, in pixels.
        factors: By how much each frame is reduced to be restored.
    """

    exposure: ExposureEstimate
    frames: range
    shutters: list[float]
    focus: Tensor
    factors: list[int]

    @property
    def gamma(self) -> float | str:
        return self.exposure.gamma


BlurEstimate = KernelEstimate | HandheldEstimate


class Verdict(NamedTuple):
    estimate: BlurEstimate
    frames: Tensor  # a few of those that it is for, `(T, C, H, W)` on the CPU


# Tries an exposure on excerpts. It returns the best factor on its shutter, or 0 if none helps.
Trial = Callable[[Excerpts, ExposureEstimate], float]


@dataclass(frozen=True)
class BlurEstimator:
    """For the frames of one clip.

    Attributes:
        options: What the user said.
        size: The frames' `(H, W)`.
        tagged_gamma: The curve that their file names, if any.
        compute: Runs each estimate on a device that has room.
        trial: Puts each estimated shutter to the test.
    """

    options: BlurOptions
    size: Sequence[int]
    tagged_gamma: float | str | None
    compute: CpuFallback
    trial: Trial = lambda excerpts, exposure: 1.0

    @torch.no_grad()
    def verdict(self, stretch: Stretch, read: Read) -> Verdict:
        """Motion or a changing focus if there is either, and otherwise one kernel or none."""
        options = self.options
        is_searched = options.search in ("auto", "handheld")
        sample = read_sample(stretch, read, self.size, is_searched and not stretch.is_edited)
        frames = sample.frames
        if stretch.is_edited:
            gamma = options.gamma or self.tagged_gamma or CAMERA_GAMMA
            return Verdict(
                KernelEstimate(None, gamma, "an edit (a fade, dissolve or flash)"), frames
            )
        if not is_searched:
            return Verdict(self.kernel(frames), frames)
        excerpts = excerpts_of(sample, stretch)
        exposure = self._exposure(sample)
        focus = stretch.focus[stretch.own]
        has_motion = options.asks_for_motion or _motion_matters(exposure, focus)
        if has_motion and options.shutter is None:
            exposure = exposure.scaled(self.trial(excerpts, exposure))
        shutters = _interpolated(exposure, sample.centres, len(stretch.shot))
        if options.asks_for_motion or (has_motion and exposure.shutter):
            return Verdict(self._handheld(stretch, exposure, shutters), frames)

        only_focus = self._handheld(stretch, exposure.scaled(0), [0.0] * len(shutters))
        if focus.min() < _STEADY_FOCUS * focus.max():
            return Verdict(only_focus, frames)
        estimate = KernelEstimate(None, exposure.gamma, "no blur")
        if has_motion:
            estimate = replace(estimate, description="motion that no shutter improves")
        if focus.any() or (not has_motion and _sharp_probability(frames) < _SURELY_SHARP):
            estimate = self.kernel(frames)
        return Verdict(only_focus if estimate.kernel is None and focus.any() else estimate, frames)

    def exposure(self, stretch: Stretch, read: Read) -> ExposureEstimate:
        """The stretch's shutter and gamma alone."""
        return self._exposure(read_sample(stretch, read, self.size, with_windows=True))

    def kernel(self, frames: Tensor) -> KernelEstimate:
        """One kernel for `(T, C, H, W)` frames, on the CPU: the user's, or the one found."""
        kernel = self.options.kernel
        gamma = self.options.gamma

        def estimate(device: torch.device) -> KernelEstimate:
            moved = frames.to(device)
            if isinstance(kernel, str):
                return estimate_at_scales(moved, kernel, gamma, self.tagged_gamma)
            curve = gamma or gamma_for_kernel(moved, kernel.to(device), self.tagged_gamma)
            width, height = kernel_extent(kernel)
            return KernelEstimate(kernel, curve, f"the given kernel ({width} x {height} px)")

        return self.compute(estimate).to(CPU)

    def overridden(
        self, stretch: Stretch, found: BlurEstimate, shutter: float | None, focus: float | None
    ) -> BlurEstimate:
        """With the user's shutter and radius of defocus. Whichever is None stays as found."""
        if isinstance(found, HandheldEstimate):
            exposure, shutters = found.exposure, found.shutters
        elif not shutter and focus is None:
            return found
        else:
            exposure = ExposureEstimate(
                0.0, found.gamma, blurred=False, streak=0.0, probability=0.0
            )
            shutters = [0.0] * len(stretch.shot)
        if shutter is not None:
            speed = exposure.streak / exposure.shutter if exposure.shutter else max(stretch.speeds)
            exposure = replace(exposure, shutter=shutter, streak=shutter * speed, course=())
            shutters = [shutter] * len(shutters)
        if focus is not None:
            stretch = replace(stretch, focus=torch.full_like(stretch.focus, focus))
        return self._handheld(stretch, exposure, shutters)

    def _handheld(
        self, stretch: Stretch, exposure: ExposureEstimate, shutters: list[float]
    ) -> HandheldEstimate:
        focus = stretch.focus.clamp(max=MAX_FOCUS)
        streaks = torch.tensor(np.multiply(shutters, stretch.speeds), device="cpu").float()
        factors = scales.factors_for_restoring(streaks, focus, self.size)
        return HandheldEstimate(exposure, stretch.shot, shutters, focus, factors)

    def _exposure(self, sample: Sample) -> ExposureEstimate:
        """It frees the sample's windows."""
        known = self.options.shutter, self.options.gamma, self.tagged_gamma
        exposure = self.compute(
            lambda device: estimate_exposure((one.to(device) for one in sample.windows), *known)
        )
        sample.windows.clear()
        return replace(exposure, streak=exposure.streak * sample.factor)


def _interpolated(exposure: ExposureEstimate, centres: list[int], length: int) -> list[float]:
    """Each frame's shutter. `centres` are the places of the windows that were judged."""
    course = exposure.course or [exposure.shutter] * len(centres)
    return [round(float(shutter), 2) for shutter in np.interp(range(length), centres, course)]


def _motion_matters(exposure: ExposureEstimate, focus: Tensor) -> bool:
    is_brief = exposure.shutter < _BRIEF_SHUTTER and exposure.streak < _VISIBLE_STREAK
    is_hidden = exposure.streak < _MINOR_STREAK_SHARE * float(equivalent_streak(focus.min()))
    return exposure.blurred and not is_brief and not is_hidden


def _sharp_probability(frames: Tensor) -> float:
    return float(estimate_sharpness(frames.mean(1, keepdim=True)).sharp.mean())
