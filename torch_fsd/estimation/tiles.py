"""Overlapping tiles, within each of which a blur is taken to hold still."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._tensors import prefers_fewer_launches
from torch_fsd.algebra.fourier import rfft2

STRIDE = 64  # tiles are centred on multiples of this, from the frame's corner
SIDE = 2 * STRIDE  # room for a streak of 50 pixels
_MANY_PIXELS = 1 << 18  # a training batch has fewer, and gains nothing


def grid_size(image: Tensor, stride: int = STRIDE) -> tuple[int, int]:
    H, W = image.shape[-2:]
    return -(-H // stride) + 1, -(-W // stride) + 1


def in_turn(frames: Tensor, start: int = 0) -> list[slice]:
    """Parts of `(N, F, H, W)` from frame `start`, to be transformed one after another.

    Tiles hold each pixel four times, so a CPU is quicker and needs less memory with one large
    frame at a time.
    """
    if prefers_fewer_launches(frames) or frames[:, 0].numel() < _MANY_PIXELS:
        return [slice(start, None)]
    return [slice(k, k + 1) for k in range(start, frames.shape[1])]


def taper(like: Tensor, side: int = SIDE) -> Tensor:
    """A sine window. Its squares sum to 1 over the tiles."""
    phase = (torch.arange(side, dtype=like.dtype, device=like.device) + 0.5) * (torch.pi / side)
    return phase.sin()[:, None] * phase.sin()


def cut(image: Tensor, stride: int = STRIDE, outside: str = "constant") -> Tensor:
    """`(N, C, H, W)` as `(N, C, rows, columns, side, side)`, without the taper."""
    H, W = image.shape[-2:]
    rows, columns = grid_size(image, stride)
    padded = F.pad(image, (stride, columns * stride - W, stride, rows * stride - H), outside)
    strips = padded.unflatten(-2, (-1, stride))
    strips = torch.cat([strips[..., :-1, :, :], strips[..., 1:, :, :]], -2)
    blocks = strips.unflatten(-1, (-1, stride)).transpose(-3, -2)
    return torch.cat([blocks[..., :-1, :, :], blocks[..., 1:, :, :]], -1)


def spectra(image: Tensor, outside: str = "constant", stride: int = STRIDE) -> Tensor:
    """The half spectra of the tapered tiles."""
    return rfft2(cut(image, stride, outside) * taper(image, 2 * stride))


def merged(spectrum: Tensor, like: Tensor) -> Tensor:
    """The inverse of `spectra`, at the height and width of `like`."""
    side = spectrum.shape[-2]
    tiles = torch.fft.irfft2(spectrum, (side, side))
    left, right = (tiles * taper(tiles, side)).split(side // 2, -1)
    upper, lower = (right[..., :-1, :, :] + left[..., 1:, :, :]).split(side // 2, -2)
    blocks = lower[..., :-1, :, :, :] + upper[..., 1:, :, :, :]
    image = blocks.transpose(-3, -2).flatten(-2).flatten(-3, -2)
    return image[..., : like.shape[-2], : like.shape[-1]]


def means(cells: Tensor, stride: int) -> Tensor:
    """Each tile's weighted sum of `(N, C, h, w)` cells, `stride` to a tile, with 0 outside."""
    return (cut(cells, stride) * taper(cells, 2 * stride).square()).sum((-2, -1)) / stride**2


def picked(values: Tensor, numbers: Tensor) -> Tensor:
    """From `(N, F, rows, columns, ...)`, the tiles with those `(N, count)` numbers, tiles first."""
    flat = values.flatten(2, 3).transpose(1, 2)
    return flat.take_along_dim(numbers.reshape(*numbers.shape, *[1] * (flat.ndim - 2)), 1)


def spread(values: Tensor, stride: int, like: Tensor) -> Tensor:
    """Interpolate `(N, C, rows, columns)`, one for each tile, over cells `stride` to a tile."""
    fine = F.interpolate(values, scale_factor=stride, mode="bilinear")
    return fine[..., stride // 2 :, stride // 2 :][..., : like.shape[-2], : like.shape[-1]]
