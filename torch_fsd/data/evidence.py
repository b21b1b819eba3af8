"""Samples for the hand-held model, which is told nothing that only the sharp frames know."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils.data import Dataset, IterableDataset, get_worker_info
from torchvision.transforms import v2

from torch_fsd.data.layouts import Clip
from torch_fsd.data.random_kernels import seeded, uniform
from torch_fsd.data.windows import OPEN_CLIPS, Windows, evenly_spaced, shrunk
from torch_fsd.estimation import motion
from torch_fsd.estimation.exposure import Camera, find_camera, moments
from torch_fsd.estimation.tiles import STRIDE
from torch_fsd.estimation.windows import OFFSETS, RADIUS, window_at

_USES = 2  # how often its area is cropped, on average, before another window is measured
_FIRST = 8  # windows to start from
# A frame's PSNR hardly feels its easy crops, so their loss gets a floor: this share of the
# frame's own error, and a little for sharp frames.
_FLOOR = (0.25, 2e-5)


class _Reader:
    def __init__(self, shrink: float) -> None:
        self.shrink = shrink
        self.windows = functools.lru_cache(OPEN_CLIPS)(Windows)
        self.camera = functools.cache(self._camera)

    def around(self, clip: Clip, t: int) -> tuple[Tensor, int]:
        """The blurred frames near `t`, and its place among them."""
        assert clip.blurred is not None
        windows = self.windows(clip.blurred)
        numbers = range(max(t - RADIUS, 0), min(t + RADIUS + 1, len(windows)))
        return shrunk(windows.read(numbers), self.shrink), t - numbers.start

    def sharp(self, clip: Clip, t: int) -> Tensor:
        return shrunk(self.windows(clip.sharp).read([t]), self.shrink)

    def _camera(self, clip: Clip) -> Camera:
        near = (self.around(clip, t) for t in moments(len(self.windows(clip.sharp))))
        return find_camera(window_at(frames[None], t) for frames, t in near)


@dataclass
class _Kept:
    """A window's evidence and its truth, with the pixels as bytes."""

    evidence: motion.Evidence
    sharp: Tensor
    floor: float
    area: float  # in crops
    uses: int = 0


