"""A crop of a frame of each shot, restored as the job would, and with other sizes of blur."""

import contextlib
import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd.estimation.arguments import MAX_FOCUS
from torch_fsd.estimation.clip.samples import busiest_crop
from torch_fsd.estimation.clip.verdicts import BlurEstimate, HandheldEstimate, Verdict
from torch_fsd.estimation.photometry.bars import Box
from torch_fsd.imaging.filters import high_pass
from torch_fsd.jobs.analysis.clip import visible_pixels
from torch_fsd.jobs.memory import OutOfMemoryFallback, memory_plan
from torch_fsd.jobs.plan import Setting
from torch_fsd.jobs.region import Region
from torch_fsd.jobs.restore.assignments import ALL_FRAMES, Assignments, restorer_for
from torch_fsd.jobs.restore.restorer import Restorer, Shared
from torch_fsd.jobs.review.shots import Finding, Shot
from torch_fsd.jobs.stream.chunks import Chunk, unchanged
from torch_fsd.media.cursor import Cursor

MAX_PREVIEWS = 40  # which keeps a report under about 25 MB
_SIZE = (320, 512)  # of a crop
_RATIO = 1.4  # between the blurs that are shown: a difference that is plain to see


class Choice(NamedTuple):
    label: str
    line: str  # that chooses it in a plan; empty for the one that the job uses
    pixels: Tensor


class Preview(NamedTuple):
    """The pictures are `(C, h, w)` bytes. `blur` has the kernels drawn over `before`."""

    number: int
    before: Tensor
    blur: Tensor | None
    choices: list[Choice]


def previews_of(shots: list[Shot], assignments: Assignments) -> dict[int, Preview]:
    """By each shot's place in `shots`. Of too many, the longest that change are taken."""
    ranked = sorted(range(len(shots)), key=lambda k: (shots[k].is_idle, -len(shots[k].frames)))
    previewer = _Previewer(assignments)
    with contextlib.closing(previewer.cursor):
        return {k: previewer.preview(shots[k]) for k in sorted(ranked[:MAX_PREVIEWS])}


class _Previewer:
    """Shots must come in order."""

    def __init__(self, assignments: Assignments) -> None:
        self.assignments = assignments
        self.options = assignments.options
        self.source = assignments.source
        self.cursor = Cursor(self.source)
        self.fallback = OutOfMemoryFallback(self.source.device, memory_plan(self.source.size))

    def preview(self, shot: Shot) -> Preview:
        working = [one for one in shot.findings if not one.is_idle] or shot.findings
        finding = working[len(working) // 2]
        chunk = self._chunk(finding)
        frame = unchanged(chunk)[-1]
        box = self._crop(chunk)

        def cropped(frames: Tensor) -> Tensor:
            return (255 * frames[-1][(..., *box)].clamp(0, 1)).round().byte().cpu()

        def restored(estimate: BlurEstimate | None) -> Tensor:
            restorer = self._restorer(estimate, shot.setting, chunk, box)
            with contextlib.closing(restorer.shared.workers):
                frames = self.fallback(lambda part: restorer(part)[0], chunk, restorer.can_tile)
            result = frames[-1:].cpu()
            strength = self.options.strength * shot.setting.strength
            if self.options.region is None:
                return cropped(frame.lerp(result, strength))
            return cropped(self.options.region.blend(frame[None], result, strength))

        number = chunk.first + chunk.wanted.stop - 1
        choices = [Choice("As the job restores it", "", restored(finding.estimate))]
        for label, name, other in _other_settings(finding, number):
            assert self.assignments.stretches and finding.stretch and finding.estimate
            estimate = self.assignments.stretches.estimator.overridden(
                finding.stretch, finding.estimate, other.shutter, other.focus
            )
            choices.append(Choice(label, other.line(name), restored(estimate)))
        blur = None
        if finding.estimate is not None and not finding.is_idle:
            last = chunk._replace(wanted=slice(chunk.wanted.stop - 1, chunk.wanted.stop))
            restorer = self._restorer(finding.estimate, shot.setting, chunk, box)
            blur = cropped(self.fallback(restorer.draw, last))
        return Preview(number, cropped(frame[None]), blur, choices)

    def _chunk(self, finding: Finding) -> Chunk:
        """It wants a frame that moves fast, and the one before it, which the check compares."""
        stretch, frames = finding.stretch, finding.frames
        number = frames[len(frames) // 2]
        if stretch is not None:
            middle = frames[len(frames) // 4 : len(frames) - len(frames) // 4]
            number = max(middle, key=lambda t: stretch.changes[t - stretch.shot.start])
        radius = self.options.models.radius(past_repeats=False) * self.source.related
        shot = ALL_FRAMES if stretch is None else stretch.shot
        earliest = max(shot.start, self.cursor.position)  # the last preview may have been near
        number = min(max(number, earliest), frames.stop - 1)
        first = max(number - radius - self.source.related, earliest)
        # No frame past its own is read, since the next preview may need that.
        read = (self.cursor.read(t) for t in range(first, min(number + radius + 1, frames.stop)))
        window = [frame for frame in read if frame is not None]
        video = torch.stack(torch.broadcast_tensors(*map(visible_pixels, window)))
        stop = min(number + 1 - first, len(window))
        return Chunk(video, slice(max(stop - 2, 0), stop), self.source.times(window), first)

    def _crop(self, chunk: Chunk) -> Box:
        """Where there is most detail that moves, within any region."""
        lumas = chunk.video.mean(1, keepdim=True)
        activity = high_pass(lumas[chunk.wanted][-1:], 9).abs()[0] + lumas.std(0, correction=0)
        if self.options.region is not None:
            activity = self.options.region.blend(torch.zeros_like(activity), activity, 1.0)
        return Box(*busiest_crop(activity, _SIZE))

    def _restorer(
        self, estimate: BlurEstimate | None, setting: Setting, chunk: Chunk, box: Box
    ) -> Restorer:
        job = self.assignments.shared
        shared = Shared(job.framing, job.noise, Region(box))
        if estimate is None:
            return Restorer(self.options.models.for_kernel, shared)
        sample = unchanged(chunk)[(..., *job.framing.picture)] * job.framing.gain
        return restorer_for(Verdict(estimate, sample), self.options.models, shared, setting.check)


def _other_settings(finding: Finding, number: int) -> list[tuple[str, str, Setting]]:
    """Each with its label, and the name of what differs."""
    estimate, stretch = finding.estimate, finding.stretch
    if stretch is None or finding.is_idle:
        return []
    place = number - stretch.shot.start
    name, value, limit = "focus", float(stretch.focus[place]), float(MAX_FOCUS)
    labels = "Smaller defocus", "Larger defocus"
    if isinstance(estimate, HandheldEstimate):
        value = float(estimate.focus[place])
        if estimate.shutters[place]:
            name, value, limit = "shutter", estimate.shutters[place], 1.0
            labels = "Shorter shutter", "Longer shutter"
    others = (round(min(value * ratio, limit), 2) for ratio in (1 / _RATIO, _RATIO))
    return [
        (label, name, dataclasses.replace(Setting(), **{name: other}))  # type: ignore[arg-type]
        for label, other in zip(labels, others, strict=True)
        if other != value
    ]
