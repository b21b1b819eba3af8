"""Reading datasets of blurred and sharp clips, for models that measure the motion."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torch_fsd.data.layouts import Clip
from torch_fsd.data.windows import OPEN_CLIPS, Windows, frames_of_clips, shrunk
from torch_fsd.estimation import cuts
from torch_fsd.estimation.focus import focus_radii
from torch_fsd.estimation.motion.exposure import ExposureEstimate, estimate_exposure
from torch_fsd.estimation.motion.windows import RADIUS, window_at
from torch_fsd.estimation.sampling import frames_for_motion
from torch_fsd.estimation.sharpness import estimate_sharpness


class FrameBlur(NamedTuple):
    """What is estimated for a frame. `focus` is for all that `PairReader.blurred_around` gives."""

    shutter: float  # 0 without motion blur
    gamma: float
    focus: Tensor


class _Scan(NamedTuple):
    shots: list[range]
    focus: Tensor  # (T,)


class PairReader:
    """Reads pairs of clips. It estimates the blur of each shot once, from the blurred frames."""

    def __init__(self, shrink: float) -> None:
        self.shrink = shrink
        self.windows = functools.lru_cache(OPEN_CLIPS)(Windows)
        self.scan = functools.cache(self._scan)
        self.exposure = functools.cache(self._exposure)

    def __reduce__(self) -> tuple[Any, ...]:
        """A loader process gets a new one, since open videos cannot be sent to it."""
        return PairReader, (self.shrink,)

    def blurred_around(self, clip: Clip, t: int, radius: int = RADIUS) -> tuple[Tensor, int]:
        """The blurred frames near `t`, and its place among them."""
        assert clip.blurred is not None
        windows = self.windows(clip.blurred)
        numbers = range(max(t - radius, 0), min(t + radius + 1, len(windows)))
        return shrunk(windows.read(numbers), self.shrink), t - numbers.start

    def sharp(self, clip: Clip, t: int) -> Tensor:
        return shrunk(self.windows(clip.sharp).read([t]), self.shrink)

    def blur_at(self, clip: Clip, t: int) -> FrameBlur:
        shots, focus = self.scan(clip)
        exposure = self.exposure(clip, next(shot for shot in shots if t in shot))
        nearby = focus[max(t - RADIUS, 0) : t + RADIUS + 1]
        return FrameBlur(exposure.shutter * exposure.blurred, float(exposure.gamma), nearby)

    def _scan(self, clip: Clip) -> _Scan:
        thumbnails = []
        probabilities = []
        for t in range(len(self.windows(clip.sharp))):
            luma = self.blurred_around(clip, t, radius=0)[0].mean(1, keepdim=True)
            thumbnails.append(cuts.thumbnail(luma))
            probabilities.append(estimate_sharpness(luma).focus)
        shots = cuts.shots_of(
            list(itertools.starmap(cuts.transition, itertools.pairwise(thumbnails)))
        )
        each = torch.cat(probabilities).split([len(shot) for shot in shots])
        return _Scan(shots, torch.cat([focus_radii(one) for one in each]))

    def _exposure(self, clip: Clip, shot: range) -> ExposureEstimate:
        runs = (self.blurred_around(clip, shot[t]) for t in frames_for_motion(len(shot)))
        return estimate_exposure(window_at(frames[None], t) for frames, t in runs)


class PairFrames(Dataset[dict[str, Any]]):
    """`per_clip` evenly spaced frames of each pair, or all. A subclass makes the samples."""

    def __init__(
        self, clips: Sequence[Clip], *, crop: int | None, shrink: float, per_clip: int | None
    ) -> None:
        self.crop = crop
        self.reader = PairReader(shrink)
        self.items = frames_of_clips(clips, per_clip)

    def __len__(self) -> int:
        return len(self.items)
