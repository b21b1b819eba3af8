"""Drawing on neighbouring frames: align them, and average where they agree."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fsd.estimation.flow import (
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
        cells = shrink(video.flatten(0, 1), CELL).unflatten(0, (N, T))
        total = torch.zeros_like(own)
        drift = torch.zeros_like(cells[:, frames.start : frames.stop])
        weights = samples = torch.ones_like(drift[:, :, :1])
        for offset in range(-self.radius, self.radius + 1):
            start = max(frames.start, -offset)
            stop = min(frames.stop, T - offset)
            if offset == 0 or start >= stop:
                continue
            here = slice(start, stop)
            there = slice(start + offset, stop + offset)
            level = noise[:, start - frames.start : stop - frames.start]
            alike = torch.ones_like(level)
            if kernel.shape[1] > 1:  # a frame under another blur is no second sample of this one
                gap = (kernel[:, here] - kernel[:, there]).square().sum((-2, -1))
                alike = alike * torch.exp(-100 * gap / kernel[:, here].square().sum((-2, -1)))
            given = [
                side[:, part].flatten(0, 1) for side in (video, cells) for part in (here, there)
            ]
            given += [level.reshape(-1, 1, 1, 1), alike.reshape(-1, 1, 1, 1)]
            found = self._compare(*given)
            ends = [0] * 6 + [start - frames.start, frames.stop - stop]
            parts = [part.unflatten(0, (N, -1)) for part in found]
            parts = [F.pad(part, ends) for part in parts] if any(ends) else parts
            total = torch.addcmul(total, parts[0], parts[1])
            drift = drift + parts[2] * parts[3]
            weights = weights + parts[3]
            samples = samples + parts[4]
        # Changes of exposure belong to each frame, so they are taken out of the average.
        spread = enlarge(torch.cat([weights, drift], 2).flatten(0, 1), CELL, own).unflatten(
            0, (N, -1)
        )
        return torch.addcdiv(own, total - spread[:, :, 1:], spread[:, :, :1]), samples.rsqrt()

    def _compare(
        self,
        frame: Tensor,
        other: Tensor,
        frame_cells: Tensor,
        other_cells: Tensor,
        noise: Tensor,
        alike: Tensor,
    ) -> tuple[Tensor, ...]:
        """The aligned difference and its weights; then each cell's drift, weight and samples."""
        variance = noise.square()
        luma = _luma(frame_cells)
        flow = estimate_flow(luma, _luma(other_cells), variance / CELL**2)
        difference = warp(other, enlarge(CELL * flow, CELL, frame)).sub_(frame)
        coarse = shrink(difference, CELL)
        drift = enlarge(local_mean(shrink(coarse, 4), 3), 4, coarse)
        # Energies about the drift, scaled to be about 1 where only independent noise differs.
        broad = (coarse - drift).square().mean(1, keepdim=True)
        fine = (shrink(difference.square(), CELL) - coarse.square()).mean(1, keepdim=True) + broad
        fine_luma = shrink(difference.mean(1, keepdim=True).square(), CELL) * 3
        fine_luma = fine_luma - _luma(coarse).square() + _luma(coarse - drift).square()
        fine = fine / (2 * variance)
        fine_luma = fine_luma / (2 * variance)
        broad = broad * (CELL**2 / 2) / variance
        dx, dy = gradients(luma)
        cues = [fine_luma, (3 * fine - fine_luma) / 2, broad]
        cues += [(dx * dx + dy * dy) / variance, (1e4 * variance).expand_as(luma)]
        inputs = (torch.cat(cues, 1).clamp(min=0) + 0.02).log()
        inputs = inputs.to(next(self.gate.parameters()).dtype)
        weight, independent = (self.gate(inputs).to(frame.dtype) + 1.5).sigmoid().split(1, 1)
        mismatch = local_mean(fine + broad / 4, 3)
        weight = 1.2 * weight * alike * torch.exp(-(mismatch / 6).clamp(max=6).square())
        return difference, enlarge(weight, CELL, frame), drift, weight, weight * independent


def _luma(frames: Tensor) -> Tensor:
    """Scaled to keep the noise's level. A grey frame counts as three equal channels."""
    return frames.mean(1, keepdim=True) * 3**0.5
