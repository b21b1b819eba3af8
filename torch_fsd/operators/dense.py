"""A tensor held in memory."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fsd._compat import pickles
from torch_fsd._tensors import check_tensor, compute_dtype, is_eager
from torch_fsd.algebra.fourier import to_slices, to_slices_in_bands
from torch_fsd.algebra.product import teye
from torch_fsd.operators.checks import check_t_product
from torch_fsd.operators.norms import tensor_norm
from torch_fsd.operators.protocol import Operator, checked_support
from torch_fsd.operators.splitting import FourierSplitting, GemmSplitting, Splitting, keep_slices
from torch_fsd.operators.tensor_backed import TensorOperator

_SPECTRA_BYTES = 1 << 28  # the most that the spectra of many blocks may take
_FEW_BLOCKS = 4  # so few get spectra at any size
_MAX_GEMM_SLICES = 2  # a block of up to this many is quicker without an FFT


class Dense(TensorOperator):
    """A tensor as an operator. Plain tensors are wrapped for you; use this to give `support`.

    Args:
        tensor: Shape `(..., n1, n2, n)`.
        support: The slices that are not zero. The others count as zero, and get no gradient.
    """

    _TENSOR_NAME = "tensor"
    tensor: Tensor

    def __init__(self, tensor: Tensor, *, support: Sequence[int] | None = None) -> None:
        check_tensor("A", tensor, "n1, n2, n")
        super().__init__(tensor)
        self.support = support

    __setstate__ = pickles.set_dense_state

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(self.tensor.shape)

    @property
    def support(self) -> tuple[int, ...]:
        return checked_support(self.shape, self._support)

    @support.setter
    def support(self, slices: Sequence[int] | None) -> None:
        checked = checked_support(self.shape, slices)
        self._support = None if slices is None else checked

    def _entries(self, dtype: torch.dtype) -> Tensor:
        A = self.tensor.to(dtype)
        kept = set(self.support)
        parts = []
        if len(kept) == A.shape[-1]:
            return A
        cuts = [j for j in range(1, A.shape[-1]) if (j in kept) != (j - 1 in kept)]
        for start, stop in itertools.pairwise([0, *cuts, A.shape[-1]]):
            part = A[..., start:stop]
            parts.append(part if start in kept else torch.zeros_like(part))
        return torch.cat(parts, -1)

    def _spectral_bound(self, rough: bool) -> Tensor:
        return tensor_norm(self._entries(compute_dtype(self.dtype)), rough)

    def block_norms(self, blocks: Sequence[range]) -> Tensor:
        A = self._entries(compute_dtype(self.dtype))
        return torch.stack([A[..., block.start : block.stop].norm() for block in blocks])

    def splitting(
        self, blocks: Sequence[range], dtype: torch.dtype, grad: bool = True
    ) -> Splitting:
        A = self._entries(dtype)
        # A block's spectrum costs two slices' arithmetic, but as much memory as all of A.
        fits = (
            len(blocks) <= _FEW_BLOCKS or len(blocks) * A.numel() * dtype.itemsize <= _SPECTRA_BYTES
        )
        if blocks[0].stop - blocks[0].start > _MAX_GEMM_SLICES and fits:
            transform = to_slices if grad or not is_eager() else to_slices_in_bands
            return FourierSplitting(
                [transform(keep_slices(A, block)) for block in blocks], A.shape[-1]
            )
        matrices = A.movedim(-1, 0).contiguous().unbind()
        return GemmSplitting(matrices, blocks, A.shape, not grad and A.ndim == 3)


def as_operator(A: Tensor | Operator) -> Operator:
    if isinstance(A, Operator):
        return A
    if not isinstance(A, Tensor):
        raise TypeError(f"A must be a torch.Tensor or an Operator, not {type(A).__name__}")
    return Dense(A)


def as_tensor(A: Tensor | Operator) -> Tensor:
    """`A` in full, for the methods that need its entries."""
    operator = as_operator(A)
    if isinstance(operator, Dense):
        return operator._entries(operator.dtype)
    check_t_product(operator)
    *_, n2, n = operator.shape
    return operator(teye(n2, n, dtype=operator.dtype, device=operator.device))
