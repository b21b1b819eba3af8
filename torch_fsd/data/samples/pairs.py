"""Reading datasets of blurred and sharp clips, for models that measure the motion."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torch_fsd._devices import CPU, CpuFallback
from torch_fsd.data.layouts.splits import Clip
from torch_fsd.data.samples.windows import OPEN_CLIPS, Windows, frames_of_clips, shrunk
from torch_fsd.estimation.clip.shots import Picture, ShotFinder, Stretch
from torch_fsd.estimation.clip.verdicts import BlurEstimator, BlurOptions
from torch_fsd.estimation.motion.exposure import ExposureEstimate
from torch_fsd.estimation.motion.windows import RADIUS


class FrameBlur(NamedTuple):
    """What is estimated for a frame. `focus` is for all that `PairReader.blurred_around` gives."""

    shutter: float  # 0 without motion blur
    gamma: float
    focus: Tensor


class _Scan(NamedTuple):
    stretches: list[Stretch]
    focus: Tensor  # (T,)
    estimator: BlurEstimator


class PairReader:
    """Reads pairs of clips. It analyses the blurred frames as a job does, once for each stretch."""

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
        frames, places = self.blurred_run(clip, range(t, t + 1), radius)
        return frames, places.start

    def blurred_run(self, clip: Clip, run: range, radius: int) -> tuple[Tensor, range]:
        """The blurred frames of `run` and those near it, and its places among them."""
        assert clip.blurred is not None
        windows = self.windows(clip.blurred)
        numbers = range(max(run.start - radius, 0), min(run.stop + radius, len(windows)))
        places = range(run.start - numbers.start, run.stop - numbers.start)
        return shrunk(windows.read(numbers), self.shrink), places

    def sharp(self, clip: Clip, t: int) -> Tensor:
        return shrunk(self.windows(clip.sharp).read([t]), self.shrink)

    def blur_at(self, clip: Clip, t: int) -> FrameBlur:
        stretches, focus, _ = self.scan(clip)
        exposure = self.exposure(
            clip, next(k for k, one in enumerate(stretches) if t in one.frames)
        )
        nearby = focus[max(t - RADIUS, 0) : t + RADIUS + 1]
        return FrameBlur(exposure.shutter * exposure.blurred, float(exposure.gamma), nearby)

    def _read(self, clip: Clip, number: int, grey: bool) -> Picture | None:
        if number >= len(self.windows(clip.sharp)):
            return None
        return Picture(self.blurred_around(clip, number, radius=0)[0][0], time=number)

    def _scan(self, clip: Clip) -> _Scan:
        size = self.sharp(clip, 0).shape[-2:]
        finder = ShotFinder(functools.partial(self._read, clip), size)
        stretches = [finder.stretch_at(0)]
        while not finder.is_end(stretches[-1].frames.stop):
            stretches.append(finder.stretch_at(stretches[-1].frames.stop))
        focus = torch.cat([stretch.focus[stretch.own] for stretch in stretches])
        return _Scan(stretches, focus, BlurEstimator(BlurOptions(), size, None, CpuFallback(CPU)))

    def _exposure(self, clip: Clip, index: int) -> ExposureEstimate:
        stretches, _, estimator = self.scan(clip)
        return estimator.exposure(stretches[index], functools.partial(self._read, clip))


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
