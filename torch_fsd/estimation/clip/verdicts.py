"""Which blur each stretch of a clip has: motion and changing focus, one kernel, or none."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd._devices import CPU, CpuFallback
from torch_fsd.estimation.arguments import MAX_FOCUS
from torch_fsd.estimation.clip import scales
from torch_fsd.estimation.clip.sharpness import estimate_sharpness
from torch_fsd.estimation.clip.shots import Picture, Read, Stretch
from torch_fsd.estimation.kernel.blind import KernelEstimate, gamma_for_kernel
from torch_fsd.estimation.kernel.scales import estimate_at_scales
from torch_fsd.estimation.kernel.shake import kernel_extent
from torch_fsd.estimation.motion.defocus import equivalent_streak
from torch_fsd.estimation.motion.exposure import ExposureEstimate, estimate_exposure
from torch_fsd.estimation.motion.windows import RADIUS, Window, window_at
from torch_fsd.estimation.sampling import frames_for_kernel, frames_for_motion
from torch_fsd.imaging.opponent import channel_mean
from torch_fsd.imaging.scaling import reduced

_STEADY_FOCUS = 0.7  # the least radius over the greatest, for one kernel to serve
_SURELY_SHARP = 0.9  # a probability, from which the costly search for a kernel is skipped
# A motion blur that is this likely, and would be this many pixels long, is worth a warning.
_POSSIBLE_MOTION = 0.3
_VISIBLE_STREAK = 4
# Footage that passes for sharp, such as every seventh frame of a fast camera, still has a shutter.
# The sharp frames of the training pairs read up to 0.21.
_BRIEF_SHUTTER = 0.23
# Of a defocus's equivalent streak. Motion is then under a quarter of the blur's variance, and one
# kernel, which fits the lens more closely, does better.
_MINOR_STREAK_SHARE = 0.58


@dataclass(frozen=True)
class BlurOptions:
    """What the user said of the blur. Whatever is None is estimated.

    `max_pixels` is the most that a frame has while its motion is measured and removed.
    """

    kernel: Tensor | str = "auto"  # a kernel, a family, "handheld" or "auto"
    noise: float | None = None
    gamma: float | str | None = None
    shutter: float | None = None
    max_pixels: int = scales.MAX_PIXELS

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
        frames: The numbers in the clip of the frames that the next two have entries for.
        focus: The radii of defocus, in pixels.
        factors: By how much each frame is reduced to be restored.
    """

    exposure: ExposureEstimate
    frames: range
    focus: Tensor
    factors: list[int]


BlurEstimate = KernelEstimate | HandheldEstimate


class Verdict(NamedTuple):
    estimate: BlurEstimate
    frames: Tensor  # a few of those that it is for, `(T, C, H, W)` on the CPU


class _Sample(NamedTuple):
    """What is read of a stretch. The windows are reduced by `factor`."""

    frames: Tensor
    windows: list[Window]
    factor: int


