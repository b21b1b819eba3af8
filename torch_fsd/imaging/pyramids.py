"""Changing the resolution of `(N, C, H, W)` images."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._tensors import is_eager_cpu
from torch_fsd.imaging.filters import sum_of

_INPAINT_LEVELS = 6  # halvings, which bridge holes up to about 64 pixels wide
_EPS = 1e-6


def downsample(image: Tensor, factor: int) -> Tensor:
    """The mean of each `factor` x `factor` cell. The last cells may be smaller."""
    H, W = image.shape[-2:]
    if not _prefers_slices(image) or H % factor or W % factor:
        return F.avg_pool2d(image, factor, ceil_mode=True)
    rows = sum_of([image[..., k::factor, :] for k in range(factor)])
    return sum_of([rows[..., k::factor] for k in range(factor)]).div_(factor**2)


def upsample(image: Tensor, factor: int, like: Tensor) -> Tensor:
    """Undo `downsample` by bilinear interpolation, to the height and width of `like`."""
    H, W = like.shape[-2:]
    if not _prefers_slices(image) or factor % 4:
        large: Tensor = F.interpolate(image, scale_factor=factor, mode="bilinear")
        return large[..., :H, :W]
    wide = F.interpolate(image, scale_factor=(1, factor), mode="bilinear")[..., :W]
    wide = F.pad(wide, (0, 0, 1, 1), mode="replicate").unsqueeze(-2)
    phases = (torch.arange(factor, dtype=image.dtype, device=image.device)[:, None] + 0.5) / factor
    between_rows = wide[..., :-1, :, :].lerp(wide[..., 1:, :, :], phases).flatten(-3, -2)
    return between_rows[..., factor // 2 : -factor // 2, :][..., :H, :]


def _prefers_slices(image: Tensor) -> bool:
    """A CPU combines whole rows with vector instructions, and pools or interpolates without.

    The gradient of a slice is slow, though.
    """
    return is_eager_cpu(image) and not image.requires_grad


def halve(image: Tensor) -> Tensor:
    """The next level of a Gaussian pyramid, by the filter `[1 3 3 1] / 8`: a plain mean aliases."""
    H, W = image.shape[-2:]
    p = F.pad(image, (1, 1 + W % 2, 1, 1 + H % 2), mode="replicate")
    p = (p[..., :-3:2, :] + p[..., 3::2, :]).add(p[..., 1:-2:2, :] + p[..., 2:-1:2, :], alpha=3)
    return (p[..., :-3:2] + p[..., 3::2]).add(p[..., 1:-2:2] + p[..., 2:-1:2], alpha=3) / 64


def fill_holes(image: Tensor, holes: Tensor) -> Tensor:
    """Fill the pixels where `holes`, `(N, 1, H, W)`, is 1 smoothly from those around them.

    This is pull-push interpolation (Gortler et al. 1996). From the coarsest level down,

        filled = weight · image + (1 - weight) · upsample(filled of the coarser level)

    where `weight` is the known share of each cell.
    """
    weight = 1 - holes
    weighted = image * weight
    finer_levels = []
    for _ in range(_INPAINT_LEVELS):
        finer_levels.append((weighted, weight))
        weighted = downsample(weighted, 2)
        weight = downsample(weight, 2)
    filled = weighted / (weight + _EPS)
    for weighted, weight in reversed(finer_levels):
        filled = torch.addcmul(weighted, 1 - weight, upsample(filled, 2, weighted))
    return filled
