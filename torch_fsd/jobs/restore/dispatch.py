"""Handing each frame of a job to the restorer of its stretch."""

import functools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_fsd._devices import concatenated
from torch_fsd.estimation.kernel.blind import KernelEstimate
from torch_fsd.jobs.memory import OutOfMemoryFallback, memory_plan
from torch_fsd.jobs.options import DeblurOptions
from torch_fsd.jobs.restore.assignments import Assignment, Assignments
from torch_fsd.jobs.restore.checking import HISTORY
from torch_fsd.jobs.restore.states import last_restart, takes_single_frames
from torch_fsd.jobs.restore.summary import Effect, Summary
from torch_fsd.jobs.stream.chunks import Chunk, unchanged
from torch_fsd.media.sources import Source


class Dispatcher:
    """Chunks must come in order. `stop` is the frame at which the job ends.

    Attributes:
        radius: The neighbours that it needs on each side.
        kernel: The first single kernel that it met, if any.
        has_other_blurs: Whether it met any blur besides.
    """

    def __init__(self, source: Source, options: DeblurOptions, summary: Summary, stop: int) -> None:
        self.source = source
        self.options = options
        self.summary = summary
        self.start = 0  # earlier frames are restored only for a model's state, and for the check
        self.stop = stop
        self.assignments = Assignments(source, options)
        self.shared = self.assignments.shared
        self.memory = memory_plan(source.size)
        models = options.models
        self.fallback = OutOfMemoryFallback(source.device, self.memory)
        self.kernel: Tensor | None = None
        self.has_other_blurs = False
        if self.assignments.stretches is None:
            restorer = self.assignments.at(0).restorer
            self.radius = 0 if restorer.is_idle else restorer.needs.radius
            self.warm_up = restorer.needs.warm_up
            self.history = 0
        else:
            self.radius = models.radius(self.memory.looks_past_repeats)
            self.warm_up = models.warm_up
            self.history = HISTORY
        self.known: list[Assignment] = []  # those of the chunk in hand
        self.last_estimate: object = None

    def begin_for(self, start: int) -> int:
        """As in `Work`."""
        self.start = start
        first = max(start - self.history, 0)
        if self.warm_up is None:
            return first
        return max(last_restart(first, self.warm_up) - self.warm_up, 0)

    def restore(self, chunk: Chunk) -> Tensor:
        self.shared.check.forget_before(chunk.first + chunk.wanted.start - HISTORY)
        return self._apply(self._restore_part, chunk)

    def skip(self, frames: range) -> bool:
        """Whether these frames need no restoring. If so, they count as done."""
        self._forget_before(frames.start)
        assignment = self._assignment_at(frames.start)
        if frames.stop > assignment.frames.stop:
            return False
        working = assignment.restorers_at(frames.start)
        if frames.start < self.start:
            return all(
                one.needs.warm_up is None and frames.stop <= self.start - one.history
                for one in working
            )
        if not working:
            self._count(assignment, frames, Effect())
        return not working

    def draw(self, chunk: Chunk) -> Tensor:
        return self._apply(lambda assignment, part: assignment.restorer.draw(part), chunk)

    def close(self) -> None:
        self.assignments.close()

    def _restore_part(self, assignment: Assignment, part: Chunk) -> Tensor:
        frames = range(part.first, part.first + len(part.video))[part.wanted]
        given = restored = unchanged(part)
        skipped = 0
        if assignment.restorers_at(frames.start):
            restored, skipped = _cross_faded(assignment, part)
            strength = self.options.strength * assignment.setting.strength
            if self.options.region is not None:
                restored = self.options.region.blend(given, restored, strength)
            elif strength != 1:
                restored = given.lerp(restored, strength)
        if frames.start >= self.start:
            energies = [self.shared.check.energies.get(number) for number in frames]
            self._count(assignment, frames, Effect.of(given, restored, energies, skipped))
        return restored

    def _count(self, assignment: Assignment, frames: range, effect: Effect) -> None:
        self.summary.add(assignment, frames, effect)
        estimate = assignment.estimate
        if estimate is self.last_estimate:
            return
        self.last_estimate = estimate
        if isinstance(estimate, KernelEstimate) and self.kernel is None:
            self.kernel = estimate.full_size_kernel
        elif not assignment.restorer.is_idle:
            self.has_other_blurs = True

    def _apply(self, process: Callable[[Assignment, Chunk], Tensor], chunk: Chunk) -> Tensor:
        results = [
            self.fallback(
                functools.partial(process, assignment), part, assignment.restorer.can_tile
            )
            for assignment, part in self._parts(chunk)
        ]
        return results[0] if len(results) == 1 else concatenated(results)

    def _parts(self, chunk: Chunk) -> Iterator[tuple[Assignment, Chunk]]:
        """The chunk, cut where assignments end, and without neighbours from other shots."""
        start = chunk.first + chunk.wanted.start
        stop = chunk.first + chunk.wanted.stop
        self._forget_before(start)
        while start < stop:
            assignment = self._assignment_at(start)
            shot = assignment.shot
            if start == shot.start or not self.source.related:
                self.shared.states.clear()
                self.shared.check.forget_before(start)
            is_single = (
                takes_single_frames(assignment.restorer.needs)
                or (assignment.outgoing is not None and start in assignment.outgoing.frames)
                # A shortened radius must cut the same neighbours, whatever the chunk's length.
                or not self.memory.looks_past_repeats
            )
            wanted = range(start, start + 1 if is_single else min(assignment.frames.stop, stop))
            first = max(shot.start, chunk.first, start - self.radius)
            visible = range(first, min(shot.stop, wanted.stop + self.radius))
            yield assignment, chunk.part(visible, wanted)
            start = wanted.stop

    def _forget_before(self, number: int) -> None:
        self.known = [one for one in self.known if one.frames.stop > number]

    def _assignment_at(self, number: int) -> Assignment:
        for assignment in self.known:
            if number in assignment.frames:
                return assignment
        assignment = self.assignments.at(number)
        self.known.append(assignment)
        has_free_cores = assignment.restorer.is_idle or self.fallback.device.type != "cpu"
        # A pipe might keep a failed job waiting.
        if has_free_cores and self.memory.works_ahead and not self.source.is_pipe:
            self.assignments.begin_next(self.stop)
        return assignment


def _cross_faded(assignment: Assignment, part: Chunk) -> tuple[Tensor, int]:
    """As its restorer returns. During a cross-fade, `part` wants one frame."""
    outgoing = assignment.outgoing
    number = part.first + part.wanted.start
    if outgoing is None or number not in outgoing.frames:
        return assignment.restorer(part)
    visible = range(part.first, min(part.first + len(part.video), outgoing.shot.stop))
    old, _ = outgoing.restorer(part.part(visible, range(number, number + 1)))
    new, skipped = assignment.restorer(part)  # last, so that its state is the one that is carried
    share = (number - outgoing.frames.start + 1) / (len(outgoing.frames) + 1)
    return torch.lerp(old, new, share), skipped
