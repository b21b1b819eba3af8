"""Samples for the hand-held model, which is told nothing that only the sharp frames know."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from torchvision.transforms import v2

from torch_fsd.data.layouts.splits import Clip
from torch_fsd.data.samples.batches import AlignedBatch, VideoBatch
from torch_fsd.data.samples.epochs import RandomSamples
from torch_fsd.data.samples.kernel import COLOUR_JITTER_ODDS
from torch_fsd.data.samples.pairs import PairFrames, PairReader
from torch_fsd.data.samples.windows import frames_of_clips
from torch_fsd.data.simulate.random_kernels import seeded, uniform
from torch_fsd.estimation.motion.estimate import AlignedWindow, align_window, estimate_motion
from torch_fsd.estimation.motion.windows import OFFSETS, window_at
from torch_fsd.imaging.tiles import CELL, STRIDE

_CROPS_PER_AREA = 3  # how often a window's area is cropped, on average, before another is measured
_MIN_POOL = 8  # windows, so that a batch mixes several from the start
_MIN_BRIGHTNESS = 0.5
_CLIPPED_JITTER_ODDS = 0.2  # dimming hides the clipping, as grading does only now and then
_SHARP_CROP_ODDS = 0.05  # against a blurred one; the model leaves a sharp crop nearly as it is
# A frame's PSNR hardly feels its easy crops, so their loss gets a floor.
_FLOOR_SHARE = 0.25  # of the whole blurred frame's squared error
_MIN_FLOOR = 2e-5  # for sharp frames: 47 dB


@dataclass
class _Measured:
    """One aligned window and its truth, with the pixels as bytes."""

    window: AlignedWindow
    sharp: Tensor
    floor: float
    crop_odds: Tensor  # (rows, columns), for each position of a crop
    area: float  # of its blurred part, in crops
    uses: int = 0


class _Crop(NamedTuple):
    """The fields of one `AlignedWindow` without its batch axis, and its truth."""

    sharp: Tensor  # (1, C, H, W)
    frames: Tensor
    trajectories: Tensor
    match: Tensor
    streaks: Tensor
    focus: Tensor

    def mirrored(self) -> "_Crop":
        sharp, frames, paths, match, streaks, focus = self
        paths = paths.flip(2) * torch.tensor([-1.0, 1.0])
        return _Crop(
            sharp.flip(-1), frames.flip(-1), paths, match.flip(-1), streaks.flip(-1), focus
        )

    def transposed(self) -> "_Crop":
        sharp, frames, paths, match, streaks, focus = self
        paths = paths.transpose(1, 2).flip(-1)
        return _Crop(sharp.mT, frames.mT, paths, match.mT, streaks.mT, focus)

    def reversed_in_time(self) -> "_Crop":
        order = [OFFSETS.index(-offset) for offset in OFFSETS]
        sharp, frames, paths, match, streaks, focus = self
        return _Crop(sharp, frames[order], paths[order], match[order], streaks, focus[order])


class AlignedSamples(RandomSamples):
    """Random `AlignedBatch` samples. Measuring is slow, so `memory` bytes of windows are kept."""

    def __init__(
        self,
        clips: Sequence[Clip],
        *,
        crop: int,
        shrink: float,
        passes: int,
        memory: float,
        **epoch: Any,
    ) -> None:
        super().__init__(**epoch)
        self.items = frames_of_clips(clips, None)
        self.side = crop + -crop % STRIDE
        self.passes = passes
        self.memory = memory
        self.reader = PairReader(shrink)
        self.pool: dict[int, _Measured] = {}
        self.crops_until_next_window = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"pool": {}}

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for keys in self.seeds():
            self.crops_until_next_window -= 1
            with seeded(*keys):
                while self._needs_window():
                    self._add_window()
                pool = list(self.pool.values())
                # In proportion to their area, and less for those that have been used much.
                odds = torch.tensor([one.area**2 / (one.area + one.uses) for one in pool])
                sample = self._sample(pool[int(odds.multinomial(1))])
            yield sample.to_dict()

    def _needs_window(self) -> bool:
        is_due = self.crops_until_next_window < 0 or len(self.pool) < _MIN_POOL
        return is_due and len(self.pool) < len(self.items)

    def _add_window(self) -> None:
        """Measure one that is not in the pool, and drop the oldest if memory is short."""
        while (number := int(torch.randint(len(self.items), ()))) in self.pool:
            pass
        measured = self.pool[number] = self._measure(*self.items[number])
        self.crops_until_next_window = max(self.crops_until_next_window, 0)
        if len(self.pool) >= _MIN_POOL:
            self.crops_until_next_window += _CROPS_PER_AREA * measured.area
        while len(self.pool) > _MIN_POOL and self._pool_bytes() > self.memory:
            del self.pool[next(iter(self.pool))]

    def _pool_bytes(self) -> int:
        return sum(one.window.frames.numel() + one.sharp.numel() for one in self.pool.values())

    def _measure(self, clip: Clip, t: int) -> _Measured:
        blur = self.reader.blur_at(clip, t)
        frames, centre = self.reader.blurred_around(clip, t)
        H, W = frames.shape[-2:]
        padding = 0, max(self.side - W, 0), 0, max(self.side - H, 0)
        frames = F.pad(frames, padding, "replicate")
        sharp = F.pad(self.reader.sharp(clip, t), padding, "replicate")
        gamma = torch.tensor([blur.gamma])
        window = window_at(frames[None], centre).with_focus(blur.focus[None])
        estimate = estimate_motion(window, torch.tensor([blur.shutter]), gamma, self.passes)
        aligned = align_window(window, estimate, gamma)
        aligned = aligned._replace(frames=_as_bytes(aligned.frames))
        floor = _FLOOR_SHARE * float((frames[centre] - sharp).square().mean()) + _MIN_FLOOR
        is_blurred = (estimate.streaks[:, 0] + blur.focus[centre] > 1).float()
        crop_odds = (
            _SHARP_CROP_ODDS + F.avg_pool2d(is_blurred, self.side // CELL, STRIDE // CELL)[0].sqrt()
        )
        positions = [(side - self.side) // STRIDE + 1 for side in sharp.shape[-2:]]
        crop_odds = crop_odds[: positions[0], : positions[1]]
        area = float(crop_odds.mean()) * sharp[0, 0].numel() / self.side**2
        return _Measured(aligned, _as_bytes(sharp), floor, crop_odds, area)

    def _sample(self, measured: _Measured) -> AlignedBatch:
        measured.uses += 1
        position = int(measured.crop_odds.flatten().multinomial(1))
        starts = [STRIDE * index for index in divmod(position, measured.crop_odds.shape[1])]
        rows, columns = (slice(start, start + self.side) for start in starts)
        part = measured.window.crop(rows, columns)
        pixels = _jitter_colours(
            torch.cat([measured.sharp[..., rows, columns], part.frames[0]]) / 255
        )
        assert isinstance(part.gamma, Tensor)
        assert part.focus is not None
        maps = part.trajectories[0], part.match[0], part.streaks[0], part.focus[0]
        sharp, frames, paths, match, streaks, focus = _reorient(
            _Crop(pixels[:1], pixels[1:], *maps)
        )
        window = AlignedWindow(frames, paths, match, streaks, part.gamma[0], focus)
        return AlignedBatch(sharp=sharp, evidence=window, floor=torch.tensor(measured.floor))


class WholeFrames(PairFrames):
    """`VideoBatch` samples to score: each frame among its neighbours, with its clip's exposure."""

    def __getitem__(self, index: int) -> dict[str, Any]:
        clip, t = self.items[index]
        blur = self.reader.blur_at(clip, t)
        blurred, centre = self.reader.blurred_around(clip, t)
        sharp = self.reader.sharp(clip, t)
        if self.crop is not None:
            size = [min(self.crop, side) for side in sharp.shape[-2:]]
            blurred, sharp = (v2.functional.center_crop(side, size) for side in (blurred, sharp))
        sample = VideoBatch(
            sharp=sharp,
            blurred=blurred,
            centre=centre,
            index=index,
            shutter=torch.tensor(float(blur.shutter)),
            gamma=torch.tensor(blur.gamma),
            focus=blur.focus,
        )
        return sample.to_dict()


def _jitter_colours(pixels: Tensor) -> Tensor:
    if uniform() < COLOUR_JITTER_ODDS:
        pixels = pixels[:, torch.randperm(3)]
    is_clipped = bool((pixels[0] >= 1).any())
    if uniform() < COLOUR_JITTER_ODDS * (_CLIPPED_JITTER_ODDS if is_clipped else 1):
        pixels = pixels * uniform(_MIN_BRIGHTNESS, 1)
    return pixels


def _reorient(crop: _Crop) -> _Crop:
    """One of the square's eight symmetries, and either direction of time, with equal odds."""
    if uniform() < 0.5:
        crop = crop.mirrored()
    crop = crop.transposed()  # so that the next mirrors the other axis
    if uniform() < 0.5:
        crop = crop.mirrored()
    if uniform() < 0.5:
        crop = crop.transposed()
    return crop.reversed_in_time() if uniform() < 0.5 else crop


def _as_bytes(pixels: Tensor) -> Tensor:
    return (pixels.clamp(0, 1) * 255).round().byte()
