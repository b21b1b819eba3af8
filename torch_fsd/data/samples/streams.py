"""Samples for the recurrent model, which trains by truncated backpropagation through time.

Each place in a batch follows one crop for a few batches, and its state is carried between them.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import get_worker_info

from torch_fsd.data.layouts.splits import Clip
from torch_fsd.data.samples.batches import StreamBatch
from torch_fsd.data.samples.pairs import FrameBlur
from torch_fsd.data.samples.pool import (
    Measured,
    PooledSamples,
    as_bytes,
    colour_jitter,
    loss_floors,
)
from torch_fsd.data.samples.windows import Windows
from torch_fsd.data.simulate.random_kernels import seeded, uniform
from torch_fsd.estimation.clip.focus import log_detail
from torch_fsd.estimation.motion.windows import RADIUS
from torch_fsd.imaging.tiles import STRIDE
from torch_fsd.restoration.context import NO_CONTEXT
from torch_fsd.restoration.handheld.aligned_frame import AlignedFrame, align_frame, to_planes
from torch_fsd.restoration.handheld.measuring import checked_call, measure

_FRAMES_PER_BATCH = 3  # through which the gradient flows
# Drawn with equal odds. The state settles within two batches, but a model that never sees a long
# stream drifts under a blur that stays the same.
_BATCHES_PER_STREAM = (2, 2, 3, 3, 4, 16)
_RUN = 10  # frames that are measured together
_MIN_DETAIL_LOSS = 0.3  # in `log_detail`: compression takes about 0.1, and the least defocus 0.5
# The fields of an `AlignedFrame` that are images, and those among them that hold x and y.
_IMAGES = ("following", "preceding", "stillness", "flow", "match", "streaks", "travel")
_VECTORS = ("flow", "travel")


class _Run(NamedTuple):
    """Consecutive frames, along the first axis of each tensor.

    In the pool, `blurred` and `sharp` are bytes, and `maps` has the fields of an `AlignedFrame`
    that cannot be made from them.
    """

    blurred: Tensor
    sharp: Tensor
    floor: Tensor
    maps: dict[str, Tensor]

    def at(self, times: Tensor, rows: slice, columns: slice) -> "_Run":
        """That crop of those frames, in floating point."""

        def cropped(images: Tensor) -> Tensor:
            factor = self.maps["following"].shape[-1] // images.shape[-1]
            y, x = (slice(side.start // factor, side.stop // factor) for side in (rows, columns))
            return images[..., y, x][times].float()

        tile_rows, tile_columns = (
            slice(side.start // STRIDE, side.stop // STRIDE + 1) for side in (rows, columns)
        )
        maps = {name: cropped(self.maps[name]) for name in _IMAGES}
        maps["trajectories"] = self.maps["trajectories"][:, :, tile_rows, tile_columns][times]
        maps |= {name: self.maps[name][times] for name in ("focus", "gamma")}
        return _Run(cropped(self.blurred) / 255, cropped(self.sharp) / 255, self.floor[times], maps)

    def mirrored(self) -> "_Run":
        signs = torch.tensor([-1.0, 1.0])
        maps = self.maps | {name: self.maps[name].flip(-1) for name in _IMAGES}
        maps |= {name: maps[name] * signs[:, None, None] for name in _VECTORS}
        maps["trajectories"] = maps["trajectories"].flip(3) * signs
        return _Run(self.blurred.flip(-1), self.sharp.flip(-1), self.floor, maps)

    def transposed(self) -> "_Run":
        maps = self.maps | {name: self.maps[name].mT for name in _IMAGES}
        maps |= {name: maps[name].flip(1) for name in _VECTORS}
        maps["trajectories"] = maps["trajectories"].transpose(2, 3).flip(-1)
        return _Run(self.blurred.mT, self.sharp.mT, self.floor, maps)

    def jittered(self) -> "_Run":
        order, brightness = colour_jitter(self.sharp)
        blurred, sharp = (brightness * side[:, order] for side in (self.blurred, self.sharp))
        dimmed = {name: brightness * self.maps[name] for name in ("following", "preceding")}
        return _Run(blurred, sharp, self.floor, self.maps | dimmed)


class StreamSamples(PooledSamples[_Run]):
    """Random `StreamBatch` samples. Each loader process has streams of its own."""

    def __init__(self, clips: Sequence[Clip], **options: Any) -> None:
        lengths = {clip: len(Windows(clip.sharp)) for clip in clips}
        runs = [
            (clip, min(start, max(length - _RUN, 0)))
            for clip, length in lengths.items()
            for start in range(0, max(length - _RUN // 2, 1), _RUN)
        ]
        super().__init__(runs, **options)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        waiting: list[list[StreamBatch]] = [[] for _ in range(self.batch_size)]
        for keys, stream in zip(self.seeds(), itertools.cycle(waiting)):
            if not stream:
                with seeded(*keys):
                    stream += self._stream(*self._draw())
            yield stream.pop(0).to_dict()

    def _measure(self, clip: Clip, start: int) -> Measured[_Run]:
        """The run forwards and then backwards, as a loop that a stream can go round."""
        numbers = range(start, min(start + _RUN, len(self.reader.windows(clip.sharp))))
        blurred, wanted = self.reader.blurred_run(clip, numbers, RADIUS)
        blurred = self._padded(blurred)
        sharp = self._padded(torch.cat([self.reader.sharp(clip, t) for t in numbers]))
        blur = self.reader.blur_at(clip, numbers[len(numbers) // 2])
        focus = self.reader.scan(clip).focus[start - wanted.start :][: len(blurred)]
        focus = focus * _has_lost_detail(blurred[wanted.start : wanted.stop], sharp)

        # Each end comes once in the loop, and a lone frame is a loop of its own.
        forwards = wanted[1:] or wanted
        backwards = wanted[-2::-1]
        last = len(blurred) - 1
        each = self._aligned(blurred, focus, blur, forwards)
        each += self._aligned(blurred.flip(0), focus.flip(0), blur, [last - t for t in backwards])
        maps = {
            name: torch.cat([getattr(frame, name) for frame in each])
            for name in (*_IMAGES, "trajectories", "focus")
        }
        maps |= {name: maps[name].half() for name in ("following", "preceding", "stillness")}
        maps["gamma"] = torch.full((len(each),), blur.gamma)
        loop = torch.tensor([*forwards, *backwards])
        blurred, sharp = blurred[loop], sharp[loop - wanted.start]
        run = _Run(as_bytes(blurred), as_bytes(sharp), loss_floors(blurred, sharp), maps)
        nbytes = sum(tensor.nbytes for tensor in (run.blurred, run.sharp, *maps.values()))
        sizes = maps["streaks"][:, 0] + maps["focus"][:, 0, None, None]
        return self._entry(run, nbytes, sharp, sizes)

    def _aligned(
        self, blurred: Tensor, focus: Tensor, blur: FrameBlur, places: Sequence[int]
    ) -> list[AlignedFrame]:
        call = checked_call(blurred, blur.shutter, blur.gamma, None, focus, NO_CONTEXT)
        return [
            align_frame(*measure(call, range(t, t + 1), self.passes, is_brief=True), blur.gamma)
            for t in places
        ]

    def _stream(self, run: _Run, rows: slice, columns: slice) -> list[StreamBatch]:
        """One crop, as the samples of consecutive batches."""
        batches = _BATCHES_PER_STREAM[int(torch.randint(len(_BATCHES_PER_STREAM), ()))]
        length = _FRAMES_PER_BATCH * batches
        start = int(torch.randint(len(run.sharp), ()))
        is_start = torch.arange(length) == 0
        run = run.at(torch.arange(start, start + length) % len(run.sharp), rows, columns).jittered()
        for _ in range(2):  # one of the square's eight symmetries
            run = (run.mirrored() if uniform() < 0.5 else run).transposed()
        if uniform() < 0.5:
            run = run.transposed()
        aligned = AlignedFrame(*to_planes(run.blurred), **run.maps)
        worker = get_worker_info()
        samples = []
        for part in torch.arange(length).split(_FRAMES_PER_BATCH):
            sample = StreamBatch(
                sharp=run.sharp[part],
                blurred=run.blurred[part],
                aligned=AlignedFrame._make(field[part] for field in aligned),  # type: ignore[index]
                is_start=is_start[part],
                stream=0 if worker is None else worker.id,
                floor=run.floor[part],
            )
            samples.append(sample)
        return samples


def _has_lost_detail(blurred: Tensor, sharp: Tensor) -> bool:
    """Whether any of these `(T, C, H, W)` frames has less detail than its truth.

    A soft lens reads as defocus, but the truth shares it. Told that radius, a model would learn to
    ignore every small one.
    """
    before, after = (log_detail(side.mean(1, keepdim=True))[:, 0] for side in (sharp, blurred))
    return bool((before - after).max() > _MIN_DETAIL_LOSS)
