"""How long the shutter was open, from how well the motion predicts each tile's spectrum.

The model of a tile's log power in frame `f` is `log |K_f|² + log scene`. For each shutter on a
grid, two parts of the prediction are correlated with what is observed. One is the change from
frame to frame, in which the scene cancels. The other, for steady motion, is the stripes of zeros
that all frames share.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation.motion import tracking, trajectories
from torch_fsd.estimation.motion.trajectory_blur import low_frequency_otfs
from torch_fsd.estimation.motion.window_flow import WindowFlow
from torch_fsd.estimation.motion.windows import NEAREST_FRAMES, NEAREST_NEIGHBOURS
from torch_fsd.imaging import tiles
from torch_fsd.imaging.curves import UNDECIDED_GAMMA, TransferCurve
from torch_fsd.operators.convolution import abs_squared

USUAL_SHUTTER = 0.5  # in frame intervals: 180 degrees

_MIN_SHUTTER = 0.075
_SHUTTER_GRID_RATIO = 1.185
_SHUTTER_GRID_SIZE = 17  # up to 1.13, so that 1 lies inside the grid
_TILES = 24  # from each window
_CUTOFF = 36  # cycles a tile
_NOISE_BINS = (slice(48, 80), slice(40, None))  # of a tile's spectrum: its finest frequencies
_LEAKAGE = 0.01  # the power that the window and errors of the trajectory leave in a zero

# The decision. On validation clips, sharp and defocused footage stay under this sum of the two
# correlations.
_MIN_CORRELATION = 0.25
_PLAUSIBLE_SLOPES = (0.55, 1.1)  # of the observed on the predicted; compression lowers it
# Footage that passes for sharp has a trace of blur too, so a short shutter needs longer streaks.
_SHORT_SHUTTER = 0.18
_MIN_STREAK_IF_SHORT = 4.0  # pixels
_MIN_STREAK = 1.2


class ShutterEstimate(NamedTuple):
    """For each clip: the shutter, and whether it left a blur that is worth removing."""

    shutter: Tensor
    blurred: Tensor


def check_shutter(shutter: float) -> float:
    if not 0 <= shutter <= 1:
        raise ValueError(
            f"shutter is the exposure as a share of the time between frames, from 0 to 1, not "
            f"{shutter}: 180 degrees, or 1/50 s at 25 frames a second, is 0.5"
        )
    return shutter


def estimate_shutter(flows: Sequence[WindowFlow]) -> ShutterEstimate:
    """Pool several windows of the same clips."""
    cross, predicted, observed = torch.stack([_inner_products(f) for f in flows]).sum(0).unbind(-1)
    # All short blurs have one shape, so only the slope tells them apart.
    slope = (cross / (predicted + 1e-12)).clamp(min=1e-6)
    low, high = _PLAUSIBLE_SLOPES
    plausibility = torch.minimum(slope / low, high / slope).clamp(max=1).sqrt()
    scores = (plausibility * cross / (predicted * observed + 1e-12).sqrt()).sum(-1)

    # The vertex of the parabola through the best score and its two neighbours.
    best = scores[:, 1:-1].argmax(1, keepdim=True)
    before, peak, after = (scores.gather(1, best + k)[:, 0] for k in range(3))
    offset = (after - before) / (2 * (2 * peak - before - after).clamp(min=1e-6))
    position = best[:, 0] + 1 + offset.clamp(-1, 1)
    shutter = (_MIN_SHUTTER * _SHUTTER_GRID_RATIO**position).clamp(max=1)

    min_streak = torch.where(shutter < _SHORT_SHUTTER, _MIN_STREAK_IF_SHORT, _MIN_STREAK)
    is_long = shutter * top_speed(flows) > min_streak
    return ShutterEstimate(shutter, is_long & (peak > _MIN_CORRELATION))


def top_speed(flows: Sequence[WindowFlow]) -> Tensor:
    """In pixels a frame, what the fastest eighth of the tiles reach in the fastest window."""
    speeds = []
    for flow in flows:
        indices = flow.best_tiles(_TILES)
        shifts = tiles.select(flow.shifts[:, NEAREST_NEIGHBOURS], indices)
        confidence = tiles.select(flow.confidence[:, NEAREST_NEIGHBOURS], indices)
        each = shifts.norm(dim=-1) / flow.window.times[:, None, NEAREST_FRAMES].abs()
        ranked = ((each * confidence).sum(-1) / (confidence.sum(-1) + 0.05)).sort().values
        speeds.append(ranked[:, -1 - ranked.shape[1] // 8])
    return torch.stack(speeds).amax(0)


def _inner_products(flow: WindowFlow) -> Tensor:
    """`(N, shutters, 2 parts, 3)`: observed · predicted, predicted² and observed²."""
    indices = flow.best_tiles(_TILES)
    times = flow.window.times
    lumas = tracking.align_lumas(flow.window.lumas(), flow.flow)
    linear = TransferCurve(UNDECIDED_GAMMA).to_linear(lumas)
    powers = abs_squared(tiles.selected_spectra(linear, indices, tiles.STRIDE))
    noise = powers[(..., *_NOISE_BINS)].mean((-2, -1)).amin(-1)[..., None, None] + 1e-9
    log_power = (_binned(tiles.low_frequencies(powers, _CUTOFF)) + 1e-9).log()

    shifts = tiles.select(flow.shifts, indices)
    confidence = tiles.select(flow.confidence, indices)
    # The outer frames have a neighbour on one side only, so their trajectories are less sure.
    frame_weight = flow.frame_weights(indices) / times.square().clamp(min=1)[:, None]
    tile_weight = confidence[..., NEAREST_NEIGHBOURS].mean(-1, keepdim=True)
    space = _BlurSubspace((frame_weight * tile_weight).unsqueeze(-1) + 1e-6)
    observed = space.project(log_power)
    scale = space.dot(observed, observed).sum(-1, keepdim=True).add(1e-6).rsqrt()

    sums = []
    for k in range(_SHUTTER_GRID_SIZE):
        shutter = times.new_full(times.shape[:1], _MIN_SHUTTER * _SHUTTER_GRID_RATIO**k)
        paths = trajectories.posterior_mean(  # with the tiles as one row
            shifts.transpose(1, 2)[:, :, None], confidence.mT[:, :, None], times, shutter
        )
        otf = low_frequency_otfs(paths[:, :, 0].transpose(1, 2), _CUTOFF)
        kernel_power = _binned(abs_squared(otf)) + _LEAKAGE
        scene_power = space.radial_fit(log_power - kernel_power.log()).exp()
        predicted = space.project((kernel_power + noise / scene_power).log())
        pairs = (observed, predicted), (predicted, predicted), (observed, observed)
        products = torch.stack([space.dot(*pair) for pair in pairs], -1)
        sums.append((products * scale.unsqueeze(-1)).sum(1))
    return torch.stack(sums, 1)


def _binned(values: Tensor) -> Tensor:
    """Two by two frequencies, which is about the width of the window's own spectrum."""
    squares = F.avg_pool2d(values.reshape(-1, 1, 2 * _CUTOFF, _CUTOFF), 2)
    return squares.reshape(*values.shape[:-1], -1)


