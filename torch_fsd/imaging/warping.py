"""Backward warping by a flow field. A flow is `(N, 2, h, w)` in pixels, with x first."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._tensors import is_eager_cpu

_KEYS_A = -0.75  # the free parameter of Keys's cubic kernel, as torch has it


def warp(
    image: Tensor, flow: Tensor, mode: str = "bilinear", corner: tuple[int, int] = (0, 0)
) -> Tensor:
    """`result[p] = image[corner + p + flow[p]]`, with the edge pixels repeated outside.

    Args:
        image: `(N, C, H, W)`.
        flow: `(N, 2, h, w)`.
        mode: `"bilinear"` or `"bicubic"`.
        corner: The row and column of `image` at which the flow's first pixel lies.

    Returns:
        `(N, C, h, w)`.
    """
    H, W = image.shape[-2:]
    h, w = flow.shape[-2:]
    top, left = corner
    if torch._C._are_functorch_transforms_active():  # grid_sample has no forward-mode derivative
        x = flow[:, :1] + _counted(left, w, flow)
        y = flow[:, 1:] + _counted(top, h, flow)[:, None]
        return _sample_by_gather(image, x, y, mode)
    # grid_sample has pixel k of n at (2 k + 1 - n) / n.
    columns = _counted(2 * left + 1 - W, w, flow, step=2) / W
    rows = _counted(2 * top + 1 - H, h, flow, step=2) / H
    x = torch.add(columns, flow[:, :1], alpha=2 / W)
    y = torch.add(rows[:, None], flow[:, 1:], alpha=2 / H)
    grid = torch.cat([x, y], 1).movedim(1, -1)  # to interleave them would take as long as to sample
    return _sample(image, grid, mode)


def _counted(start: int, count: int, like: Tensor, step: int = 1) -> Tensor:
    return torch.arange(start, start + step * count, step, dtype=like.dtype, device=like.device)


def _sample(image: Tensor, grid: Tensor, mode: str) -> Tensor:
    """`grid_sample`. A CPU gives each image to one core, so a lone image goes as bands of rows."""
    is_lone = is_eager_cpu(image) and len(image) == 1 and not torch.is_grad_enabled()
    bands = math.gcd(grid.shape[1], torch.get_num_threads()) if is_lone else 1
    if bands == 1:
        return F.grid_sample(image, grid, mode, "border", align_corners=False)
    copies = image.expand(bands, -1, -1, -1)
    sampled = F.grid_sample(copies, grid[0].unflatten(0, (bands, -1)), mode, "border", False)
    return sampled.transpose(0, 1).flatten(1, 2)[None]


def in_bounds(flow: Tensor) -> Tensor:
    """`(N, 1, H, W)`: 1 where the flow ends in the frame, falling to 0 a pixel outside it."""
    H, W = flow.shape[-2:]
    columns = torch.arange(W, dtype=flow.dtype, device=flow.device)
    rows = torch.arange(H, dtype=flow.dtype, device=flow.device)
    margin_x = (W + 1) / 2 - (flow[:, :1] + (columns - (W - 1) / 2)).abs()
    margin_y = (H + 1) / 2 - (flow[:, 1:] + (rows[:, None] - (H - 1) / 2)).abs()
    return torch.minimum(margin_x, margin_y).clamp(0, 1)


def _sample_by_gather(image: Tensor, x: Tensor, y: Tensor, mode: str) -> Tensor:
    """What `grid_sample` gives at the `(N, 1, h, w)` pixel coordinates `x` and `y`."""
    H, W = image.shape[-2:]
    total = image.new_zeros(*image.shape[:2], *x.shape[-2:])
    for row, row_weight in _taps(y, H, mode):
        for column, column_weight in _taps(x, W, mode):
            index = (row * W + column).expand_as(total).flatten(2)
            pixels = image.flatten(2).gather(2, index).view_as(total)
            total = total + row_weight * column_weight * pixels
    return total


def _taps(position: Tensor, size: int, mode: str) -> list[tuple[Tensor, Tensor]]:
    """The indices and interpolation weights along one axis."""
    if mode == "bilinear":
        position = position.clamp(0, size - 1)
    low = position.floor()
    t = position - low
    if mode == "bilinear":
        weights = {0: 1 - t, 1: t}
    else:
        inner = {0: t, 1: 1 - t}  # each tap's distance from the position
        outer = {-1: 1 + t, 2: 2 - t}
        weights = {k: ((_KEYS_A + 2) * d - (_KEYS_A + 3)) * d * d + 1 for k, d in inner.items()}
        weights |= {k: _KEYS_A * (d - 1) * (d - 2) ** 2 for k, d in outer.items()}
    return [((low.long() + k).clamp(0, size - 1), weight) for k, weight in weights.items()]
