"""Temporal denoising: align the neighbouring frames, and average them in where they agree."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fsd.estimation.motion.flow import estimate_flow
from torch_fsd.imaging.filters import box_filter, gradients
from torch_fsd.imaging.pyramids import downsample, upsample
from torch_fsd.imaging.warping import warp

CELL = 4  # pixels to a side of the cells in which frames are compared
_EXPOSURE_CELL = 4  # cells to a side of the regions that share a change of exposure
_KERNEL_TOLERANCE = 0.1  # a relative difference of two kernels that lowers the weight by 1 / e

# The gate.
_FEATURE_FLOOR = 0.02  # added before the logarithm
_VARIANCE_UNIT = 1e-4  # that of noise of 0.01
_INITIAL_LOGIT = 1.5  # with the next, an untrained gate gives a neighbour a weight near 1
_MAX_WEIGHT = 1.2
# The fixed envelope.
_MISMATCH_SCALE = 6  # times the noise's energy, at which the weight has fallen by 1 / e
_MAX_MISMATCH = 6  # of that scale; the exponential of any more is slow, and no different
_COARSE_SHARE = 1 / 4  # coarse energy is measured from fewer numbers, so it counts for less


class Merged(NamedTuple):
    frames: Tensor  # (N, frames, C, H, W)
    noise_share: Tensor  # (N, frames, 1, h, w): each cell's σ, against that of the frame alone


class _Frames(NamedTuple):
    pixels: Tensor  # (N, C, H, W)
    cells: Tensor  # their means, (N, C, h, w)


class _Contribution(NamedTuple):
    """Of one neighbour. The first two have a value for each pixel, and the rest for each cell."""

    difference: Tensor  # the aligned neighbour less the frame
    pixel_weight: Tensor
    exposure_change: Tensor  # the smooth part of the difference
    weight: Tensor
    samples: Tensor  # the share of an independent sample of the noise that it adds


class Neighbours(nn.Module):
    """Lowers the noise of a blurred frame with the frames within `radius` of it:

        merged = frame + Σ_k w_k (aligned_k - frame - exposure_change_k) / (1 + Σ_k w_k)

    A small network weighs each cell of each aligned neighbour, and judges whether its noise
    is independent (in compressed video it is not). A fixed envelope shuts out cells that
    differ by much more than the noise, so that cuts and fast motion leave no ghosts.
    """

    def __init__(self, radius: int) -> None:
        super().__init__()
        self.radius = radius
        self.gate = nn.Sequential(
            nn.Conv2d(5, 12, 3, padding=1),
            nn.SiLU(),
            nn.Conv2d(12, 12, 3, padding=2, dilation=2),
            nn.SiLU(),
            nn.Conv2d(12, 2, 1),
        )

    def forward(self, video: Tensor, kernel: Tensor, noise: Tensor, frames: range) -> Merged:
        """Merge into some frames.

        Args:
            video: `(N, T, C, H, W)`.
            kernel: `(N or 1, T or 1, h, w)`.
            noise: `(N, len(frames))`.
            frames: Those to merge into.
        """
        N, T = video.shape[:2]
        own = video[:, frames.start : frames.stop]
        cells = downsample(video.flatten(0, 1), CELL).unflatten(0, (N, T))
        differences = torch.zeros_like(own)
        exposure_changes = torch.zeros_like(cells[:, frames.start : frames.stop])
        weights = samples = torch.ones_like(exposure_changes[:, :, :1])
        for offset in range(-self.radius, self.radius + 1):
            # The frames that have a neighbour at this offset.
            start = max(frames.start, -offset)
            stop = min(frames.stop, T - offset)
            if offset == 0 or start >= stop:
                continue
            here = slice(start, stop)
            there = slice(start + offset, stop + offset)
            level = noise[:, start - frames.start : stop - frames.start]
            similarity = torch.ones_like(level)
            if kernel.shape[1] > 1:
                similarity = similarity * _kernel_similarity(kernel[:, here], kernel[:, there])
            part = self._compare(
                _Frames(video[:, here].flatten(0, 1), cells[:, here].flatten(0, 1)),
                _Frames(video[:, there].flatten(0, 1), cells[:, there].flatten(0, 1)),
                level.reshape(-1, 1, 1, 1),
                similarity.reshape(-1, 1, 1, 1),
            )
            part = _for_all_frames(part, N, before=start - frames.start, after=frames.stop - stop)
            differences = torch.addcmul(differences, part.difference, part.pixel_weight)
            exposure_changes = exposure_changes + part.exposure_change * part.weight
            weights = weights + part.weight
            samples = samples + part.samples
            del part  # before the next is made, since it is larger than a frame
        maps = torch.cat([weights, exposure_changes], 2).flatten(0, 1)
        maps = upsample(maps, CELL, own).unflatten(0, (N, -1))
        merged = torch.addcdiv(own, differences - maps[:, :, 1:], maps[:, :, :1])
        return Merged(merged, samples.rsqrt())

    def _compare(
        self, frame: _Frames, other: _Frames, noise: Tensor, similarity: Tensor
    ) -> _Contribution:
        variance = noise.square()
        luma = _luma(frame.cells)
        flow = estimate_flow(luma, _luma(other.cells), variance / CELL**2)
        aligned = warp(other.pixels, upsample(CELL * flow, CELL, frame.pixels))
        difference = aligned.sub_(frame.pixels)
        coarse = downsample(difference, CELL)
        exposure_change = box_filter(downsample(coarse, _EXPOSURE_CELL), 3)
        exposure_change = upsample(exposure_change, _EXPOSURE_CELL, coarse)
        energy = _difference_energy(difference, coarse, exposure_change, variance)

        dx, dy = gradients(luma)
        chroma_energy = (3 * energy.total - energy.luma) / 2
        contrast = (dx * dx + dy * dy) / variance
        level = (variance * (1 / _VARIANCE_UNIT)).expand_as(luma)
        features = torch.cat([energy.luma, chroma_energy, energy.coarse, contrast, level], 1)
        features = (features.clamp(min=0) + _FEATURE_FLOOR).log()
        logits = self.gate(features.to(next(self.gate.parameters()).dtype)).to(difference.dtype)
        weight, independence = (logits + _INITIAL_LOGIT).sigmoid().split(1, 1)

        mismatch = box_filter(energy.total + _COARSE_SHARE * energy.coarse, 3) / _MISMATCH_SCALE
        envelope = torch.exp(-mismatch.clamp(max=_MAX_MISMATCH).square())
        weight = _MAX_WEIGHT * weight * similarity * envelope
        pixel_weight = upsample(weight, CELL, frame.pixels)
        return _Contribution(
            difference, pixel_weight, exposure_change, weight, weight * independence
        )


class _Energy(NamedTuple):
    """Each cell's mean square, scaled to be about 1 where only independent noise differs."""

    total: Tensor
    luma: Tensor
    coarse: Tensor  # of the cell's mean alone


