"""How long the shutter was open, by a network that weighs the evidence of `shutter_features.py`."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fsd.estimation.motion.shutter_features import (
    FEATURES,
    TILES,
    shutter_grid,
)
from torch_fsd.estimation.motion.window_flow import WindowFlow
from torch_fsd.estimation.motion.windows import NEAREST_FRAMES, NEAREST_NEIGHBOURS
from torch_fsd.estimation.networks import fitted, markov_posterior, mlp
from torch_fsd.imaging import tiles

USUAL_SHUTTER = 0.5  # in frame intervals: 180 degrees
_MIN_PROBABILITY = 0.7  # over a half, since ripples on sharp footage are worse than a blur left in
_MIN_STREAK = 1.2  # pixels; a shorter one does not show
_WIDTH = 32
# The loss of a shutter that is `e^u` times the true one, as a share of the gain that the true one
# gives, is `1 - exp(u / _SHORT_WIDTH)` for `u < 0`, and else `log(1 + (u / _LONG_WIDTH)²)`.
# Both were fitted to `quality`'s gains on 17 validation clips, at 0.4 to 1.8 times their shutters.
_SHORT_WIDTH = 0.7
_LONG_WIDTH = 0.37
_CANDIDATES = 100  # a hundredth apart
_CHANGE_ODDS = 0.1  # that the shutter is drawn anew between two windows of a stretch
_MIN_CHANGE = 1.3  # the longest of the windows' shutters over the shortest; less is noise


class ShutterEstimate(NamedTuple):
    """For each clip: the shutter of least expected loss, and the probability of a motion blur."""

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


def estimate_shutter(flows: Sequence[WindowFlow], features: Sequence[Tensor]) -> ShutterEstimate:
    """Pool several windows of the same clips. `features` are their `shutter_features`."""
    shutter, probability = from_logits(_logits(torch.cat([*features], 1)))
    return ShutterEstimate(shutter, probability * (shutter * top_speed(flows) > _MIN_STREAK))


def shutter_course(features: Sequence[Tensor]) -> tuple[float, ...]:
    """A shutter for each of one clip's windows, in their order; or none, if it is steady.

    A hidden Markov model decides whether it changes. If so, each window speaks for itself, since
    a drifting shutter would be pulled towards that of whichever neighbour is surest.
    """
    probabilities = torch.cat([_logits(one) for one in features]).softmax(1)
    # No blur is the limit of a brief shutter.
    evidence = torch.cat([probabilities[:, :2].sum(1, keepdim=True), probabilities[:, 2:]], 1)
    count = evidence.shape[1]
    stay = torch.eye(count, dtype=evidence.dtype, device=evidence.device)
    coupling = (1 - _CHANGE_ODDS) * stay + _CHANGE_ODDS / count
    shortest, longest = least_loss_shutter(markov_posterior(evidence, coupling)).aminmax()
    if longest <= _MIN_CHANGE * shortest:
        return ()
    return tuple(round(shutter, 2) for shutter in least_loss_shutter(evidence).tolist())


def from_logits(logits: Tensor) -> ShutterEstimate:
    shutter = least_loss_shutter(logits[:, 1:].softmax(1))
    return ShutterEstimate(shutter, 1 - logits.softmax(1)[:, 0])


def least_loss_shutter(posterior: Tensor) -> Tensor:
    """The Bayes estimate, for `(N, shutters)` probabilities on `shutter_grid`.

    Too short a shutter leaves some of the blur, and too long a one adds ringing, which is worse.
    So under doubt this is shorter than the likeliest.
    """
    steps = torch.arange(1, _CANDIDATES + 1, dtype=posterior.dtype, device=posterior.device)
    u = (steps / _CANDIDATES / shutter_grid(posterior)[:, None]).log()
    too_short = 1 - torch.exp(u / _SHORT_WIDTH)
    too_long = (u / _LONG_WIDTH).square().log1p()
    expected_loss = posterior @ torch.where(u < 0, too_short, too_long)
    return (expected_loss.argmin(1) + 1).to(posterior.dtype) / _CANDIDATES


def _logits(features: Tensor) -> Tensor:
    logits: Tensor = fitted(ShutterNetwork, "shutter", features)(features)
    return logits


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