class EvidenceSamples(IterableDataset[dict[str, Any]]):
    """Crops of measured windows. Measuring is slow, so up to `memory` bytes of them are kept."""

    def __init__(
        self,
        clips: Sequence[Clip],
        *,
        crop: int,
        shrink: float,
        passes: int,
        memory: float,
        batch_size: int,
        batches: int,
        keys: tuple[int, ...],
    ) -> None:
        self.items = evenly_spaced(clips, None)
        self.side = crop + -crop % STRIDE
        self.shrink = shrink
        self.passes = passes
        self.memory = memory
        self.batch_size = batch_size
        self.batches = batches
        self.keys = keys
        self.step = self.drawn = 0
        self.reader: _Reader | None = None
        self.pool: dict[int, _Kept] = {}
        self.owed = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"reader": None, "pool": {}}

    def __iter__(self) -> Iterator[dict[str, Any]]:
        info = get_worker_info()
        worker, workers = (info.id, info.num_workers) if info else (0, 1)
        for _ in range(len(range(worker, self.batches, workers)) * self.batch_size):
            self.drawn = self.drawn + 1
            self.owed = self.owed - 1
            with seeded(*self.keys, self.step, worker, self.drawn):
                while len(self.pool) < len(self.items) and (
                    self.owed < 0 or len(self.pool) < _FIRST
                ):
                    self._admit()
                kept = list(self.pool.values())
                odds = torch.tensor([one.area**2 / (one.area + one.uses) for one in kept])
                sample = self._crop(kept[int(odds.multinomial(1))])
            yield sample

    def _admit(self) -> None:
        while (number := int(torch.randint(len(self.items), ()))) in self.pool:
            pass
        kept = self.pool[number] = self._measure(*self.items[number])
        self.owed = max(self.owed, 0) + _USES * kept.area * (len(self.pool) >= _FIRST)
        while len(self.pool) > _FIRST and self._bytes() > self.memory:
            del self.pool[next(iter(self.pool))]

    def _bytes(self) -> int:
        return sum(one.evidence.frames.numel() + one.sharp.numel() for one in self.pool.values())

    def _measure(self, clip: Clip, t: int) -> _Kept:
        self.reader = reader = self.reader or _Reader(self.shrink)
        camera = reader.camera(clip)
        frames, own = reader.around(clip, t)
        H, W = frames.shape[-2:]
        margins = 0, max(self.side - W, 0), 0, max(self.side - H, 0)
        frames, sharp = (F.pad(x, margins, "replicate") for x in (frames, reader.sharp(clip, t)))
        shutter = torch.tensor([camera.shutter])
        gamma = torch.tensor([float(camera.gamma)])
        evidence = motion.gather(window_at(frames[None], own), shutter, gamma, self.passes)
        floor = _FLOOR[0] * float((frames[own] - sharp).square().mean()) + _FLOOR[1]
        evidence = replace(evidence, frames=_as_bytes(evidence.frames))
        return _Kept(evidence, _as_bytes(sharp), floor, sharp[0, 0].numel() / self.side**2)

    def _crop(self, kept: _Kept) -> dict[str, Any]:
        kept.uses += 1
        room = [(side - self.side) // STRIDE + 1 for side in kept.sharp.shape[-2:]]
        starts = [STRIDE * int(torch.randint(count, ())) for count in room]
        rows, columns = (slice(start, start + self.side) for start in starts)
        part = kept.evidence.part(rows, columns)
        pixels = torch.cat([kept.sharp[..., rows, columns], part.frames[0]]) / 255
        if uniform() < 0.3:
            pixels = pixels[:, torch.randperm(3)]
        if uniform() < 0.3:
            pixels = pixels * uniform(0.5, 1)
        maps = [pixels, part.match[0], part.streaks[0]]
        paths = part.paths[0]
        for axis in (0, 1):  # mirror x, and then swap it with y
            if uniform() < 0.5:
                maps = [one.flip(-1) for one in maps]
                paths = paths.flip(2) * torch.tensor([-1.0, 1.0])
            if axis == 0 or uniform() < 0.5:
                maps = [one.mT for one in maps]
                paths = paths.transpose(1, 2).flip(-1)
        if uniform() < 0.5:  # run time backwards
            order = [OFFSETS.index(-offset) for offset in OFFSETS]
            maps[0] = maps[0][[0] + [k + 1 for k in order]]
            maps[1] = maps[1][order]
            paths = paths[order]
        assert isinstance(part.gamma, Tensor)
        evidence = maps[0][1:], paths, maps[1], maps[2], part.gamma[0]
        return {"sharp": maps[0][:1], "evidence": evidence, "floor": torch.tensor(kept.floor)}


class WholeFrames(Dataset[dict[str, Any]]):
    """Frames to score, each among its neighbours, with what its clip shows of the camera."""

    def __init__(
        self, clips: Sequence[Clip], *, crop: int | None, shrink: float, per_clip: int | None
    ) -> None:
        self.crop = crop
        self.shrink = shrink
        self.reader: _Reader | None = None
        self.items = evenly_spaced(clips, per_clip)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"reader": None}

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: int) -> dict[str, Any]:
        self.reader = reader = self.reader or _Reader(self.shrink)
        clip, t = self.items[index]
        camera = reader.camera(clip)
        blurred, centre = reader.around(clip, t)
        sharp = reader.sharp(clip, t)
        if self.crop is not None:
            size = [min(self.crop, side) for side in sharp.shape[-2:]]
            blurred, sharp = (v2.functional.center_crop(side, size) for side in (blurred, sharp))
        sample = {"sharp": sharp, "blurred": blurred, "centre": centre, "index": index}
        numbers = {"shutter": camera.shutter * camera.blurred, "gamma": camera.gamma}
        return sample | {name: torch.tensor(float(value)) for name, value in numbers.items()}


def _as_bytes(pixels: Tensor) -> Tensor:
    return (pixels.clamp(0, 1) * 255).round().byte()
