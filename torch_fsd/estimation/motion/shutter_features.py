"""How well each shutter on a grid predicts the spectra of a window's tiles.

The model of a tile's log power in frame `f` is `log |K_f|² + log scene`. Three parts of it are
compared with what is observed, each in three bands of frequency:

- the change from frame to frame, in which the scene cancels;
- the stripes of zeros that all frames share, which steady motion leaves;
- the loss of detail in the motion's direction, which survives the most compression.
"""

import itertools

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation.motion import tracking, trajectories
from torch_fsd.estimation.motion.trajectory_blur import low_frequency_otfs, streak_lengths
from torch_fsd.estimation.motion.window_flow import WindowFlow
from torch_fsd.estimation.motion.windows import NEAREST_NEIGHBOURS
from torch_fsd.imaging import tiles
from torch_fsd.imaging.curves import UNDECIDED_GAMMA, TransferCurve
from torch_fsd.imaging.filters import high_pass
from torch_fsd.imaging.pyramids import downsample
from torch_fsd.operators.convolution import abs_squared

MIN_SHUTTER = 0.085  # in frame intervals
_GRID_RATIO = 1.2
GRID_SIZE = 15  # up to 1.09, so that 1 lies inside the grid
TILES = 20  # from each window
FEATURES = 40

_CUTOFF = 32  # cycles a tile
_BAND_EDGES = (2, 8, 16, _CUTOFF)
_NOISE_BINS = (slice(48, 80), slice(40, None))  # of a tile's spectrum: its finest frequencies
_HIGH_PASS_SIDE = 9  # without its shading, a tile can be masked without gaining edges
_LEAKAGE = 0.01  # the power that the window and errors of the trajectory leave in a zero
_BRIGHT = 0.92


def shutter_grid(like: Tensor) -> Tensor:
    return MIN_SHUTTER * _GRID_RATIO ** torch.arange(
        GRID_SIZE, dtype=like.dtype, device=like.device
    )


def shutter_features(flow: WindowFlow) -> Tensor:
    """`(N, tiles, GRID_SIZE, FEATURES)`, each of about unit size."""
    indices = flow.best_tiles(TILES, prefer_motion=True)
    times = flow.window.times
    shifts = tiles.select(flow.shifts, indices)
    confidence = tiles.select(flow.confidence, indices)
    lumas = tracking.align_lumas(flow.window.lumas(), flow.flow)
    mask = F.interpolate(flow.shared_motion(indices), scale_factor=tiles.CELL, mode="bilinear")
    mask = mask[:, :, None]
    powers = _masked_powers(lumas, indices, mask)
    noise = powers[(..., *_NOISE_BINS)].mean((-2, -1)).amin(-1)[..., None, None] + 1e-9
    log_power = (_binned(tiles.low_frequencies(powers, _CUTOFF)) + 1e-9).log()

    # The outer frames have a neighbour on one side only, so their trajectories are less sure.
    space = _BlurSubspace(flow.frame_weights(indices) / times.square().clamp(min=1)[:, None])
    observed = space.parts(log_power)
    observed_energy = space.band_means(observed.square()).flatten(2)
    clipped = tiles.select(tiles.pool_cells(_bright_cells(lumas)), indices)
    levels = space.band_means(log_power[:, :, None])[:, :, 0]
    fixed = [
        (observed_energy + 1e-3).log() / 2,
        (levels - noise[..., 0].log()) / 4 - 1,
        noise[..., 0].log() / 3 + 2,
        confidence[..., NEAREST_NEIGHBOURS].mean(-1, keepdim=True),
        mask.mean((-2, -1)),
        clipped.sqrt(),
    ]

    each = []
    for shutter in shutter_grid(times):
        shutters = shutter.expand(len(times))
        paths = trajectories.posterior_mean(  # with the tiles as one row
            shifts.transpose(1, 2)[:, :, None], confidence.mT[:, :, None], times, shutters
        )[:, :, 0].transpose(1, 2)
        kernel_power = _binned(abs_squared(low_frequency_otfs(paths, _CUTOFF))) + _LEAKAGE
        scene = space.radial_fit(log_power - kernel_power.log())
        predicted = space.parts((kernel_power + noise / scene.exp()).log())
        cross = space.band_means(observed * predicted).flatten(2)
        energy = space.band_means(predicted.square()).flatten(2)
        scene_levels = space.band_means(scene[:, :, None])[:, :, 0]
        streak = streak_lengths(paths[:, :, :1])
        varying = [
            3 * cross / (energy * observed_energy + 1e-6).sqrt(),  # the correlation
            (cross / (energy + 1e-2)).asinh(),  # the slope, which is 1 for the right shutter
            scene_levels.diff(dim=-1) / 2,
            streak.log1p() - 2,
            shutter.log().expand_as(streak) + 1,
        ]
        each.append(torch.cat([*varying, *fixed, _part_energies(energy)], -1))
    return torch.stack(each, 2)


