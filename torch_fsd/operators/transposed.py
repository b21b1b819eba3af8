"""The transpose of an operator, for methods that use it whole."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fsd.operators.protocol import Operator, SplitOperator
from torch_fsd.operators.splitting import Splitting


class Transposed(SplitOperator):
    """`Aᵀ` as CGLS sees it, so its slices need no renumbering."""

    def __init__(self, A: Operator) -> None:
        *batch, n1, n2, n = A.shape
        super().__init__((*batch, n2, n1, n), support=A.support, dtype=A.dtype, device=A.device)
        self.A = A

    def splitting(
        self, blocks: Sequence[range], dtype: torch.dtype, grad: bool = True
    ) -> Splitting:
        return _Swapped(self.A.splitting(blocks, dtype, grad))


class _Swapped(Splitting):
    def __init__(self, inner: Splitting) -> None:
        self.inner = inner
        self.rank = inner.rank

    def pack(self, tensor: Tensor) -> Tensor:
        return self.inner.pack(tensor)

    def unpack(self, packed: Tensor) -> Tensor:
        return self.inner.unpack(packed)

    def apply(self, i: int, x: Tensor) -> Tensor:
        return self.inner.adjoint(i, x)

    def adjoint(self, i: int, r: Tensor) -> Tensor:
        return self.inner.apply(i, r)
