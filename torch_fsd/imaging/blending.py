"""Processing a large frame in overlapping parts, to bound the memory that it takes."""

import math
from collections.abc import Callable

import torch
from torch import Tensor


def process_in_parts(
    process: Callable[[slice, slice], Tensor],
    like: Tensor,
    tile: int,
    overlap: int,
    multiple: int = 8,
) -> Tensor:
    """Call `process(rows, columns)` on overlapping parts, and cross-fade the results.

    Args:
        process: Returns `(..., height, width)` for that part of the frame.
        like: Has the whole frame's height and width.
        tile: Roughly the side of a part, without its overlap.
        overlap: How far each part extends past a cut. The half nearest its edge is thrown away.
        multiple: Parts start on multiples of this, so that each meets a network's strides in the
            same phase.
    """
    H, W = like.shape[-2:]

    def strip(rows: slice) -> Tensor:
        return _blend_along(lambda columns: process(rows, columns), W, -1, tile, overlap, multiple)

    return _blend_along(strip, H, -2, tile, overlap, multiple)


def _blend_along(
    process: Callable[[slice], Tensor], size: int, axis: int, tile: int, overlap: int, multiple: int
) -> Tensor:
    overlap += -overlap % multiple
    half = overlap // 2
    count = math.ceil(size / max(tile, 2 * overlap))
    cuts = [size * k // count // multiple * multiple for k in range(count)] + [size]
    result = process(slice(0, size if count == 1 else cuts[1] + overlap))
    for k in range(1, count):
        start = cuts[k] - overlap
        part = process(slice(start, min(cuts[k + 1] + overlap, size)))
        ramp = (torch.arange(overlap, dtype=part.dtype, device=part.device) + 0.5) / overlap
        ramp = ramp if axis == -1 else ramp[:, None]
        before = result.narrow(axis, 0, start + half)
        fade = result.narrow(axis, start + half, overlap).lerp(
            part.narrow(axis, half, overlap), ramp
        )
        after = part.narrow(axis, half + overlap, part.shape[axis] - half - overlap)
        result = torch.cat([before, fade, after], axis)
    return result
