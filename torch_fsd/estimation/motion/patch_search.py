"""Optical flow for things that move on their own, by block matching.

Coarse-to-fine flow loses a thing that is not much larger than its own displacement: at the level
where the displacement is small, the thing is gone. So patches are matched on their own instead.

1. Each cell tries every displacement near the camera's, at a quarter of the size.
2. It takes a neighbour's flow if that fits it better, as in PatchMatch (Barnes et al. 2009).
3. Lucas-Kanade steps at half size make it precise, pooled over the cells that move alike.
4. It is kept only where it fits clearly better than the smooth flow, near groups of cells that move
   steadily. Frames whose blurs differ give false matches, but those are scattered, and differ from
   one neighbour to the next.

Within this module a `pair` is two lumas, `(N, 2, H, W)`, and a flow is `(N, 2, h, w)`.
"""

import itertools

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation.motion import lucas_kanade, tracking
from torch_fsd.estimation.motion.windows import NEAREST_FRAMES, Window
from torch_fsd.imaging.filters import box_filter, dilate, high_pass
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
_ONE_SIDED_COST_RATIO = 2.0  # at a clip's end, where step 4 has less to go on
_MIN_DIFFERENCE = 2.0  # pixels; a smaller one may only follow a difference between the blurs
_ITERATIONS = 2
_DAMPING_SHARE = 0.02
_MIN_DAMPING = 2e-7  # a squared gradient that tells nothing
_SAME_MOTION = 4  # pixels of flow; a neighbour that differs by this has a quarter of the weight
# Two velocities agree within this many pixels a frame, plus this share of their speed.
_STEADY_TOLERANCE = 2.0
_STEADY_TOLERANCE_SHARE = 0.3
_MIN_STEADY_SHARE = 0.6  # of three by three cells
_RIM_CELLS = 2  # a thing's rim is hidden in one neighbour, so it cannot agree


def search_pair(pair: Tensor, smooth: Tensor, smooth_back: Tensor) -> tuple[Tensor, Tensor]:
    """Steps 1 to 3, from the first frame to the second; and the flow back, by inverting that.

    `pair` is at half size, and the other two are its coarse flows.
    """
    quarter_pair = high_pass(halve(pair), _QUARTER_HIGH_PASS)
    flow = _propagate(quarter_pair, _exhaustive_search(quarter_pair, _median_flow(smooth)), smooth)
    pair = high_pass(pair, _HALF_HIGH_PASS)
    for _ in range(_ITERATIONS):
        flow = _refine(pair, flow)
    back = _inverted(flow, _cost(quarter_pair, flow, factor=4), smooth_back)
    return flow, _propagate(quarter_pair.flip(1), back, smooth_back)


def with_moving_things(window: Window, quarter: Tensor, smooth: Tensor, searched: Tensor) -> Tensor:
    """Step 4: `smooth`, except where `searched` fits clearly better and is steady.

    Args:
        window: The frames.
        quarter: Their lumas at a quarter of the size, `(N, F, H / 4, W / 4)`.
        smooth: `(N, F - 1, 2, h, w)`, from the reference frame to each neighbour.
        searched: Likewise.
    """
    has_both = window.present[:, NEAREST_FRAMES].prod(1)[:, None, None, None, None]
    cost_ratio = _ONE_SIDED_COST_RATIO + has_both * (_MIN_COST_RATIO - _ONE_SIDED_COST_RATIO)
    detail = high_pass(quarter, _QUARTER_HIGH_PASS)
    pairs = torch.cat(tracking.frame_pairs(detail), 1)
    smooth_cost, searched_cost = (
        _cost(pairs, flow.flatten(0, 1), factor=4).unflatten(0, flow.shape[:2])
        for flow in (smooth, searched)
    )
    own = searched - smooth
    differs = own.square().sum(2, keepdim=True) > _MIN_DIFFERENCE**2
    own = own * (differs & (smooth_cost > cost_ratio * searched_cost + _COST_FLOOR))
    return smooth + own * _near_steady_motion(window, own)


