"""Processing a large frame in overlapping parts, to bound the memory that it takes."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from torch_fsd._tensors import is_eager_cpu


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


def process_in_bands(
    network: Callable[..., Any], inputs: tuple[Any, ...], pixels: int, reach: int, multiple: int
) -> Any:
    """`network(*inputs)`. A CPU without gradients takes bands of rows, which gives the same.

    Args:
        network: It takes and returns nested `(..., rows, columns)` tensors, each at its own scale.
        inputs: The first tensor in them is at full size.
        pixels: Roughly the most in a band, without its overlap.
        reach: The rows on each side that a row of the result depends on, at full size.
        multiple: The rows at full size to one row of the coarsest tensor. It divides `reach`.
    """
    first = tree_leaves(inputs)[0]
    H, W = first.shape[-2:]
    if torch.is_grad_enabled() or not is_eager_cpu(first) or pixels >= H * W:
        return network(*inputs)

    def cropped(tensors: Any, start: int, stop: int, height: int) -> Any:
        def crop(tensor: Tensor) -> Tensor:
            scale = height // tensor.shape[-2]
            return tensor[..., start // scale : stop // scale, :]

        return tree_map_only(Tensor, crop, tensors)

    step = multiple * math.ceil(H / multiple / math.ceil(H * W / pixels))
    bands = []
    for start in range(0, H, step):
        top, bottom = max(start - reach, 0), min(start + step + reach, H)
        band = network(*cropped(inputs, top, bottom, H))
        bands.append(cropped(band, start - top, start + step - top, bottom - top))
    return tree_map(lambda *parts: torch.cat(parts, -2), *bands)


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
