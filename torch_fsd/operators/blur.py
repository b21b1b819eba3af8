"""A blur as an operator. With circular edges it is a t-product that is never built."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fsd._tensors import check_count, check_tensor, compute_dtype
from torch_fsd.algebra.fourier import parseval_weights
from torch_fsd.operators.convolution import CircularGrid, wrap_kernel
from torch_fsd.operators.padded import PADDINGS, PaddedSplitting
from torch_fsd.operators.protocol import flatten_tubes, grid_of, unflatten_tubes
from torch_fsd.operators.splitting import DiagonalSplitting, Splitting, keep_slices
from torch_fsd.operators.tensor_backed import KernelOperator, checked_size


class Blur(KernelOperator):
    """Convolution, by default with circular edges, on frames laid out as `(..., H, frames, W)`.

    It equals `scipy.ndimage.convolve(frame, kernel, mode="wrap")`: the kernel's centre is
    `(h // 2, w // 2)`. Each kernel column is one frontal slice, so only `w` are visited.

    With a 3-D `size` it blurs volumes, laid out as `(..., D, volumes, H, W)`. That is a t-product
    with two tube axes, and `h · w` slices.

    Args:
        kernel: Shape `(..., h, w)`, or `(..., d, h, w)` for volumes; leading axes are a batch. Used
            as given, without normalising, in the precision of the frames. Either may be complex.
            An `nn.Parameter` trains.
        size: `(H, W)` of the frames, or the side of square ones; or `(D, H, W)`.
        padding: How the frames go on beyond their edges: `"circular"`, `"zeros"`, `"reflect"` or
            `"replicate"`, as in `nn.Conv2d`. Only the first is a t-product, and fuses.

    Examples:
        >>> blur = fsd.Blur(fsd.kernels.disk(2), size=(16, 20))
        >>> X = torch.rand(16, 3, 20)
        >>> torch.allclose(blur(X), fsd.tprod(blur.dense(), X), atol=1e-6)
        True
    """

    can_fuse = True
    padding = "circular"
    _TENSOR_NAME = "kernel"
    _takes_complex = True
    kernel: Tensor

    def __init__(
        self, kernel: Tensor, size: int | Sequence[int], padding: str = "circular"
    ) -> None:
        if padding not in PADDINGS:
            raise ValueError(f"padding must be one of {', '.join(PADDINGS)}, not {padding!r}")
        sides = checked_size(size, may_be_volume=True)
        check_tensor("kernel", kernel, "h, w" if len(sides) == 2 else "d, h, w", real=False)
        if min(kernel.shape[-len(sides) :]) < 1:
            raise ValueError(f"kernel is empty: it has shape {tuple(kernel.shape)}")
        super().__init__(kernel, sides)
        if padding != "circular":
            self.padding = padding
            self.can_fuse = self.is_t_product = False

    def dense(self) -> Tensor:
        """The same blur as an explicit tensor, `(..., H, H, W)` or `(..., D, D, H, W)`."""
        if self.padding != "circular":
            raise ValueError(f"with padding={self.padding!r} a blur is no t-product, so no tensor")
        rows = torch.arange(self.size[0], device=self.device)
        circulant = self._centred(self.dtype)[..., (rows[:, None] - rows) % self.size[0], :]
        return unflatten_tubes(self, circulant)

    def _spectral_bound(self, rough: bool) -> Tensor:
        if self.padding != "circular":
            return super()._spectral_bound(rough)
        dtype = compute_dtype(self.dtype)
        if rough or self.kernel.numel() == 0:  # the same, for a kernel without negative taps
            return self.kernel.to(dtype).abs().sum(tuple(range(-len(self.size), 0)))
        return grid_of(self, dtype).spectrum(self._centred(dtype)).abs().amax((-2, -1))

    def _centred(self, dtype: torch.dtype) -> Tensor:
        """The kernel on a torus of `size`, with its centre at the origin and its tubes flat."""
        return flatten_tubes(self, wrap_kernel(self.kernel.to(dtype), self.size))

    def block_spectra(self, blocks: Sequence[range], dtype: torch.dtype) -> list[Tensor]:
        centred = self._centred(dtype).unsqueeze(-3)
        grid = grid_of(self, dtype)
        return [grid.spectrum(keep_slices(centred, block)) for block in blocks]

    def block_norms(self, blocks: Sequence[range]) -> Tensor:
        centred = self._centred(compute_dtype(self.dtype))
        return torch.stack([centred[..., block.start : block.stop].norm() for block in blocks])

    def splitting(
        self, blocks: Sequence[range], dtype: torch.dtype, grad: bool = True
    ) -> Splitting:
        if self.padding != "circular":
            return PaddedSplitting(self.kernel.to(dtype), blocks, self.size, self.padding)
        return _SpectralSplitting(self.block_spectra(blocks, dtype), grid_of(self, dtype))


class _SpectralSplitting(DiagonalSplitting):
    def __init__(self, symbols: list[Tensor], grid: CircularGrid) -> None:
        super().__init__(symbols, [symbol.conj().resolve_conj() for symbol in symbols])
        self.grid = grid
        weights = parseval_weights(grid.size, grid.dtype, symbols[0].device)
        self.weight = weights[0].flatten().sqrt()  # all rows have the same

    def per_lateral(self, values: Tensor) -> Tensor:
        return values[..., None, None]

    def pack(self, tensor: Tensor) -> Tensor:
        return self.grid.spectrum(tensor.transpose(-3, -2)) * self.weight

    def unpack(self, packed: Tensor) -> Tensor:
        return self.grid.images(packed / self.weight).transpose(-3, -2)


def paper_blur(
    size: int, band: int = 9, sigma: float = 3.0, *, dtype: torch.dtype | None = None
) -> Tensor:
    """The `(size, size, size)` Gaussian blur tensor of the paper's deblurring experiments.

    It is symmetric with a zero boundary down the rows, but one-sided and circular along the
    tube. Its first `band` slices are non-zero: pass `Dense(A, support=range(band))` to a solver.
    """
    check_count("size", size)
    check_count("band", band)
    if band > size or not sigma > 0:
        raise ValueError(f"need band <= size and sigma > 0, not {band=}, {size=}, {sigma=}")
    k = torch.arange(size)
    taps = torch.exp(-(k.double() ** 2) / (2 * sigma**2)) * (k < band)
    taps = taps / (sigma * (2 * torch.pi) ** 0.5)
    return (taps[(k[:, None] - k).abs()][..., None] * taps).to(dtype or torch.get_default_dtype())
