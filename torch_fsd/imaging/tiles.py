"""The two-dimensional short-time Fourier transform, on tiles that overlap by half.

Multiplying each tile's spectrum by its own transfer function applies a blur that varies over the
frame (the efficient filter flow of Hirsch et al. 2010).

Tile `(i, j)` is centred on pixel `(i, j) · stride`, and has a side of `2 · stride`. A cell is a
small square of pixels, for which a map such as the flow has one value.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._tensors import is_eager, is_eager_cpu, prefers_fewer_launches
from torch_fsd.algebra.fourier import rfft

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
    along_axis = _half_sine(like, side)
    return along_axis[:, None] * along_axis


def _half_sine(like: Tensor, side: int) -> Tensor:
    first = torch.pi / (2 * side)
    return torch.linspace(first, torch.pi - first, side, dtype=like.dtype, device=like.device).sin()


def extract(image: Tensor, stride: int = STRIDE, padding: str = "constant") -> Tensor:
    """`(N, C, H, W)` as `(N, C, rows, columns, side, side)`, without the window."""
    strips = _segments(_padded(image, stride, padding).mT, stride).movedim(-3, -1)
    return _segments(strips, stride).transpose(-3, -2)


def filtered(
    image: Tensor, transfer: Transfer, padding: str = "constant", stride: int = STRIDE
) -> Tensor:
    """Change the spectra of the windowed tiles, and join them again by weighted overlap-add.

    The window and the FFT are both separable. So each strip of `stride` rows is transformed along x
    once, for the two rows of tiles that share it, and likewise on the way back.

    Tiles hold each pixel four times. So a CPU takes a few rows of them at a time, which stay in its
    cache from one transform to the other. Any other device takes all at once.

    Args:
        image: `(N, C, H, W)`.
        transfer: `transfer(spectra, rows)` gets the spectra of those rows of tiles, as
            `(N, C, len(rows), columns, stride + 1, side)`: the transpose of `rfft2`'s, with fx
            before fy. It returns others, of `C'` channels.
        padding: How the image goes on beyond its edges, as for `F.pad`.
        stride: Between the tiles.

    Returns:
        `(N, C', H, W)`.
    """
    side = 2 * stride
    padded = _padded(image, stride, padding)
    analysis = _half_sine(image, side)
    synthesis = analysis / side  # with the inverse FFT's scale, which spares a pass over its result
    # Along y the values are complex. As pairs of reals, they are weighted twice as quickly.
    pair_analysis = analysis.repeat_interleave(2)
    pair_synthesis = synthesis.repeat_interleave(2)

    def along_x(first: int, stop: int) -> Tensor:
        """Those strips, as `(N, C, columns, fx, y)`."""
        strips = padded[..., first * stride : stop * stride, :]
        return rfft(_segments(strips, stride) * analysis).movedim(2, -1)

    def along_y(strips: Tensor) -> Tensor:
        windowed = _segments(_as_pairs(strips), 2 * stride).movedim(-2, 2) * pair_analysis
        spectra: Tensor = torch.fft.fft(_as_complex(windowed))
        return spectra

    def back_along_x(strips: Tensor) -> Tensor:
        """`(N, C, count, columns, fx, y)` to `(N, C, count, y, x)`."""
        segments = torch.fft.irfft(strips.movedim(-1, -3), side, norm="forward")
        return _overlap_add(segments[..., :-1, :], segments[..., 1:, :], synthesis).flatten(-2)

    results = []
    last_row = None  # of the band before, transformed back along y
    for rows in _bands(image, stride):
        if rows.start == 0:
            strips = along_x(0, rows.stop + 1).contiguous()
        else:
            strips = torch.cat([strips[..., -stride:], along_x(rows.start + 1, rows.stop + 1)], -1)
        band = _as_pairs(torch.fft.ifft(transfer(along_y(strips), rows), norm="forward"))
        neighbours = [] if last_row is None else [(last_row, band[:, :, :1])]
        if band.shape[2] > 1:
            neighbours.append((band[:, :, :-1], band[:, :, 1:]))
        for above, below in neighbours:
            results.append(back_along_x(_as_complex(_overlap_add(above, below, pair_synthesis))))
        last_row = band[:, :, -1:]
    joined = results[0] if len(results) == 1 else torch.cat(results, 2)
    return joined.flatten(2, 3)[..., : image.shape[-2], : image.shape[-1]]


def _overlap_add(before: Tensor, after: Tensor, window: Tensor) -> Tensor:
    """The windowed sum over the half that each segment shares with the next, in the last axis."""
    half = len(window) // 2
    return torch.addcmul(before[..., half:] * window[half:], after[..., :half], window[:half])


def _as_pairs(values: Tensor) -> Tensor:
    """`(..., n)` complex numbers as `(..., 2 n)` real ones."""
    return torch.view_as_real(values).flatten(-2)


def _as_complex(pairs: Tensor) -> Tensor:
    return torch.view_as_complex(pairs.unflatten(-1, (-1, 2)))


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


def _segments(padded: Tensor, stride: int) -> Tensor:
    """The last axis, as `(count, 2 · stride)` segments that overlap by half."""
    if is_eager() and not padded.requires_grad:  # a view, but slow to differentiate
        return padded.unfold(-1, 2 * stride, stride)
    blocks = padded.unflatten(-1, (-1, stride))
    return torch.cat([blocks[..., :-1, :], blocks[..., 1:, :]], -1)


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
