"""A system with missing entries in `B`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fsd._tensors import batch_shape, check_alike, check_values, describe_pair
from torch_fsd.operators.dense import as_operator
from torch_fsd.operators.protocol import Operator, SplitOperator
from torch_fsd.operators.splitting import Splitting


class Masked(SplitOperator):
    """`mask ⊙ (A * X)`. Solvers and layers ignore the other entries of `B`, which may be NaN.

    It is no t-product, so `theory`, `freeze` and the Kaczmarz methods refuse it.

    Args:
        A: A tensor `(..., n1, n2, n)` or an operator.
        mask: True, or 1, where `B` is known. It broadcasts to `B`, `(..., n1, n3, n)`.

    Examples:
        >>> A, X = torch.randn(40, 4, 5), torch.randn(4, 2, 5)
        >>> B = fsd.tprod(A, X).masked_fill(torch.rand(40, 2, 5) < 0.3, torch.nan)
        >>> torch.allclose(fsd.solve(fsd.Masked(A, ~B.isnan()), B).x, X, atol=1e-3)
        True
    """

    is_t_product = False
    mask: Tensor

    def __init__(self, A: Tensor | Operator, mask: Tensor) -> None:
        super(Operator, self).__init__()  # its layout is that of A
        self.operator = operator = as_operator(A)
        if not isinstance(mask, Tensor):
            raise TypeError(f"mask must be a torch.Tensor, not {type(mask).__name__}")
        if mask.ndim < 3 or any(mask.shape[k] not in (1, operator.shape[k]) for k in (-3, -1)):
            raise ValueError(
                "mask must have shape (..., n1, n3, n), or 1 along any of those, but "
                + describe_pair(("A", "mask"), operator, mask)
            )
        check_alike(("A", "mask"), operator, mask, dtype=False)
        batch_shape(("A", "mask"), operator, mask)
        if mask.dtype != torch.bool:
            check_values((mask == 0) | (mask == 1), "mask must hold only 0 and 1, not weights")
        self._any_dtype = operator._any_dtype
        self.register_buffer("mask", mask.bool())

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return (*batch_shape(("A", "mask"), self.operator, self.mask), *self.operator.shape[-3:])

    @property
    def support(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.operator.support

    @property
    def dtype(self) -> torch.dtype:
        return self.operator.dtype

    @property
    def device(self) -> torch.device:
        return self.operator.device

    def clear_missing(self, B: Tensor) -> Tensor:
        if self.mask.shape[-2] not in (1, B.shape[-2]):
            raise ValueError(_mismatch(self.mask, "B", B))
        return torch.where(self.mask, self.operator.clear_missing(B), 0)

    def block_norms(self, blocks: Sequence[range]) -> Tensor:
        return self.operator.block_norms(blocks)

    def splitting(
        self, blocks: Sequence[range], dtype: torch.dtype, grad: bool = True
    ) -> Splitting:
        return _MaskedSplitting(self.operator.splitting(blocks, dtype, grad), self.mask)


class _MaskedSplitting(Splitting):
    """A mask is diagonal only in the plain layout, so each product packs and unpacks."""

    def __init__(self, inner: Splitting, mask: Tensor) -> None:
        self.inner = inner
        self.mask = mask
        self.tensors = inner.tensors

    def prefetch(self, i: int) -> None:
        self.inner.prefetch(i)

    def apply(self, i: int, x: Tensor) -> Tensor:
        return self._masked("X", self.inner.unpack(self.inner.apply(i, self.inner.pack(x))))

    def adjoint(self, i: int, r: Tensor) -> Tensor:
        return self.inner.unpack(self.inner.adjoint(i, self.inner.pack(self._masked("R", r))))

    def _masked(self, name: str, value: Tensor) -> Tensor:
        if 1 != self.mask.shape[-2] != value.shape[-2] != 1:
            raise ValueError(_mismatch(self.mask, name, value))
        return torch.where(self.mask, value, 0)


def _mismatch(mask: Tensor, name: str, value: Tensor) -> str:
    return f"the mask is for n3={mask.shape[-2]}, but {name} has {value.shape[-2]} lateral slices"
