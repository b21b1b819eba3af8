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
    forward = tracking.coarse_flow(pairs)
    back = -forward
    for _ in range(_INVERSION_STEPS):
        back = -warp(forward, back / CELL)
    searched_forward, searched_back = patch_search.search_pair(pairs, forward, back)
    both = torch.stack([forward, searched_forward, back, searched_back], 1)
    return both.unflatten(1, (2, 2)).unflatten(0, (len(half), -1))


def composed(first: Tensor, second: Tensor) -> Tensor:
    """`first(p) + second(p + first(p))`, for flows of shape `(..., 2, h, w)`."""
    start = first.flatten(0, -4)
    return first + warp(second.flatten(0, -4), start / CELL).view_as(first)
