"""Telling the user what was found in a clip and what was done, in a bounded number of lines."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation.clip.shots import STRETCH
from torch_fsd.jobs.messages import say
from torch_fsd.jobs.restore.assignments import Assignment
from torch_fsd.jobs.stream.ranges import timecode
from torch_fsd.media.sinks import warn_all

_MAX_LINES = 24  # a screen
_MAX_PLACES = 5  # that one warning lists
_ROW_STEP = 4  # the change is measured on every so many rows, which is close enough to print


class Effect(NamedTuple):
    """Sums over some frames.

    Attributes:
        change: Of each frame's mean squared change.
        held_back: Of the squared change that the check did not keep.
        proposed: Of all the squared change that it judged.
        skipped: The frames that were too sharp for their kernel.
    """

    change: float = 0.0
    held_back: float = 0.0
    proposed: float = 0.0
    skipped: float = 0

    @staticmethod
    def of(
        given: Tensor, restored: Tensor, energies: Sequence[Tensor | None], skipped: int
    ) -> "Effect":
        """`energies` are as in `ResultCheck`, for each frame that was checked."""
        error = F.mse_loss(restored[..., ::_ROW_STEP, :], given[..., ::_ROW_STEP, :])
        checked = (one.to(given.device) for one in energies if one is not None)
        held_back, proposed = sum(checked, given.new_zeros(2)).tolist()
        return Effect(len(given) * float(error), held_back, proposed, skipped)

    def describe(self, frames: int) -> str:
        if not self.change and not self.proposed:
            return "left as it is"
        text = f"pixels changed by {math.sqrt(self.change / frames):.1%}"
        if self.proposed:
            text += f", and the check held back {self.held_back / self.proposed:.0%} of the change"
        return text


@dataclass
class _Run:
    """Consecutive frames of one shot, with one kind of blur and one setting."""

    kind: str
    found: str
    setting: object
    frames: range
    seconds: list[float]  # of its start and its end, unless the whole clip has one verdict
    effect: Effect = field(default_factory=Effect)

    def line(self) -> str:
        place = ""
        if self.seconds:
            start, end = map(timecode, self.seconds)
            place = f"{start} to {end} (frames {self.frames.start}:{self.frames.stop}): "
        return f"{place}found {self.found}; {self.effect.describe(len(self.frames))}"


@dataclass
class Summary:
    """Collects what became of each frame. Ranks send theirs to the first.

    Attributes:
        show: Whether to print. Warnings are given either way.
        label: Starts each message.
        to_stderr: Whether standard output is taken by the frames.
        kinds: How many frames had each kind of blur.
        shots: The first frame of each shot that was met.
        warnings: Each, with the frames that it is about.
        skipped: How many frames were too sharp for their kernel.
        lines: Those for shots, up to one more than are printed.
        run: The frames whose line is still to come.
    """

    show: bool
    label: str = ""
    to_stderr: bool = False
    kinds: Counter[str] = field(default_factory=Counter)
    shots: set[int] = field(default_factory=set)
    warnings: dict[str, list[range]] = field(default_factory=dict)
    skipped: int = 0
    lines: list[str] = field(default_factory=list)
    run: _Run | None = None

    def add(self, assignment: Assignment, frames: range, effect: Effect) -> None:
        """The next frames of the job."""
        restorer, stretch = assignment.restorer, assignment.stretch
        if not restorer.kind:  # nothing was looked for
            return
        self.kinds[restorer.kind] += len(frames)
        self.skipped += int(effect.skipped)
        is_first = self.run is None or frames.start == assignment.frames.start
        if is_first and restorer.warning:
            places = self.warnings.setdefault(restorer.warning, [])
            places += [] if stretch is None else [assignment.frames]
        starts_shot = stretch is not None and frames.start == stretch.shot.start
        if starts_shot or (self.run is None and stretch is not None and stretch.starts_shot):
            self.shots.add(assignment.shot.start)
        key = restorer.kind, assignment.setting
        if self.run is not None and (starts_shot or key != (self.run.kind, self.run.setting)):
            self.end_line()
        times = assignment.seconds[frames.start - assignment.frames.start :][: len(frames) + 1]
        if self.run is None:
            self.run = _Run(restorer.kind, restorer.summary(), key[1], frames[:0], [*times[:1]] * 2)
        run = self.run
        is_now_long = len(run.frames) <= STRETCH < len(run.frames) + len(frames)
        if is_now_long and len(self.lines) < _MAX_LINES:  # its own line may be hours off
            self._print(f"so far: {run.line()}")
        run.frames = range(run.frames.start, frames.stop)
        run.seconds[1:] = times[-1:]
        run.effect = Effect(*map(sum, zip(run.effect, effect, strict=True)))

    def end_line(self) -> None:
        if self.run is not None:
            self._add_line(self.run.line())
        self.run = None

    def finish(self, others: list["Summary"]) -> None:
        """Sum up and warn, with what the other ranks found. Each has ended its line."""
        self.end_line()
        for other in others:
            self.kinds += other.kinds
            self.shots |= other.shots
            self.skipped += other.skipped
            for line in other.lines:
                self._add_line(line)
            for warning, places in other.warnings.items():
                self.warnings.setdefault(warning, []).extend(places)
        if len(self.shots) > 1 or len(self.kinds) > 1:
            counts = ", ".join(f"{count} with {kind}" for kind, count in self.kinds.most_common())
            shots = f" in {len(self.shots)} shots" if len(self.shots) > 1 else ""
            self._print(f"{self.kinds.total()} frames{shots}: {counts}")
        warn_all([self.label + _listed(at) + warning for warning, at in self.warnings.items()])
        if self.skipped:
            frames = f"{self.skipped} of {self.kinds.total()} frames"
            warn_all([f"{frames} are sharper than the rest, and were left as they are"])

    def _add_line(self, line: str) -> None:
        if len(self.lines) > _MAX_LINES:
            return
        self.lines.append(line)
        rest = "the other shots are summed up at the end, and --save-plan lists them all"
        self._print(line if len(self.lines) <= _MAX_LINES else rest)

    def _print(self, line: str) -> None:
        if self.show:
            say(self.label + line, self.to_stderr)


def _listed(places: list[range]) -> str:
    """As `--frames` takes them, with those that touch joined."""
    joined: list[range] = []
    for place in sorted(places, key=lambda frames: frames.start):
        if joined and place.start <= joined[-1].stop:
            joined[-1] = range(joined[-1].start, place.stop)
        else:
            joined.append(place)
    names = [f"{place.start}:{place.stop}" for place in joined[:_MAX_PLACES]]
    more = f" and {len(joined) - _MAX_PLACES} more" if len(joined) > _MAX_PLACES else ""
    return f"frames {', '.join(names)}{more}: " if names else ""
