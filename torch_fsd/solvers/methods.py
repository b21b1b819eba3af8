"""The iterations behind `solve`. Each does one sweep at a time, on packed tensors."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_fsd._tensors import nonzero
from torch_fsd.algebra.fourier import rounding, to_slices
from torch_fsd.operators.dense import as_tensor
from torch_fsd.operators.protocol import blocks_of
from torch_fsd.operators.splitting import FourierSplitting, Splitting
from torch_fsd.solvers.options import Options
from torch_fsd.solvers.orders import RANDOM, Order, Visits
from torch_fsd.solvers.recurrence import State, advance, check_history
from torch_fsd.solvers.system import System


class Method(ABC):
    """Holds the iterate `x`, packed by `split`, and its residual `r`, packed by `whole`.

    Norms are returned with one entry for each batch item.
    """

    name: str
    split: Splitting
    x: Tensor
    r: Tensor
    random = False  # whether the order differs from sweep to sweep
    exact = True  # whether it tends to the least-squares solution when no exact one exists
    in_phase = True  # False within a schedule, where the residual may rise for a while
    levelled = False  # whether it knows that the residual has stopped falling

    def __init__(self, system: System, whole: Splitting) -> None:
        self.system, self.whole, self.split, self.b = system, whole, whole, whole.pack(system.b)
        self.damp = None if system.damp is None else whole.per_system(system.damp)

    @abstractmethod
    def sweep(self, most: int) -> int:
        """Take one sweep of at most `most` iterations, and return how many it was."""

    def iterate(self) -> Tensor:
        return self.split.unpack(self.x)

    def true_residual(self, x: Tensor, b: Tensor) -> Tensor:
        return b - self.whole.apply(0, repack(x, self.split, self.whole))

    def residual(self) -> Tensor:
        return self.whole.norm(self.r).flatten()

    def length(self) -> Tensor:
        return self.split.norm(self.x).flatten()

    def slope(self) -> Tensor:
        """The norm of `Aᵀ * R - λ² X`, which is zero at the least-squares solution."""
        gradient = self.whole.adjoint(0, self.r)
        if self.damp is not None:
            gradient = gradient - self.damp**2 * repack(self.x, self.split, self.whole)
        return self.whole.norm(gradient).flatten()

    def norm(self) -> Tensor:
        """Roughly that of `A`, with its damping."""
        return self.system.norm.expand(self.system.b.shape[:-3]).flatten()


class Sweeping(Method):
    """A method that visits blocks of frontal slices. `step` has the batch shape."""

    step: Tensor

    def __init__(self, system: System, options: Options, damped: bool) -> None:
        operator, self.name = system.operator, options.method
        self.blocks = blocks = blocks_of(operator, options.block_size)
        check_history(operator, system.x0.shape, system.b, len(blocks), damped)
        super().__init__(system, system.whole)
        order = options.order if options.method == "fsd" else "cyclic"
        self.visits = Visits(
            order, len(blocks), lambda: operator.block_norms(blocks), options.generator
        )
        if not isinstance(order, str) and len(set(order)) < len(blocks):
            raise ValueError(f"order must visit all {len(blocks)} blocks to solve the system")
        self.random = order in RANDOM and len(blocks) > 1
        if len(blocks) > 1:
            self.split = operator.splitting(blocks, system.b.dtype, False)
        steps = torch.zeros(1, device="cpu") if options.steps is None else options.steps
        self.steps = (steps * system.a_scale**2).to(system.b)
        self.step = self.steps[0]

    def shaped(self, step: Tensor) -> Tensor:
        return self.split.per_system(step) if step.ndim else step


class Descent(Sweeping):
    """FSD, and with one block gradient descent."""

    def __init__(self, system: System, options: Options) -> None:
        super().__init__(system, options, system.damp is not None)
        self.damping = None if system.damp is None else self.shaped(system.damp**2)
        self.exact, self.taken = len(self.blocks) == 1 or system.damp is not None, 0
        self.restart(self.split.pack(system.x0))

    def restart(self, x: Tensor) -> None:
        """Forget the history, and with it the delay and the rounding in the residual."""
        self.x, self.r, count = x, self.true_residual(x, self.b), len(self.blocks)
        r, pulls = repack(self.r, self.whole, self.split), []
        if self.damping is not None and count > 1:
            pulls = [self.split.adjoint(i, r) for i in range(count)]
            pulls.append(sum(pulls[1:], pulls[0]))
        self.state = State(x, r, (x,) * count, tuple(pulls))

    def sweep(self, most: int) -> int:
        visits = [0] if len(self.blocks) == 1 else self.visits.sweep()[:most]
        steps = self._next_steps(len(visits))
        if len(self.blocks) == 1:  # the true residual is at hand, and is the one that it needs
            x = self.x if self.damping is None else self.x * (1 - steps[0] * self.damping)
            self.x = self.split.descend(0, x, self.r, steps[0])
        else:
            self.state = advance(self.split, self.state, visits, steps, damping=self.damping)
            self.x = self.state.x
        self.r = self.true_residual(self.x, self.b)
        return len(visits)

    def _next_steps(self, count: int) -> list[Tensor]:
        period = len(self.steps)
        if period == 1:
            return [self.shaped(self.step)] * count
        steps = [self.steps[(self.taken + k) % period] for k in range(count)]
        self.step, self.taken = steps[-1], self.taken + count
        self.in_phase = self.taken % period < count
        return [self.shaped(step) for step in steps]


class Updating(Method):
    """A method that updates its residual, which saves a pass over `A` but lets rounding in."""

    _TRUSTED = 1e3  # epsilons of `B`, above which the update is as good as a measurement

    def start(self, x: Tensor | None, rtol: float) -> None:
        """From `x`, packed, or else from the system's start."""
        zero = x is None and self.system.from_zero
        self.x = self.split.pack(self.system.x0) if x is None else x
        self.r = self.b.clone() if zero else self.true_residual(self.x, self.b)
        least = max(1.01 * rtol, self._TRUSTED * torch.finfo(self.system.b.dtype).eps)
        self.size = self.whole.norm(self.r)
        self.doubtful = least * torch.maximum(self.whole.norm(self.b), self.size)

    def residual(self) -> Tensor:
        if (self.size < self.doubtful).any():
            return self.whole.norm(self.true_residual(self.x, self.b)).flatten()
        return self.size.flatten()


