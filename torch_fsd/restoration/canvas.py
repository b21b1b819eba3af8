"""A camera's edges: frames sit on a larger canvas, and large ones are solved in tiles."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_fsd.operators.convolution import fast_size
from torch_fsd.operators.convolution import roughness as roughness

MARGIN = 16


class Canvas:
    """Room around a frame for the light that a kernel drew from outside it."""

    def __init__(self, frame: Tensor, kernel: Tensor) -> None:
        self.H, self.W = frame.shape[-2:]
        h, w = kernel.shape[-2:]
        self.top = max(MARGIN, h // 2 + 1)
        self.left = max(MARGIN, w // 2 + 1)
        self.size = fast_size(self.H + 2 * self.top), fast_size(self.W + 2 * self.left)

    def window(self, margin: int = 0, multiple: int = 1) -> tuple[int, int, int, int]:
        """Left, right, top and bottom gaps around the frame, rounded up and widened."""
        H = self.H + -self.H % multiple
        W = self.W + -self.W % multiple
        right = self.size[1] - self.left - W
        bottom = self.size[0] - self.top - H
        return self.left - margin, right - margin, self.top - margin, bottom - margin

    def crop(self, canvas: Tensor, margin: int = 0, multiple: int = 1) -> Tensor:
        left, right, top, bottom = self.window(margin, multiple)
        return canvas[..., top : self.size[0] - bottom, left : self.size[1] - right]


def in_tiles(
    restore: Callable[[slice, slice], Tensor],
    like: Tensor,
    tile: int,
    overlap: int,
    multiple: int = 8,
) -> Tensor:
    """Call `restore(rows, columns)` on overlapping tiles, and cross-fade the results.

    Tiles start on a `multiple`, so that each meets a network's strides in the same phase.
    """
    H, W = like.shape[-2:]

    def strip(rows: slice) -> Tensor:
        return _along(lambda columns: restore(rows, columns), W, -1, tile, overlap, multiple)

    return _along(strip, H, -2, tile, overlap, multiple)


def _along(
    run: Callable[[slice], Tensor], size: int, axis: int, tile: int, overlap: int, multiple: int
) -> Tensor:
    """Each tile reaches `overlap` past a cut. The half nearest its edge is thrown away."""
    overlap += -overlap % multiple
    count = math.ceil(size / max(tile, 2 * overlap))
    cuts = [size * k // count // multiple * multiple for k in range(count)] + [size]
    result = run(slice(0, size if count == 1 else cuts[1] + overlap))
    for k in range(1, count):
        start = cuts[k] - overlap
        half = overlap // 2
        part = run(slice(start, min(cuts[k + 1] + overlap, size)))
        ramp = (torch.arange(overlap, dtype=part.dtype, device=part.device) + 0.5) / overlap
        blend = result.narrow(axis, start + half, overlap).lerp(
            part.narrow(axis, half, overlap), ramp if axis == -1 else ramp[:, None]
        )
        rest = part.narrow(axis, half + overlap, part.shape[axis] - half - overlap)
        result = torch.cat([result.narrow(axis, 0, start + half), blend, rest], axis)
    return result
