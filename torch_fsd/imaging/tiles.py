"""The two-dimensional short-time Fourier transform, on tiles that overlap by half.

Multiplying each tile's spectrum by its own transfer function applies a blur that varies over the
frame (the efficient filter flow of Hirsch et al. 2010).

Tile `(i, j)` is centred on pixel `(i, j) · stride`, and has a side of `2 · stride`. A cell is a
small square of pixels, for which a map such as the flow has one value.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._tensors import prefers_fewer_launches
from torch_fsd.algebra.fourier import rfft2

STRIDE = 64  # pixels
SIDE = 2 * STRIDE  # room for a streak of 50 pixels
CELL = 8  # pixels to a side
CELLS_PER_STRIDE = STRIDE // CELL
_LARGE_FRAME_PIXELS = 1 << 18  # a training batch has fewer, and gains nothing from `frame_batches`


def grid_size(image: Tensor, stride: int = STRIDE) -> tuple[int, int]:
    """The rows and columns of tiles that cover `image`."""
    H, W = image.shape[-2:]
    return -(-H // stride) + 1, -(-W // stride) + 1


def frame_batches(frames: Tensor, start: int = 0) -> list[slice]:
    """Which of `(N, F, H, W)` frames to transform together, from frame `start` on.

    Tiles hold each pixel four times, so a CPU is quicker and needs less memory with one large
    frame at a time.
    """
    if prefers_fewer_launches(frames) or frames[:, 0].numel() < _LARGE_FRAME_PIXELS:
        return [slice(start, None)]
    return [slice(k, k + 1) for k in range(start, frames.shape[1])]


def sine_window(like: Tensor, side: int = SIDE) -> Tensor:
    """`(side, side)`. Its squares sum to 1 over the tiles, so it serves both `stft` and `istft`."""
    phase = (torch.arange(side, dtype=like.dtype, device=like.device) + 0.5) * (torch.pi / side)
    return phase.sin()[:, None] * phase.sin()


def extract(image: Tensor, stride: int = STRIDE, padding: str = "constant") -> Tensor:
    """`(N, C, H, W)` as `(N, C, rows, columns, side, side)`, without the window."""
    H, W = image.shape[-2:]
    rows, columns = grid_size(image, stride)
    padded = F.pad(image, (stride, columns * stride - W, stride, rows * stride - H), padding)
    strips = padded.unflatten(-2, (-1, stride))
    strips = torch.cat([strips[..., :-1, :, :], strips[..., 1:, :, :]], -2)
    blocks = strips.unflatten(-1, (-1, stride)).transpose(-3, -2)
    return torch.cat([blocks[..., :-1, :, :], blocks[..., 1:, :, :]], -1)


def stft(image: Tensor, padding: str = "constant", stride: int = STRIDE) -> Tensor:
    """`(N, C, H, W)` to its windowed tiles' spectra, `(N, C, rows, columns, side, stride + 1)`."""
    return rfft2(extract(image, stride, padding) * sine_window(image, 2 * stride))


def istft(spectra: Tensor, like: Tensor) -> Tensor:
    """The inverse of `stft` by weighted overlap-add, at the height and width of `like`."""
    side = spectra.shape[-2]
    tiles = torch.fft.irfft2(spectra, (side, side))
    left, right = (tiles * sine_window(tiles, side)).split(side // 2, -1)
    upper, lower = (right[..., :-1, :, :] + left[..., 1:, :, :]).split(side // 2, -2)
    blocks = lower[..., :-1, :, :, :] + upper[..., 1:, :, :, :]
    image = blocks.transpose(-3, -2).flatten(-2).flatten(-3, -2)
    return image[..., : like.shape[-2], : like.shape[-1]]


def selected_spectra(frames: Tensor, indices: Tensor, stride: int) -> Tensor:
    """The `stft` of some tiles of `(N, F, H, W)`, less their means: `(N, tiles, F, side, ...)`."""
    tiles = select(extract(frames, stride, "replicate"), indices)
    window = sine_window(frames, 2 * stride)
    mean = (tiles * window).sum((-2, -1), keepdim=True) / window.sum()
    return torch.fft.rfft2((tiles - mean) * window)


def select(values: Tensor, indices: Tensor) -> Tensor:
    """From `(N, F, rows, columns, ...)`, the tiles with these `(N, tiles)` row-major indices.

    Returns `(N, tiles, F, ...)`.
    """
    flat = values.flatten(2, 3).transpose(1, 2)
    return flat.take_along_dim(indices.reshape(*indices.shape, *[1] * (flat.ndim - 2)), 1)


def frequencies(like: Tensor, side: int = SIDE, cutoff: int = 0) -> tuple[Tensor, Tensor]:
    """`fy` and `fx` of a tile's half spectrum, in cycles a pixel.

    With a `cutoff`, in cycles a tile, they are those that `low_frequencies` keeps.
    """
    steps = torch.arange(2 * cutoff or side, dtype=like.dtype, device=like.device)
    half = len(steps) // 2
    fy = ((steps + half) % len(steps) - half) / side
    fx = steps[: cutoff or half + 1] / side
    return fy, fx


def low_frequencies(spectra: Tensor, cutoff: int) -> Tensor:
    """The entries under `cutoff` cycles a tile, flattened to one axis of `2 · cutoff²`."""
    halves = [spectra[..., :cutoff, :cutoff], spectra[..., -cutoff:, :cutoff]]
    return torch.cat(halves, -2).flatten(-2)


def pool_cells(cells: Tensor) -> Tensor:
    """`(N, C, h, w)` cells to each tile's mean under the squared window, with 0 outside."""
    weights = sine_window(cells, 2 * CELLS_PER_STRIDE).square()
    return (extract(cells, CELLS_PER_STRIDE) * weights).sum((-2, -1)) / CELLS_PER_STRIDE**2


def to_cells(values: Tensor, like: Tensor) -> Tensor:
    """Interpolate `(N, C, rows, columns)`, one value for each tile, over the cells of `like`."""
    fine = F.interpolate(values, scale_factor=CELLS_PER_STRIDE, mode="bilinear")
    first = CELLS_PER_STRIDE // 2
    return fine[..., first:, first:][..., : like.shape[-2], : like.shape[-1]]
