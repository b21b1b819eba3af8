"""Which blur each stretch of a clip has: motion and changing focus, one kernel, or none."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd._allocator import release_freed_memory
from torch_fsd.estimation.arguments import MAX_FOCUS
from torch_fsd.estimation.kernel.blind import KernelEstimate
from torch_fsd.estimation.motion.defocus import equivalent_streak
from torch_fsd.estimation.motion.exposure import ExposureEstimate
from torch_fsd.estimation.motion.windows import RADIUS, Window, window_at
from torch_fsd.estimation.sampling import frames_for_kernel, frames_for_motion
from torch_fsd.estimation.sharpness import estimate_sharpness
from torch_fsd.imaging.opponent import channel_mean
from torch_fsd.imaging.scaling import reduced
from torch_fsd.jobs import scales
from torch_fsd.jobs.analysis import ClipAnalysis
from torch_fsd.jobs.shots import Stretch
from torch_fsd.media.cursor import Cursor
from torch_fsd.media.encoding import is_large
from torch_fsd.media.frames import Frame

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

    kernel: Tensor | str  # a kernel, a family, "handheld" or "auto"
    noise: float | None
    gamma: float | str | None
    shutter: float | None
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
    frames: Tensor  # a few of those that it is for, as `ClipAnalysis.frames`


class _Sample(NamedTuple):
    """What is read of a stretch. The windows are reduced by `factor`."""

    frames: Tensor
    windows: list[Window]
    factor: int


@torch.no_grad()
def estimate_blur(
    stretch: Stretch, cursor: Cursor, analysis: ClipAnalysis, options: BlurOptions
) -> Verdict:
    """Motion or a changing focus if there is either, and otherwise one kernel or none."""
    may_move = options.search in ("auto", "handheld")
    _make_room(analysis)
    frames, windows, factor = _read_sample(stretch, cursor, analysis, options.max_pixels, may_move)
    _make_room(analysis)
    if not may_move:
        return Verdict(analysis.kernel(frames, options.kernel, options.gamma), frames)
    exposure = analysis.exposure(windows, options.shutter, options.gamma)
    del windows
    _make_room(analysis)
    exposure = replace(exposure, streak=exposure.streak * factor)
    focus = stretch.focus[stretch.own]
    if options.asks_for_motion or _motion_matters(exposure, focus):
        return Verdict(_handheld(stretch, exposure, frames, options.max_pixels), frames)

    no_motion = replace(exposure, shutter=0.0, streak=0.0)
    only_focus = _handheld(stretch, no_motion, frames, options.max_pixels)
    if focus.min() < _STEADY_FOCUS * focus.max():
        return Verdict(only_focus, frames)
    estimate = KernelEstimate(None, exposure.gamma, "no blur")
    if focus.any() or _sharp_probability(frames) < _SURELY_SHARP:
        estimate = analysis.kernel(frames, options.kernel, options.gamma)
    if estimate.kernel is None and focus.any():
        return Verdict(only_focus, frames)
    may_be_motion = exposure.probability > _POSSIBLE_MOTION and exposure.streak > _VISIBLE_STREAK
    if estimate.kernel is None and may_be_motion:
        estimate = replace(
            estimate,
            description="no blur for certain",
            warning="its motion may have blurred it",
            advice="--kernel handheld restores it all the same",
        )
    return Verdict(estimate, frames)


def _make_room(analysis: ClipAnalysis) -> None:
    """A large job peaks here, and each step's blocks are of sizes that the next cannot reuse."""
    if is_large(analysis.size):
        release_freed_memory()


def _motion_matters(exposure: ExposureEstimate, focus: Tensor) -> bool:
    is_brief = exposure.shutter < _BRIEF_SHUTTER and exposure.streak < _VISIBLE_STREAK
    is_hidden = exposure.streak < _MINOR_STREAK_SHARE * float(equivalent_streak(focus.min()))
    return exposure.blurred and not is_brief and not is_hidden


def _sharp_probability(frames: Tensor) -> float:
    return float(estimate_sharpness(frames.mean(1, keepdim=True)).sharp.mean())


def _handheld(
    stretch: Stretch, exposure: ExposureEstimate, frames: Tensor, max_pixels: int
) -> HandheldEstimate:
    focus = stretch.focus.clamp(max=MAX_FOCUS)
    streaks = exposure.shutter * torch.tensor(stretch.speeds, device="cpu")
    factors = scales.factors_for_restoring(streaks, focus, frames.shape[-2:], max_pixels)
    return HandheldEstimate(exposure, stretch.shot, focus, factors)


def _read_sample(
    stretch: Stretch, cursor: Cursor, analysis: ClipAnalysis, max_pixels: int, with_windows: bool
) -> _Sample:
    """All in one pass, since the cursor cannot go back."""
    size = analysis.size
    length = len(stretch.frames)
    in_colour = frames_for_kernel(length, math.prod(size))
    centres = frames_for_motion(length, stretch.changes[stretch.own]) if with_windows else []
    runs = [range(max(t - RADIUS, 0), min(t + RADIUS + 1, length)) for t in centres]
    speeds = [stretch.speeds[stretch.own][t] for t in centres]
    factor = scales.factor_for_judging(speeds, size, max_pixels)

    colour = []
    grey: dict[int, Frame] = {}  # as far back as a window reaches
    windows = []
    for t in sorted({*in_colour, *itertools.chain(*runs)}):
        frame = cursor.read(stretch.frames[t], grey=t not in in_colour)
        assert frame is not None  # the scan has seen it
        pixels = analysis.picture_of(frame)
        if t in in_colour:
            colour.append(pixels)
        luma = reduced(channel_mean(pixels)[None], factor)
        grey[t] = replace(frame, pixels=luma, alpha=None, original=None)
        del frame, pixels  # before the next is converted
        for centre, run in zip(centres, runs, strict=True):
            if t == run[-1]:
                windows.append(_window_of([grey[k] for k in run], centre - run.start, analysis))
        grey = {k: one for k, one in grey.items() if k > t - 2 * RADIUS}
    frames = colour[0][None] if len(colour) == 1 else torch.stack(torch.broadcast_tensors(*colour))
    return _Sample(frames, windows, factor)


def _window_of(frames: list[Frame], centre: int, analysis: ClipAnalysis) -> Window:
    """It holds only the frames that it uses."""
    lumas = torch.stack([frame.pixels for frame in frames])
    window = window_at(lumas[None], centre, analysis.source.times(frames)[None])
    in_order = torch.arange(window.indices.numel(), device=lumas.device).view_as(window.indices)
    return replace(window, clips=window.gather(window.clips), indices=in_order)
