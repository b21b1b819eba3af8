"""Kernels drawn over a frame, at their true size."""

import torch
from torch import Tensor

from torch_fsd.estimation.sampling import evenly_spaced
from torch_fsd.imaging.filters import dilate

_COLOUR = (0.3, 1.0, 0.1)  # a green that few scenes have
_OUTLINE_DARKNESS = 0.75
_OPAQUE_SHARE = 0.5  # of a kernel's peak, from which a tap is drawn in full
_MIN_SPACING = 128  # pixels between copies of a single kernel


def draw_kernels(frame: Tensor, grid: Tensor) -> Tensor:
    """`(C, H, W)` under a `(rows, columns, h, w)` grid, or under copies of one `(h, w)` kernel."""
    H, W = frame.shape[-2:]
    h, w = grid.shape[-2:]
    if grid.ndim == 2:
        spacing = max(_MIN_SPACING, 2 * h, 2 * w)
        grid = grid.expand(max(H // spacing, 1), max(W // spacing, 1), h, w)
    grid = (grid / (_OPAQUE_SHARE * grid.amax((-2, -1), keepdim=True))).clamp(0, 1)
    opacity = frame.new_zeros(H + h, W + w)
    for top, row in zip(evenly_spaced(H, len(grid)), grid, strict=True):
        for left, kernel in zip(evenly_spaced(W, len(row)), row, strict=True):
            opacity[top : top + h, left : left + w] += kernel
    opacity = opacity[None, h // 2 :, w // 2 :][:, :H, :W].clamp(max=1)
    outlined = frame * (1 - _OUTLINE_DARKNESS * dilate(opacity[None], 1)[0])
    colour = frame.new_tensor(_COLOUR if len(frame) == 3 else [1.0])[:, None, None]
    return torch.lerp(outlined, colour, opacity)
