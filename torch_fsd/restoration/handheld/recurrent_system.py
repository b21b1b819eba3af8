"""The system that one step of the recurrent model solves, and the state that it starts from.

It has two rows, `A x = y` for the frame and `A_n x = n` for the next one, as in `multiframe.py`.
All earlier frames enter as a prior: the last result `z`, warped onto this frame.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd._tensors import none_if_all_zero
from torch_fsd.estimation.motion.trajectory_blur import otfs, streak_directions, streak_lengths
from torch_fsd.imaging import tiles
from torch_fsd.imaging.curves import TransferCurve
from torch_fsd.imaging.filters import high_pass
from torch_fsd.imaging.pyramids import downsample, upsample
from torch_fsd.imaging.tiles import CELL
from torch_fsd.imaging.warping import in_bounds, warp
from torch_fsd.operators.convolution import abs_squared
from torch_fsd.restoration.handheld import maps
from torch_fsd.restoration.handheld.aligned_frame import AlignedFrame, Planes, centroids

SUMMARY_CHANNELS = 4
CELL_FEATURES = 21  # channels of `RecurrentSystem.features`
HALF_SIZE_MAPS = 7  # of `RecurrentSystem.hints`
# Shares of a cell's own streak. Differences over these span the first terms of its inverse filter.
_STREAK_TAPS = (0.2, 0.4, 0.6)
# While the blur stays the same, no frame corrects the frequencies that it stops, and the network's
# guesses at them add up. A larger share loses more over a long, still and defocused shot.
_STEADY_PRIOR_SHARE = 0.5
_BLUR_CHANGE = 0.1  # the relative change of `|K|²` between frames over which that limit fades


class State(NamedTuple):
    """What one frame hands to the next.

    Attributes:
        luma: The result, as in `Planes`.
        chroma: Likewise.
        summary: `(N, SUMMARY_CHANNELS, h, w)`, from the last network to the next frame's first.
        precision: How much the result knows of each frequency in each tile, as in a Kalman filter:
            `(N, 1, rows, columns, STRIDE + 1, SIDE)`.
        centroids: `(N, 2, h, w)`, from the result to its blurred frame.
        is_known: `(N, 1, 1, 1)`, 0 before the first frame and 1 after it.
    """

    luma: Tensor
    chroma: Tensor
    summary: Tensor
    precision: Tensor
    centroids: Tensor
    is_known: Tensor

    @staticmethod
    def before(frame: AlignedFrame) -> "State":
        """The state that knows nothing."""
        zeros = frame.luma.new_zeros
        N, _, h, w = frame.flow.shape
        return State(
            torch.zeros_like(frame.luma),
            torch.zeros_like(frame.chroma),
            zeros(N, SUMMARY_CHANNELS, h, w),
            zeros(N, 1, *tiles.grid_size(frame.luma), tiles.STRIDE + 1, tiles.SIDE),
            torch.zeros_like(frame.flow),
            zeros(N, 1, 1, 1),
        )


class RecurrentSystem:
    """The system, and the maps of it that the networks see.

    Attributes:
        y: The lumas of the two rows in linear intensity, `(N, 2, H, W)`.
        otf: Their transfer functions `K`, on the spectra of `tiles.filtered`.
        power: `|K|²`.
        laplacian: The Laplacian's spectrum `L`, on one tile.
        last: The last result, warped onto this frame; or the frame itself, where there is none.
        last_linear: Its luma in linear intensity.
        summary: The state's, warped likewise, times `max_prior_share`.
        precision: The state's.
        trust: `(N, 3, h, w)`, the most weight that `y`, `n` and `z` can get in each cell.
        max_prior_share: `(N, 1, h, w)`, a limit on the gate's share for `z`.
        agreement: `(N, 1, h, w)`, from 0 to 1: whether each cell has its tile's blur.
        pixel_agreement: The same for each pixel.
        to_encoded_scale: `(N, 1, H, W)`, from a small linear difference to an encoded one.
        features: `(N, CELL_FEATURES, h, w)`.
        hints: `(N, HALF_SIZE_MAPS, H / 2, W / 2)`.
    """

    def __init__(self, frame: AlignedFrame, state: State) -> None:
        self.frame = frame
        self.curve = TransferCurve.for_batch(frame.gamma)
        lumas = torch.cat([frame.luma, frame.following], 1)
        self.y = self.curve.to_linear(lumas)
        self.clipped = maps.clipped_share(lumas[:, :, None])
        self.otf = otfs(frame.trajectories, frame.focus)
        self.power = abs_squared(self.otf)
        self.laplacian = maps.tile_laplacian(self.y)
        brightness = downsample(frame.luma, CELL)
        self.noise_gain = maps.noise_gain(self.curve, brightness)

        flow = frame.flow - state.centroids
        known = state.is_known * in_bounds(flow / CELL) * frame.match[:, :1]
        self.last = _warped(state, flow, frame)
        self.last_linear = self.curve.to_linear(self.last.luma)
        self.max_prior_share = tiles.to_cells(_max_prior_share(self.power), known)
        self.summary = known * self.max_prior_share * warp(state.summary, flow / CELL)
        self.precision = state.precision

        half_clipped = downsample(self.clipped, 2)
        energies, reach = self._misfits_and_reach(half_clipped[:, :1])
        match = torch.cat([frame.match[:, 1:], known], 1)
        self.trust = torch.cat(
            [torch.ones_like(known), match * maps.misfit_weight(energies[:, :2])], 1
        )
        lengths = tiles.to_cells(streak_lengths(frame.trajectories), known)
        self.agreement = maps.agreement(frame.streaks, lengths[:, :1])
        self.pixel_agreement = upsample(self.agreement, CELL, self.y)
        self.to_encoded_scale = upsample(self.noise_gain.rsqrt(), CELL, self.y)
        defocus = maps.defocus_lengths(frame.focus, lengths)
        directions = streak_directions(frame.trajectories[:, 0]).movedim(-1, 1)
        masks = torch.cat([half_clipped[:, :1], reach, frame.stillness], 1)
        features = [
            maps.log_energy(energies),
            maps.log_length(torch.cat([lengths.hypot(defocus), defocus[:, :1], frame.streaks], 1)),
            tiles.to_cells(directions, known),
            match,
            self.agreement,
            brightness,
            maps.interior(brightness),
            downsample(torch.cat([masks, half_clipped[:, 1:]], 1), CELL // 2),
            maps.log_length(centroids(frame.trajectories[:, 0], known).norm(dim=1, keepdim=True)),
        ]
        self.features = torch.cat(features, 1)
        along_streaks = _differences_along(downsample(frame.luma, 2), frame.travel)
        self.hints = torch.cat([maps.MASK_SCALE * masks, frame.preceding, along_streaks], 1)

    def residual(self, x: Tensor) -> Tensor:
        """`y - A x` of both rows, but not below 0 where they are clipped."""
        blurred = tiles.filtered(x, lambda X, rows: self.otf[:, :, rows] * X, "replicate")
        difference = self.y - blurred
        return torch.addcmul(difference, self.clipped, difference.clamp(max=0), value=-1)

    def energy(self, linear: Tensor, factor: int = 1) -> Tensor:
        """Each cell's mean square of a linear difference, as encoded values would show it."""
        return downsample(linear.square(), CELL // factor) / self.noise_gain

    def reduced_otf(self, factor: int) -> Tensor:
        """`otf` for planes that were downsampled by `factor`: its low frequencies."""
        stride = tiles.STRIDE // factor
        low = self.otf[..., : stride + 1, :]
        return torch.cat([low[..., :stride], low[..., -stride:]], -1)

    def _misfits_and_reach(self, clipped: Tensor) -> tuple[Tensor, Tensor]:
        """The energies of `A n - A_n y`, `A z - y`, `y`'s detail and `z - y`; and `A clipped`.

        All are found at half size, since two blurs leave little in the finest octave but noise.
        """
        K = self.reduced_otf(2)
        planes = downsample(torch.cat([self.y, self.last_linear.detach()], 1), 2)
        y = planes[:, :1]
        has_clipping = none_if_all_zero(clipped) is not None

        def transfer(spectra: Tensor, rows: slice) -> Tensor:
            blurred = K[:, :1, rows] * spectra[:, 1:]
            cross = blurred[:, :1] - K[:, 1:, rows] * spectra[:, :1]
            return torch.cat([cross, blurred[:, 1:]], 1)

        inputs = torch.cat([planes, clipped], 1) if has_clipping else planes
        results = tiles.filtered(inputs, transfer, "replicate", tiles.STRIDE // 2)
        differences = [results[:, :1], results[:, 1:2] - y, high_pass(y, 3), planes[:, 2:] - y]
        reach = results[:, 2:] if has_clipping else clipped
        return self.energy(torch.cat(differences, 1), 2), reach


def _max_prior_share(power: Tensor) -> Tensor:
    """For each tile, from `|K|²` of the two rows. It rises to 1 as their blurs differ."""
    change = power.diff(dim=1).abs().sum((-2, -1)) / power.sum((-2, -1)).sum(1, keepdim=True)
    return 1 - (1 - _STEADY_PRIOR_SHARE) * torch.exp(-(change / _BLUR_CHANGE).square())


def _warped(state: State, flow: Tensor, frame: AlignedFrame) -> Planes:
    luma = warp(state.luma, upsample(flow, CELL, frame.luma), "bicubic")
    chroma = warp(state.chroma, upsample(flow / 2, CELL // 2, frame.chroma))
    return Planes(frame.luma.lerp(luma, state.is_known), frame.chroma.lerp(chroma, state.is_known))


def _differences_along(half: Tensor, travel: Tensor) -> Tensor:
    """`(y(p + s v) + y(p - s v)) / 2 - y(p)`, for each cell's own streak `v` and each tap `s`.

    A small network cannot turn its filters to the direction of a thing that moves on its own.
    """
    streak = upsample(travel / 2, CELL // 2, half)
    ahead = torch.cat([tap * streak for tap in _STREAK_TAPS])
    copies = half.repeat(len(_STREAK_TAPS), 1, 1, 1)
    sums = warp(copies, ahead) + warp(copies, -ahead)
    return torch.cat(sums.split(len(half)), 1) / 2 - half