def _near_steady_motion(window: Window, own_flow: Tensor) -> Tensor:
    """`(N, 1, 1, h, w)` booleans. `own_flow` is the searched flow less the smooth.

    The two nearest neighbours must agree. At a clip's end, the two on the one side must.
    """
    two_before, before, after, two_after = (
        own_flow / window.times[:, 1:, None, None, None]
    ).unbind(1)
    has_before, has_after = (window.present[:, NEAREST_FRAMES, None, None, None] > 0).unbind(1)
    first = torch.where(has_before, before, two_after)
    second = torch.where(has_after, after, two_before)
    speed = torch.minimum(first.norm(dim=1, keepdim=True), second.norm(dim=1, keepdim=True))
    tolerance = _STEADY_TOLERANCE + _STEADY_TOLERANCE_SHARE * speed
    is_steady = (speed > 0) & ((first - second).norm(dim=1, keepdim=True) < tolerance)
    is_core = box_filter(is_steady.to(own_flow.dtype), 3) > _MIN_STEADY_SHARE
    return dilate(is_core.to(own_flow.dtype), _RIM_CELLS)[:, None] > 0


def _median_flow(flow: Tensor) -> Tensor:
    """The camera's motion, `(..., 2, 1, 1)`."""
    ranked = flow.flatten(-2).sort().values
    return ranked[..., ranked.shape[-1] // 2, None, None]


def _exhaustive_search(pair: Tensor, camera: Tensor) -> Tensor:
    """Step 1, around the `(N, 2, 1, 1)` median flow. `pair` is at a quarter of the size."""
    frame, other = pair.split(1, 1)
    H, W = frame.shape[-2:]
    radius = _SEARCH_RADIUS
    side = 2 * radius + 1
    centre = (camera / 4).round()
    shift = centre.expand(-1, -1, H + 2 * radius, W + 2 * radius)
    padded = warp(other, shift, corner=(-radius, -radius))[:, 0]
    offsets = torch.arange(-radius, radius + 1, dtype=pair.dtype, device=pair.device)
    penalties = 1 + _DISTANCE_PENALTY * torch.hypot(offsets[:, None], offsets)[..., None, None]
    rows = []
    for dy in range(side):  # a row of displacements at a time, which bounds the memory
        shifted = padded[:, dy : dy + H].unfold(-1, W, 1).transpose(1, 2)
        cells = downsample((frame - shifted).abs_(), CELL // 4)
        cost = (box_filter(cells, _PATCH_CELLS) + _COST_FLOOR) * penalties[dy]
        rows.append(cost.min(1, keepdim=True))
    best_y = torch.cat([row.values for row in rows], 1).min(1, keepdim=True).indices
    best_x = torch.cat([row.indices for row in rows], 1).gather(1, best_y)
    return 4 * (torch.cat([best_x, best_y], 1) - radius + centre)


def _propagate(pair: Tensor, flow: Tensor, background: Tensor) -> Tensor:
    """Step 2, over the four neighbours and the smooth flow. `pair` is at a quarter of the size."""
    neighbours = _neighbourhood(flow)[1::2]  # above, left, right and below
    least = _cost(pair, flow, factor=4)
    for candidate in [background, *neighbours]:
        cost = _cost(pair, candidate, factor=4)
        flow = torch.where(cost < least, candidate, flow)
        least = torch.minimum(cost, least)
    return flow


def _inverted(flow: Tensor, cost: Tensor, otherwise: Tensor) -> Tensor:
    """Each cell gets `-flow` of the best-fitting cell that ends on it, or `otherwise` if none does.

    A fixed-point iteration would miss a thing that moves by its own width.
    """
    h, w = flow.shape[-2:]
    numbers = torch.arange(h * w, device=flow.device)
    steps = (flow / CELL).round().long().flatten(2)
    x = numbers % w + steps[:, 0]
    y = numbers // w + steps[:, 1]
    arrives = (x >= 0) & (x < w) & (y >= 0) & (y < h)
    ends = torch.where(arrives, y * w + x, 0)
    cost = torch.where(arrives, cost.flatten(1), torch.inf)
    least = torch.full_like(cost, torch.inf).scatter_reduce(1, ends, cost, "amin")
    winners = torch.where(arrives & (cost == least.gather(1, ends)), numbers, -1)
    sources = torch.full_like(winners, -1).scatter_reduce(1, ends, winners, "amax")[:, None]
    carried = flow.flatten(2).gather(2, sources.clamp(min=0).expand(-1, 2, -1))
    return torch.where(sources >= 0, -carried, otherwise.flatten(2)).view_as(flow)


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
