"""The iterations behind `solve`. Each does one sweep at a time, on packed tensors."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_fsd._tensors import nonzero
from torch_fsd.algebra.fourier import to_slices
from torch_fsd.operators.base import Operator
from torch_fsd.operators.dense import as_tensor
from torch_fsd.operators.splitting import FourierSplitting, Splitting
from torch_fsd.solvers.orders import RANDOM, Order, Visits
from torch_fsd.solvers.recurrence import State, advance


class Method(ABC):
    """Holds the iterate `x`, packed by `split`."""

    split: Splitting
    x: Tensor
    random = False  # whether the order differs from sweep to sweep

    @abstractmethod
    def sweep(self, most: int) -> int:
        """Take one sweep of at most `most` iterations, and return how many it was."""

    @abstractmethod
    def residual(self) -> Tensor:
        """The true residual's norm, for each batch item."""


class Descent(Method):
    """FSD, and with one block gradient descent. `step` has the batch shape."""

    step: Tensor

    def __init__(
        self,
        operator: Operator,
        B: Tensor,
        x0: Tensor,
        block_size: int,
        order: Order,
        generator: torch.Generator | None,
    ) -> None:
        self.blocks = blocks = operator._blocks(block_size)
        self.visits = Visits(order, len(blocks), lambda: operator._block_norms(blocks), generator)
        if not isinstance(order, str) and len(set(order)) < len(blocks):
            raise ValueError(f"order must visit all {len(blocks)} blocks to solve the system")
        self.random = order in RANDOM and len(blocks) > 1
        self.split = operator._split(blocks, B.dtype, False)
        self.whole = self.split
        if len(blocks) > 1:
            self.whole = operator._split(operator._whole(), B.dtype, False)
        self.b, self.shape = self.whole.pack(B), x0.shape
        self.restart(self.split.pack(x0))

    def restart(self, x: Tensor) -> None:
        """Forget the history, and with it the delay and the rounding in the residual."""
        self.x = x
        self.true = self.true_residual(x, self.b)
        r = _repack(self.true, self.whole, self.split)
        self.state = State.start(x, r, len(self.blocks))

    def true_residual(self, x: Tensor, b: Tensor) -> Tensor:
        return b - self.whole.apply(0, _repack(x, self.split, self.whole))

    def sweep(self, most: int) -> int:
        step = self.split.per_system(self.step) if self.step.ndim else self.step
        if len(self.blocks) == 1:  # the true residual is at hand, and is the one that it needs
            visits = [0]
            self.x = self.split.descend(0, self.x, self.true, step)
        else:
            visits = self.visits.sweep()[:most]
            self.state = advance(self.split, self.state, visits, [step] * len(visits))
            self.x = self.state.x
        self.true = self.true_residual(self.x, self.b)
        return len(visits)

    def residual(self) -> Tensor:
        return self.whole.norm(self.true).flatten()


class Cgls(Method):
    """Conjugate gradients on the normal equations, in the least-squares form."""

    def __init__(self, operator: Operator, B: Tensor, x0: Tensor) -> None:
        self.split = split = operator._split(operator._whole(), B.dtype, False)
        self.b, self.x = split.pack(B), split.pack(x0)
        self.r = self.b - split.apply(0, self.x)
        self.direction = split.adjoint(0, self.r)
        self.slope = split.norm(self.direction)
        self.gain = torch.zeros_like(self.slope)
        self.done = self.slope == 0

    def sweep(self, most: int) -> int:
        split = self.split
        # Unit directions keep the powers of A's scale from piling up.
        length = nonzero(split.norm(self.direction))
        unit = self.direction / length
        image = split.apply(0, unit)
        size = split.norm(image)
        self.gain = torch.maximum(self.gain, size)
        step = (self.slope / nonzero(size)).square() / length * ~self.done
        self.x, self.r = self.x + step * unit, self.r - step * image
        gradient = split.adjoint(0, self.r)
        slope = split.norm(gradient)
        # Past the least-squares solution, further steps only amplify rounding.
        self.done |= slope <= 4 * torch.finfo(slope.dtype).eps * self.gain * split.norm(self.r)
        self.direction = (
            gradient + (slope / nonzero(self.slope)).square() * ~self.done * self.direction
        )
        self.slope = slope
        return 1

    def residual(self) -> Tensor:
        return self.split.norm(self.b - self.split.apply(0, self.x)).flatten()


class Kaczmarz(Method):
    """Projects onto one row slice at a time (TRK), or minimises over one column slice (TRGS)."""

    def __init__(
        self,
        operator: Operator,
        B: Tensor,
        x0: Tensor,
        rows: bool,
        relaxation: float,
        order: Order,
        generator: torch.Generator | None,
    ) -> None:
        A = as_tensor(operator).to(B.dtype)
        self.split = split = FourierSplitting([to_slices(A)], A.shape[-1])
        self.b, self.x, self.rows = split.pack(B), split.pack(x0).clone(), rows
        self.r = self.b - split.apply(0, self.x)
        slices, (axis, along) = split.slices[0], (-2, -1) if rows else (-1, -2)
        energy = slices.abs().square().sum(along, keepdim=True)
        # A frequency that a slice lacks holds only rounding noise, and is left alone.
        floor = (8 * torch.finfo(B.dtype).eps) ** 2 * energy.amax(-3, keepdim=True)
        inverse = slices * torch.where(energy > floor, relaxation / energy, 0)
        self.parts = slices.split(1, axis)
        self.inverses = [part.mH.resolve_conj() for part in inverse.split(1, axis)]
        norms = A.square().movedim(axis - 1, 0).flatten(1).sum(1)
        self.visits = Visits(order, len(self.parts), lambda: norms, generator)
        self.random = order in RANDOM

    def sweep(self, most: int) -> int:
        visits = self.visits.sweep()[:most]
        for i in visits:
            if self.rows:
                self.x.addcmul_(self.inverses[i], self.b.narrow(-2, i, 1) - self.parts[i] @ self.x)
            else:
                change = self.inverses[i] @ self.r
                self.x.narrow(-2, i, 1).add_(change)
                self.r.addcmul_(self.parts[i], change, value=-1)
        return len(visits)

    def residual(self) -> Tensor:
        return self.split.norm(self.b - self.split.apply(0, self.x)).flatten()


def _repack(packed: Tensor, source: Splitting, target: Splitting) -> Tensor:
    return packed if type(source) is type(target) else target.pack(source.unpack(packed))
