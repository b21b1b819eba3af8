"""A system with missing entries in `B`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fsd._tensors import (
    are_broadcastable,
    check_alike,
    check_values,
    describe_pair,
    real_dtype,
    register_tensor,
)
from torch_fsd.algebra.transforms import tube_names
from torch_fsd.operators.dense import as_operator
from torch_fsd.operators.layouts import Layouts
from torch_fsd.operators.protocol import (
    Operator,
    SplitOperator,
    flat_shape,
    layouts_of,
    mixes_laterals,
)
from torch_fsd.operators.splitting import Splitting


class Masked(SplitOperator):
    """`mask ⊙ (A * X)`. Solvers and layers minimise `‖mask ⊙ (A * X - B)‖²`.

    So give them `B` as it was measured, without the weights: `A(X)`, and not this operator's own
    product, which has them already. Where the mask is 0, `B` may be NaN.
    It is no t-product, so `theory`, `freeze` and the Kaczmarz methods refuse it.

    Args:
        A: A tensor `(..., n1, n2, n)` or an operator.
        mask: True where `B` is known; or weights, such as 1 over each entry's standard deviation.
            It broadcasts to `B`, `(..., n1, n3, n)`. Weights get gradients.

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
        _check_mask(mask, operator)
        self._any_dtype = operator._any_dtype
        register_tensor(self, "mask", mask)

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        batch = torch.broadcast_shapes(flat_shape(self.operator)[:-3], _batch_of(self.mask, self))
        return (*batch, *self.operator.shape[-2 - self.tube_dims :])

    @property
    def support(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.operator.support

    @property
    def tube_dims(self) -> int:  # type: ignore[override]
        return self.operator.tube_dims

    @property
    def dtype(self) -> torch.dtype:
        return self.operator.dtype

    @property
    def device(self) -> torch.device:
        return self.operator.device

    @property
    def _takes_complex(self) -> bool:  # type: ignore[override]
        return self.operator._takes_complex

    @property
    def _mixes_laterals(self) -> bool:  # type: ignore[override]
        return mixes_laterals(self.operator)

    def clear_missing(self, B: Tensor) -> Tensor:
        if not self._layouts().b.is_fixed:
            masked, given = (tensor.shape[-1 - self.tube_dims] for tensor in (self.mask, B))
            if masked not in (1, given):
                raise ValueError(_mismatch(masked, "B", given))
        B = self.operator.clear_missing(B)
        if self.mask.dtype != torch.bool:  # a weight of 0 keeps its gradient where B is known
            B = torch.where((self.mask != 0) | B.isfinite(), B, 0)
        return _weighted(self.mask, B)

    def block_norms(self, blocks: Sequence[range]) -> Tensor:
        return self.operator.block_norms(blocks)

    def splitting(
        self, blocks: Sequence[range], dtype: torch.dtype, grad: bool = True
    ) -> Splitting:
        layout = self._layouts().b
        whole = layout.sizes if layout.is_fixed else layout.sizes[2:]  # the axes that are flattened
        mask = layout.flatten(self.mask.expand(*self.mask.shape[: -len(whole)], *whole))
        return _MaskedSplitting(self.operator.splitting(blocks, dtype, grad), mask)

    def _layouts(self) -> Layouts:
        return layouts_of(self.operator)


class _MaskedSplitting(Splitting):
    """A mask is diagonal only in the plain layout, so each product packs and unpacks."""

    def __init__(self, inner: Splitting, mask: Tensor) -> None:
        self.inner = inner
        self.mask = mask
        self.tensors = None if inner.tensors is None else [*inner.tensors, mask]

    def prefetch(self, i: int) -> None:
        self.inner.prefetch(i)

    def apply(self, i: int, x: Tensor) -> Tensor:
        return self._masked("X", self.inner.unpack(self.inner.apply(i, self.inner.pack(x))))

    def adjoint(self, i: int, r: Tensor) -> Tensor:
        return self.inner.unpack(self.inner.adjoint(i, self.inner.pack(self._masked("R", r))))

    def _masked(self, name: str, value: Tensor) -> Tensor:
        if 1 != self.mask.shape[-2] != value.shape[-2] != 1:
            raise ValueError(_mismatch(self.mask.shape[-2], name, value.shape[-2]))
        return _weighted(self.mask, value)


def _weighted(mask: Tensor, value: Tensor) -> Tensor:
    if mask.dtype == torch.bool:
        return torch.where(mask, value, 0)
    return mask.to(real_dtype(value.dtype)) * value


def _check_mask(mask: Tensor, operator: Operator) -> None:
    if not isinstance(mask, Tensor):
        raise TypeError(f"mask must be a torch.Tensor, not {type(mask).__name__}")
    layout = layouts_of(operator).b
    last = mask.shape[-len(layout.sizes) :]
    if len(last) < len(layout.sizes) or any(
        given not in (1, size or given) for given, size in zip(last, layout.sizes, strict=True)
    ):
        shape = layout if layout.is_fixed else f"(..., n1, n3, {tube_names(operator.tube_dims)})"
        raise ValueError(
            f"mask must have shape {shape}, or 1 along any of those, but "
            + describe_pair(("A", "mask"), operator, mask)
        )
    check_alike(("A", "mask"), operator, mask, dtype=False)
    if not are_broadcastable(flat_shape(operator)[:-3], _batch_of(mask, operator)):
        raise ValueError(
            "the batch axes do not broadcast: " + describe_pair(("A", "mask"), operator, mask)
        )
    if mask.is_complex():
        raise TypeError(f"mask must be boolean or real, not {mask.dtype}")
    # Training may carry a weight past 0, which is harmless since only its square counts.
    if mask.is_floating_point():
        check_values(mask.isfinite(), "mask holds NaN or infinity")


def _batch_of(mask: Tensor, operator: Operator) -> tuple[int, ...]:
    return tuple(mask.shape[: -len(layouts_of(operator).b.sizes)])


def _mismatch(masked: int, name: str, given: int) -> str:
    return f"the mask is for n3={masked}, but {name} has {given} lateral slices"
