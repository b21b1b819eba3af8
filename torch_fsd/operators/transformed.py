"""Splittings of a tensor that multiply its transformed slices."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fsd.algebra.transforms import MatrixTransform, Transform
from torch_fsd.operators.splitting import Splitting


class TransformSplitting(Splitting):
    """Wide blocks: each is transformed once, to `(..., slices, n1, n2)` matrices.

    `X` and `R` stay transformed too. They lie in memory column by column, where BLAS multiplies
    narrow matrices up to three times as fast. `dtype` is theirs before packing.
    """

    def __init__(self, blocks: Sequence[Tensor], transform: Transform, dtype: torch.dtype) -> None:
        self.blocks = blocks
        self.tensors = blocks
        self.transform = transform
        self.dtype = dtype
        self.weight = transform.weights(dtype, blocks[0].device).sqrt()[:, None, None]

    @property
    def layout(self) -> type:
        return TransformSplitting

    def per_lateral(self, values: Tensor) -> Tensor:
        return values[..., None, None, :]

    def pack(self, tensor: Tensor) -> Tensor:
        transposed = self.transform.unflatten(tensor.transpose(-3, -2))
        return (self.transform.to_slices(transposed) * self.weight).mT

    def unpack(self, packed: Tensor) -> Tensor:
        return self.transform.flatten(self.transform.from_slices(packed / self.weight, self.dtype))

    def apply(self, i: int, x: Tensor) -> Tensor:
        return (x.mT @ self.blocks[i].mT).mT

    def adjoint(self, i: int, r: Tensor) -> Tensor:
        # Conjugating `r` instead spares a copy of `A`.
        return (r.mH.resolve_conj() @ self.blocks[i]).mH.resolve_conj()

    def norm(self, packed: Tensor) -> Tensor:
        if not packed.is_complex():
            return super().norm(packed)
        parts = torch.view_as_real(packed.resolve_conj())
        return torch.linalg.vector_norm(parts, dim=(-4, -3, -2, -1), keepdim=True).squeeze(-1)

    def dot(self, first: Tensor, second: Tensor) -> Tensor:
        return super().dot(first.mT, second.mT)


class SliceSplitting(TransformSplitting):
    """Narrow blocks: alone, frontal slice `j` transforms to `M[k, j] A_j` for every `k`.

    So it acts as one matrix product, and no block's spectrum is stored. `A` is `(..., n1, n2, n)`.
    """

    def __init__(self, A: Tensor, blocks: Sequence[range], transform: Transform) -> None:
        self.numbers = blocks
        self.index = torch.arange(math.prod(transform.sizes), device=A.device)
        super().__init__([A], transform, A.dtype)
        self.matrices = A.movedim(-1, 0).to(self._column(0).dtype).contiguous().unbind()
        self.tensors = self.matrices

    def apply(self, i: int, x: Tensor) -> Tensor:
        terms = [self._column(j) * _multiplied(self.matrices[j], x) for j in self.numbers[i]]
        return sum(terms[1:], terms[0])

    def adjoint(self, i: int, r: Tensor) -> Tensor:
        terms = [
            self._column(j).conj() * _multiplied(self.matrices[j].mH, r) for j in self.numbers[i]
        ]
        return sum(terms[1:], terms[0])

    def _column(self, j: int) -> Tensor:
        """`M[:, j]`, as `(slices, 1, 1)`."""
        tube = (self.index == j).to(self.dtype)
        return self.transform.to_slices(self.transform.unflatten(tube[None, None]))


class ObliqueSplitting(Splitting):
    """For an `M` that may not be unitary. It changes norms, so tensors are not kept transformed.

    The product is `M⁻¹ Â_k M`, and its adjoint is `Mᴴ Â_kᴴ M⁻ᴴ`. `inner` multiplies by `Â_k`.
    """

    def __init__(self, inner: TransformSplitting, transform: MatrixTransform) -> None:
        self.inner = inner
        self.transform = transform
        self.dual = transform.dual()

    def apply(self, i: int, x: Tensor) -> Tensor:
        M = self.transform
        slices = self.inner.apply(i, M.to_slices(M.unflatten(x)))
        return M.flatten(M.from_slices(slices, x.dtype))

    def adjoint(self, i: int, r: Tensor) -> Tensor:
        M = self.dual
        slices = self.inner.adjoint(i, M.to_slices(M.unflatten(r)))
        return M.flatten(M.from_slices(slices, r.dtype))


def _multiplied(matrix: Tensor, packed: Tensor) -> Tensor:
    """`matrix @ packed[k]` for every `k`, in one product."""
    rows = packed.mT.flatten(-3, -2) @ matrix.mT
    return rows.unflatten(-2, (packed.shape[-3], packed.shape[-1])).mT
