"""Datasets that cut short windows from clips, holding only a few in memory."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision.transforms import v2

from torch_fsd.data.layouts.splits import Clip
from torch_fsd.data.samples.batches import KernelBatch
from torch_fsd.data.samples.epochs import RandomSamples
from torch_fsd.data.samples.windows import OPEN_CLIPS, Windows, frames_of_clips, shrunk
from torch_fsd.data.simulate.random_kernels import seeded, uniform

# Decoding a window costs more than a training step on one crop, so each gives several.
_CROPPED_SHARE = 0.25  # of its area, so that its crops seldom overlap
_MIN_CROPS = 4
_MAX_CROPS = 32  # which bounds the pool's memory
# Crops wait in a pool, so that a batch mixes several windows.
_MIN_POOL_SIZE = 48
_POOL_WINDOWS = 6
_MIN_BRIGHTNESS = 0.6
_SSIM_WINDOW = 11  # pixels; a scored frame must hold it
COLOUR_JITTER_ODDS = 0.3  # of shuffled channels, and of a lower brightness


class Degrader(Protocol):
    """Makes a sample of sharp `(T, 3, H, W)` frames, which is `margin` pixels smaller."""

    @property
    def margin(self) -> int: ...

    def __call__(self, scene: Tensor) -> dict[str, Any]: ...


class _WindowReader:
    """Reads a window as `(sides, T, 3, H, W)`: the sharp frames, then any blurred ones."""

    def __init__(self, frames: int, shrink: float) -> None:
        self.frames = frames
        self.shrink = shrink
        self.windows = functools.lru_cache(OPEN_CLIPS)(Windows)
        self.length = functools.cache(self._length)

    def _length(self, path: Path) -> int:
        return len(self.windows(path))

    def read(self, clip: Clip, start: int) -> Tensor:
        last = self.length(clip.sharp) - 1
        numbers = [min(max(start + k, 0), last) for k in range(self.frames)]
        paths = [path for path in (clip.sharp, clip.blurred) if path is not None]
        sides = [self.windows(path).read(numbers) for path in paths]
        if sides[0].shape != sides[-1].shape:
            raise ValueError(f"pairs do not match in size: {clip.sharp} and {clip.blurred}")
        return shrunk(torch.stack(sides), self.shrink)


def _check_fits(window: Tensor, side: int, clip: Clip, advice: str) -> None:
    if min(window.shape[-2:]) < side:
        raise ValueError(
            f"{clip.sharp} gives frames of {window.shape[-1]}x{window.shape[-2]}, but the crop "
            f"and the kernel need {side} a side: lower {advice}"
        )


def _sample(window: Tensor, degrade: Degrader) -> dict[str, Any]:
    if len(window) == 1:
        return degrade(window[0])
    return KernelBatch(sharp=window[0], blurred=window[1]).to_dict()


class TrainingSamples(RandomSamples):
    """Crops of random windows, shuffled through a small pool."""

    def __init__(
        self,
        clips: Sequence[Clip],
        degrade: Degrader,
        *,
        frames: int,
        crop: int,
        shrink: float,
        cuts: float,
        orient: bool,
        **epoch: Any,
    ) -> None:
        super().__init__(**epoch)
        self.clips = clips
        self.degrade = degrade
        self.frames = frames
        self.shrink = shrink
        self.side = crop + (0 if clips[0].blurred else degrade.margin)
        self.cuts = cuts
        flips = [v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()] if orient else []
        self.orient = orient
        # One call on the stacked window treats every frame of a clip and of its pair alike.
        self.augment = v2.Compose(
            [
                v2.RandomCrop(self.side),
                *flips,
                v2.RandomApply([v2.RandomChannelPermutation()], p=COLOUR_JITTER_ODDS),
                v2.RandomApply(
                    [v2.ColorJitter(brightness=(_MIN_BRIGHTNESS, 1.0))], p=COLOUR_JITTER_ODDS
                ),
            ]
        )

    def __iter__(self) -> Iterator[dict[str, Any]]:
        seeds = self.seeds()
        reader = _WindowReader(self.frames, self.shrink)
        pool = list[Tensor]()
        pool_size = _MIN_POOL_SIZE
        for k, keys in enumerate(seeds):
            with seeded(*keys):
                while len(pool) < min(pool_size, len(seeds) - k + 1):
                    crops = self._crops(reader)
                    pool += crops
                    pool_size = max(_MIN_POOL_SIZE, _POOL_WINDOWS * len(crops))
                window = pool.pop(int(torch.randint(len(pool), ())))
                if self.frames > 2 and uniform() < self.cuts:
                    window = window.clone()
                    cut = int(torch.randint(1, self.frames // 2 + 1, ()))
                    window[:, :cut] = pool[0][:, :cut]
                sample = _sample(window, self.degrade)
            yield sample

    def _crops(self, reader: _WindowReader) -> list[Tensor]:
        clip = self.clips[int(torch.randint(len(self.clips), ()))]
        starts = max(1, reader.length(clip.sharp) - self.frames + 1)
        start = reader.windows(clip.sharp).cheap_start(starts, uniform())
        window = reader.read(clip, start)
        _check_fits(window, self.side, clip, "crop, max_kernel or shrink")
        count = int(_CROPPED_SHARE * window.shape[-2:].numel() / self.side**2)
        count = min(max(count, _MIN_CROPS), _MAX_CROPS)
        crops = [self.augment(window).clone() for _ in range(count)]
        return [crop.mT if self.orient and uniform() < 0.5 else crop for crop in crops]


class EvaluationSamples(Dataset[dict[str, Any]]):
    """Evenly spaced windows, each with a blur that depends only on its index and the seed."""

    def __init__(
        self,
        clips: Sequence[Clip],
        degrade: Degrader,
        *,
        frames: int,
        crop: int | None,
        shrink: float,
        per_clip: int | None,
        seed: int,
    ) -> None:
        self.degrade = degrade
        self.frames = frames
        self.crop = crop
        self.shrink = shrink
        self.seed = seed
        self.reader: _WindowReader | None = None
        self.items = frames_of_clips(clips, per_clip)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"reader": None}

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: int) -> dict[str, Any]:
        self.reader = self.reader or _WindowReader(self.frames, self.shrink)
        clip, centre = self.items[index]
        window = self.reader.read(clip, centre - self.frames // 2)
        margin = 0 if clip.blurred else self.degrade.margin
        _check_fits(window, margin + _SSIM_WINDOW, clip, "max_kernel or shrink")
        if self.crop is not None:
            size = [min(self.crop + margin, side) for side in window.shape[-2:]]
            window = v2.functional.center_crop(window, size)
        with seeded(self.seed, index):
            return _sample(window, self.degrade) | {"index": index}
