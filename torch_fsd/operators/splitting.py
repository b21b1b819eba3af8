"""An operator cut into blocks, with `X` and `R` in whichever layout multiplies fastest."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_fsd._compat.imports import old_names
from torch_fsd._tensors import is_eager

__getattr__ = old_names(__name__)

Residual = Any  # a packed `R`, or what `Splitting.opened` makes of it


class Splitting(ABC):
    """What the recurrence runs on. One lives for one call, so nothing in it goes stale.

    `pack` takes `(..., rows, n3, n)`, with several tube axes flattened into one. It keeps Euclidean
    norms, so solvers measure residuals without unpacking.
    """

    rank = 3  # trailing axes of a packed tensor that belong to one system
    tensors: Sequence[Tensor] | None = None  # all that it multiplies by, where that is known

    @property
    def layout(self) -> type:
        """Splittings of one operator that have the same layout pack alike."""
        return type(self)

    def pack(self, tensor: Tensor) -> Tensor:
        return tensor

    def unpack(self, packed: Tensor) -> Tensor:
        return packed

    def per_system(self, values: Tensor) -> Tensor:
        """Shape steps that end in the batch axes to multiply a packed tensor."""
        return values.reshape(*values.shape, *[1] * self.rank)

    def per_lateral(self, values: Tensor) -> Tensor:
        """Shape `(..., n3)` steps to multiply the lateral slices of a packed tensor."""
        return values[..., None, :, None]

    def opened(self, r: Tensor) -> Residual:
        """The recurrence's own copy of `r`, which `subtract`, `adjoint` and `descend` take."""
        return r.clone()

    def closed(self, r: Residual) -> Tensor:
        """That copy as a packed tensor again."""
        packed: Tensor = r
        return packed

    def prefetch(self, i: int) -> None:  # noqa: B027
        """Hear that block `i` follows the one about to be used."""

    @abstractmethod
    def apply(self, i: int, x: Tensor) -> Tensor: ...

    @abstractmethod
    def adjoint(self, i: int, r: Tensor) -> Tensor: ...

    def subtract(self, i: int, r: Tensor, x: Tensor) -> Tensor:
        """`r - A_i * x`. May overwrite `r` when no gradient is recorded."""
        return r - self.apply(i, x)

    def descend(self, i: int, x: Tensor, r: Tensor, step: Tensor) -> Tensor:
        """`x + step A_iᵀ * r`, as a new tensor."""
        return x + step * self.adjoint(i, r)

    def norm(self, packed: Tensor) -> Tensor:
        """The Frobenius norm of each system, with its axes kept."""
        axes = tuple(range(-self.rank, 0))
        if not packed.is_complex():
            return torch.linalg.vector_norm(packed, dim=axes, keepdim=True)
        # The real view is several times faster than a complex norm.
        parts = torch.view_as_real(packed.resolve_conj()).flatten(-2)
        return torch.linalg.vector_norm(parts, dim=axes, keepdim=True)

    def dot(self, first: Tensor, second: Tensor) -> Tensor:
        """The real inner product of each system's two tensors, with its axes kept."""
        if first.is_complex():
            first, second = (
                torch.view_as_real(t.resolve_conj()).flatten(-2) for t in (first, second)
            )
        return (first * second).sum(tuple(range(-self.rank, 0)), keepdim=True)


