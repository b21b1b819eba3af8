"""Cutting a clip into shots, and a long shot into stretches, while it streams.

Each boundary depends only on the frames near it. So a preview, a resumed job and every rank find
the same stretches, wherever they start.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_fsd.estimation.clip import cuts
from torch_fsd.estimation.clip.cuts import NO_TRANSITION
from torch_fsd.estimation.clip.edits import REACH, Edits, Look
from torch_fsd.estimation.clip.focus import focus_radii, log_detail
from torch_fsd.estimation.clip.sharpness import SHARP_PIXELS, Sharpness, estimate_sharpness
from torch_fsd.imaging.opponent import channel_mean
from torch_fsd.imaging.scaling import factor_for, reduced

# In frames. Exposure drifts over seconds, so a shot is divided at the multiples of the first.
STRETCH = 96
MARGIN = 24  # but not this near a cut, since a short stretch is judged less surely
# All that a frame's stretch and the one before it depend on, before that frame.
LOOK_BACK = STRETCH + 4 * MARGIN + REACH + 2


class Picture(NamedTuple):
    pixels: Tensor  # (C, H, W) on the CPU, without any bars
    time: float  # in mean frame intervals


class Read(Protocol):
    """Gives that frame of a clip, or None past its end. The numbers rise from call to call.

    With `grey`, the frame may come as the mean of its channels.
    """

    def __call__(self, number: int, grey: bool) -> Picture | None: ...


@dataclass(frozen=True)
class Stretch:
    """Frames that get one verdict. The lists and tensors have an entry for each of `shot`.

    Attributes:
        frames: Their numbers in the clip.
        shot: Those, and up to `MARGIN` more of the same shot on each side.
        speeds: The camera's, in pixels a frame.
        changes: How much each frame differs from the one before.
        focus: The radii of defocus, in pixels.
        times: As in `Picture`, with one more for the end of the last frame.
        is_edited: Whether it is a fade, a dissolve or a flash.
    """

    frames: range
    shot: range
    speeds: list[float]
    changes: list[float]
    focus: Tensor
    times: list[float]
    is_edited: bool

    @property
    def starts_shot(self) -> bool:
        return self.frames.start == self.shot.start

    @property
    def ends_shot(self) -> bool:
        return self.frames.stop == self.shot.stop

    @property
    def own(self) -> slice:
        """The place of `frames` in `shot`."""
        return slice(self.frames.start - self.shot.start, self.frames.stop - self.shot.start)


class _Scanned(NamedTuple):
    look: Look
    sharpness: Sharpness
    detail: Tensor
    time: float


class ShotFinder:
    """Reads ahead in a clip whose frames are of `size`, and keeps a few numbers for each frame.

    It works on the CPU, so that no boundary depends on the device.
    """

    def __init__(self, read: Read, size: Sequence[int]) -> None:
        self.read = read
        self.size = size
        self.factor = factor_for(self.size, SHARP_PIXELS)
        self.scanned: dict[int, _Scanned] = {}
        self.position = 0  # of the next frame to scan
        self.previous: cuts.Thumbnail | None = None
        self.edits = Edits(self._look_at)

    def stretch_at(self, number: int) -> Stretch:
        """The numbers must rise from call to call, but for half a `MARGIN` back."""
        self._forget_before(number - LOOK_BACK)
        start = next(t for t in range(number, -1, -1) if self._is_boundary(t))
        stop = next(t for t in itertools.count(number + 1) if self._is_boundary(t))
        shot = range(
            start if self._starts_shot(start) else start - MARGIN,
            stop if self._starts_shot(stop) else stop + MARGIN,
        )
        scanned = [self.scanned[t] for t in shot]
        transitions = [one.look.transition for one in scanned]
        if self._starts_shot(shot.start):  # what crosses a cut is no motion
            transitions[0] = transitions[1] if len(shot) > 1 else NO_TRANSITION
        end = scanned[-1].time + 1 if self.is_end(shot.stop) else self.scanned[shot.stop].time
        probabilities = torch.cat([one.sharpness.focus for one in scanned])
        detail = torch.cat([one.detail for one in scanned])
        return Stretch(
            frames=range(start, stop),
            shot=shot,
            speeds=[one.speed * max(self.size) for one in transitions],
            changes=[one.change for one in transitions],
            focus=self.factor * focus_radii(probabilities, detail),
            times=[*(one.time for one in scanned), end],
            is_edited=self.edits.is_edited(start),
        )

    def is_end(self, number: int) -> bool:
        """Whether the clip ends before that frame."""
        self._scan_to(number)
        return self.position <= number

    def _is_boundary(self, t: int) -> bool:
        if t % STRETCH:
            return self._starts_shot(t)
        nearby = range(max(t - MARGIN + 1, 0), t + MARGIN)
        return self._starts_shot(t) or not any(map(self._starts_shot, nearby))

    def _starts_shot(self, t: int) -> bool:
        """The clip's end counts too."""
        return t == 0 or self.is_end(t) or self.edits.starts_shot(t)

    def _look_at(self, t: int) -> Look | None:
        self._scan_to(t)
        return self.scanned[t].look if t in self.scanned else None

    def _scan_to(self, number: int) -> None:
        while self.position <= number and (frame := self.read(self.position, grey=True)):
            luma = channel_mean(frame.pixels)[None, None]
            small = cuts.thumbnail(luma)
            step = NO_TRANSITION if self.previous is None else cuts.transition(self.previous, small)
            look = Look(step, small.signature)
            luma = reduced(luma, self.factor)
            sharpness = estimate_sharpness(luma)
            self.scanned[self.position] = _Scanned(look, sharpness, log_detail(luma), frame.time)
            self.previous = small
            self.position += 1

    def _forget_before(self, number: int) -> None:
        self.scanned = {t: one for t, one in self.scanned.items() if t >= number}
        if self.position < number:
            self.position = number
            self.previous = None
