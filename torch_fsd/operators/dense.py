"""A tensor held in memory."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fsd._compat import pickles
from torch_fsd._tensors import complex_dtype, compute_dtype, is_eager, register_tensor
from torch_fsd.algebra.fourier import to_slices_in_bands
from torch_fsd.algebra.transforms import (
    FourierTransform,
    MatrixTransform,
    Transform,
    TransformName,
    make_transform,
    transform_of,
)
from torch_fsd.operators.checks import check_t_product
from torch_fsd.operators.norms import tensor_norm
from torch_fsd.operators.protocol import (
    Operator,
    checked_support,
    flat_shape,
    flatten_tubes,
    product,
    tube_sizes,
)
from torch_fsd.operators.splitting import GemmSplitting, Splitting, keep_slices
from torch_fsd.operators.tensor_backed import TensorOperator
from torch_fsd.operators.transformed import ObliqueSplitting, SliceSplitting, TransformSplitting

_SPECTRA_BYTES = 1 << 28  # the most that the spectra of many blocks may take
_FEW_BLOCKS = 4  # so few get spectra at any size
_MAX_GEMM_SLICES = 2  # a block of up to this many is quicker without an FFT


class Dense(TensorOperator):
    """A tensor as an operator. Plain tensors are wrapped for you; use this to give its options.

    Args:
        tensor: Shape `(..., n1, n2, n)`, real or complex.
        support: The slices that are not zero. The others count as zero, and get no gradient.
        transform: As in `tprod`. An `nn.Parameter` trains. Blocks are runs of the frontal slices
            as they are given, under any transform.
        tube_dims: As in `tprod`. The frontal slices are numbered in row-major order.

    Examples:
        >>> A, X = torch.randn(30, 4, 3, 5), torch.randn(4, 2, 3, 5)
        >>> operator = fsd.Dense(A, transform="dct", tube_dims=2)
        >>> torch.allclose(fsd.solve(operator, operator(X)).x, X, atol=1e-3)
        True
    """

    _TENSOR_NAME = "tensor"
    _takes_complex = True
    tensor: Tensor
    transform: TransformName

    def __init__(
        self,
        tensor: Tensor,
        *,
        support: Sequence[int] | None = None,
        transform: TransformName = "fft",
        tube_dims: int = 1,
    ) -> None:
        transform_of(tensor, transform, tube_dims)
        super().__init__(tensor)
        self.tube_dims = int(tube_dims)
        # Not through the setter, which `torch.compile` skips in PyTorch 2.11.
        self._support = None if support is None else checked_support(flat_shape(self), support)
        if isinstance(transform, Tensor):
            register_tensor(self, "transform", transform)
        else:
            self.transform = transform

    __setstate__ = pickles.set_dense_state

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(self.tensor.shape)

    @property
    def dtype(self) -> torch.dtype:
        is_complex = isinstance(self.transform, Tensor) and self.transform.is_complex()
        return complex_dtype(self.tensor.dtype) if is_complex else self.tensor.dtype

    @property
    def support(self) -> tuple[int, ...]:
        return checked_support(flat_shape(self), self._support)

    @support.setter
    def support(self, slices: Sequence[int] | None) -> None:
        checked = checked_support(flat_shape(self), slices)
        self._support = None if slices is None else checked

    def _transform(self, dtype: torch.dtype) -> Transform:
        return make_transform(self.transform, tube_sizes(self), dtype, self.device)

    def _entries(self, dtype: torch.dtype) -> Tensor:
        A = flatten_tubes(self, self.tensor).to(dtype)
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
        if isinstance(self.transform, Tensor):  # its slices' norms may not be the operator's
            return super()._spectral_bound(rough)
        dtype = compute_dtype(self.dtype)
        return tensor_norm(self._entries(dtype), self._transform(dtype), rough)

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
        is_wide = blocks[0].stop - blocks[0].start > _MAX_GEMM_SLICES and fits
        M = self._transform(dtype)
        is_circulant = isinstance(M, FourierTransform) and M.dims == 1
        if is_wide:
            in_bands = is_circulant and not grad and is_eager()
            to_slices = to_slices_in_bands if in_bands else M.to_slices
            spectra = [to_slices(M.unflatten(keep_slices(A, block))) for block in blocks]
            split = TransformSplitting(spectra, M, dtype)
        elif is_circulant and not dtype.is_complex:
            matrices = A.movedim(-1, 0).contiguous().unbind()
            return GemmSplitting(matrices, blocks, A.shape, not grad and A.ndim == 3)
        else:
            split = SliceSplitting(A, blocks, M)
        if isinstance(M, MatrixTransform) and not M.is_unitary:
            return ObliqueSplitting(split, M)
        return split


def as_operator(A: Tensor | Operator) -> Operator:
    if isinstance(A, Operator):
        return A
    if not isinstance(A, Tensor):
        raise TypeError(f"A must be a torch.Tensor or an Operator, not {type(A).__name__}")
    return Dense(A)


def as_tensor(A: Tensor | Operator) -> Tensor:
    """`A` in full, with flat tubes, for the methods that work on each transformed slice."""
    operator = as_operator(A)
    check_t_product(operator)
    if isinstance(operator, Dense):
        return operator._entries(operator.dtype)
    identity = identity_for(operator, flat_shape(operator)[-2])
    return product(operator, identity).to(operator.dtype)


def identity_for(operator: Operator, size: int) -> Tensor:
    """`(size, size, n)` under the operator's transform, in float32 or wider."""
    dtype = compute_dtype(operator.dtype)
    return operator._transform(dtype).identity(size, dtype, operator.device).flatten(2)