@dataclass(frozen=True)
class BlurEstimator:
    """For the frames of one clip.

    Attributes:
        options: What the user said.
        size: The frames' `(H, W)`.
        tagged_gamma: The curve that their file names, if any.
        compute: Runs each estimate on a device that has room.
        make_room: Is called between the steps that take most memory.
    """

    options: BlurOptions
    size: Sequence[int]
    tagged_gamma: float | str | None
    compute: CpuFallback
    make_room: Callable[[], None] = lambda: None

    @torch.no_grad()
    def verdict(self, stretch: Stretch, read: Read) -> Verdict:
        """Motion or a changing focus if there is either, and otherwise one kernel or none."""
        options = self.options
        if options.search not in ("auto", "handheld"):
            frames = self._read_sample(stretch, read, with_windows=False).frames
            return Verdict(self.kernel(frames), frames)
        exposure, frames = self.exposure(stretch, read)
        focus = stretch.focus[stretch.own]
        if options.asks_for_motion or _motion_matters(exposure, focus):
            return Verdict(self._handheld(stretch, exposure), frames)

        only_focus = self._handheld(stretch, replace(exposure, shutter=0.0, streak=0.0))
        if focus.min() < _STEADY_FOCUS * focus.max():
            return Verdict(only_focus, frames)
        estimate = KernelEstimate(None, exposure.gamma, "no blur")
        if focus.any() or _sharp_probability(frames) < _SURELY_SHARP:
            estimate = self.kernel(frames)
        if estimate.kernel is None and focus.any():
            return Verdict(only_focus, frames)
        may_be_motion = (
            exposure.probability > _POSSIBLE_MOTION and exposure.streak > _VISIBLE_STREAK
        )
        if estimate.kernel is None and may_be_motion:
            estimate = replace(
                estimate,
                description="no blur for certain",
                warning="its motion may have blurred it",
                advice="--kernel handheld restores it all the same",
            )
        return Verdict(estimate, frames)

    def exposure(self, stretch: Stretch, read: Read) -> tuple[ExposureEstimate, Tensor]:
        """The stretch's shutter and gamma, and a few of its frames."""
        frames, windows, factor = self._read_sample(stretch, read, with_windows=True)
        known = self.options.shutter, self.options.gamma, self.tagged_gamma
        exposure = self.compute(
            lambda device: estimate_exposure((window.to(device) for window in windows), *known)
        )
        windows.clear()
        self.make_room()
        return replace(exposure, streak=exposure.streak * factor), frames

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

    def _handheld(self, stretch: Stretch, exposure: ExposureEstimate) -> HandheldEstimate:
        focus = stretch.focus.clamp(max=MAX_FOCUS)
        streaks = exposure.shutter * torch.tensor(stretch.speeds, device="cpu")
        factors = scales.factors_for_restoring(streaks, focus, self.size, self.options.max_pixels)
        return HandheldEstimate(exposure, stretch.shot, focus, factors)

    def _read_sample(self, stretch: Stretch, read: Read, with_windows: bool) -> _Sample:
        """All in one pass, since `read` cannot go back."""
        self.make_room()
        length = len(stretch.frames)
        in_colour = frames_for_kernel(length, math.prod(self.size))
        centres = frames_for_motion(length, stretch.changes[stretch.own]) if with_windows else []
        runs = [range(max(t - RADIUS, 0), min(t + RADIUS + 1, length)) for t in centres]
        speeds = [stretch.speeds[stretch.own][t] for t in centres]
        factor = scales.factor_for_judging(speeds, self.size, self.options.max_pixels)

        colour = []
        grey: dict[int, Picture] = {}  # as far back as a window reaches
        windows = []
        for t in sorted({*in_colour, *itertools.chain(*runs)}):
            picture = read(stretch.frames[t], grey=t not in in_colour)
            assert picture is not None  # the scan has seen it
            if t in in_colour:
                colour.append(picture.pixels)
            grey[t] = Picture(reduced(channel_mean(picture.pixels)[None], factor), picture.time)
            del picture  # before the next is converted
            for centre, run in zip(centres, runs, strict=True):
                if t == run[-1]:
                    windows.append(_window_of([grey[k] for k in run], centre - run.start))
            grey = {k: one for k, one in grey.items() if k > t - 2 * RADIUS}
        frames = (
            colour[0][None] if len(colour) == 1 else torch.stack(torch.broadcast_tensors(*colour))
        )
        del colour, grey
        self.make_room()
        return _Sample(frames, windows, factor)


def _motion_matters(exposure: ExposureEstimate, focus: Tensor) -> bool:
    is_brief = exposure.shutter < _BRIEF_SHUTTER and exposure.streak < _VISIBLE_STREAK
    is_hidden = exposure.streak < _MINOR_STREAK_SHARE * float(equivalent_streak(focus.min()))
    return exposure.blurred and not is_brief and not is_hidden


def _sharp_probability(frames: Tensor) -> float:
    return float(estimate_sharpness(frames.mean(1, keepdim=True)).sharp.mean())


def _window_of(pictures: list[Picture], centre: int) -> Window:
    """It holds only the frames that it uses."""
    lumas = torch.stack([picture.pixels for picture in pictures])
    times = torch.tensor([picture.time - pictures[0].time for picture in pictures], device="cpu")
    window = window_at(lumas[None], centre, times[None])
    in_order = torch.arange(window.indices.numel(), device=lumas.device).view_as(window.indices)
    return replace(window, clips=window.gather(window.clips), indices=in_order)
