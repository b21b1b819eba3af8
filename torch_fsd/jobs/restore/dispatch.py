"""Handing each frame of a job to the restorer of its stretch."""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd._devices import concatenated
from torch_fsd.estimation.clip.verdicts import BlurEstimator, Verdict
from torch_fsd.estimation.kernel.blind import MIN_SIDE, KernelEstimate
from torch_fsd.jobs.analysis.clip import ClipAnalysis, Framing
from torch_fsd.jobs.analysis.stretches import StretchAnalysis
from torch_fsd.jobs.analysis.summary import Summary
from torch_fsd.jobs.memory import OutOfMemoryFallback, memory_plan
from torch_fsd.jobs.options import DeblurOptions
from torch_fsd.jobs.restore.kernel import KernelRestorer
from torch_fsd.jobs.restore.models import MOTION_BLUR, SINGLE_KERNEL
from torch_fsd.jobs.restore.motion import MotionRestorer
from torch_fsd.jobs.restore.restorer import Restorer, Shared
from torch_fsd.jobs.restore.states import last_restart, takes_single_frames
from torch_fsd.jobs.stream.chunks import Chunk
from torch_fsd.media.sources import Source

_ALL_FRAMES = range(sys.maxsize)


class _Assignment(NamedTuple):
    restorer: Restorer
    frames: range  # that it restores
    shot: range  # that may serve as their neighbours


