"""A circular blur as a t-product that is never built."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fsd._tensors import check_count, check_tensor, compute_dtype
from torch_fsd.algebra.fourier import multiplicity
from torch_fsd.operators.convolution import wrap_kernel
from torch_fsd.operators.splitting import DiagonalSplitting, Splitting, keep_slices
from torch_fsd.operators.tensor_backed import KernelOperator


class Blur(KernelOperator):
    """Convolution with circular edges, on frames laid out as `(..., H, frames, W)`.

    It equals `scipy.ndimage.convolve(frame, kernel, mode="wrap")`: the kernel's centre is
    `(h // 2, w // 2)`. Each kernel column is one frontal slice, so only `w` are visited.

    Args:
        kernel: Shape `(..., h, w)`; leading axes are a batch. Used as given, without
            normalising, in the dtype of the frames. An `nn.Parameter` trains.
        size: `(H, W)` of the frames, or the side of square ones.

    Examples:
        >>> blur = fsd.Blur(fsd.kernels.disk(2), size=(16, 20))
        >>> X = torch.rand(16, 3, 20)
        >>> torch.allclose(blur(X), fsd.tprod(blur.dense(), X), atol=1e-6)
        True
    """

    can_fuse = True
    _TENSOR_NAME = "kernel"
    _RANK = 2
    kernel: Tensor

    def __init__(self, kernel: Tensor, size: int | Sequence[int]) -> None:
        check_tensor("kernel", kernel, "h, w")
        if min(kernel.shape[-2:]) < 1:
            raise ValueError(f"kernel is empty: it has shape {tuple(kernel.shape)}")
        super().__init__(kernel, size)

    def dense(self) -> Tensor:
        """The same blur as an explicit `(..., H, H, W)` tensor."""
        rows = torch.arange(self.size[0], device=self.device)
        return self._centred(self.dtype)[..., (rows[:, None] - rows) % self.size[0], :]

    def _spectral_bound(self, rough: bool) -> Tensor:
        if rough or self.kernel.numel() == 0:  # the same, for a kernel without negative taps
            return self.kernel.to(compute_dtype(self.dtype)).abs().sum((-2, -1))
        sizes: Tensor = torch.fft.rfft2(self._centred(compute_dtype(self.dtype))).abs()
        return sizes.amax((-2, -1))

    def _centred(self, dtype: torch.dtype) -> Tensor:
        """The kernel on an `(H, W)` torus, with its centre at the origin."""
        return wrap_kernel(self.kernel.to(dtype), self.size)

    def block_spectra(self, blocks: Sequence[range], dtype: torch.dtype) -> list[Tensor]:
        centred = self._centred(dtype).unsqueeze(-3)
        return [torch.fft.rfft2(keep_slices(centred, block)) for block in blocks]

    def block_norms(self, blocks: Sequence[range]) -> Tensor:
        centred = self._centred(compute_dtype(self.dtype))
        return torch.stack([centred[..., block.start : block.stop].norm() for block in blocks])

    def splitting(
        self, blocks: Sequence[range], dtype: torch.dtype, grad: bool = True
    ) -> Splitting:
        return _SpectralSplitting(self.block_spectra(blocks, dtype), self.size)


class _SpectralSplitting(DiagonalSplitting):
    def __init__(self, symbols: list[Tensor], size: tuple[int, int]) -> None:
        super().__init__(symbols, [symbol.conj().resolve_conj() for symbol in symbols])
        self.size = size
        self.weight = multiplicity(size[1], symbols[0]).div(size[0] * size[1]).sqrt()

    def per_lateral(self, values: Tensor) -> Tensor:
        return values[..., None, None]

    def pack(self, tensor: Tensor) -> Tensor:
        return torch.fft.rfft2(tensor.transpose(-3, -2)) * self.weight

    def unpack(self, packed: Tensor) -> Tensor:
        return torch.fft.irfft2(packed / self.weight, self.size).transpose(-3, -2)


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
