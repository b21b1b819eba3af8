"""Reading datasets of blurred and sharp clips, for models that measure the motion."""

import functools
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.utils.data import Dataset

from torch_fsd.data.layouts import Clip
from torch_fsd.data.windows import OPEN_CLIPS, Windows, frames_of_clips, shrunk
from torch_fsd.estimation.motion.exposure import ExposureEstimate, estimate_exposure
from torch_fsd.estimation.motion.windows import RADIUS, window_at
from torch_fsd.estimation.sampling import frames_for_motion


class PairReader:
    """Reads pairs of clips, and estimates each blurred clip's exposure once."""

    def __init__(self, shrink: float) -> None:
        self.shrink = shrink
        self.windows = functools.lru_cache(OPEN_CLIPS)(Windows)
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

    def _exposure(self, clip: Clip) -> ExposureEstimate:
        centres = frames_for_motion(len(self.windows(clip.sharp)))
        runs = (self.blurred_around(clip, t) for t in centres)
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
