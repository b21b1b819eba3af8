"""The tall system that a frame and its aligned neighbours pose: `A_f x = y_f` for every frame `f`.

`x` is the sharp luma in linear intensity, and `A_f` blurs each tile along its own trajectory.
Shapes are named as in `estimation/motion`.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation.motion.estimate import AlignedWindow
from torch_fsd.estimation.motion.trajectory_blur import otfs, streak_lengths
from torch_fsd.imaging import tiles
from torch_fsd.imaging.curves import TransferCurve
from torch_fsd.imaging.filters import box_filter, gradients
from torch_fsd.imaging.pyramids import downsample, upsample
from torch_fsd.imaging.tiles import CELL
from torch_fsd.operators.convolution import abs_squared

MISFIT_SCALE = 0.02  # in encoded values; a neighbour that misfits by this starts at half weight
_MIN_NOISE_GAIN = 0.02  # on the curve's squared slope, which nearly vanishes at black
_MIN_REMAINDER = 0.2  # the least share of its intensity that a step leaves a pixel
_VISIBLE_STREAK = 0.7  # pixels; under a much shorter streak a frame is left as it is
_BORDER_CELLS = 3  # the networks are told when a cell lies this near the frame's edge
# `log_energy`.
_ENERGY_UNIT = 0.01**2
_ENERGY_FLOOR = 0.02


class MultiFrameSystem:
    """The system, and the maps of it that the networks see.

    Attributes:
        frame: The reference frame, encoded, `(N, 3, H, W)`.
        lumas: All frames' encoded lumas, `(N, F, H, W)`.
        y: Their lumas in linear intensity.
        otf: Each tile's transfer function, `(N, F, rows, columns, SIDE, STRIDE + 1)`.
        otf_power: `|otf|²`.
        first_residual: `y - A y_0`, the residual at the start.
        match: As in `MotionEstimate`.
        misfit: `(N, F, h, w)`, the energy of `A_0 y_f - A_f y_0`, which vanishes where both blurs
            are right. The reference frame gets the least of its neighbours'.
        log_lengths: `(N, F, h, w)`, of each tile's streak.
        features: `(N, 6, h, w)`, of the reference frame: the three streak lengths, contrast,
            brightness and nearness to the edge.
        blurriness: `(N, 1, H, W)`, from 0 where nothing moved to 1.
    """

    def __init__(self, window: AlignedWindow) -> None:
        frames = window.frames
        self.curve = TransferCurve.for_batch(window.gamma)
        self.frame = frames[:, 0].expand(-1, 3, -1, -1)
        self.lumas = frames.mean(2)
        self.match = window.match
        self.y = self._for_frames(lambda f: self._linear_lumas(frames[:, f]))
        self.otf = otfs(window.trajectories)
        self.otf_power = self._for_frames(lambda f: abs_squared(self.otf[:, f]))
        brightness = downsample(self.lumas[:, :1], CELL)
        self.noise_gain = box_filter(self.curve.slope(brightness).square(), 3) + _MIN_NOISE_GAIN

        lengths = tiles.to_cells(streak_lengths(window.trajectories), self.match)
        longest = torch.maximum(lengths[:, :1], window.streaks[:, :1])
        self.blurriness = upsample(1 - torch.exp(-((longest / _VISIBLE_STREAK) ** 2)), CELL, self.y)
        self.log_lengths = _log_length(lengths)
        streaks = _log_length(torch.cat([lengths[:, :1], window.streaks], 1))
        dx, dy = gradients(self.y[:, :1])
        contrast = log_energy(self.energy(dx) + self.energy(dy))
        self.features = torch.cat([streaks, contrast, brightness, _interior(brightness)], 1)

        self.first_residual = self.residual(self.y[:, :1])
        cross_misfit = self._for_frames(self._cross_blur_misfit, start=1)
        penalised = cross_misfit + (MISFIT_SCALE * (1 - self.match[:, 1:])) ** 2
        self.misfit = torch.cat([penalised.amin(1, keepdim=True), cross_misfit], 1)

    def linear_luma(self, encoded: Tensor) -> Tensor:
        """`(N, 3, H, W)` to `(N, 1, H, W)`."""
        return self.curve.to_linear(encoded).mean(1, keepdim=True)

    def residual(self, x: Tensor) -> Tensor:
        """`y_f - A_f x`, as `(N, F, H, W)`, for `x` of shape `(N, 1, H, W)`."""
        X = tiles.stft(x, "replicate")
        return self._for_frames(lambda f: self.y[:, f] - tiles.istft(self.otf[:, f] * X, self.y))

    def adjoint_spectra(self, residual: Tensor) -> Tensor:
        """`Σ_f conj(K_f) R_f`: the tiles' spectra of `Aᵀ r`, `(N, rows, columns, ...)`."""
        terms = (
            (self.otf[:, f].conj() * tiles.stft(residual[:, f])).sum(1)
            for f in tiles.frame_batches(residual)
        )
        return functools.reduce(torch.add, terms)

    def energy(self, linear: Tensor) -> Tensor:
        """Each cell's mean square of a linear difference, as encoded values would show it."""
        return downsample(linear.square(), CELL) / self.noise_gain

    def encoded_change(self, x: Tensor, change: Tensor) -> Tensor:
        """What adding `change` to the linear `x` does to its encoded values."""
        after = torch.maximum(x + change, _MIN_REMAINDER * x)
        return self.curve.to_encoded(after) - self.curve.to_encoded(x)

    def _for_frames(self, compute: Callable[[slice], Tensor], start: int = 0) -> Tensor:
        return torch.cat([compute(f) for f in tiles.frame_batches(self.lumas, start)], 1)

    def _linear_lumas(self, frames: Tensor) -> Tensor:
        return self.curve.to_linear(frames.flatten(1, 2)).view_as(frames).mean(2)

    def _cross_blur_misfit(self, f: slice) -> Tensor:
        reblurred = tiles.istft(self.otf[:, :1] * tiles.stft(self.y[:, f], "replicate"), self.y)
        return self.energy(reblurred - self.y[:, f] + self.first_residual[:, f])


def log_energy(energy: Tensor) -> Tensor:
    """On a scale for a network: about 0 for a difference of 0.01, and -1 for none."""
    return (energy * (1 / _ENERGY_UNIT) + _ENERGY_FLOOR).log() / 4


def _log_length(pixels: Tensor) -> Tensor:
    """On a scale for a network: 0 for no streak, and 2 for the longest."""
    return pixels.log1p() / 2


def _interior(cells: Tensor) -> Tensor:
    """1 away from the frame's edges, falling towards them."""
    border = _BORDER_CELLS
    inside = F.pad(torch.ones_like(cells), [border] * 4)
    return box_filter(inside, 2 * border + 1)[..., border:-border, border:-border]
