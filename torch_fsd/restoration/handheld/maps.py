"""Maps of a frame that the windowed and the recurrent model both make.

Shapes are named as in `estimation/motion`.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation.motion.defocus import equivalent_streak
from torch_fsd.estimation.motion.trajectory_blur import streak_lengths
from torch_fsd.imaging import tiles
from torch_fsd.imaging.curves import TransferCurve
from torch_fsd.imaging.filters import box_filter
from torch_fsd.operators.convolution import laplacian_spectrum

MASK_SCALE = 0.2  # brings a mask near the size of the changes that the U-Net sees beside it
MIN_REMAINDER = 0.2  # the least share of its intensity that a step leaves a pixel
MISFIT_SCALE = 0.02  # in encoded values; a neighbour that misfits by this starts at half weight
_MIN_NOISE_GAIN = 0.02  # on the curve's squared slope, which nearly vanishes at black
# In pixels. Under the first a place is left as it is, since a sharp frame's flow errs that much.
# The restoration fades in over the second: on the validation clips, it harms streaks of one pixel.
_MIN_STREAK = 0.4
_FADE_LENGTH = 1.0
_BORDER_CELLS = 3  # the networks are told when a cell lies this near the frame's edge
_CLIPPING_RAMP = (0.92, 0.97)  # encoded values; noise and compression pull white down this far
# A cell's streak may differ from its tile's by this many pixels, plus this share of the tile's.
_STREAK_TOLERANCE = 2.0
_STREAK_TOLERANCE_SHARE = 0.25
_BASE_NOISE = 0.003  # a network scales each tile's σ from here
_LOG_NOISE_RANGE = 2  # by up to e² each way
# `log_energy`.
_ENERGY_UNIT = 0.01**2
_ENERGY_FLOOR = 0.02


def blurriness(trajectories: Tensor, streaks: Tensor, focus: Tensor | None) -> Tensor:
    """Of the reference frame's cells, `(N, 1, h, w)`: from 0 where there is no blur to 1.

    The arguments are as in `AlignedWindow`.
    """
    lengths = tiles.to_cells(streak_lengths(trajectories[:, :1]), streaks)
    defocus = defocus_lengths(None if focus is None else focus[:, :1], lengths)
    longest = torch.maximum(torch.hypot(lengths, defocus), streaks[:, :1])
    excess = (longest - _MIN_STREAK).clamp(min=0)
    return 1 - torch.exp(-((excess / _FADE_LENGTH) ** 2))


def agreement(streaks: Tensor, tile_lengths: Tensor) -> Tensor:
    """`(N, 1, h, w)`, from 0 to 1: whether each cell has its tile's blur."""
    tolerance = _STREAK_TOLERANCE + _STREAK_TOLERANCE_SHARE * tile_lengths
    return 1 / (1 + (streaks[:, 1:] / tolerance) ** 4)


def defocus_lengths(focus: Tensor | None, cells: Tensor) -> Tensor:
    """Each frame's `equivalent_streak`, in the shape of `cells`."""
    zeros = torch.zeros_like(cells)
    return zeros if focus is None else zeros + equivalent_streak(focus)[..., None, None]


def noise_gain(curve: TransferCurve, brightness: Tensor) -> Tensor:
    """The factor by which decoding scales each cell's noise variance."""
    return box_filter(curve.slope(brightness).square(), 3) + _MIN_NOISE_GAIN


def misfit_weight(misfit: Tensor) -> Tensor:
    """`1 / (1 + misfit / scale²)`, which is a neighbour's weight before any learning."""
    return 1 / (1 + box_filter(misfit, 3) / MISFIT_SCALE**2)


def clipped_share(frames: Tensor) -> Tensor:
    """The share of the channels of `(N, F, C, H, W)` that are clipped, as `(N, F, H, W)`."""
    low, high = _CLIPPING_RAMP
    return (frames.detach().clamp(low, high).mean(2) - low) / (high - low)


def log_energy(energy: Tensor) -> Tensor:
    """On a scale for a network: about 0 for a difference of 0.01, and -1 for none."""
    return (energy * (1 / _ENERGY_UNIT) + _ENERGY_FLOOR).log() / 4


def log_length(pixels: Tensor) -> Tensor:
    """On a scale for a network: 0 for no streak, and 2 for the longest."""
    return pixels.log1p() / 2


def interior(cells: Tensor) -> Tensor:
    """1 away from the frame's edges, falling towards them."""
    border = _BORDER_CELLS
    inside = F.pad(torch.ones_like(cells), [border] * 4)
    return box_filter(inside, 2 * border + 1)[..., border:-border, border:-border]


def tile_noise(log_factor: Tensor) -> tuple[Tensor, Tensor]:
    """Each tile's σ, `(N, rows, columns)`, and its ratio to the usual σ.

    `log_factor` is the `tile_mean` of a network's map, `(N, 1, rows, columns)`, from -1 to 1.
    """
    ratio = (_LOG_NOISE_RANGE * log_factor).exp()[:, 0]
    return _BASE_NOISE * ratio, ratio


def tile_mean(cells: Tensor) -> Tensor:
    """Over the part of each tile that lies in the frame."""
    return _weighted_tile_mean(cells, torch.ones_like(cells), 1e-6)


def tile_weight(cells: Tensor) -> Tensor:
    """Nearer a tile's greatest weight than its mean, so that no part of it overshoots."""
    return _weighted_tile_mean(cells, cells, 1e-4)


def _weighted_tile_mean(cells: Tensor, weights: Tensor, floor: float) -> Tensor:
    total, total_weight = tiles.pool_cells(torch.cat([weights * cells, weights], 1)).chunk(2, 1)
    return total / (total_weight + floor)


def tile_laplacian(like: Tensor) -> Tensor:
    """The Laplacian's spectrum, laid out as those of `tiles.filtered` are."""
    return laplacian_spectrum(like.new_empty(tiles.SIDE, tiles.SIDE)).mT.contiguous()
