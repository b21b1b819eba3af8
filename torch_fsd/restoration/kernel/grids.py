"""Restoring under a grid of kernels: each restores its own surroundings, and the results blend."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_fsd._tensors import compute_dtype
from torch_fsd.estimation.arguments import check_video
from torch_fsd.operators.varying import VaryingBlur, check_grid, kernel_spans

_MARGIN = 8  # pixels beyond the kernel's own size, since a restoration is poorest at its edges


def as_grid(video: Tensor, kernel: Tensor | VaryingBlur) -> Tensor | None:
    """The grid, if `kernel` is one: it then has more axes than one kernel a frame would."""
    if not isinstance(kernel, VaryingBlur):
        are_tensors = isinstance(video, Tensor) and isinstance(kernel, Tensor)
        return kernel if are_tensors and kernel.ndim >= video.ndim >= 4 else None
    check_video(video)
    if kernel.size != video.shape[-2:]:
        raise ValueError(f"the blur is for frames of {kernel.size}, not {tuple(video.shape[-2:])}")
    return kernel.kernels


def restore_on_grid(
    restore: Callable[[Tensor, Tensor], Tensor], video: Tensor, grid: Tensor
) -> Tensor:
    """`Σ_ij w_ij · restore(video, grid[i, j])`, with the bilinear weights of `VaryingBlur`.

    `restore(parts, kernels)` gets one row of the grid at a time, along a new first axis.
    """
    check_video(video)
    H, W = video.shape[-2:]
    check_grid(grid, (H, W))
    grid_rows, grid_columns, h, w = grid.shape[-4:]
    like = video.new_empty(0, dtype=compute_dtype(video.dtype))
    rows, row_weights = kernel_spans(H, grid_rows, h + _MARGIN, like)
    columns, column_weights = kernel_spans(W, grid_columns, w + _MARGIN, like)
    grid = grid[(None,) * max(video.ndim + 1 - grid.ndim, 0)]
    total = None
    for i, kernels in enumerate(grid.unbind(-4)):
        parts = video.index_select(-2, rows[i]).index_select(-1, columns.flatten())
        parts = parts.unflatten(-1, columns.shape).movedim(-2, 0)
        restored = restore(parts, kernels.movedim(-3, 0)).movedim(0, -2)
        weighted = (restored * column_weights).flatten(-2) * row_weights[i, :, None]
        strip = like.new_zeros(*weighted.shape[:-1], W).index_add(-1, columns.flatten(), weighted)
        if total is None:
            total = like.new_zeros(*strip.shape[:-2], H, W)
        total = torch.index_add(total, -2, rows[i], strip)
    assert total is not None
    return total.to(video.dtype)
