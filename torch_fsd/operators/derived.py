"""Operators that the solvers make from the user's. Their tubes are flat."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_fsd._tensors import compute_dtype
from torch_fsd.algebra.transforms import Transform
from torch_fsd.operators.checks import acts_as_t_product
from torch_fsd.operators.dense import Dense
from torch_fsd.operators.protocol import (
    Operator,
    SplitOperator,
    clear_missing,
    flat_shape,
    mixes_laterals,
)
from torch_fsd.operators.splitting import Splitting


class _Derived(SplitOperator):
    def __init__(self, A: Operator, shape: Sequence[int]) -> None:
        super().__init__(shape, dtype=A.dtype, device=A.device)
        self.support = A.support  # a combination's may be longer than its tubes
        self.A = A
        self._any_dtype = True
        self._takes_complex = A._takes_complex
        self._mixes_laterals = mixes_laterals(A)

    def _transform(self, dtype: torch.dtype) -> Transform:
        return self.A._transform(dtype)


class Transposed(_Derived):
    """`Aᵀ` as CGLS sees it, so its slices need no renumbering."""

    def __init__(self, A: Operator) -> None:
        *batch, n1, n2, n = flat_shape(A)
        super().__init__(A, (*batch, n2, n1, n))

    def splitting(
        self, blocks: Sequence[range], dtype: torch.dtype, grad: bool = True
    ) -> Splitting:
        inner = self.A.splitting(blocks, dtype, grad)
        return _Repacked(inner, inner.adjoint, inner.apply)


class _Divided(_Derived):
    def __init__(self, A: Operator, divisor: Tensor) -> None:
        *batch, n1, n2, n = flat_shape(A)
        super().__init__(A, (*torch.broadcast_shapes(batch, divisor.shape), n1, n2, n))
        self.divisor = divisor
        self.is_t_product = acts_as_t_product(A)

    def clear_missing(self, B: Tensor) -> Tensor:
        return clear_missing(self.A, B)

    def splitting(
        self, blocks: Sequence[range], dtype: torch.dtype, grad: bool = True
    ) -> Splitting:
        inner = self.A.splitting(blocks, dtype, grad)
        factor = inner.per_system(self.divisor.reciprocal())
        return _Repacked(
            inner,
            lambda i, x: inner.apply(i, x) * factor,
            lambda i, r: inner.adjoint(i, r) * factor,
        )


def divided(A: Operator, divisor: Tensor) -> Operator:
    """`A / divisor`, with one for each batch item."""
    if type(A) is not Dense:
        return _Divided(A, divisor)
    tensor = A.tensor.to(compute_dtype(A.tensor.dtype)) / divisor.reshape(
        *divisor.shape, *[1] * (2 + A.tube_dims)
    )
    return Dense(tensor, support=A.support, transform=A.transform, tube_dims=A.tube_dims)


Product = Callable[[int, Tensor], Tensor]


class _Repacked(Splitting):
    """Two other products, in the layout of `inner`."""

    def __init__(self, inner: Splitting, apply: Product, adjoint: Product) -> None:
        self.inner = inner
        self.rank = inner.rank
        self.products = apply, adjoint

    @property
    def layout(self) -> type:
        return self.inner.layout

    def pack(self, tensor: Tensor) -> Tensor:
        return self.inner.pack(tensor)

    def unpack(self, packed: Tensor) -> Tensor:
        return self.inner.unpack(packed)

    def per_lateral(self, values: Tensor) -> Tensor:
        return self.inner.per_lateral(values)

    def apply(self, i: int, x: Tensor) -> Tensor:
        return self.products[0](i, x)

    def adjoint(self, i: int, r: Tensor) -> Tensor:
        return self.products[1](i, r)
