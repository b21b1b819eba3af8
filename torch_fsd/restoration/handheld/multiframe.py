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

from torch_fsd._tensors import none_if_all_zero
from torch_fsd.estimation.motion.estimate import AlignedWindow
from torch_fsd.estimation.motion.trajectory_blur import otfs, streak_directions, streak_lengths
from torch_fsd.imaging import tiles
from torch_fsd.imaging.curves import TransferCurve
from torch_fsd.imaging.filters import gradients
from torch_fsd.imaging.pyramids import downsample
from torch_fsd.imaging.tiles import CELL
from torch_fsd.restoration.handheld import maps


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
        differences: `(N, F - 1, H, W)`, the neighbours' lumas less the reference frame's.
        clipped: `(N, F, H, W)`, the share of each pixel's channels that are clipped.
        first_residual: `residual(y_0)`, where the stages start.
        match: As in `MotionEstimate`.
        misfit: `(N, F, h, w)`, the energy of `A_0 y_f - A_f y_0`, which vanishes where both blurs
            are right. The reference frame gets the least of its neighbours'.
        log_lengths: `(N, F, h, w)`, of each tile's streak, with the defocus counted in.
        agreement: `(N, 1, h, w)`, from 0 to 1: whether each cell has its tile's blur.
        features: `(N, 6, h, w)`, of the reference frame: the three streak lengths, contrast,
            brightness and nearness to the edge.
    """

    def __init__(self, window: AlignedWindow) -> None:
        frames = window.frames
        self.curve = TransferCurve.for_batch(window.gamma)
        self.frame = frames[:, 0].expand(-1, 3, -1, -1)
        self.lumas = frames.mean(2)
        self.match = window.match
        self.y = self._for_frames(lambda f: self._linear_lumas(frames[:, f]))
        self.clipped = self._for_frames(lambda f: maps.clipped_share(frames[:, f]))
        self.trajectories = window.trajectories
        self.focus = window.focus
        self._otfs: dict[tuple[int, int], Tensor] = {}
        self.differences = self.lumas[:, 1:] - self.lumas[:, :1]
        brightness = downsample(self.lumas[:, :1], CELL)
        self.noise_gain = maps.noise_gain(self.curve, brightness)

        lengths = tiles.to_cells(streak_lengths(window.trajectories), self.match)
        self.agreement = maps.agreement(window.streaks, lengths[:, :1])
        self.defocus = maps.defocus_lengths(window.focus, lengths)
        lengths = torch.hypot(lengths, self.defocus)
        self.log_lengths = maps.log_length(lengths)
        streaks = maps.log_length(torch.cat([lengths[:, :1], window.streaks], 1))
        dx, dy = gradients(self.y[:, :1])
        contrast = maps.log_energy(self.energy(dx) + self.energy(dy))
        self.features = torch.cat([streaks, contrast, brightness, maps.interior(brightness)], 1)

        self.first_residual = self.residual(self.y[:, :1])
        cross_misfit = self._cross_blur_misfit()
        penalised = cross_misfit + (maps.MISFIT_SCALE * (1 - self.match[:, 1:])) ** 2
        self.misfit = torch.cat([penalised.amin(1, keepdim=True), cross_misfit], 1)

    def otf(self, rows: slice) -> Tensor:
        """`K_f` for a band of `tiles.filtered`, `(N, F, len(rows), columns, STRIDE + 1, SIDE)`."""
        key = rows.start, rows.stop
        if key not in self._otfs:
            self._otfs[key] = otfs(self.trajectories[:, :, rows], self.focus)
        return self._otfs[key]

    def linear_luma(self, encoded: Tensor) -> Tensor:
        """`(N, 3, H, W)` to `(N, 1, H, W)`."""
        return self.curve.to_linear(encoded).mean(1, keepdim=True)

    def residual(self, x: Tensor) -> Tensor:
        """`y_f - A_f x`, but not below 0 where `y_f` is clipped. `x` is `(N, 1, H, W)`."""
        blurred = tiles.filtered(x, lambda X, rows: self.otf(rows) * X, "replicate")
        difference = self.y - blurred
        return torch.addcmul(difference, self.clipped, difference.clamp(max=0), value=-1)

    @functools.cached_property
    def outlier_maps(self) -> OutlierMaps:
        clipped = self.clipped[:, :1]
        # This is 1 only where a whole streak is clipped, which is where the scene may be white.
        reach = clipped if none_if_all_zero(clipped) is None else self._with_own_blur(clipped)
        residual = self.encoded_change(self.y[:, :1], -self.first_residual[:, :1])
        directions = streak_directions(self.trajectories[:, 0]).movedim(-1, 1)
        defocus = maps.log_length(self.defocus)
        cell_reach = downsample(reach, CELL)
        cells = [tiles.to_cells(directions, self.match), defocus[:, :1], self.agreement, cell_reach]
        frames = [downsample(self.clipped, CELL), defocus, self.agreement, cell_reach]
        return OutlierMaps(
            torch.cat([maps.MASK_SCALE * clipped, maps.MASK_SCALE * reach, residual], 1),
            torch.cat(cells, 1),
            torch.stack(torch.broadcast_tensors(*frames), 2),
        )

    def energy(self, linear: Tensor) -> Tensor:
        """Each cell's mean square of a linear difference, as encoded values would show it."""
        return downsample(linear.square(), CELL) / self.noise_gain

    def encoded_change(self, x: Tensor, change: Tensor) -> Tensor:
        """What adding `change` to the linear `x` does to its encoded values."""
        after = torch.maximum(x + change, maps.MIN_REMAINDER * x)
        return self.curve.to_encoded(after) - self.curve.to_encoded(x)

    def _for_frames(self, compute: Callable[[slice], Tensor]) -> Tensor:
        return torch.cat([compute(f) for f in tiles.frame_batches(self.lumas)], 1)

    def _with_own_blur(self, planes: Tensor) -> Tensor:
        """`A_0` on each channel."""
        return tiles.filtered(planes, lambda X, rows: self.otf(rows)[:, :1] * X, "replicate")

    def _linear_lumas(self, frames: Tensor) -> Tensor:
        return self.curve.to_linear(frames.flatten(1, 2)).view_as(frames).mean(2)

    def _cross_blur_misfit(self) -> Tensor:
        """At half size, since two blurs leave little in the finest octave but noise."""

        def transfer(Y: Tensor, rows: slice) -> Tensor:
            K = otfs(self.trajectories[:, :, rows], self.focus, factor=2)
            return torch.addcmul(K[:, :1] * Y[:, 1:], K[:, 1:], Y[:, :1], value=-1)

        misfit = tiles.filtered(downsample(self.y, 2), transfer, "replicate", tiles.STRIDE // 2)
        return downsample(misfit.square(), CELL // 2) / self.noise_gain