class Cgls(Updating):
    """Conjugate gradients on the normal equations, in the least-squares form.

    `push` is added to their right-hand side, `Aᵀ * B`.
    """

    name = "cgls"

    def __init__(
        self, system: System, rtol: float, x: Tensor | None = None, push: Tensor | None = None
    ) -> None:
        super().__init__(system, system.whole)
        self.start(None if x is None else self.split.pack(x), rtol)
        self.push = None if push is None else self.split.pack(push)
        self.direction = self._gradient()
        self.steepness = self.split.norm(self.direction)
        self.gain, self.going = torch.zeros_like(self.size), self.steepness != 0
        self.noise = 4 * torch.finfo(system.b.dtype).eps

    def sweep(self, most: int) -> int:
        split, damp, tiny = self.split, self.damp, torch.finfo(self.size.dtype).tiny
        # Unit directions keep the powers of A's scale from piling up.
        length = split.norm(self.direction).clamp_(min=tiny)
        unit = scaled(self.direction, length.reciprocal())
        image = split.apply(0, unit)
        size = split.norm(image) if damp is None else torch.hypot(split.norm(image), damp)
        self.gain = torch.maximum(self.gain, size)
        step = torch.where(self.going & (size > 0), (self.steepness / size).square_() / length, 0)
        self.x, self.r = moved(self.x, step, unit), moved(self.r, -step, image)
        gradient = self._gradient()
        steepness, self.size = split.norm(gradient), split.norm(self.r)
        # Past the least-squares solution, further steps only amplify rounding.
        left = self.size if damp is None else torch.hypot(self.size, damp * split.norm(self.x))
        self.going &= steepness > self.gain * left * self.noise
        share = torch.where(self.going, (steepness / self.steepness).square_(), 0)
        self.direction, self.steepness = moved(gradient, share, self.direction), steepness
        self.levelled = not self.going.any()
        return 1

    def slope(self) -> Tensor:
        return self.steepness.flatten()

    def norm(self) -> Tensor:
        return nonzero(self.gain).flatten()

    def _gradient(self) -> Tensor:
        gradient = self.split.adjoint(0, self.r)
        if self.damp is not None:
            gradient = moved(gradient, -(self.damp**2), self.x)
        return gradient if self.push is None else gradient + self.push


