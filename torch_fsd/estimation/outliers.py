"""Pixels that no blur of a scene explains: clipped highlights, and captions laid on afterwards."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation.flow import enlarge, shrink

_WHITE = 0.98  # noise and compression move a clipped pixel about this far down
_UNBOUNDED = 1.3  # no decoder overshoots this far, so such a frame was never clipped at 1
_CELL = 2
# Laplacians, with white as 1. Lettering has the first. The second, within `_NEAR` cells of
# lettering, is its fainter strokes or the edge of its box.
_LETTERING, _TRIM, _NEAR = 0.3, 0.08, 8
_GAP = 4  # cells; the gaps between strokes, and from them to a box, are at most twice this


def clipped(frames: Tensor) -> Tensor:
    """Where each channel of `(..., C, H, W)` only says that the light was at least this."""
    return (frames >= _WHITE) & (frames.amax((-3, -2, -1), keepdim=True) < _UNBOUNDED)


def overlays(frames: Tensor, passed: Tensor | float, noise: Tensor | float = 0.0) -> Tensor:
    """1 on and around what is too sharp to have been blurred, as `(N, 1, H, W)`.

    Args:
        frames: `(N, C, H, W)`.
        passed: The kernel's `sharpness`.
        noise: The noise's standard deviation.
    """
    H, W = frames.shape[-2:]
    bend = laplacian(F.pad(frames.detach().mean(1, keepdim=True), [1] * 4, mode="replicate"))
    # A drawn edge turns sharply at both ends, and the rim of a clipped light only at the top.
    up, down = (grow(F.max_pool2d(side, _CELL, ceil_mode=True), 1) for side in (bend, -bend))
    hard = torch.minimum(up, down) - 14 * noise  # five deviations of the noise's own Laplacian
    letters = (hard > _LETTERING + passed).to(frames.dtype)
    mask = grow(letters, _NEAR) * (hard > _TRIM + passed)
    mask = 1 - grow(1 - grow(mask, _GAP), _GAP)
    return F.interpolate(mask, scale_factor=_CELL)[..., :H, :W]


def sharpness(kernel: Tensor) -> Tensor:
    """About the largest Laplacian that `(..., h, w)` kernels leave of a scene from 0 to 1."""
    return torch.linalg.vector_norm(laplacian(F.pad(kernel.detach(), [2] * 4)), dim=(-2, -1))


def laplacian(image: Tensor) -> Tensor:
    """One pixel smaller on each side."""
    across = image[..., 1:-1, 2:] + image[..., 1:-1, :-2]
    return torch.add(
        across + image[..., 2:, 1:-1] + image[..., :-2, 1:-1], image[..., 1:-1, 1:-1], alpha=-4
    )


def grow(image: Tensor, reach: int) -> Tensor:
    """The largest value within `reach` rows and columns of each pixel of `(N, C, H, W)`."""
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
    pyramid = [(frames * (1 - mask), 1 - mask)]
    for _ in range(levels):
        pyramid.append((shrink(pyramid[-1][0], 2), shrink(pyramid[-1][1], 2)))
    filled = pyramid[-1][0] / (pyramid[-1][1] + 1e-6)
    for known, weight in reversed(pyramid[:-1]):
        filled = torch.addcmul(known, 1 - weight, enlarge(filled, 2, known))
    return filled
