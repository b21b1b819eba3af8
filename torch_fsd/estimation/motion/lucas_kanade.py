"""The step of Lucas and Kanade (1981), which every flow in this package iterates.

Brightness constancy, linearised about the present flow, gives one equation `dx u + dy v = target`
at each pixel. Pooled over a neighbourhood, these are a 2x2 least-squares problem for `(u, v)`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd.imaging.filters import gradients
from torch_fsd.imaging.warping import in_bounds, warp

_ROBUST_SCALE = 0.01  # gradients and errors above this count for less; set on the training pairs


class Linearisation(NamedTuple):
    """Each is `(N, 1, H, W)`."""

    dx: Tensor
    dy: Tensor
    error: Tensor  # the frame less the warped other frame

    def moments(self, target: Tensor, weight: Tensor | None = None) -> Tensor:
        """Each pixel's terms of the normal equations, `(N, 5, H, W)`, for the caller to pool."""
        wx = self.dx if weight is None else weight * self.dx
        wy = self.dy if weight is None else weight * self.dy
        return torch.cat([wx * self.dx, wx * self.dy, wy * self.dy, wx * target, wy * target], 1)


def linearise(frame: Tensor, other: Tensor, flow: Tensor) -> Linearisation:
    warped = warp(other, flow)
    dx, dy = gradients((frame + warped) / 2)
    return Linearisation(dx, dy, frame - warped)


def robust_moments(frame: Tensor, other: Tensor, flow: Tensor) -> Tensor:
    """`Linearisation.moments` for the whole flow, and not its increment, so that it can be pooled.

    Strong edges and poor matches count for less, so that neither drags its surroundings.
    """
    dx, dy, error = linear = linearise(frame, other, flow)
    squares = error.square().mul_(2).addcmul(dx, dx).addcmul(dy, dy).add_(_ROBUST_SCALE**2)
    weight = squares.rsqrt_().mul_(in_bounds(flow)).mul_(_ROBUST_SCALE)
    return linear.moments(error.addcmul(dx, flow[:, :1]).addcmul(dy, flow[:, 1:]), weight)


def solve(
    moments: Tensor, share: float, floor: Tensor | float, prior: Tensor | None = None
) -> Tensor:
    """`(S + λ I)⁻¹ (b + λ prior)`, as `(N, 2, h, w)`, for the structure tensor `S` in `moments`.

    The damping `λ = share · trace(S) + floor` keeps straight edges and flat regions from
    following the noise.
    """
    damping = share * (moments[:, :1] + moments[:, 2:3]) + floor
    xx, xy, yy, bx, by = (moments / damping).split(1, 1)
    xx = xx + 1
    yy = yy + 1
    if prior is not None:
        bx = bx + prior[:, :1]
        by = by + prior[:, 1:]
    return torch.cat([yy * bx - xy * by, xx * by - xy * bx], 1) / (xx * yy - xy * xy)
