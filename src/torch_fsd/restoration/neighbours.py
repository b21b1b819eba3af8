"""Drawing on neighbouring frames: align them, and average where they agree."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fsd.restoration.flow import (
    enlarge,
    estimate_flow,
    gradients,
    local_mean,
    shrink,
    warp,
)

CELL = 4  # pixels to a side of the cells in which frames are compared


class Neighbours(nn.Module):
    """Lowers the noise of a blurred frame with the frames within `radius` of it.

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

    def forward(
        self, video: Tensor, kernel: Tensor, noise: Tensor, frames: range
    ) -> tuple[Tensor, Tensor]:
        """Merge into `frames` of `(N, T, C, H, W)`; `noise` is theirs, `(N, len(frames))`.

        Returns the merged frames and, for each cell, the share of the noise that is left.
        """
        N, T = video.shape[:2]
        own = video[:, frames.start : frames.stop]
        cells = shrink(own[:, :, 0], CELL).unsqueeze(2)
        total = torch.zeros_like(own)
        weights, samples = torch.ones_like(cells), torch.ones_like(cells)
        for offset in range(-self.radius, self.radius + 1):
            start, stop = max(frames.start, -offset), min(frames.stop, T - offset)
            if offset == 0 or start >= stop:
                continue
            here, there = slice(start, stop), slice(start + offset, stop + offset)
            level = noise[:, start - frames.start : stop - frames.start]
            alike = torch.ones_like(level)
            if kernel.shape[1] > 1:  # a frame under another blur is no second sample of this one
                gap = (kernel[:, here] - kernel[:, there]).square().sum((-2, -1))
                alike = alike * torch.exp(-100 * gap / kernel[:, here].square().sum((-2, -1)))
            parts = self._compare(
                video[:, here].flatten(0, 1),
                video[:, there].flatten(0, 1),
                level.reshape(-1, 1, 1, 1),
                alike.reshape(-1, 1, 1, 1),
            )
            ends = [0] * 6 + [start - frames.start, frames.stop - stop]
            shift, weight, fresh = (part.unflatten(0, (N, -1)) for part in parts)
            if any(ends):
                shift, weight, fresh = (F.pad(part, ends) for part in (shift, weight, fresh))
            total, weights, samples = total + shift, weights + weight, samples + fresh
        divisor = enlarge(weights.flatten(0, 1), CELL, own).unflatten(0, (N, -1))
        return torch.addcdiv(own, total, divisor), samples.rsqrt()

    def _compare(
        self, frame: Tensor, other: Tensor, noise: Tensor, alike: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        variance = noise.square()
        luma = _luma(shrink(frame, CELL))
        flow = estimate_flow(luma, _luma(shrink(other, CELL)), variance / CELL**2)
        difference = warp(other, enlarge(CELL * flow, CELL, frame)) - frame
        coarse = shrink(difference, CELL)
        # Changes of exposure belong to each frame, so they are not averaged.
        drift = enlarge(local_mean(shrink(coarse, 4), 3), 4, coarse)
        difference = difference - enlarge(drift, CELL, frame)
        # Scaled to be about 1 where only independent noise differs.
        fine = shrink(_energy(difference), CELL) / (2 * variance)
        fine_luma = shrink(_luma(difference).square(), CELL) / (2 * variance)
        broad = _energy(coarse - drift) * (CELL**2 / 2) / variance
        dx, dy = gradients(luma)
        cues = [fine_luma, ((3 * fine - fine_luma) / 2).clamp(min=0), broad]
        cues += [(dx * dx + dy * dy) / variance, (1e4 * variance).expand_as(luma)]
        dtype = next(self.gate.parameters()).dtype
        logits = self.gate((torch.cat(cues, 1) + 0.02).log().to(dtype)).to(frame.dtype)
        mismatch = local_mean(fine + broad / 4, 3)
        weight, independent = (logits + 1.5).sigmoid().split(1, 1)
        weight = 1.2 * weight * alike * torch.exp(-(mismatch / 6).clamp(max=6).square())
        return difference * enlarge(weight, CELL, frame), weight, weight * independent


def _luma(frames: Tensor) -> Tensor:
    """Scaled to keep the noise's level. A grey frame counts as three equal channels."""
    return frames.mean(1, keepdim=True) * 3**0.5


def _energy(frames: Tensor) -> Tensor:
    return frames.square().mean(1, keepdim=True)
