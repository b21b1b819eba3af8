"""The optical flow between consecutive frames. All other flows are put together from these.

A pair's flow depends on its two frames alone. So it is measured once, and serves every window
that holds the pair. The flow back is found by inverting it, and a longer one by composing two.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd.estimation.motion import patch_search, tracking
from torch_fsd.imaging.tiles import CELL
from torch_fsd.imaging.warping import warp

_INVERSION_STEPS = 2  # each shrinks the error by the flow's gradient, which is under 0.1


class PairFlow(NamedTuple):
    """Two readings of one motion, each `(..., 2, h, w)`.

    Attributes:
        smooth: From coarse to fine. It follows the camera, and loses small things that move.
        searched: By block matching. It finds those things, and errs where there is no texture.
    """

    smooth: Tensor
    searched: Tensor


@torch.no_grad()
def measure_pairs(half: Tensor) -> Tensor:
    """From each frame of `(N, T, H / 2, W / 2)` lumas to the next, and back.

    Returns:
        `(N, T - 1, 2, 2, 2, h, w)`. The three short axes are the direction, with forward first;
        the fields of a `PairFlow`; and x and y.
    """
    pairs = torch.stack([half[:, :-1], half[:, 1:]], 2).flatten(0, 1)
    smooth = tracking.coarse_flow(pairs)
    forward = PairFlow(smooth, patch_search.search_pair(pairs, smooth))
    both = torch.stack([*forward, *_inverted(forward)], 1)
    return both.unflatten(1, (2, 2)).unflatten(0, (len(half), -1))


def composed(first: Tensor, second: Tensor) -> Tensor:
    """`first(p) + second(p + first(p))`, for flows of shape `(..., 2, h, w)`."""
    start = first.flatten(0, -4)
    return first + warp(second.flatten(0, -4), start / CELL).view_as(first)


def _inverted(flow: PairFlow) -> PairFlow:
    """The flow from the second frame to the first."""
    smooth = -flow.smooth
    for _ in range(_INVERSION_STEPS):
        smooth = -warp(flow.smooth, smooth / CELL)
    # That fixed-point iteration would miss a thing that moves by its own width. So each cell is
    # carried to where it ends.
    sources = _arrivals(flow.searched)[:, None]
    carried = flow.searched.flatten(2).gather(2, sources.clamp(min=0).expand(-1, 2, -1))
    searched = torch.where(sources >= 0, -carried, smooth.flatten(2))
    return PairFlow(smooth, searched.view_as(smooth))


def _arrivals(flow: Tensor) -> Tensor:
    """For each cell, the number of the cell that ends on it, or -1: `(N, h · w)`.

    Of several, the one that moves least like the camera is taken to be in front.
    """
    h, w = flow.shape[-2:]
    numbers = torch.arange(h * w, device=flow.device)
    steps = (flow / CELL).round().long().flatten(2)
    x = numbers % w + steps[:, 0]
    y = numbers // w + steps[:, 1]
    arrives = (x >= 0) & (x < w) & (y >= 0) & (y < h)
    own_speed = (flow - patch_search.median_flow(flow)).abs().sum(1).long().flatten(1)
    ranks = torch.where(arrives, own_speed * (h * w) + numbers, -1)
    ends = torch.where(arrives, y * w + x, 0)
    best = torch.full_like(ranks, -1).scatter_reduce(1, ends, ranks, "amax")
    return torch.where(best >= 0, best % (h * w), -1)
