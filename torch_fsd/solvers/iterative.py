"""What the iterations behind `solve` share. Each does one sweep at a time, on packed tensors."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_fsd.operators.splitting import Splitting
from torch_fsd.solvers.system import System


class Method(ABC):
    """Holds the iterate `x`, packed by `split`, and its residual `r`, packed by `whole`.

    `split` has the method's own blocks, and `whole` has all of `A` as block 0.
    Norms are returned with one entry for each batch item.
    """

    name: str
    split: Splitting
    x: Tensor
    r: Tensor
    is_random = False  # whether the order differs from sweep to sweep
    reaches_least_squares = True  # when no exact solution exists
    at_schedule_end = True  # False within a schedule of steps, where the residual may rise
    has_stagnated = False  # whether it knows that the residual has stopped falling

    def __init__(self, system: System, whole: Splitting) -> None:
        self.system = system
        self.whole = whole
        self.split = whole
        self.b = whole.pack(system.b)
        self.damp = None if system.damp is None else whole.per_system(system.damp)

    @abstractmethod
    def sweep(self, most: int) -> int:
        """Take one sweep of at most `most` iterations, and return how many it was."""

    def restart(self, x: Tensor) -> None:
        """Go on from `x`, packed, and its true residual. Whatever it remembered is dropped."""
        self.x = x
        self.r = self.true_residual(x, self.b)
        self.has_stagnated = False

    def iterate(self) -> Tensor:
        return self.split.unpack(self.x)

    def true_residual(self, x: Tensor, b: Tensor) -> Tensor:
        return b - self.whole.apply(0, repack(x, self.split, self.whole))

    def residual_norm(self) -> Tensor:
        return self.whole.norm(self.r).flatten()

    def iterate_norm(self) -> Tensor:
        return self.split.norm(self.x).flatten()

    def gradient_norm(self) -> Tensor:
        """The norm of `Aᵀ * R - λ² X`, which is zero at the least-squares solution."""
        gradient = self.whole.adjoint(0, self.r)
        if self.damp is not None:
            gradient = gradient - self.damp**2 * repack(self.x, self.split, self.whole)
        return self.whole.norm(gradient).flatten()

    def operator_norm(self) -> Tensor:
        """Roughly `√(‖A‖² + λ²)`."""
        return self.system.norm.expand(self.system.b.shape[:-3]).flatten()


class RecursiveResidualMethod(Method):
    """A method that updates its residual, which saves a pass over `A` but lets rounding in."""

    _RELIABLE_EPSILONS = 1e3  # of `‖B‖`; above this the updated residual is as good as the true one
    is_residual_true = True  # until a sweep updates it

    def start(self, x: Tensor | None, rtol: float) -> None:
        """From `x`, packed, or else from the system's start."""
        from_zero = x is None and self.system.from_zero
        self.x = self.split.pack(self.system.x0) if x is None else x
        self.r = self.b.clone() if from_zero else self.true_residual(self.x, self.b)
        # Near the tolerance too, the true residual must decide.
        least = max(1.01 * rtol, self._RELIABLE_EPSILONS * torch.finfo(self.system.b.dtype).eps)
        self.r_norm = self.whole.norm(self.r)
        self.recompute_below = least * torch.maximum(self.whole.norm(self.b), self.r_norm)

    def restart(self, x: Tensor) -> None:
        super().restart(x)
        self.r_norm = self.whole.norm(self.r)
        self.is_residual_true = True

    def residual_norm(self) -> Tensor:
        if not self.is_residual_true and (self.r_norm < self.recompute_below).any():
            return self.whole.norm(self.true_residual(self.x, self.b)).flatten()
        return self.r_norm.flatten()


def repack(packed: Tensor, source: Splitting, target: Splitting) -> Tensor:
    return packed if source.layout is target.layout else target.pack(source.unpack(packed))


def scaled(packed: Tensor, factor: Tensor) -> Tensor:
    """Times a real factor. On real views, since mixing dtypes is several times slower."""
    if not packed.is_complex():
        return packed * factor
    return torch.view_as_complex(torch.view_as_real(packed.resolve_conj()) * factor.unsqueeze(-1))


def add_scaled(packed: Tensor, factor: Tensor, direction: Tensor) -> Tensor:
    """`packed + factor · direction`, in the same way."""
    if not packed.is_complex():
        return torch.addcmul(packed, factor, direction)
    start = torch.view_as_real(packed.resolve_conj())
    way = torch.view_as_real(direction.resolve_conj())
    return torch.view_as_complex(torch.addcmul(start, factor.unsqueeze(-1), way))
