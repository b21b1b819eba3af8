"""Pixels that no blur of a scene explains: clipped highlights, and captions laid on afterwards."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._tensors import is_eager_cpu, none_if_all_zero, prefers_fewer_launches
from torch_fsd.estimation.flow import enlarge, shrink

_WHITE = 0.98  # noise and compression move a clipped pixel about this far down
_UNBOUNDED = 1.3  # no decoder overshoots this far, so such a frame was never clipped at 1
# Second differences, with white as 1, and the share of a kernel's own that is added to each.
# Lettering has the first. The second, within `_NEAR` cells of it, is its faint strokes or its box.
_LETTERING = (0.3, 0.5)
_TRIM = (0.08, 0.3)
_NEAR = 8
_UNKNOWN = 0.2  # the kernel's own, where there is no kernel: that of a moderate defocus
_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
_GAP = 4  # cells of 2 pixels; gaps between strokes, and from them to a box, are at most twice this


def clipped(frames: Tensor) -> Tensor:
    """Where each channel of `(..., C, H, W)` only says that the light was at least this."""
    peak = frames.amax((-3, -2, -1), keepdim=True)
    return frames >= torch.where(peak < _UNBOUNDED, torch.full_like(peak, _WHITE), torch.inf)


def lower_bounds(frames: Tensor) -> Tensor | None:
    """`clipped`, as 0 and 1; or None, if that can be seen to be all 0."""
    if is_eager_cpu(frames) and frames.amax() < _WHITE:
        return None
    return none_if_all_zero(clipped(frames).to(frames.dtype))


def overlays(frames: Tensor, kernel: Tensor | None, noise: Tensor | float = 0.0) -> Tensor:
    """1 on and around what is too sharp to have been blurred, as `(N, 1, H, W)`.

    Args:
        frames: `(N, C, H, W)`.
        kernel: `(N or 1, h, w)`, if it is known.
        noise: The noise's standard deviation.
    """
    H, W = frames.shape[-2:]
    # Green stands in for luma, and blue shows yellow subtitles on a bright scene.
    planes = F.pad(frames.detach()[:, -2:], [1] * 4, mode="replicate")
    nothing = frames.new_zeros(()).expand(len(frames), 1, H, W)
    weights, passed = _probe(kernel) if kernel is not None else ([1.0, 1.0, 0.0, 0.0], _UNKNOWN)
    bend = _bend(planes, weights)
    least = _LETTERING[0] + _LETTERING[1] * passed
    if is_eager_cpu(bend) and not (bend.amax((1, 2, 3), keepdim=True) > least).any():
        return nothing
    # A drawn edge turns sharply at both ends, and the rim of a clipped light only at the top.
    up = grow(_cells(bend, torch.maximum), 1)
    down = grow(-_cells(bend, torch.minimum), 1)
    hard = torch.minimum(up, down).amax(1, keepdim=True) - 14 * noise  # three of its deviations
    letters = none_if_all_zero((hard > least).to(frames.dtype))
    if letters is None:
        return nothing
    mask = grow(letters, _NEAR) * (hard > _TRIM[0] + _TRIM[1] * passed)
    mask = 1 - grow(1 - grow(mask, _GAP), _GAP)
    return F.interpolate(mask, scale_factor=2)[..., :H, :W]


def _probe(kernel: Tensor) -> tuple[Sequence[Tensor], Tensor]:
    """Weights for the directions, favouring those that the kernel smooths, and what they leave."""
    padded = F.pad(kernel.detach()[:, None], [2] * 4)
    ends = [torch.stack([_moved(padded, k * y, k * x) for y, x in _DIRECTIONS]) for k in (1, -1)]
    bends = (ends[0] + ends[1]).sub(_moved(padded, 0, 0), alpha=2)
    favour = torch.linalg.vector_norm(bends, dim=(-2, -1), keepdim=True).add(1e-3) ** -4
    weights = 2 * favour / favour.sum(0)
    left = torch.linalg.vector_norm((weights * bends).sum(0), dim=(-2, -1), keepdim=True)
    return weights.unbind(), left


def _bend(image: Tensor, weights: Sequence[Tensor | float]) -> Tensor:
    """A sum of second differences, one pixel smaller on each side. The weights add up to 2."""
    total = _moved(image, 0, 0) * -4
    for (y, x), weight in zip(_DIRECTIONS, weights, strict=True):
        if isinstance(weight, Tensor):
            total = torch.addcmul(total, _moved(image, y, x) + _moved(image, -y, -x), weight)
        elif weight:
            total = total.add(_moved(image, y, x) + _moved(image, -y, -x), alpha=weight)
    return total


def _moved(image: Tensor, y: int, x: int) -> Tensor:
    H, W = image.shape[-2:]
    return image[..., 1 + y : H - 1 + y, 1 + x : W - 1 + x]


def _cells(image: Tensor, pick: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """The extreme of each 2x2 cell; max_pool2d is several times slower on a CPU."""
    H, W = image.shape[-2:]
    image = F.pad(image, (0, W % 2, 0, H % 2)) if H % 2 or W % 2 else image
    rows = pick(image[..., ::2, :], image[..., 1::2, :])
    return pick(rows[..., ::2], rows[..., 1::2])


def grow(image: Tensor, reach: int) -> Tensor:
    """The largest value within `reach` rows and columns of each pixel of `(N, C, H, W)`."""
    if prefers_fewer_launches(image):
        rows = F.max_pool2d(image, (2 * reach + 1, 1), 1, (reach, 0))
        return F.max_pool2d(rows, (1, 2 * reach + 1), 1, (0, reach))
    image = F.pad(image, [reach] * 4, mode="replicate")
    for axis in (-2, -1):
        covered = 1
        while covered < 2 * reach + 1:  # doubling beats max_pool2d with stride 1 on a CPU
            shift = min(covered, 2 * reach + 1 - covered)
            length = image.shape[axis] - shift
            image = torch.maximum(image.narrow(axis, 0, length), image.narrow(axis, shift, length))
            covered += shift
    return image


def painted_over(frames: Tensor, mask: Tensor, levels: int = 6) -> Tensor:
    """`(N, C, H, W)` frames, with what is under `mask` smoothly filled from around it."""
    seen = 1 - mask
    pyramid = [(frames * seen, seen)]
    for _ in range(levels):
        pyramid.append((shrink(pyramid[-1][0], 2), shrink(pyramid[-1][1], 2)))
    filled = pyramid[-1][0] / (pyramid[-1][1] + 1e-6)
    for known, weight in reversed(pyramid[:-1]):
        filled = torch.addcmul(known, 1 - weight, enlarge(filled, 2, known))
    return filled
