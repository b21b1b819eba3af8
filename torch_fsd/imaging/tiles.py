"""The two-dimensional short-time Fourier transform, on tiles that overlap by half.

Multiplying each tile's spectrum by its own transfer function applies a blur that varies over the
frame (the efficient filter flow of Hirsch et al. 2010).

Tile `(i, j)` is centred on pixel `(i, j) · stride`, and has a side of `2 · stride`. A cell is a
small square of pixels, for which a map such as the flow has one value.
"""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._tensors import is_eager_cpu, prefers_fewer_launches
from torch_fsd.algebra.fourier import rfft2

STRIDE = 64  # pixels
SIDE = 2 * STRIDE  # room for a streak of 50 pixels
CELL = 8  # pixels to a side
CELLS_PER_STRIDE = STRIDE // CELL
_LARGE_FRAME_PIXELS = 1 << 18  # a training batch has fewer, and gains nothing from `frame_batches`
_BAND_ENTRIES = 1 << 19  # of one plane's tiles: with five planes, that stays in a CPU's cache

Transfer = Callable[[Tensor, slice], Tensor]


def grid_size(image: Tensor, stride: int = STRIDE) -> tuple[int, int]:
    """The rows and columns of tiles that cover `image`."""
    H, W = image.shape[-2:]
    return -(-H // stride) + 1, -(-W // stride) + 1


def frame_batches(frames: Tensor) -> list[slice]:
    """Which of `(N, F, H, W)` frames to work on together.

    A CPU is quicker, and needs less memory, with one large frame at a time.
    """
    if prefers_fewer_launches(frames) or frames[:, 0].numel() < _LARGE_FRAME_PIXELS:
        return [slice(None)]
    return [slice(k, k + 1) for k in range(frames.shape[1])]


def sine_window(like: Tensor, side: int = SIDE) -> Tensor:
    """`(side, side)`. Its squares sum to 1 over the tiles, so it serves in both directions."""
    phase = (torch.arange(side, dtype=like.dtype, device=like.device) + 0.5) * (torch.pi / side)
    return phase.sin()[:, None] * phase.sin()


def extract(image: Tensor, stride: int = STRIDE, padding: str = "constant") -> Tensor:
    """`(N, C, H, W)` as `(N, C, rows, columns, side, side)`, without the window."""
    return _tiles_of(_padded(image, stride, padding), stride)


def filtered(
    image: Tensor, transfer: Transfer, padding: str = "constant", stride: int = STRIDE
) -> Tensor:
    """Change the spectra of the windowed tiles, and join them again by weighted overlap-add.

    Tiles hold each pixel four times. So a CPU takes a few rows of them at a time, which stay in its
    cache from one transform to the other. Any other device takes all at once.

    Args:
        image: `(N, C, H, W)`.
        transfer: `transfer(spectra, rows)` gets the spectra of those rows of tiles, as
            `(N, C, len(rows), columns, side, stride + 1)`. It returns others, of `C'` channels.
        padding: How the image goes on beyond its edges, as for `F.pad`.
        stride: Between the tiles.

    Returns:
        `(N, C', H, W)`.
    """
    side = 2 * stride
    padded = _padded(image, stride, padding)
    window = sine_window(image, side)

    def filtered_band(rows: slice) -> Tensor:
        band = padded[..., rows.start * stride : (rows.stop + 1) * stride, :]
        spectra = transfer(rfft2(_tiles_of(band, stride) * window), rows)
        result: Tensor = torch.fft.irfft2(spectra, (side, side))
        return result * window

    whole = _overlap_add(filtered_band(rows) for rows in _bands(image, stride))
    return whole[..., : image.shape[-2], : image.shape[-1]]


def _bands(image: Tensor, stride: int) -> list[slice]:
    """The rows of tiles to filter together. Autograd would keep every band, and gain nothing."""
    rows, columns = grid_size(image, stride)
    if torch.is_grad_enabled() or not is_eager_cpu(image):
        return [slice(0, rows)]
    count = max(_BAND_ENTRIES // (len(image) * columns * (2 * stride) ** 2), 1)
    return [slice(start, min(start + count, rows)) for start in range(0, rows, count)]


def _padded(image: Tensor, stride: int, padding: str) -> Tensor:
    H, W = image.shape[-2:]
    rows, columns = grid_size(image, stride)
    return F.pad(image, (stride, columns * stride - W, stride, rows * stride - H), padding)


def _tiles_of(padded: Tensor, stride: int) -> Tensor:
    if is_eager_cpu(padded) and not padded.requires_grad:  # a view, but slow to differentiate
        return padded.unfold(-2, 2 * stride, stride).unfold(-2, 2 * stride, stride)
    strips = padded.unflatten(-2, (-1, stride))
    strips = torch.cat([strips[..., :-1, :, :], strips[..., 1:, :, :]], -2)
    blocks = strips.unflatten(-1, (-1, stride)).transpose(-3, -2)
    return torch.cat([blocks[..., :-1, :, :], blocks[..., 1:, :, :]], -1)


def _overlap_add(bands: Iterable[Tensor]) -> Tensor:
    """Consecutive bands of tiles, as the image between the centres of the outer tiles."""
    strips = []  # each (N, C, rows, stride, columns - 1, stride)
    above = None  # the lower half of the last row of the band before
    for band in bands:
        stride = band.shape[-1] // 2
        left, right = band.split(stride, -1)
        joined = right[..., :-1, :, :] + left[..., 1:, :, :]
        upper, lower = joined.transpose(-3, -2).split(stride, -3)
        if above is not None:
            strips.append(above + upper[:, :, :1])
        strips.append(lower[:, :, :-1] + upper[:, :, 1:])
        above = lower[:, :, -1:]
    return torch.cat(strips, 2).flatten(-2).flatten(2, 3)


def selected_spectra(frames: Tensor, indices: Tensor, stride: int) -> Tensor:
    """Of some windowed tiles of `(N, F, H, W)`, less their means: `(N, tiles, F, side, ...)`."""
    tiles = select(extract(frames, stride, "replicate"), indices)
    window = sine_window(frames, 2 * stride)
    mean = (tiles * window).sum((-2, -1), keepdim=True) / window.sum()
    return torch.fft.rfft2((tiles - mean) * window)


def select(values: Tensor, indices: Tensor) -> Tensor:
    """From `(N, F, rows, columns, ...)`, the tiles with these `(N, tiles)` row-major indices.

    Returns `(N, tiles, F, ...)`.
    """
    columns = values.shape[3]
    batch = torch.arange(len(values), device=values.device)[:, None]
    return values[batch, :, indices // columns, indices % columns]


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