class Dispatcher:
    """Analyses each stretch when the job reaches it. Chunks must come in order.

    A given kernel, a picture and a stack get one verdict for the whole, and a model that asks for
    no blur needs none. `stop` is the frame at which the job ends.

    Attributes:
        radius: The neighbours that it needs on each side.
        kernel: The first single kernel that it met, if any.
        has_other_blurs: Whether it met any blur besides.
    """

    def __init__(self, source: Source, options: DeblurOptions, summary: Summary, stop: int) -> None:
        self.source = source
        self.options = options
        self.summary = summary
        self.start = 0  # earlier frames are restored only for the sake of a model's state
        self.stop = stop
        self.models = options.models
        self.warm_up = self.models.warm_up
        self.memory = memory_plan(source.size)
        self.fallback = OutOfMemoryFallback(source.device, self.memory, self.models.can_tile)
        self.radius = self.models.radius(self.memory.looks_past_repeats)
        self.kernel: Tensor | None = None
        self.has_other_blurs = False
        self.assignments: list[_Assignment] = []
        self.stretches: StretchAnalysis | None = None
        if self.models.asks_for_blur:
            self._analyse_clip()
        else:
            self.shared = Shared(Framing(), self.memory, noise=None)
            restorer = Restorer(self.models.for_kernel, self.shared)
            self.assignments = [_Assignment(restorer, _ALL_FRAMES, _ALL_FRAMES)]

    def begin_for(self, start: int) -> int:
        """As in `Work`."""
        self.start = start
        if self.warm_up is None:
            return start
        return max(last_restart(start, self.warm_up) - self.warm_up, 0)

    def restore(self, chunk: Chunk) -> Tensor:
        def counted(restorer: Restorer, part: Chunk) -> Tensor:
            restored, skipped = restorer(part)
            if self.options.strength != 1:
                restored = part.video[part.wanted].lerp(restored, self.options.strength)
            if part.first + part.wanted.start >= self.start:
                self.summary.kinds[restorer.kind] += len(restored)
                self.summary.skipped += skipped
            return restored

        return self._apply(counted, chunk)

    def skip(self, frames: range) -> bool:
        """Whether these frames need no restoring. If so, they count as done."""
        self._forget_before(frames.start)
        restorer, own_frames, _ = self._assignment_at(frames.start)
        if frames.stop > own_frames.stop:
            return False
        if frames.start < self.start:
            return restorer.is_idle or restorer.needs.warm_up is None
        if restorer.is_idle:
            self.summary.kinds[restorer.kind] += len(frames)
        return restorer.is_idle

    def draw(self, chunk: Chunk) -> Tensor:
        return self._apply(Restorer.draw, chunk)

    def close(self) -> None:
        self.shared.workers.close()
        if self.stretches is not None:
            self.stretches.close()

    def _analyse_clip(self) -> None:
        blur = self.options.blur
        clip = ClipAnalysis(self.source, self.source.device)
        if blur.asks_for_motion and not clip.can_show_motion:
            raise ValueError(
                f"motion is measured between frames of {MIN_SIDE} pixels a side or more, and "
                f"{self.source.path} has no two such: leave out shutter and handheld"
            )
        self.shared = Shared(clip.framing, self.memory, blur.noise)
        estimator = BlurEstimator(
            blur, clip.size, self.source.transfer, clip.compute, self.memory.make_room
        )
        if blur.search is not None and clip.can_show_motion:
            clip.forget_frames()
            self.stretches = StretchAnalysis(clip, estimator)
            return
        estimate = self.options.ranks.from_first(lambda: estimator.kernel(clip.frames))
        restorer = self._assign(Verdict(estimate, clip.frames), _ALL_FRAMES, _ALL_FRAMES)
        self.summary.announce(restorer, None)
        self.radius = 0 if restorer.is_idle else restorer.needs.radius
        self.warm_up = restorer.needs.warm_up

    def _apply(self, process: Callable[[Restorer, Chunk], Tensor], chunk: Chunk) -> Tensor:
        results = [
            self.fallback(functools.partial(process, restorer), part)
            for restorer, part in self._parts(chunk)
        ]
        return results[0] if len(results) == 1 else concatenated(results)

    def _parts(self, chunk: Chunk) -> Iterator[tuple[Restorer, Chunk]]:
        """The chunk, cut where stretches end, and without neighbours from other shots."""
        start = chunk.first + chunk.wanted.start
        stop = chunk.first + chunk.wanted.stop
        self._forget_before(start)
        while start < stop:
            restorer, frames, shot = self._assignment_at(start)
            if start == shot.start or not self.source.related:
                self.shared.states.clear()
            # A shortened radius must cut the same neighbours, whatever the length of the chunk.
            is_single = takes_single_frames(restorer.needs) or not self.memory.looks_past_repeats
            wanted = range(start, start + 1 if is_single else min(frames.stop, stop))
            first = max(shot.start, chunk.first, start - self.radius)
            visible = range(first, min(shot.stop, wanted.stop + self.radius))
            yield restorer, chunk.part(visible, wanted)
            start = wanted.stop

    def _forget_before(self, number: int) -> None:
        self.assignments = [one for one in self.assignments if one.frames.stop > number]

    def _assignment_at(self, number: int) -> _Assignment:
        for assignment in self.assignments:
            if number in assignment.frames:
                return assignment
        assert self.stretches is not None
        stretch, verdict, is_last = self.stretches.stretch_at(number)
        restorer = self._assign(verdict, stretch.frames, stretch.shot)
        is_whole = stretch.frames.start == 0 and is_last
        if stretch.frames.stop > self.start:
            frames = None if is_whole else stretch.frames
            self.summary.announce(restorer, frames, stretch.starts_shot)
        has_free_cores = restorer.is_idle or self.fallback.device.type != "cpu"
        # A pipe might keep a failed job waiting.
        has_room = has_free_cores and self.memory.works_ahead and not self.source.is_pipe
        if has_room and not is_last and stretch.frames.stop < self.stop:
            self.stretches.begin(stretch.frames.stop)
        return self.assignments[-1]

    @torch.no_grad()
    def _assign(self, verdict: Verdict, frames: range, shot: range) -> Restorer:
        estimate, sample = verdict
        restorer: Restorer
        if isinstance(estimate, KernelEstimate):
            restorer = KernelRestorer(self.models.for_kernel, self.shared, estimate, sample)
            if estimate.kernel is not None:
                self.models.warn_if_replaced(SINGLE_KERNEL)
        else:
            restorer = MotionRestorer(self.models.for_motion, self.shared, estimate, sample)
            self.models.warn_if_replaced(MOTION_BLUR)
        self.assignments.append(_Assignment(restorer, frames, shot))
        if frames.stop <= self.start:
            return restorer
        if isinstance(estimate, KernelEstimate) and self.kernel is None:
            self.kernel = estimate.full_size_kernel
        elif not restorer.is_idle:
            self.has_other_blurs = True
        return restorer