class GemmSplitting(Splitting):
    """Narrow blocks: slice `j` acts as one real matrix product, rolled by `j` along the tube.

    Tensors are packed tube first, `(..., n * n3, rows)`, so that a roll is an offset of rows.
    """

    rank = 2

    def __init__(
        self,
        matrices: Sequence[Tensor],
        blocks: Sequence[Sequence[int]],
        shape: Sequence[int],
        in_place: bool,
    ) -> None:
        self.matrices = matrices
        self.tensors = matrices
        self.blocks = blocks
        self.n1, self.n2, self.n = shape[-3:]
        self.in_place = in_place and is_eager()

    def matrix(self, j: int) -> Tensor:
        return self.matrices[j]

    def per_lateral(self, values: Tensor) -> Tensor:
        return values.tile(self.n).unsqueeze(-1)

    def pack(self, tensor: Tensor) -> Tensor:
        return tensor.transpose(-3, -1).flatten(-3, -2).contiguous()

    def unpack(self, packed: Tensor) -> Tensor:
        return packed.unflatten(-2, (self.n, -1)).transpose(-3, -1)

    def apply(self, i: int, x: Tensor) -> Tensor:
        return -self.subtract(i, x.new_zeros(*x.shape[:-1], self.n1), x)

    def adjoint(self, i: int, r: Tensor) -> Tensor:
        return self.descend(i, r.new_zeros(*r.shape[:-1], self.n2), r, r.new_ones(()))

    def subtract(self, i: int, r: Tensor, x: Tensor) -> Tensor:
        n3 = x.shape[-2] // self.n
        for j in self.blocks[i]:
            if self.in_place and r.ndim == 2:
                _add_rolled(r, x, self.matrix(j).T, j * n3, -1)
            else:
                r = r - x.roll(j * n3, -2) @ self.matrix(j).mT
        return r

    def descend(self, i: int, x: Tensor, r: Tensor, step: Tensor) -> Tensor:
        n3 = x.shape[-2] // self.n
        # The step scales the slice or the update, whichever is smaller.
        on_slice = step.ndim == 0 and self.n1 <= x.shape[-2]
        if on_slice and self.in_place and r.ndim == 2:
            x = x.clone()
            for j in self.blocks[i]:
                _add_rolled(x, r, self.matrix(j) * step, (-j % self.n) * n3, 1)
            return x
        for j in self.blocks[i]:
            if on_slice:
                x = x + (r @ (self.matrix(j) * step)).roll(-j * n3, -2)
            else:
                x = x + step * (r @ self.matrix(j)).roll(-j * n3, -2)
        return x


def _add_rolled(out: Tensor, rows: Tensor, matrix: Tensor, shift: int, sign: int) -> None:
    """`out += sign * roll(rows, shift) @ matrix`."""
    if shift == 0:
        out.addmm_(rows, matrix, alpha=sign)
    elif rows.numel() < 1 << 14:  # copying so little costs less than a second call to BLAS
        out.addmm_(rows.roll(shift, 0), matrix, alpha=sign)
    else:
        out[shift:].addmm_(rows[:-shift], matrix, alpha=sign)
        out[:shift].addmm_(rows[-shift:], matrix, alpha=sign)


class DiagonalSplitting(Splitting):
    """Blocks that multiply entry by entry. Without `adjoints`, the adjoint is the identity."""

    def __init__(self, symbols: Sequence[Tensor], adjoints: Sequence[Tensor] | None) -> None:
        # Views, so that no entry of `tensors` derives from another and counts twice in a gradient.
        self.symbols = [symbol.view_as(symbol) for symbol in symbols]
        self.adjoints = adjoints
        self.tensors = [*self.symbols, *(adjoints or ())]
        self.in_place = not torch.is_grad_enabled() and is_eager()
        self.traced = torch.compiler.is_compiling()  # ONNX has no complex addcmul

    def apply(self, i: int, x: Tensor) -> Tensor:
        return self.symbols[i] * x

    def adjoint(self, i: int, r: Tensor) -> Tensor:
        return r if self.adjoints is None else self.adjoints[i] * r

    def subtract(self, i: int, r: Tensor, x: Tensor) -> Tensor:
        if self.in_place and r.shape == x.shape:
            return r.addcmul_(self.symbols[i], x, value=-1)
        if self.traced:
            return r - self.symbols[i] * x
        return torch.addcmul(r, self.symbols[i], x, value=-1)

    def descend(self, i: int, x: Tensor, r: Tensor, step: Tensor) -> Tensor:
        if self.traced:
            return x + self.adjoint(i, r) * step
        return torch.addcmul(x, self.adjoint(i, r), step)


def keep_slices(A: Tensor, block: range) -> Tensor:
    """`A` with every frontal slice outside `block` set to zero."""
    n = A.shape[-1]
    if block.start == 0 and block.stop == n:
        return A
    # Not by padding the slices: on CUDA, Inductor 2.11 gets that wrong if `A` was padded too.
    k = torch.arange(n, device=A.device)
    return torch.where((k >= block.start) & (k < block.stop), A, 0)
