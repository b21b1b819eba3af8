"""Kernels drawn over a frame, at their true size."""

import torch
from torch import Tensor
from torch.nn import functional as F

_INK = (0.3, 1.0, 0.1)
_SHADE = 0.75
_APART = 64  # pixels between copies of a single kernel, at least


def with_kernels(frame: Tensor, grid: Tensor) -> Tensor:
    """`(C, H, W)` under a `(rows, columns, h, w)` grid, or under copies of one `(h, w)` kernel."""
    H, W = frame.shape[-2:]
    h, w = grid.shape[-2:]
    if grid.ndim == 2:
        apart = 2 * max(_APART, h, w)
        grid = grid.expand(max(H // apart, 1), max(W // apart, 1), h, w)
    grid = (2 * grid / grid.amax((-2, -1), keepdim=True)).clamp(0, 1)
    marks = frame.new_zeros(H + h, W + w)
    for i, row in enumerate(grid):
        for j, kernel in enumerate(row):
            top = (2 * i + 1) * H // (2 * len(grid))
            left = (2 * j + 1) * W // (2 * len(row))
            marks[top : top + h, left : left + w] += kernel
    marks = marks[None, h // 2 :, w // 2 :][:, :H, :W].clamp(max=1)
    ink = frame.new_tensor(_INK if len(frame) == 3 else [1.0])[:, None, None]
    return torch.lerp(frame * (1 - _SHADE * F.max_pool2d(marks, 3, 1, 1)), ink, marks)
