"""The parts of some frames that say most about their blur."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation.flow import gradients, shrink
from torch_fsd.estimation.outliers import clipped, grow, overlays

_BRIGHT = 0.9
_GLOW = 8  # a value, and pixels
_STEPS = 4  # places tried along a patch's side
_SEEN_AGAIN = 0.5  # the worth of a place in another frame, which mostly shows the same thing


def usable(frames: Tensor) -> Tensor:
    """`(T, 1, H, W)`: 0 on and beside clipped highlights and captions, which look sharp."""
    white = clipped(frames).any(1, keepdim=True).to(frames.dtype)
    return 1 - torch.maximum(grow(white, 2), grow(overlays(frames, None), 3))


def away_from_lights(frames: Tensor, mask: Tensor) -> Tensor:
    """`mask` without the glow of highlights, whose unknown brightness dwarfs the rest."""
    return mask * (1 - grow((frames > _BRIGHT).any(1, keepdim=True).to(mask.dtype), _GLOW))


def telling(
    images: Tensor, mask: Tensor, size: tuple[int, int], count: int
) -> tuple[Tensor, Tensor]:
    """Up to `count` patches of `(T, C, H, W)` and of `mask`, with strong edges every way."""
    H, W = images.shape[-2:]
    h, w = size
    cell = max(1, min(h, w) // _STEPS)
    span = h // cell, w // cell
    scores = torch.cat(
        [_corners(*pair, cell, span) for pair in zip(images, mask, strict=True)]
    ).cpu()
    rows, columns = (torch.arange(n, device="cpu") for n in scores.shape[1:])
    floor = 1e-3 * float(scores.max())
    places = list[tuple[int, int, int]]()
    while len(places) < count and (not places or float(scores.max()) > floor):
        t, row, column = (int(k) for k in torch.unravel_index(scores.argmax(), scores.shape))
        places.append((t, min(row * cell, H - h), min(column * cell, W - w)))
        down = (rows - row).abs() / span[0]
        across = (columns - column).abs() / span[1]
        shared = (1 - down).clamp(min=0)[:, None] * (1 - across).clamp(min=0)
        scores *= 1 - _SEEN_AGAIN * shared
        scores[t] *= (1 - 1.6 * shared).clamp(min=0)
    cut = [
        torch.stack([side[t, :, y : y + h, x : x + w] for t, y, x in places])
        for side in (images, mask)
    ]
    return cut[0], cut[1]


def _corners(image: Tensor, mask: Tensor, cell: int, span: tuple[int, int]) -> Tensor:
    """For each place, the root of the gradients' energy in their weakest direction."""
    luma = image.mean(0)[None, None]
    dx, dy = (d * mask for d in gradients(luma))
    products = shrink(torch.cat([dx * dx, dx * dy, dy * dy], 1), cell)
    xx, xy, yy = F.avg_pool2d(products, span, stride=1).unbind(1)
    weakest = (xx + yy - torch.hypot(xx - yy, 2 * xy)).clamp(min=0)
    return weakest.sqrt() * F.avg_pool2d(shrink(mask[None], cell), span, stride=1)[0] ** 4