def _difference_energy(
    difference: Tensor, coarse: Tensor, exposure_change: Tensor, variance: Tensor
) -> _Energy:
    """Of `difference - exposure_change`. `coarse` is the mean of `difference` in each cell."""
    between = (coarse - exposure_change).square().mean(1, keepdim=True)
    within = (downsample(difference.square(), CELL) - coarse.square()).mean(1, keepdim=True)
    luma_square = downsample(difference.mean(1, keepdim=True).square(), CELL) * 3
    luma = luma_square - _luma(coarse).square() + _luma(coarse - exposure_change).square()
    return _Energy(
        total=(within + between) / (2 * variance),
        luma=luma / (2 * variance),
        coarse=between * (CELL**2 / 2) / variance,
    )


def _kernel_similarity(kernel: Tensor, other: Tensor) -> Tensor:
    """From 0 to 1. A frame under another blur is no second sample of this one."""
    distance = (kernel - other).square().sum((-2, -1)) / kernel.square().sum((-2, -1))
    return torch.exp(-distance / _KERNEL_TOLERANCE**2)


def _for_all_frames(part: _Contribution, clips: int, before: int, after: int) -> _Contribution:
    """With the clip and frame axes apart, and zeros for the frames that lack this neighbour."""
    fields = [field.unflatten(0, (clips, -1)) for field in part]
    if before or after:
        fields = [F.pad(field, [0] * 6 + [before, after]) for field in fields]
    return _Contribution(*fields)


def _luma(frames: Tensor) -> Tensor:
    """Scaled to keep the noise's level. A grey frame counts as three equal channels."""
    return frames.mean(1, keepdim=True) * 3**0.5