class _BlurSubspace:
    """Takes from `(N, tiles, F, frequencies)` log powers what a scene could have made."""

    def __init__(self, frame_weight: Tensor) -> None:
        self.frame_weight = frame_weight
        axes = torch.meshgrid(*tiles.frequencies(frame_weight, cutoff=_CUTOFF), indexing="ij")
        y, x = (_binned(axis.flatten()) for axis in axes)
        radius = torch.hypot(x, y)
        angle = torch.atan2(y, x)
        weight = ((radius > 2 / tiles.SIDE) & (radius < _CUTOFF / tiles.SIDE)) / (radius + 0.02)
        self.weight = weight / weight.sum()
        radial = [torch.ones_like(radius), radius.log(), 5 * radius, 25 * radius**2]
        harmonics = [wave(k * angle) for k in (2, 4) for wave in (torch.cos, torch.sin)]
        ridges = [(axis.abs() < 1 / tiles.SIDE).to(x.dtype) for axis in (x, y)]  # walls, horizons
        self.radial_basis = self._orthonormal(radial)
        self.scene_basis = self._orthonormal(radial + harmonics + ridges)

    def project(self, logs: Tensor) -> Tensor:
        """The stripes that all frames share, and each frame's change, along a new third axis."""
        mean = self._frame_mean(logs)
        stripes = mean - self._fit(mean, self.scene_basis)
        change = logs - mean
        change = change - (change * self.weight).sum(-1, keepdim=True)
        return torch.stack([stripes.expand_as(change), change], 2)

    def radial_fit(self, logs: Tensor) -> Tensor:
        return self._fit(self._frame_mean(logs), self.radial_basis)

    def dot(self, first: Tensor, second: Tensor) -> Tensor:
        return (first * second * self.weight * self.frame_weight.unsqueeze(2)).sum((-2, -1))

    def _frame_mean(self, logs: Tensor) -> Tensor:
        total_weight = self.frame_weight.sum(2, keepdim=True)
        return (logs * self.frame_weight).sum(2, keepdim=True) / total_weight

    def _fit(self, logs: Tensor, basis: Tensor) -> Tensor:
        return logs @ (basis * self.weight).T @ basis

    def _orthonormal(self, terms: list[Tensor]) -> Tensor:
        """Under `weight`, by Gram-Schmidt."""
        basis: list[Tensor] = []
        for term in terms:
            for other in basis:
                term = term - other * (term * other * self.weight).sum()
            basis.append(term / (term.square() * self.weight).sum().sqrt())
        return torch.stack(basis)
