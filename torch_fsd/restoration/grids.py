"""Restoring under a grid of kernels: each restores its own surroundings, and the results blend."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_fsd._tensors import compute_dtype
from torch_fsd.estimation.arguments import check_video
from torch_fsd.operators.varying import VaryingBlur, check_grid, spans

_MARGIN = 8  # beyond the kernel's own reach, since a restoration is poorest at its edges


def as_grid(video: Tensor, kernel: Tensor | VaryingBlur) -> Tensor | None:
    """The grid, if `kernel` is one: it then has more axes than one kernel a frame would."""
    if not isinstance(kernel, VaryingBlur):
        tensors = isinstance(video, Tensor) and isinstance(kernel, Tensor)
        return kernel if tensors and kernel.ndim >= video.ndim >= 4 else None
    check_video(video)
    if kernel.size != video.shape[-2:]:
        raise ValueError(f"the blur is for frames of {kernel.size}, not {tuple(video.shape[-2:])}")
    return kernel.kernels


def on_grid(restore: Callable[[Tensor, Tensor], Tensor], video: Tensor, grid: Tensor) -> Tensor:
    """`restore(tiles, kernels)` gets one row of the grid at a time, along a new first axis."""
    check_video(video)
    check_grid(grid, video.shape[-2:])
    like = video.new_empty(0, dtype=compute_dtype(video.dtype))
    (rows, down), (columns, across) = (
        spans(video.shape[axis], grid.shape[axis - 2], grid.shape[axis] + _MARGIN, like)
        for axis in (-2, -1)
    )
    grid = grid[(None,) * max(video.ndim + 1 - grid.ndim, 0)]
    total = None
    for i, kernels in enumerate(grid.unbind(-4)):
        strip = video.index_select(-2, rows[i]).index_select(-1, columns.flatten())
        tiles = restore(strip.unflatten(-1, columns.shape).movedim(-2, 0), kernels.movedim(-3, 0))
        strip = (tiles.movedim(0, -2) * across).flatten(-2) * down[i, :, None]
        strip = like.new_zeros(*strip.shape[:-1], video.shape[-1]).index_add(
            -1, columns.flatten(), strip
        )
        if total is None:
            total = like.new_zeros(*strip.shape[:-2], *video.shape[-2:])
        total = torch.index_add(total, -2, rows[i], strip)
    assert total is not None
    return total.to(video.dtype)