class Kaczmarz(Method):
    """Projects onto one row slice at a time (TRK), or minimises over one column slice (TRGS).

    Under damping TRK solves `A * X + λ² Z = B` with `X = Aᵀ * Z`, which is consistent.
    """

    def __init__(
        self,
        system: System,
        name: str,
        relaxation: float,
        order: Order,
        generator: torch.Generator | None,
        x: Tensor | None = None,
    ) -> None:
        A, self.name = as_tensor(system.operator).to(system.b.dtype), name
        super().__init__(system, FourierSplitting([to_slices(A)], A.shape[-1]))
        self.rows, self.exact = name == "trk", name == "trgs" or self.damp is not None
        if self.rows and self.damp is not None and not system.from_zero:
            raise ValueError("with damp, trk must start from zero: leave out x0, or use trgs")
        self.x = self.split.pack(system.x0 if x is None else x).clone()
        self.r = self.true_residual(self.x, self.b)
        self.target = self.b if self.damp is None else self.b.clone()  # B - λ² Z
        assert self.split.tensors is not None
        slices, (axis, along) = self.split.tensors[0], (-2, -1) if self.rows else (-1, -2)
        energy = torch.view_as_real(slices).square().sum(-1).sum(along, keepdim=True)
        # A frequency that a slice lacks holds only rounding noise, and is left alone.
        noise = (8 + rounding(A.shape[-1])) * torch.finfo(A.dtype).eps
        present = energy > noise**2 * energy.amax(-3, keepdim=True)
        if self.damp is not None:
            energy, present = energy + self.damp**2, present | (self.damp != 0)
        scale = torch.where(present, relaxation / energy, 0)
        self.parts = slices.split(1, axis)
        self.inverses = (slices * scale).mH.resolve_conj().split(1, along)
        self.leaks = None if self.damp is None else (self.damp**2 * scale).split(1, axis)
        norms = A.square().movedim(axis - 1, 0).flatten(1).sum(1)
        self.visits = Visits(order, len(self.parts), lambda: norms, generator)
        self.random = order in RANDOM

    def sweep(self, most: int) -> int:
        visits = self.visits.sweep()[:most]
        for i in visits:
            if self.rows:
                miss = self.target.narrow(-2, i, 1) - self.parts[i] @ self.x
                self.x.addcmul_(self.inverses[i], miss)
                if self.leaks is not None:
                    self.target.narrow(-2, i, 1).sub_(self.leaks[i] * miss)
            else:
                change, own = self.inverses[i] @ self.r, self.x.narrow(-2, i, 1)
                if self.leaks is not None:
                    change = change - self.leaks[i] * own
                own.add_(change)
                self.r.addcmul_(self.parts[i], change, value=-1)
        self.r = self.true_residual(self.x, self.b)
        return len(visits)


def repack(packed: Tensor, source: Splitting, target: Splitting) -> Tensor:
    return packed if type(source) is type(target) else target.pack(source.unpack(packed))


def scaled(packed: Tensor, factor: Tensor) -> Tensor:
    """Times a real factor. On real views, since mixing dtypes is several times slower."""
    if not packed.is_complex():
        return packed * factor
    return torch.view_as_complex(torch.view_as_real(packed) * factor.unsqueeze(-1))


def moved(packed: Tensor, factor: Tensor, direction: Tensor) -> Tensor:
    """`packed + factor · direction`, in the same way."""
    if not packed.is_complex():
        return torch.addcmul(packed, factor, direction)
    start, way = torch.view_as_real(packed), torch.view_as_real(direction)
    return torch.view_as_complex(torch.addcmul(start, factor.unsqueeze(-1), way))
