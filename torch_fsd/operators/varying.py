"""A blur that changes across the frame."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._tensors import check_tensor, compute_dtype
from torch_fsd.operators.convolution import fast_size
from torch_fsd.operators.protocol import blocks_of
from torch_fsd.operators.splitting import Splitting
from torch_fsd.operators.tensor_backed import KernelOperator, checked_size


class VaryingBlur(KernelOperator):
    """`Σ w_ij · Blur(kernels[i, j])(X)`, on frames laid out as `(..., H, frames, W)`.

    The frame is cut into equal cells, with a kernel at the centre of each. The weights `w`
    interpolate bilinearly between those centres, so flat frames stay flat. Edges are circular, and
    a block is a run of kernel columns, as in `Blur`. It is no t-product, so `theory`, `freeze` and
    the Kaczmarz methods refuse it.

    Args:
        kernels: Shape `(..., rows, columns, h, w)`; leading axes are a batch. Used as given. An
            `nn.Parameter` trains.
        size: `(H, W)` of the frames.

    Examples:
        >>> kernel, X = fsd.kernels.disk(2), torch.rand(16, 3, 20)
        >>> blur = fsd.VaryingBlur(kernel.expand(2, 3, -1, -1), size=(16, 20))
        >>> torch.allclose(blur(X), fsd.Blur(kernel, (16, 20))(X), atol=1e-6)
        True
    """

    is_t_product = False
    _TENSOR_NAME = "kernels"
    _GRID_AXES = 2
    kernels: Tensor

    def __init__(self, kernels: Tensor, size: int | Sequence[int]) -> None:
        sides = checked_size(size)
        check_grid(kernels, sides)
        super().__init__(kernels, sides)

    def _spectral_bound(self, rough: bool) -> Tensor:
        # The root of the largest row sum times the largest column sum, of the taps' sizes.
        sizes = self.kernels.to(compute_dtype(self.dtype)).abs()
        split = _TileSplitting(sizes, blocks_of(self), self.size)
        columns = split.adjoint(0, sizes.new_ones(self.size[0], 1, self.size[1])).amax((-3, -2, -1))
        product = columns * sizes.sum((-2, -1)).amax((-2, -1))
        bound = product.clamp(min=torch.finfo(product.dtype).tiny).sqrt() * (product > 0)
        return bound if rough else torch.minimum(bound, super()._spectral_bound(rough))

    def splitting(
        self, blocks: Sequence[range], dtype: torch.dtype, grad: bool = True
    ) -> Splitting:
        return _TileSplitting(self.kernels.to(dtype), blocks, self.size)


def check_grid(kernels: Tensor, size: Sequence[int]) -> None:
    check_tensor("kernels", kernels, "rows, columns, h, w")
    if min(kernels.shape[-4:]) < 1:
        raise ValueError(f"kernels is empty: it has shape {tuple(kernels.shape)}")
    if kernels.shape[-4] > size[0] or kernels.shape[-3] > size[1]:
        raise ValueError(
            f"kernels of shape {tuple(kernels.shape)} has more rows or columns than a frame of "
            f"{tuple(size)} has pixels: it must be (..., rows, columns, h, w)"
        )


def kernel_spans(size: int, count: int, margin: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Along one axis, the pixels that each kernel reaches and its weights, `(count, length)`.

    All spans have one length, with `margin` more on each side where the frame has room.
    """
    length = min(size, 2 * size // count + 2 + 2 * margin)
    nodes = torch.arange(count, device=like.device)[:, None]
    starts = ((2 * nodes + 1) * size // (2 * count) - length // 2).clamp(0, size - length)
    pixels = starts + torch.arange(length, device=like.device)
    place = ((pixels.to(like.dtype) + 0.5) * (count / size) - 0.5).clamp(0, count - 1)
    return pixels, (1 - (place - nodes).abs()).clamp(min=0)


class _TileSplitting(Splitting):
    """Each kernel convolves only the tile where it has weight, by FFT."""

    def __init__(self, kernels: Tensor, blocks: Sequence[range], size: Sequence[int]) -> None:
        self.kernels = kernels
        self.blocks = blocks
        self.size = size
        axes = zip(size, kernels.shape[-4:-2], strict=True)
        (rows, down), (columns, across) = (kernel_spans(n, count, 0, kernels) for n, count in axes)
        self.weights = down[:, None, :, None] * across[:, None]
        self.written = rows, columns
        self.read = tuple(
            (
                pixels[:, :1]
                - (k - 1) // 2
                + torch.arange(len(pixels.T) + k - 1, device=pixels.device)
            )
            % n
            for pixels, k, n in zip(self.written, kernels.shape[-2:], size, strict=True)
        )
        self.fft = fast_size(self.read[0].shape[1]), fast_size(self.read[1].shape[1])
        # With many blocks, keeping every spectrum would take as many times the frame's memory.
        self.single_spectrum = self._symbol(blocks[0]) if len(blocks) == 1 else None

    def apply(self, i: int, x: Tensor) -> Tensor:
        h, w = self.kernels.shape[-2:]
        H, W = self.weights.shape[-2:]
        tiles = self._filtered(_gathered(x, *self.read), self._spectrum(i))
        return self._added(tiles[..., h - 1 :, w - 1 :][..., :H, :W] * self.weights, *self.written)

    def adjoint(self, i: int, r: Tensor) -> Tensor:
        h, w = self.kernels.shape[-2:]
        rows, columns = self.read
        tiles = F.pad(_gathered(r, *self.written) * self.weights, (w - 1, 0, h - 1, 0))
        tiles = self._filtered(tiles, self._spectrum(i).conj().resolve_conj())
        return self._added(tiles[..., : rows.shape[1], : columns.shape[1]], rows, columns)

    def _spectrum(self, i: int) -> Tensor:
        return (
            self._symbol(self.blocks[i]) if self.single_spectrum is None else self.single_spectrum
        )

    def _symbol(self, block: range) -> Tensor:
        w = self.kernels.shape[-1]
        slices = (torch.arange(w, device=self.kernels.device) - w // 2) % self.size[1]
        kept = self.kernels * ((slices >= block.start) & (slices < block.stop))
        spectrum: Tensor = torch.fft.rfft2(kept, self.fft)
        return spectrum.unsqueeze(-5)

    def _filtered(self, tiles: Tensor, spectrum: Tensor) -> Tensor:
        result: Tensor = torch.fft.irfft2(torch.fft.rfft2(tiles, self.fft) * spectrum, self.fft)
        return result

    def _added(self, tiles: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        """The adjoint of `_gathered`."""
        frames = tiles.transpose(-3, -2).flatten(-2).flatten(-3, -2)
        for axis, pixels in ((-2, rows), (-1, columns)):
            shape = list(frames.shape)
            shape[axis] = self.size[axis]
            frames = frames.new_zeros(shape).index_add(axis, pixels.flatten(), frames)
        return frames.transpose(-3, -2)


def _gathered(x: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """`(..., H, frames, W)` as `(..., frames, rows, columns, height, width)`."""
    frames = (
        x.transpose(-3, -2).index_select(-2, rows.flatten()).index_select(-1, columns.flatten())
    )
    return frames.unflatten(-1, columns.shape).unflatten(-3, rows.shape).transpose(-3, -2)
