"""The interface that the recurrence is written against."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_fsd._tensors import (
    batch_shape,
    check_alike,
    check_count,
    check_tensor,
    describe_pair,
    empty_result,
    full_precision,
    nonzero,
    wide,
)
from torch_fsd.operators.splitting import Splitting


class Operator(nn.Module, ABC):
    """A tensor `A` known only by what its blocks of frontal slices do.

    Subclass it with `apply_block` and `adjoint_block`, then run `check_adjoint`.
    `op(X)` is `A * X`. It is a module, so `.to()` moves it and its parameters train. Set
    `is_t_product = False` if it does not commute with rolling the tubes.

    Args:
        shape: `(..., n1, n2, n)`.
        support: The frontal slices that may be non-zero; all by default. Solvers visit, and
            keep history for, only these.
        dtype: Of the tensors that it acts on.
        device: Of the same.
    """

    is_t_product = True
    _any_dtype = False
    _like: Tensor

    def __init__(
        self,
        shape: Sequence[int],
        *,
        support: Sequence[int] | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__()
        if len(shape) < 3 or min(shape[-3:]) < 1:
            raise ValueError(f"A must have shape (..., n1, n2, n), none 0, not {tuple(shape)}")
        n = shape[-1]
        self.shape = tuple(shape)
        self.support = tuple(range(n) if support is None else sorted(set(support)))
        if not self.support or self.support[0] < 0 or self.support[-1] >= n:
            raise ValueError(f"support must name slices from 0 to {n - 1}, not {support}")
        self.register_buffer("_like", torch.empty(0, dtype=dtype, device=device), persistent=False)

    @property
    def dtype(self) -> torch.dtype:
        return self._like.dtype

    @property
    def device(self) -> torch.device:
        return self._like.device

    @abstractmethod
    def apply_block(self, X: Tensor, block: range) -> Tensor:
        """`Ã * X`, where `Ã` is `A` with the slices outside `block` set to zero."""

    @abstractmethod
    def adjoint_block(self, R: Tensor, block: range) -> Tensor:
        """`Ãᵀ * R`, for the same `Ã`."""

    def forward(self, X: Tensor) -> Tensor:
        """`A * X`, for `X` of shape `(..., n2, n3, n)`."""
        return self._multiply("X", X, adjoint=False)

    def adjoint(self, R: Tensor) -> Tensor:
        """`Aᵀ * R`, for `R` of shape `(..., n1, n3, n)`."""
        return self._multiply("R", R, adjoint=True)

    def norm(self) -> Tensor:
        """The spectral norm or a little more, for each batch item. Sets the default step.

        This fallback takes eight power iterations. Override it if you know the norm.
        """
        split = self._split(self._whole(), wide(self.dtype))
        x = split.pack(self._probe())
        for _ in range(8):
            r = split.apply(0, x / nonzero(split.norm(x)))
            x = split.adjoint(0, r / nonzero(split.norm(r)))
        return 1.1 * split.norm(x).reshape(self.shape[:-3])

    def _probe(self) -> Tensor:
        """A scrambled lateral slice, made on the device without touching any random state."""
        *batch, _, n2, n = self.shape
        k = torch.arange(n2 * n, dtype=wide(self.dtype), device=self.device)
        scrambled = (1e4 * (k + 1).sin()).remainder(1) - 0.4
        return scrambled.reshape(n2, 1, n).expand(*batch, n2, 1, n)

    def _blocks(self, block_size: int) -> list[range]:
        """Consecutive runs of the support; the last may be shorter."""
        check_count("block_size", block_size)
        runs = [self.support[i : i + block_size] for i in range(0, len(self.support), block_size)]
        return [range(run[0], run[-1] + 1) for run in runs]

    def _whole(self) -> list[range]:
        return self._blocks(len(self.support))

    def _block_norms(self, blocks: Sequence[range]) -> Tensor:
        """Frobenius norms of the blocks, up to a common factor; estimated from one probe."""
        split = self._split(blocks, wide(self.dtype))
        x = split.pack(self._probe())
        return torch.stack([split.norm(split.apply(i, x)).norm() for i in range(len(blocks))])

    def _split(self, blocks: Sequence[range], dtype: torch.dtype, grad: bool = True) -> Splitting:
        """Prepare `blocks` for one call. Without `grad` it may work in place."""
        return _MethodSplitting(self, blocks)

    def _check(self, name: str, value: Tensor, axis: int) -> tuple[int, ...]:
        """Require `value` to match this axis of `A`, and return the common batch shape."""
        names, rows = ("A", name), "n1" if axis == -3 else "n2"
        check_tensor(name, value, f"{rows}, n3, n")
        if value.shape[-3] != self.shape[axis] or value.shape[-1] != self.shape[-1]:
            raise ValueError(
                f"A (..., n1, n2, n) needs {name} of shape (..., {rows}, n3, n), but "
                + describe_pair(names, self, value)
            )
        check_alike(names, self, value, dtype=not self._any_dtype)
        return batch_shape(names, self, value)

    def _multiply(self, name: str, value: Tensor, adjoint: bool) -> Tensor:
        inner, outer = (-3, -2) if adjoint else (-2, -3)
        batch = self._check(name, value, inner)
        if 0 in batch or value.numel() == 0:
            return empty_result((*batch, self.shape[outer], *value.shape[-2:]), value)
        with full_precision(value.device):
            split = self._split(self._whole(), wide(value.dtype))
            packed = split.pack(value.to(wide(value.dtype)))
            result = split.adjoint(0, packed) if adjoint else split.apply(0, packed)
            return split.unpack(result).to(value.dtype)


class SplitOperator(Operator):
    """A built-in operator, which defines `_split` and gets its block methods from it."""

    def apply_block(self, X: Tensor, block: range) -> Tensor:
        split = self._split([block], X.dtype)
        return split.unpack(split.apply(0, split.pack(X)))

    def adjoint_block(self, R: Tensor, block: range) -> Tensor:
        split = self._split([block], R.dtype)
        return split.unpack(split.adjoint(0, split.pack(R)))


class _MethodSplitting(Splitting):
    def __init__(self, operator: Operator, blocks: Sequence[range]) -> None:
        self.operator, self.blocks = operator, blocks

    def apply(self, i: int, x: Tensor) -> Tensor:
        return self.operator.apply_block(x.to(self.operator.dtype), self.blocks[i]).to(x.dtype)

    def adjoint(self, i: int, r: Tensor) -> Tensor:
        return self.operator.adjoint_block(r.to(self.operator.dtype), self.blocks[i]).to(r.dtype)


@torch.no_grad()
def check_adjoint(operator: Operator, block_size: int = 1) -> None:
    """Test `<Ã * X, R> = <X, Ãᵀ * R>` on random tensors, and that the blocks sum to `A`.

    Raises:
        AssertionError: Naming the block that fails.

    Examples:
        >>> fsd.check_adjoint(fsd.Blur(fsd.kernels.motion(5, 30), size=(12, 12)))
    """
    *batch, n1, n2, n = operator.shape
    generator = torch.Generator().manual_seed(0)
    X, R = (
        torch.randn(*batch, rows, 2, n, generator=generator).to(operator.device, operator.dtype)
        for rows in (n2, n1)
    )
    tolerance = 100 * torch.finfo(operator.dtype).eps
    total, size = torch.zeros_like(R), 0.0
    for block in operator._blocks(block_size):
        forward, backward = operator.apply_block(X, block), operator.adjoint_block(R, block)
        left, right = float((forward * R).sum()), float((X * backward).sum())
        if not abs(left - right) <= tolerance * float(forward.norm() * R.norm()):
            raise AssertionError(
                f"adjoint_block is not the adjoint of apply_block on {block}: "
                f"<A * X, R> = {left:.6g} but <X, Aᵀ * R> = {right:.6g}"
            )
        total, size = total + forward, size + float(forward.norm())
    if not float((total - operator(X)).norm()) <= tolerance * size:
        raise AssertionError(f"the blocks of size {block_size} do not sum to the whole operator")
