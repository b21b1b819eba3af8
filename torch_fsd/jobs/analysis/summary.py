"""Telling the user what was found in a clip, in a few lines however many shots it has."""

from collections import Counter
from dataclasses import dataclass, field

from torch_fsd.jobs.messages import say
from torch_fsd.jobs.restore.restorer import Restorer
from torch_fsd.media.sinks import warn_all

_MAX_LINES = 12  # half a screen
_MAX_PLACES = 5  # that one warning lists


@dataclass
class Summary:
    """Collects what each stretch's restorer found. Ranks send theirs to the first.

    Attributes:
        show: Whether to print. Warnings are given either way.
        label: Starts each message.
        to_stderr: Whether standard output is taken by the frames.
        kinds: How many frames had each kind of blur.
        shots: The first frame of each shot that was met.
        warnings: Each, with the frames that it is about.
        skipped: How many frames were too sharp for their kernel.
    """

    show: bool
    label: str = ""
    to_stderr: bool = False
    kinds: Counter[str] = field(default_factory=Counter)
    shots: set[int] = field(default_factory=set)
    warnings: dict[str, list[range]] = field(default_factory=dict)
    skipped: int = 0
    lines: int = 0
    last_kind: str = ""

    def announce(self, restorer: Restorer, frames: range | None, starts_shot: bool = True) -> None:
        """Print a line for a new shot or a new kind of blur. `frames` is None for a whole clip."""
        if starts_shot and frames is not None:
            self.shots.add(frames.start)
        if restorer.warning:
            places = self.warnings.setdefault(restorer.warning, [])
            places += [] if frames is None else [frames]
        if starts_shot or restorer.kind != self.last_kind:
            self.lines += 1
            place = "" if frames is None else f"from frame {frames.start}: "
            if self.lines <= _MAX_LINES:
                self._print(f"{place}found {restorer.summary()}")
            elif self.lines == _MAX_LINES + 1:
                self._print("the other shots are summed up at the end")
        self.last_kind = restorer.kind

    def finish(self, others: list["Summary"]) -> None:
        """Sum up and warn, with what the other ranks found."""
        for other in others:
            self.kinds += other.kinds
            self.shots |= other.shots
            self.skipped += other.skipped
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
