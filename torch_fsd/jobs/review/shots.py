"""What the analysis found in each shot, without the frames and models of an `Assignment`."""

from typing import NamedTuple

from torch_fsd.estimation.clip.shots import Stretch
from torch_fsd.estimation.clip.verdicts import BlurEstimate
from torch_fsd.jobs.plan import Setting
from torch_fsd.jobs.restore.assignments import Assignment
from torch_fsd.jobs.stream.ranges import timecode

_MAX_FINDINGS = 6  # that are listed for one shot


class Finding(NamedTuple):
    """For a stretch, or for a whole clip that has one verdict."""

    frames: range
    seconds: tuple[float, ...]  # of its start and its end, if it is a stretch
    text: str
    kind: str
    is_idle: bool
    estimate: BlurEstimate | None
    stretch: Stretch | None

    @staticmethod
    def of(assignment: Assignment, frames: range) -> "Finding":
        restorer = assignment.restorer
        times = assignment.seconds[frames.start - assignment.frames.start :][: len(frames) + 1]
        text = f"found {restorer.summary()}" if restorer.kind else "the model asks for no blur"
        text += f"; {restorer.warning}" if restorer.warning else ""
        is_idle = restorer.is_idle or not assignment.setting.strength
        blur = assignment.estimate, assignment.stretch
        return Finding(frames, times[:1] + times[-1:], text, restorer.kind, is_idle, *blur)


class Shot(NamedTuple):
    """Or the part of one that has a setting of its own."""

    setting: Setting
    findings: list[Finding]

    @property
    def frames(self) -> range:
        return range(self.findings[0].frames.start, self.findings[-1].frames.stop)

    @property
    def is_idle(self) -> bool:
        return all(finding.is_idle for finding in self.findings)

    def title(self) -> str:
        first, last = self.findings[0].seconds, self.findings[-1].seconds
        return f"{timecode(first[0])} to {timecode(last[-1])}" if first else "The whole clip"

    def lines(self) -> list[str]:
        """Its title, and what was found."""
        if len(self.findings) == 1:
            return [self.title(), self.findings[0].text]
        listed = self.findings[:: -(-len(self.findings) // _MAX_FINDINGS)]
        return [self.title(), *(f"at frame {one.frames.start}: {one.text}" for one in listed)]
