"""Samples for the hand-held model, which is told nothing that only the sharp frames know."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchvision.transforms import v2

from torch_fsd.data.layouts.splits import Clip
from torch_fsd.data.samples.batches import AlignedBatch, VideoBatch
from torch_fsd.data.samples.pairs import PairFrames
from torch_fsd.data.samples.pool import (
    Measured,
    PooledSamples,
    as_bytes,
    colour_jitter,
    loss_floors,
)
from torch_fsd.data.samples.windows import frames_of_clips
from torch_fsd.data.simulate.random_kernels import seeded, uniform
from torch_fsd.estimation.motion.estimate import AlignedWindow, align_window, estimate_motion
from torch_fsd.estimation.motion.windows import OFFSETS, window_at


class _Window(NamedTuple):
    """One aligned window and its truth, with the pixels as bytes."""

    window: AlignedWindow
    sharp: Tensor
    floor: Tensor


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


class AlignedSamples(PooledSamples[_Window]):
    """Random `AlignedBatch` samples."""

    def __init__(self, clips: Sequence[Clip], **options: Any) -> None:
        super().__init__(frames_of_clips(clips, None), **options)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for keys in self.seeds():
            with seeded(*keys):
                sample = self._sample(*self._draw())
            yield sample.to_dict()

    def _measure(self, clip: Clip, t: int) -> Measured[_Window]:
        blur = self.reader.blur_at(clip, t)
        frames, centre = self.reader.blurred_around(clip, t)
        frames, sharp = self._padded(frames), self._padded(self.reader.sharp(clip, t))
        gamma = torch.tensor([blur.gamma])
        window = window_at(frames[None], centre).with_focus(blur.focus[None])
        estimate = estimate_motion(window, torch.tensor([blur.shutter]), gamma, self.passes)
        aligned = align_window(window, estimate, gamma)
        aligned = aligned._replace(frames=as_bytes(aligned.frames))
        kept = _Window(aligned, as_bytes(sharp), loss_floors(frames[centre, None], sharp)[0])
        nbytes = aligned.frames.nbytes + kept.sharp.nbytes
        return self._entry(kept, nbytes, sharp, estimate.streaks[:, 0] + blur.focus[centre])

    def _sample(self, measured: _Window, rows: slice, columns: slice) -> AlignedBatch:
        part = measured.window.crop(rows, columns)
        pixels = torch.cat([measured.sharp[..., rows, columns], part.frames[0]]) / 255
        order, brightness = colour_jitter(pixels[0])
        pixels = brightness * pixels[:, order]
        assert isinstance(part.gamma, Tensor)
        assert part.focus is not None
        maps = part.trajectories[0], part.match[0], part.streaks[0], part.focus[0]
        sharp, frames, paths, match, streaks, focus = _reorient(
            _Crop(pixels[:1], pixels[1:], *maps)
        )
        window = AlignedWindow(frames, paths, match, streaks, part.gamma[0], focus)
        return AlignedBatch(sharp=sharp, evidence=window, floor=measured.floor)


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
