"""Training crops from measured frames, which are kept for further crops since measuring is slow."""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.data.layouts.splits import Clip
from torch_fsd.data.samples.epochs import RandomSamples
from torch_fsd.data.samples.kernel import COLOUR_JITTER_ODDS
from torch_fsd.data.samples.pairs import PairReader
from torch_fsd.data.simulate.random_kernels import uniform
from torch_fsd.imaging.tiles import CELL, STRIDE

Frames = TypeVar("Frames")

_CROPS_PER_AREA = 3  # how often an entry's area is cropped, on average, before another is measured
_MIN_POOL = 8  # entries, so that a batch mixes several from the start
_MIN_BRIGHTNESS = 0.5
_CLIPPED_JITTER_ODDS = 0.2  # dimming hides the clipping, as grading does only now and then
_SHARP_CROP_ODDS = 0.05  # against a blurred one; the model leaves a sharp crop nearly as it is
# A frame's PSNR hardly feels its easy crops, so their loss gets a floor.
_FLOOR_SHARE = 0.25  # of the whole blurred frame's squared error
_MIN_FLOOR = 2e-5  # for sharp frames: 47 dB


@dataclass
class Measured(Generic[Frames]):
    """One entry of the pool."""

    frames: Frames
    nbytes: int
    crop_odds: Tensor  # (rows, columns), for each position of a crop
    area: float  # of its blurred part, in crops
    uses: int = 0


class PooledSamples(RandomSamples, Generic[Frames]):
    """It keeps `memory` bytes of measured `items`. A subclass measures them, and cuts the crops."""

    def __init__(
        self,
        items: list[tuple[Clip, int]],
        *,
        crop: int,
        shrink: float,
        passes: int,
        memory: float,
        **epoch: Any,
    ) -> None:
        super().__init__(**epoch)
        self.items = items
        self.side = crop + -crop % STRIDE
        self.passes = passes
        self.memory = memory
        self.reader = PairReader(shrink)
        self.pool: dict[int, Measured[Frames]] = {}
        self.crops_until_next_entry = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"pool": {}}

    def _measure(self, clip: Clip, t: int) -> Measured[Frames]:
        raise NotImplementedError

    def _draw(self) -> tuple[Frames, slice, slice]:
        """An entry, and the rows and columns of a crop, which starts at a tile's centre."""
        self.crops_until_next_entry -= 1
        while self._needs_entry():
            self._add_entry()
        pool = list(self.pool.values())
        # In proportion to their area, and less for those that have been used much.
        odds = torch.tensor([one.area**2 / (one.area + one.uses) for one in pool])
        entry = pool[int(odds.multinomial(1))]
        entry.uses += 1
        position = int(entry.crop_odds.flatten().multinomial(1))
        top, left = (STRIDE * index for index in divmod(position, entry.crop_odds.shape[1]))
        return entry.frames, slice(top, top + self.side), slice(left, left + self.side)

    def _padded(self, frames: Tensor) -> Tensor:
        """To the size of a crop, at least."""
        H, W = frames.shape[-2:]
        return F.pad(frames, (0, max(self.side - W, 0), 0, max(self.side - H, 0)), "replicate")

    def _entry(self, frames: Frames, nbytes: int, sharp: Tensor, blur: Tensor) -> Measured[Frames]:
        """`blur` is `(T, h, w)`, the size in pixels of each cell's."""
        is_blurred = (blur > 1).float().mean(0, keepdim=True)
        share = F.avg_pool2d(is_blurred, self.side // CELL, STRIDE // CELL)[0]
        rows, columns = ((side - self.side) // STRIDE + 1 for side in sharp.shape[-2:])
        crop_odds = _SHARP_CROP_ODDS + share[:rows, :columns].sqrt()
        area = float(crop_odds.mean()) * sharp.shape[-2:].numel() / self.side**2
        return Measured(frames, nbytes, crop_odds, area)

    def _needs_entry(self) -> bool:
        is_due = self.crops_until_next_entry < 0 or len(self.pool) < _MIN_POOL
        return is_due and len(self.pool) < len(self.items)

    def _add_entry(self) -> None:
        """Measure one that is not in the pool, and drop the oldest if memory is short."""
        while (number := int(torch.randint(len(self.items), ()))) in self.pool:
            pass
        measured = self.pool[number] = self._measure(*self.items[number])
        self.crops_until_next_entry = max(self.crops_until_next_entry, 0)
        if len(self.pool) >= _MIN_POOL:
            self.crops_until_next_entry += _CROPS_PER_AREA * measured.area
        while len(self.pool) > _MIN_POOL and self._pool_bytes() > self.memory:
            del self.pool[next(iter(self.pool))]

    def _pool_bytes(self) -> int:
        return sum(one.nbytes for one in self.pool.values())


def loss_floors(blurred: Tensor, sharp: Tensor) -> Tensor:
    """`(T,)`, for whole `(T, C, H, W)` frames."""
    return _FLOOR_SHARE * (blurred - sharp).square().mean((1, 2, 3)) + _MIN_FLOOR


def colour_jitter(sharp: Tensor) -> tuple[Tensor, float]:
    """A random order for the channels of a crop, and a factor on its brightness."""
    order = torch.randperm(3) if uniform() < COLOUR_JITTER_ODDS else torch.arange(3)
    odds = COLOUR_JITTER_ODDS * (_CLIPPED_JITTER_ODDS if (sharp >= 1).any() else 1)
    return order, uniform(_MIN_BRIGHTNESS, 1) if uniform() < odds else 1.0


def as_bytes(pixels: Tensor) -> Tensor:
    return (pixels.clamp(0, 1) * 255).round().byte()
