"""How long the shutter was open, by a network that weighs the evidence of `shutter_features.py`."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fsd.estimation.motion.shutter_features import (
    FEATURES,
    TILES,
    shutter_features,
    shutter_grid,
)
from torch_fsd.estimation.motion.window_flow import WindowFlow
from torch_fsd.estimation.motion.windows import NEAREST_FRAMES, NEAREST_NEIGHBOURS
from torch_fsd.estimation.networks import fitted, mlp, peak_value
from torch_fsd.imaging import tiles

USUAL_SHUTTER = 0.5  # in frame intervals: 180 degrees
_MIN_PROBABILITY = 0.7  # over a half, since ripples on sharp footage are worse than a blur left in
_MIN_STREAK = 1.2  # pixels; a shorter one does not show
_WIDTH = 32


class ShutterEstimate(NamedTuple):
    """For each clip: the likeliest shutter, and the probability that motion has left a blur."""

    shutter: Tensor
    probability: Tensor

    @property
    def blurred(self) -> Tensor:
        return self.probability > _MIN_PROBABILITY


class ShutterNetwork(nn.Module):
    """From `(N, tiles, shutters, features)` to `(N, 1 + shutters)` logits, the first for no blur.

    It treats all shutters alike, and learns how far to trust each tile.
    """

    def __init__(self) -> None:
        super().__init__()
        self.each = mlp(FEATURES, _WIDTH)
        self.compared = mlp(2 * _WIDTH, _WIDTH)
        self.attention = nn.Linear(_WIDTH, 1)
        self.pooled = mlp(4 * _WIDTH, _WIDTH)
        self.shutter = nn.Linear(_WIDTH, 1)
        self.no_blur = nn.Sequential(*mlp(2 * _WIDTH, _WIDTH), nn.Linear(_WIDTH, 1))

    def forward(self, features: Tensor) -> Tensor:
        each = self.each(features)
        each = self.compared(torch.cat([each, each - each.mean(2, keepdim=True)], 3))
        weight = self.attention(each.mean(2, keepdim=True)).softmax(1)
        curve = (weight * each).sum(1)
        padded = F.pad(curve.mT, (1, 1), "replicate").mT
        best = curve.amax(1, keepdim=True).expand_as(curve)
        # Each shutter is seen beside its two neighbours on the grid, and beside the best of all.
        pooled = self.pooled(
            torch.cat([curve, padded[:, :-2] - curve, padded[:, 2:] - curve, best - curve], 2)
        )
        no_blur = self.no_blur(torch.cat([pooled.amax(1), curve.mean(1)], 1))
        return torch.cat([no_blur, self.shutter(pooled)[..., 0]], 1)


def check_shutter(shutter: float) -> float:
    if not 0 <= shutter <= 1:
        raise ValueError(
            f"shutter is the exposure as a share of the time between frames, from 0 to 1, not "
            f"{shutter}: 180 degrees, or 1/50 s at 25 frames a second, is 0.5"
        )
    return shutter


def estimate_shutter(flows: Sequence[WindowFlow]) -> ShutterEstimate:
    """Pool several windows of the same clips."""
    features = torch.cat([shutter_features(flow) for flow in flows], 1)
    shutter, probability = from_logits(fitted(ShutterNetwork, "shutter", features)(features))
    return ShutterEstimate(shutter, probability * (shutter * top_speed(flows) > _MIN_STREAK))


def from_logits(logits: Tensor) -> ShutterEstimate:
    shutter = peak_value(logits[:, 1:].softmax(1), shutter_grid(logits))
    return ShutterEstimate(shutter.clamp(max=1), 1 - logits.softmax(1)[:, 0])


def top_speed(flows: Sequence[WindowFlow]) -> Tensor:
    """In pixels a frame, what the fastest eighth of the tiles reach in the fastest window."""
    speeds = []
    for flow in flows:
        indices = flow.best_tiles(TILES, prefer_motion=True)
        shifts = tiles.select(flow.shifts[:, NEAREST_NEIGHBOURS], indices)
        confidence = tiles.select(flow.confidence[:, NEAREST_NEIGHBOURS], indices)
        each = shifts.norm(dim=-1) / flow.window.times[:, None, NEAREST_FRAMES].abs()
        ranked = ((each * confidence).sum(-1) / (confidence.sum(-1) + 0.05)).sort().values
        speeds.append(ranked[:, -1 - ranked.shape[1] // 8])
    return torch.stack(speeds).amax(0)
