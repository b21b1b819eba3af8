"""FSD as a solver."""

import torch
from torch import Tensor

from torch_fsd.operators.protocol import blocks_of
from torch_fsd.solvers.iterative import Method, repack
from torch_fsd.solvers.options import Options
from torch_fsd.solvers.orders import RANDOM, Visits
from torch_fsd.solvers.recurrence import Damping, State, advance, check_history, nearness
from torch_fsd.solvers.system import System


class BlockMethod(Method):
    """A method that visits blocks of frontal slices. `step` has the batch shape."""

    step: Tensor

    def __init__(self, system: System, options: Options, damped: bool) -> None:
        operator = system.operator
        self.name = options.method
        self.blocks = blocks = blocks_of(operator, options.block_size)
        check_history(operator, system.x0.shape, system.b, len(blocks), damped)
        super().__init__(system, system.whole)
        order = options.order if options.method == "fsd" else "cyclic"
        self.visits = Visits(
            order, len(blocks), lambda: operator.block_norms(blocks), options.generator
        )
        if not isinstance(order, str) and len(set(order)) < len(blocks):
            raise ValueError(f"order must visit all {len(blocks)} blocks to solve the system")
        self.is_random = order in RANDOM and len(blocks) > 1
        if len(blocks) > 1:
            self.split = operator.splitting(blocks, system.b.dtype, False)
        steps = (
            torch.zeros(1, dtype=torch.float64, device="cpu")
            if options.steps is None
            else options.steps
        )
        steps = (steps.movedim(0, -1) * system.a_scale.square()[..., None]).movedim(-1, 0)
        self.steps = steps.to(system.b.device, system.real_dtype)
        self.step = self.steps[0]

    def broadcast_step(self, step: Tensor) -> Tensor:
        return self.split.per_system(step) if step.ndim else step


class Descent(BlockMethod):
    """FSD, and with one block gradient descent."""

    def __init__(self, system: System, options: Options) -> None:
        super().__init__(system, options, system.damp is not None)
        self.damping = None
        if system.damp is not None:
            weight = self.broadcast_step(system.damp**2)
            self.damping = Damping(weight, is_continuous=options.steps is not None)
        self.reaches_least_squares = len(self.blocks) == 1 or system.damp is not None
        self.iterations_done = 0
        self.restart(self.split.pack(system.x0))

    def restart(self, x: Tensor) -> None:
        super().restart(x)
        self.state = State.start(x, repack(self.r, self.whole, self.split), len(self.blocks))
        if self.damping is None or len(self.blocks) == 1:
            return
        weight: Tensor | float = 1.0
        if self.damping.is_continuous:
            gradient = self.whole.unpack(self.whole.adjoint(0, self.r))
            penalty_gradient = self.split.unpack(self.damping.gradient(x))
            weight = self.broadcast_step(nearness(gradient, penalty_gradient))
        self.state = self.state.with_controls(self.split, weight)

    def sweep(self, most: int) -> int:
        visits = [0] if len(self.blocks) == 1 else self.visits.sweep()[:most]
        steps = self._next_steps(len(visits))
        if len(self.blocks) == 1:  # the true residual is at hand, and is the one that it needs
            x = self.x if self.damping is None else self.x * (1 - steps[0] * self.damping.weight)
            self.x = self.split.descend(0, x, self.r, steps[0])
        else:
            self.state = advance(self.split, self.state, visits, steps, damping=self.damping)
            self.x = self.state.x
        self.r = self.true_residual(self.x, self.b)
        return len(visits)

    def _next_steps(self, count: int) -> list[Tensor]:
        period = len(self.steps)
        if period == 1:
            return [self.broadcast_step(self.step)] * count
        steps = [self.steps[(self.iterations_done + k) % period] for k in range(count)]
        self.step = steps[-1]
        self.iterations_done += count
        self.at_schedule_end = self.iterations_done % period < count
        return [self.broadcast_step(step) for step in steps]
