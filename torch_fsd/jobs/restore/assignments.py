"""Which restorer each frame of a job gets, from the analysis and the user's plan."""

import functools
import sys
from dataclasses import dataclass, replace

import torch

from torch_fsd.estimation.clip.shots import Stretch
from torch_fsd.estimation.clip.verdicts import (
    BlurEstimate,
    BlurEstimator,
    HandheldEstimate,
    Verdict,
)
from torch_fsd.estimation.kernel.blind import MIN_SIDE, KernelEstimate
from torch_fsd.jobs.analysis.clip import ClipAnalysis, Framing
from torch_fsd.jobs.analysis.stretches import FADE, AnalysedStretch, StretchAnalysis
from torch_fsd.jobs.analysis.trial import try_shutter
from torch_fsd.jobs.options import DEFAULT_FPS, DeblurOptions
from torch_fsd.jobs.plan import Setting
from torch_fsd.jobs.restore.kernel import KernelRestorer
from torch_fsd.jobs.restore.models import MOTION_BLUR, SINGLE_KERNEL, Models
from torch_fsd.jobs.restore.motion import MotionRestorer
from torch_fsd.jobs.restore.restorer import Restorer, Shared
from torch_fsd.media.sources import Source

ALL_FRAMES = range(sys.maxsize)
_UNSEEN_CHANGE = 1.15  # of a blur's size from one frame to the next, which needs no cross-fade


@dataclass(frozen=True)
class Assignment:
    """Frames that share a verdict and a setting.

    Attributes:
        restorer: For these frames.
        frames: Their numbers in the clip.
        setting: The plan's.
        estimate: Their blur, if the model asks for it.
        stretch: That they are part of, unless the whole clip has one verdict.
        seconds: When each of them starts and the last one ends, if there is a `stretch`.
        outgoing: That of the stretch before. Its results fade out over its `frames`.
    """

    restorer: Restorer
    frames: range
    setting: Setting
    estimate: BlurEstimate | None = None
    stretch: Stretch | None = None
    seconds: tuple[float, ...] = ()
    outgoing: "Assignment | None" = None

    @property
    def shot(self) -> range:
        """The frames that may serve as neighbours."""
        return ALL_FRAMES if self.stretch is None else self.stretch.shot

    def restorers_at(self, number: int) -> list[Restorer]:
        """Those that have work to do on that frame."""
        is_fading = self.outgoing is not None and number in self.outgoing.frames
        each = [self.restorer, *([self.outgoing.restorer] if self.outgoing and is_fading else [])]
        return [one for one in each if self.setting.strength and not one.is_idle]


class Assignments:
    """Analyses each stretch when it is asked for. The numbers must rise from call to call.

    A given kernel, a picture and a stack get one verdict for the whole, and a model that asks for
    no blur needs none.

    Attributes:
        stretches: None if there is no verdict for each.
        is_at_end: Whether the clip's last stretch has been reached.
    """

    def __init__(self, source: Source, options: DeblurOptions) -> None:
        self.source = source
        self.options = options
        self.stretches: StretchAnalysis | None = None
        self.is_at_end = False
        self.current: list[Assignment] = []
        blur = options.blur
        options.plan.check_video(source)
        if options.region is not None:
            options.region.check_fits(source)
        self.shared = Shared(Framing(), blur.noise, options.region)
        if not options.models.asks_for_blur:
            self._assign_whole(Restorer(options.models.for_kernel, self.shared), None)
            return
        clip = ClipAnalysis(source, source.device)
        if blur.asks_for_motion and not clip.can_show_motion:
            raise ValueError(
                f"motion is measured between frames of {MIN_SIDE} pixels a side or more, and "
                f"{source.path} has no two such: leave out shutter and handheld"
            )
        self.shared = replace(self.shared, framing=clip.framing)
        trial = functools.partial(try_shutter, clip.compute)
        estimator = BlurEstimator(blur, clip.size, source.transfer, clip.compute, trial)
        if blur.search is not None and clip.can_show_motion:
            clip.forget_frames()
            self.stretches = StretchAnalysis(clip, estimator)
            return
        estimate = options.ranks.from_first(lambda: estimator.kernel(clip.frames))
        verdict = Verdict(estimate, clip.frames)
        self._assign_whole(restorer_for(verdict, options.models, self.shared), estimate)

    def at(self, number: int) -> Assignment:
        self.current = [one for one in self.current if one.frames.stop > number]
        if not self.current:
            assert self.stretches is not None
            analysed = self.stretches.stretch_at(number)
            self.is_at_end = analysed.is_last
            pieces = self.options.plan.pieces(analysed.stretch.frames)
            self.current = [self._assign(analysed, *one) for one in pieces if one[0].stop > number]
        return self.current[0]

    def begin_next(self, stop: int) -> None:
        """Analyse the next stretch in another thread, if it starts before that frame."""
        if self.stretches is not None and self.stretches.pending is None and not self.is_at_end:
            following = self.current[-1].frames.stop
            if following < stop:
                self.stretches.begin(following)

    def close(self) -> None:
        self.shared.workers.close()
        if self.stretches is not None:
            self.stretches.close()

    def _assign_whole(self, restorer: Restorer, estimate: KernelEstimate | None) -> None:
        self.options.plan.check_sets_no_blur()
        pieces = self.options.plan.pieces(ALL_FRAMES)
        self.current = [Assignment(restorer, *piece, estimate) for piece in pieces]

    def _assign(self, analysed: AnalysedStretch, frames: range, setting: Setting) -> Assignment:
        assert self.stretches is not None
        stretch, (found, sample), _, earlier = analysed
        estimate = self.stretches.estimator.overridden(
            stretch, found, setting.shutter, setting.focus
        )
        verdict = Verdict(estimate, sample)
        restorer = restorer_for(verdict, self.options.models, self.shared, setting.check)
        times = stretch.times[frames.start - stretch.shot.start :][: len(frames) + 1]
        rate = self.options.fps or DEFAULT_FPS
        seconds = tuple(self.source.seconds_at(time, rate) for time in times)
        outgoing = None
        start = stretch.frames.start
        if earlier is not None and frames.start < start + FADE:
            outgoing = self._assign(earlier, range(start, start + FADE), setting)
            is_idle = outgoing.restorer.is_idle and restorer.is_idle
            if is_idle or _are_alike(outgoing.estimate, estimate, start):
                outgoing = None
        return Assignment(restorer, frames, setting, estimate, stretch, seconds, outgoing)


@torch.no_grad()
def restorer_for(
    verdict: Verdict, models: Models, shared: Shared, is_checked: bool = True
) -> Restorer:
    estimate, frames = verdict
    if isinstance(estimate, HandheldEstimate):
        models.warn_if_replaced(MOTION_BLUR)
        return MotionRestorer(models.for_motion, shared, estimate, frames, is_checked)
    if estimate.kernel is not None:
        models.warn_if_replaced(SINGLE_KERNEL)
    return KernelRestorer(models.for_kernel, shared, estimate, frames)


def _are_alike(first: BlurEstimate | None, second: BlurEstimate, number: int) -> bool:
    """Whether both restore that frame in much the same way."""
    if not (isinstance(first, HandheldEstimate) and isinstance(second, HandheldEstimate)):
        return False
    shorter, longer = sorted(one.shutters[number - one.frames.start] for one in (first, second))
    radii = (float(one.focus[number - one.frames.start]) for one in (first, second))
    smaller, larger = sorted(radii)
    is_close = longer <= _UNSEEN_CHANGE * shorter and larger <= _UNSEEN_CHANGE * smaller
    return is_close and first.gamma == second.gamma
