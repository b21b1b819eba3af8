"""Handing each frame of a job to the restorer of its stretch."""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch import Tensor

from torch_fsd._devices import concatenated
from torch_fsd.jobs.analysis import ClipAnalysis
from torch_fsd.jobs.choosing import Models, restorer_for
from torch_fsd.jobs.fallback import OutOfMemoryFallback
from torch_fsd.jobs.findings import Findings
from torch_fsd.jobs.judging import StretchJudge
from torch_fsd.jobs.kernel_restorer import KernelRestorer
from torch_fsd.jobs.ranks import Ranks
from torch_fsd.jobs.restorers import Restorer
from torch_fsd.jobs.streaming import Chunk
from torch_fsd.jobs.verdicts import BlurOptions, Verdict
from torch_fsd.jobs.workers import FrameWorkers
from torch_fsd.media.encoding import is_large

_ALL_FRAMES = range(sys.maxsize)


class _Assignment(NamedTuple):
    restorer: Restorer
    frames: range  # that it restores
    shot: range  # that may serve as their neighbours


class Dispatcher:
    """Judges each stretch when the job reaches it. Chunks must come in order.

    A given kernel, a picture and a stack get one verdict for the whole. `stop` is the frame at
    which the job ends, and no stretch is judged from there on.

    Attributes:
        radius: The neighbours that it needs on each side.
        kernel: The first single kernel that it met, if any.
        has_other_blurs: Whether it met any blur besides.
    """

    def __init__(
        self,
        analysis: ClipAnalysis,
        options: BlurOptions,
        models: Models,
        findings: Findings,
        ranks: Ranks,
        strength: float,
        stop: int,
    ) -> None:
        self.stop = stop
        self.strength = strength
        self.fallback = OutOfMemoryFallback(analysis.device)
        self.analysis = analysis
        self.options = options
        self.models = models
        self.findings = findings
        self.kernel: Tensor | None = None
        self.has_other_blurs = False
        self.assignments: list[_Assignment] = []
        self.judge = StretchJudge(analysis, options)
        self.workers = FrameWorkers()
        self.spares_memory = is_large(analysis.source.size)
        self.radius = models.least_radius if self.spares_memory else models.radius
        if options.search is None or not analysis.can_show_motion:
            frames = analysis.frames
            estimate = ranks.from_first(
                lambda: analysis.kernel(frames, options.kernel, options.gamma)
            )
            restorer = self._assign(Verdict(estimate, frames), _ALL_FRAMES, _ALL_FRAMES)
            findings.announce(restorer, None)
            self.radius = restorer.radius
        analysis.forget_frames()

    def restore(self, chunk: Chunk) -> Tensor:
        def counted(restorer: Restorer, part: Chunk) -> Tensor:
            restored, skipped = restorer(part)
            if self.strength != 1:
                restored = part.video[part.wanted].lerp(restored, self.strength)
            self.findings.kinds[restorer.kind] += len(restored)
            self.findings.skipped += skipped
            return restored

        return self._apply(counted, chunk)

    def skip(self, frames: range) -> bool:
        """Whether these frames need no restoring. If so, they count as done."""
        self._forget_before(frames.start)
        restorer, own_frames, _ = self._assignment_at(frames.start)
        if not restorer.is_idle or frames.stop > own_frames.stop:
            return False
        self.findings.kinds[restorer.kind] += len(frames)
        return True

    def draw(self, chunk: Chunk) -> Tensor:
        return self._apply(Restorer.draw, chunk)

    def close(self) -> None:
        self.workers.close()
        self.judge.close()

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
            # A shortened radius must cut the same neighbours, whatever the length of the chunk.
            wanted = range(start, start + 1 if self.spares_memory else min(frames.stop, stop))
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
        stretch, verdict, is_last = self.judge.stretch_at(number)
        restorer = self._assign(verdict, stretch.frames, stretch.shot)
        is_whole = stretch.frames.start == 0 and is_last
        self.findings.announce(restorer, None if is_whole else stretch.frames, stretch.starts_shot)
        # Passing frames through leaves cores free. A pipe might keep a failed job waiting.
        has_room = restorer.is_idle and not (self.spares_memory or self.analysis.source.is_pipe)
        if has_room and not is_last and stretch.frames.stop < self.stop:
            self.judge.begin(stretch.frames.stop)
        return self.assignments[-1]

    def _assign(self, verdict: Verdict, frames: range, shot: range) -> Restorer:
        restorer = restorer_for(
            verdict, self.analysis, self.models, self.options.noise, self.workers
        )
        self.assignments.append(_Assignment(restorer, frames, shot))
        if isinstance(restorer, KernelRestorer) and self.kernel is None:
            self.kernel = restorer.estimate.full_size_kernel
        elif not restorer.is_idle:
            self.has_other_blurs = True
        return restorer
