"""The tall system that a frame and its aligned neighbours pose: `A_f x = y_f` for every frame `f`.

`x` is the sharp luma in linear intensity, and `A_f` blurs each tile along its own trajectory and by
its frame's defocus. Where `y_f` is clipped, the equation is the bound `A_f x ≥ y_f`. Shapes are
named as in `estimation/motion`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation.motion.defocus import equivalent_streak
from torch_fsd.estimation.motion.estimate import AlignedWindow
from torch_fsd.estimation.motion.trajectory_blur import otfs, streak_directions, streak_lengths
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
_CLIPPING_RAMP = (0.92, 0.97)  # encoded values; noise and compression pull white down this far
# A cell's streak may differ from its tile's by this many pixels, plus this share of the tile's.
_STREAK_TOLERANCE = 2.0
_STREAK_TOLERANCE_SHARE = 0.25
_MASK_SCALE = 0.2  # brings a mask near the size of the changes that the U-Net sees beside it
# `log_energy`.
_ENERGY_UNIT = 0.01**2
_ENERGY_FLOOR = 0.02


class OutlierMaps(NamedTuple):
    """What a model with `outliers` sees besides. The reach is the clipped mask under the blur.

    Attributes:
        pixels: `(N, 3, H, W)`: the clipped mask, its reach, and the first residual, encoded.
        cells: `(N, 5, h, w)`: the streak's direction, the defocus, the agreement and the reach.
        frames: `(N, F, 4, h, w)`: each one's clipped share and defocus, agreement and reach.
    """

    pixels: Tensor
    cells: Tensor
    frames: Tensor


class MultiFrameSystem:
    """The system, and the maps of it that the networks see.

    Attributes:
        frame: The reference frame, encoded, `(N, 3, H, W)`.
        lumas: All frames' encoded lumas, `(N, F, H, W)`.
        y: Their lumas in linear intensity.
        otf: Each tile's transfer function, `(N, F, rows, columns, SIDE, STRIDE + 1)`.
        otf_power: `|otf|²`.
        clipped: `(N, F, H, W)`, the share of each pixel's channels that are clipped.
        first_residual: `residual(y_0)`, where the stages start.
        match: As in `MotionEstimate`.
        misfit: `(N, F, h, w)`, the energy of `A_0 y_f - A_f y_0`, which vanishes where both blurs
            are right. The reference frame gets the least of its neighbours'.
        log_lengths: `(N, F, h, w)`, of each tile's streak, with the defocus counted in.
        agreement: `(N, 1, h, w)`, from 0 to 1: whether each cell has its tile's blur.
        features: `(N, 6, h, w)`, of the reference frame: the three streak lengths, contrast,
            brightness and nearness to the edge.
        blurriness: `(N, 1, H, W)`, from 0 where there is no blur to 1.
    """

    def __init__(self, window: AlignedWindow) -> None:
        frames = window.frames
        self.curve = TransferCurve.for_batch(window.gamma)
        self.frame = frames[:, 0].expand(-1, 3, -1, -1)
        self.lumas = frames.mean(2)
        self.match = window.match
        self.y = self._for_frames(lambda f: self._linear_lumas(frames[:, f]))
        self.clipped = self._for_frames(lambda f: _clipped_share(frames[:, f]))
        self.trajectories = window.trajectories
        self.otf = otfs(window.trajectories, window.focus)
        self.otf_power = self._for_frames(lambda f: abs_squared(self.otf[:, f]))
        brightness = downsample(self.lumas[:, :1], CELL)
        self.noise_gain = box_filter(self.curve.slope(brightness).square(), 3) + _MIN_NOISE_GAIN

        lengths = tiles.to_cells(streak_lengths(window.trajectories), self.match)
        tolerance = _STREAK_TOLERANCE + _STREAK_TOLERANCE_SHARE * lengths[:, :1]
        self.agreement = 1 / (1 + (window.streaks[:, 1:] / tolerance) ** 4)
        self.defocus = torch.zeros_like(lengths)
        if window.focus is not None:
            self.defocus = self.defocus + equivalent_streak(window.focus)[..., None, None]
        lengths = torch.hypot(lengths, self.defocus)
        longest = torch.maximum(lengths[:, :1], window.streaks[:, :1])
        self.blurriness = upsample(1 - torch.exp(-((longest / _VISIBLE_STREAK) ** 2)), CELL, self.y)
        self.log_lengths = _log_length(lengths)
        streaks = _log_length(torch.cat([lengths[:, :1], window.streaks], 1))
        dx, dy = gradients(self.y[:, :1])
        contrast = log_energy(self.energy(dx) + self.energy(dy))
        self.features = torch.cat([streaks, contrast, brightness, _interior(brightness)], 1)

        difference = self._difference(self.y[:, :1])
        self.first_residual = self._bounded(difference)
        cross_misfit = self._for_frames(lambda f: self._cross_blur_misfit(f, difference), start=1)
        penalised = cross_misfit + (MISFIT_SCALE * (1 - self.match[:, 1:])) ** 2
        self.misfit = torch.cat([penalised.amin(1, keepdim=True), cross_misfit], 1)

    def linear_luma(self, encoded: Tensor) -> Tensor:
        """`(N, 3, H, W)` to `(N, 1, H, W)`."""
        return self.curve.to_linear(encoded).mean(1, keepdim=True)

    def residual(self, x: Tensor) -> Tensor:
        """`y_f - A_f x`, but not below 0 where `y_f` is clipped. `x` is `(N, 1, H, W)`."""
        return self._bounded(self._difference(x))

    @functools.cached_property
    def outlier_maps(self) -> OutlierMaps:
        clipped = self.clipped[:, :1]
        # This is 1 only where a whole streak is clipped, which is where the scene may be white.
        reach = tiles.istft(self.otf[:, :1] * tiles.stft(clipped, "replicate"), clipped)
        residual = self.encoded_change(self.y[:, :1], -self.first_residual[:, :1])
        directions = streak_directions(self.trajectories[:, 0]).movedim(-1, 1)
        defocus = _log_length(self.defocus)
        cell_reach = downsample(reach, CELL)
        cells = [tiles.to_cells(directions, self.match), defocus[:, :1], self.agreement, cell_reach]
        frames = [downsample(self.clipped, CELL), defocus, self.agreement, cell_reach]
        return OutlierMaps(
            torch.cat([_MASK_SCALE * clipped, _MASK_SCALE * reach, residual], 1),
            torch.cat(cells, 1),
            torch.stack(torch.broadcast_tensors(*frames), 2),
        )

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

    def _difference(self, x: Tensor) -> Tensor:
        X = tiles.stft(x, "replicate")
        return self._for_frames(lambda f: self.y[:, f] - tiles.istft(self.otf[:, f] * X, self.y))

    def _bounded(self, difference: Tensor) -> Tensor:
        return torch.addcmul(difference, self.clipped, difference.clamp(max=0), value=-1)

    def _linear_lumas(self, frames: Tensor) -> Tensor:
        return self.curve.to_linear(frames.flatten(1, 2)).view_as(frames).mean(2)

    def _cross_blur_misfit(self, f: slice, difference: Tensor) -> Tensor:
        """`difference` is `y - A y_0`."""
        reblurred = tiles.istft(self.otf[:, :1] * tiles.stft(self.y[:, f], "replicate"), self.y)
        return self.energy(reblurred - self.y[:, f] + difference[:, f])


def log_energy(energy: Tensor) -> Tensor:
    """On a scale for a network: about 0 for a difference of 0.01, and -1 for none."""
    return (energy * (1 / _ENERGY_UNIT) + _ENERGY_FLOOR).log() / 4


def _clipped_share(frames: Tensor) -> Tensor:
    low, high = _CLIPPING_RAMP
    return (frames.detach().clamp(low, high).mean(2) - low) / (high - low)


def _log_length(pixels: Tensor) -> Tensor:
    """On a scale for a network: 0 for no streak, and 2 for the longest."""
    return pixels.log1p() / 2


def _interior(cells: Tensor) -> Tensor:
    """1 away from the frame's edges, falling towards them."""
    border = _BORDER_CELLS
    inside = F.pad(torch.ones_like(cells), [border] * 4)
    return box_filter(inside, 2 * border + 1)[..., border:-border, border:-border]
