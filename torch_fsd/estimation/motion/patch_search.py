"""Optical flow for things that move on their own, by block matching.

Coarse-to-fine flow loses a thing that is not much larger than its own displacement: at the level
where the displacement is small, the thing is gone. So patches are matched on their own instead.

1. Each cell tries every displacement near the camera's, at a quarter of the size.
2. It takes a neighbour's flow if that fits it better, as in PatchMatch (Barnes et al. 2009).
3. Lucas-Kanade steps at half size make it precise, pooled over the cells that move alike.

Within this module a `pair` is two lumas, `(N, 2, H, W)`, and a flow is `(N, 2, h, w)`.
"""

import itertools

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._tensors import safe_divisor
from torch_fsd.estimation.motion import lucas_kanade, tracking
from torch_fsd.estimation.motion.windows import NEAREST_FRAMES, Window
from torch_fsd.imaging.filters import box_filter, high_pass
from torch_fsd.imaging.pyramids import downsample, halve
from torch_fsd.imaging.tiles import CELL
from torch_fsd.imaging.warping import warp

_SEARCH_RADIUS = 8  # pixels at a quarter of the size: 32 pixels against the camera's motion
_PATCH_CELLS = 3  # a patch is 24 pixels wide, and so fits inside a thing of 60

# These were set on simulated clips of the validation photographs.
# A wider high-pass filter spreads a thing's own brightness over the background beside it.
_QUARTER_HIGH_PASS = 5
_HALF_HIGH_PASS = 7
_COST_FLOOR = 3e-4  # a mean absolute difference; flat patches differ by this at any displacement
_DISTANCE_PENALTY = 0.02  # a share of the cost for each step from the camera's motion
_MIN_COST_RATIO = 1.15  # by which the smooth flow must fit worse, to be replaced
_ITERATIONS = 2
_DAMPING_SHARE = 0.02
_MIN_DAMPING = 2e-7  # a squared gradient that tells nothing
_SAME_MOTION = 4  # pixels of flow; a neighbour that differs by this has a quarter of the weight


def estimate_velocity(window: Window) -> Tensor:
    """Each cell's motion in pixels a frame, `(N, 2, h, w)`: the mean of that before and after."""
    lumas = window.lumas()
    half = halve(torch.cat([lumas[:, :1], lumas[:, NEAREST_FRAMES]], 1))
    flow = search_flow(half, tracking.coarse_flow(half))
    present = window.present[:, NEAREST_FRAMES]
    weight = present / window.times[:, NEAREST_FRAMES] / safe_divisor(present.sum(1, keepdim=True))
    return (flow * weight[..., None, None, None]).sum(1)


def search_flow(half: Tensor, smooth: Tensor) -> Tensor:
    """`smooth`, corrected wherever something else fits clearly better.

    Args:
        half: A window's lumas at half size, `(N, F, H / 2, W / 2)`.
        smooth: Their flow from `tracking`, `(N, F - 1, 2, h, w)`.
    """
    pair = torch.cat(tracking.frame_pairs(half), 1)
    quarter_pair = high_pass(halve(pair), _QUARTER_HIGH_PASS)
    half_pair = high_pass(pair, _HALF_HIGH_PASS)
    background = smooth.flatten(0, 1)
    ranked = background.flatten(2).sort().values
    flow = _exhaustive_search(quarter_pair, camera=ranked[..., ranked.shape[-1] // 2, None, None])
    flow = _propagate(quarter_pair, flow, background)
    for _ in range(_ITERATIONS):
        flow = _refine(half_pair, flow)
    limit = _MIN_COST_RATIO * _cost(half_pair, flow, factor=2) + _COST_FLOOR
    return torch.where(_cost(half_pair, background, factor=2) > limit, flow, background).view_as(
        smooth
    )


def _exhaustive_search(pair: Tensor, camera: Tensor) -> Tensor:
    """Step 1, around the `(N, 2, 1, 1)` median flow. `pair` is at a quarter of the size."""
    frame, other = pair.split(1, 1)
    H, W = frame.shape[-2:]
    radius = _SEARCH_RADIUS
    side = 2 * radius + 1
    centre = (camera / 4).round()
    shift = centre.expand(-1, -1, H + 2 * radius, W + 2 * radius)
    padded = warp(other, shift, corner=(-radius, -radius))[:, 0]
    rows = []
    for dy in range(side):  # a row of displacements at a time, which bounds the memory
        shifted = padded[:, dy : dy + H].unfold(-1, W, 1).transpose(1, 2)
        rows.append(downsample((shifted - frame).abs(), CELL // 4))
    cost = box_filter(torch.cat(rows, 1), _PATCH_CELLS) + _COST_FLOOR
    offsets = torch.arange(-radius, radius + 1, dtype=pair.dtype, device=pair.device)
    distance = torch.hypot(offsets[:, None], offsets).flatten()[:, None, None]
    best = (cost * (1 + _DISTANCE_PENALTY * distance)).argmin(1, keepdim=True)
    return 4 * (torch.cat([best % side, best // side], 1) - radius + centre)


def _propagate(pair: Tensor, flow: Tensor, background: Tensor) -> Tensor:
    """Step 2, over the four neighbours and the smooth flow. `pair` is at a quarter of the size."""
    neighbours = _neighbourhood(flow)[1::2]  # above, left, right and below
    least = _cost(pair, flow, factor=4)
    for candidate in [background, *neighbours]:
        cost = _cost(pair, candidate, factor=4)
        flow = torch.where(cost < least, candidate, flow)
        least = torch.minimum(cost, least)
    return flow


def _refine(pair: Tensor, flow: Tensor) -> Tensor:
    """Step 3. `pair` is at half size."""
    frame, other = pair.split(1, 1)
    dense = _for_pixels(flow, frame, factor=2)
    moments = downsample(lucas_kanade.robust_moments(frame, other, dense), CELL // 2)
    pooled = torch.zeros_like(moments)
    for its_moments, its_flow in zip(_neighbourhood(moments), _neighbourhood(flow), strict=True):
        squared_distance = (its_flow - flow).square().sum(1, keepdim=True)
        pooled = pooled + its_moments / (1 + squared_distance / _SAME_MOTION**2) ** 2
    return 2 * lucas_kanade.solve(pooled / 9, _DAMPING_SHARE, _MIN_DAMPING, prior=flow / 2)


def _cost(pair: Tensor, flow: Tensor, factor: int) -> Tensor:
    """The mean absolute difference over each cell's patch, for a `pair` downsampled by `factor`."""
    frame, other = pair.split(1, 1)
    error = (warp(other, _for_pixels(flow, frame, factor)) - frame).abs()
    return box_filter(downsample(error, CELL // factor), _PATCH_CELLS)


def _for_pixels(flow: Tensor, frame: Tensor, factor: int) -> Tensor:
    """In the pixels of a downsampled `frame`. It is not interpolated, so that edges stay sharp."""
    dense = F.interpolate(flow / factor, scale_factor=CELL // factor)
    return dense[..., : frame.shape[-2], : frame.shape[-1]]


def _neighbourhood(cells: Tensor) -> list[Tensor]:
    """The nine shifts of `cells` by up to one, in reading order."""
    h, w = cells.shape[-2:]
    padded = F.pad(cells, [1] * 4, mode="replicate")
    return [padded[..., y : y + h, x : x + w] for y, x in itertools.product(range(3), repeat=2)]