def _part_energies(energy: Tensor) -> Tensor:
    """How much each band has to show, summed over the parts: `(N, tiles, bands - 1)`."""
    return (energy.unflatten(-1, (3, -1)).sum(-2)[..., 1:] + 1e-3).log() / 3


def _masked_powers(lumas: Tensor, indices: Tensor, mask: Tensor) -> Tensor:
    """The periodograms of those tiles, `(N, tiles, F, side, side / 2 + 1)`."""
    selected = tiles.select(tiles.extract(lumas, tiles.STRIDE, "replicate"), indices)
    linear = TransferCurve(UNDECIDED_GAMMA).to_linear(selected)
    detail = high_pass(linear.flatten(0, 1), _HIGH_PASS_SIDE).view_as(linear)
    return abs_squared(torch.fft.rfft2(detail * (mask * tiles.sine_window(detail))))


def _bright_cells(lumas: Tensor) -> Tensor:
    return downsample((lumas[:, :1] > _BRIGHT).to(lumas.dtype), tiles.CELL)


def _binned(values: Tensor) -> Tensor:
    """Two by two frequencies, which is about the width of the window's own spectrum."""
    squares = downsample(values.reshape(-1, 1, 2 * _CUTOFF, _CUTOFF), 2)
    return squares.reshape(*values.shape[:-1], -1)


class _BlurSubspace:
    """Takes from `(N, tiles, F, frequencies)` log powers what a scene could have made.

    `frame_weight` is `(N, tiles, F)`.
    """

    def __init__(self, frame_weight: Tensor) -> None:
        self.frame_weight = (frame_weight / frame_weight.sum(-1, keepdim=True))[..., None]
        axes = torch.meshgrid(*tiles.frequencies(frame_weight, cutoff=_CUTOFF), indexing="ij")
        y, x = (_binned(axis.flatten()) for axis in axes)
        radius = torch.hypot(x, y)
        angle = torch.atan2(y, x)
        cycles = radius * tiles.SIDE
        bands = [(cycles > low) & (cycles <= high) for low, high in itertools.pairwise(_BAND_EDGES)]
        weights = torch.stack(bands, -1) / (radius[:, None] + 0.02)
        self.band_weights = weights / weights.sum(0)
        self.weight = weights.sum(-1) / weights.sum()
        radial = [torch.ones_like(radius), radius.log(), 5 * radius, 25 * radius**2]
        harmonics = [wave(k * angle) for k in (2, 4) for wave in (torch.cos, torch.sin)]
        ridges = [(axis.abs() < 1 / tiles.SIDE).to(x.dtype) for axis in (x, y)]  # walls, horizons
        self.scene_basis = self._orthonormal(radial + harmonics + ridges)
        self.radial_basis = self.scene_basis[: len(radial)]

    def parts(self, logs: Tensor) -> Tensor:
        """The change, the stripes and the directional loss, along a new third axis."""
        mean = self._frame_mean(logs)
        change = logs - mean
        change = change - (change * self.weight).sum(-1, keepdim=True)
        stripes = mean - self._fit(mean, self.scene_basis)
        directional = mean - self._fit(mean, self.radial_basis)
        return torch.stack(torch.broadcast_tensors(change, stripes, directional), 2)

    def radial_fit(self, logs: Tensor) -> Tensor:
        return self._fit(self._frame_mean(logs), self.radial_basis)

    def band_means(self, values: Tensor) -> Tensor:
        """From `(N, tiles, parts, F, frequencies)` to `(N, tiles, parts, bands)`."""
        return (values @ self.band_weights * self.frame_weight[:, :, None]).sum(-2)

    def _frame_mean(self, logs: Tensor) -> Tensor:
        return (logs * self.frame_weight).sum(2, keepdim=True)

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
