"""Datasets that cut short windows from clips, holding only a few in memory."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, get_worker_info
from torchvision.transforms import v2

from torch_fsd.data.degrade import Degradation
from torch_fsd.data.layouts import Clip
from torch_fsd.data.random_kernels import seeded, uniform
from torch_fsd.data.windows import OPEN_CLIPS, Windows, evenly_spaced, shrunk

_CROPS_PER_WINDOW = 4  # decoding costs more than a training step on one crop
_POOL = 48


class _Cutter:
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


def _sample(window: Tensor, degrade: Degradation) -> dict[str, Any]:
    return degrade(window[0]) if len(window) == 1 else {"sharp": window[0], "blurred": window[1]}


class TrainingSamples(IterableDataset[dict[str, Any]]):
    """`count` random samples an epoch for each rank, shuffled through a small pool."""

    def __init__(
        self,
        clips: Sequence[Clip],
        degrade: Degradation,
        *,
        frames: int,
        crop: int,
        shrink: float,
        cuts: float,
        orient: bool,
        batch_size: int,
        batches: int,
        keys: tuple[int, ...],
    ) -> None:
        self.clips = clips
        self.degrade = degrade
        self.frames = frames
        self.shrink = shrink
        self.side = crop + (0 if clips[0].blurred else degrade.margin)
        self.cuts = cuts
        self.batch_size = batch_size
        self.batches = batches
        self.keys = keys
        self.step = 0
        turns = [v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()] if orient else []
        self.orient = orient
        # One call on the stacked window treats every frame of a clip and of its pair alike.
        self.augment = v2.Compose(
            [
                v2.RandomCrop(self.side),
                *turns,
                v2.RandomApply([v2.RandomChannelPermutation()], p=0.3),
                v2.RandomApply([v2.ColorJitter(brightness=(0.6, 1.0))], p=0.3),
            ]
        )

    def __iter__(self) -> Iterator[dict[str, Any]]:
        info = get_worker_info()
        worker, workers = (info.id, info.num_workers) if info else (0, 1)
        count = len(range(worker, self.batches, workers)) * self.batch_size
        cutter = _Cutter(self.frames, self.shrink)
        pool = list[Tensor]()
        for k in range(count):
            with seeded(*self.keys, self.step, worker, k):
                while len(pool) < min(_POOL, count - k + 1):
                    pool += self._crops(cutter)
                window = pool.pop(int(torch.randint(len(pool), ())))
                if self.frames > 2 and uniform() < self.cuts:
                    window = window.clone()
                    cut = int(torch.randint(1, self.frames // 2 + 1, ()))
                    window[:, :cut] = pool[0][:, :cut]
                sample = _sample(window, self.degrade)
            yield sample

    def _crops(self, cutter: _Cutter) -> list[Tensor]:
        clip = self.clips[int(torch.randint(len(self.clips), ()))]
        starts = max(1, cutter.length(clip.sharp) - self.frames + 1)
        start = cutter.windows(clip.sharp).cheap_start(starts, uniform())
        window = cutter.read(clip, start)
        _check_fits(window, self.side, clip, "crop, max_kernel or shrink")
        crops = [self.augment(window).clone() for _ in range(_CROPS_PER_WINDOW)]
        return [crop.mT if self.orient and uniform() < 0.5 else crop for crop in crops]


class EvaluationSamples(Dataset[dict[str, Any]]):
    """Evenly spaced windows, each with a blur that depends only on its index and the seed."""

    def __init__(
        self,
        clips: Sequence[Clip],
        degrade: Degradation,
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
        self.cutter: _Cutter | None = None
        self.items = evenly_spaced(clips, per_clip)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"cutter": None}

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: int) -> dict[str, Any]:
        self.cutter = self.cutter or _Cutter(self.frames, self.shrink)
        clip, centre = self.items[index]
        window = self.cutter.read(clip, centre - self.frames // 2)
        margin = 0 if clip.blurred else self.degrade.margin
        _check_fits(window, margin + 11, clip, "max_kernel or shrink")  # SSIM's window is 11
        if self.crop is not None:
            size = [min(self.crop + margin, side) for side in window.shape[-2:]]
            window = v2.functional.center_crop(window, size)
        with seeded(self.seed, index):
            return _sample(window, self.degrade) | {"index": index}
