"""The spectral radius of the recurrence, which is linear in its whole state."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_fsd._tensors import safe_divisor
from torch_fsd.nn.frozen import Period, period_of
from torch_fsd.nn.plan import Plan
from torch_fsd.nn.steps import repeated
from torch_fsd.nn.unrolled import UnrolledFSD
from torch_fsd.operators.dense import as_operator
from torch_fsd.operators.protocol import Operator
from torch_fsd.operators.splitting import Splitting
from torch_fsd.solvers.recurrence import Damping, State, advance
from torch_fsd.theory.arguments import block_slices, checked_schedule

_MAX_STATE = 4000  # the side of a matrix whose eigenvalues take minutes
_BATCH_ENTRIES = 1 << 22  # of the matrices that are built at once
_STABLE_RADIUS = 1 + 1e-7  # above 1, so that a null space counts as stable
_BISECTION_RATIO = 1.001


@torch.no_grad()
def spectral_radius(
    A: Tensor | Operator,
    step: float | Sequence[float] | Tensor | UnrolledFSD,
    block_size: int = 1,
    *,
    context: Any = None,
) -> float:
    """The factor by which one sweep changes the error in the long run.

    FSD converges from every start exactly when it is below 1. If `A` has a null space, it is at
    least 1 without damping. It takes the eigenvalues of one matrix of side `m n2` for each slice;
    damping doubles that.

    Args:
        A: The system.
        step: α for the cyclic order; or a schedule, which repeats as it does in `solve`; or a
            linear layer, which goes on as `resized` makes it. The layer brings its own blocks,
            order, momentum and damping. The factor is the geometric mean over the sweeps.
        block_size: Slices in a block, unless `step` is a layer.
        context: For the layer's step module.

    Examples:
        >>> A = torch.randn(40, 5, 4)
        >>> fsd.theory.spectral_radius(A, fsd.UnrolledFSD(8, rules=fsd.rules.Momentum(1.1))) > 1
        True
    """
    if not isinstance(step, UnrolledFSD):
        blocks = block_slices(A, block_size)
        return float(_radii(blocks, _cyclic(blocks, checked_schedule(step))).max())
    if block_size not in (1, step.block_size):
        raise ValueError(f"the layer has a block_size of {step.block_size}: leave out block_size")
    blocks = block_slices(A, step.block_size)
    return float(_radii(blocks, period_of(step, as_operator(A), context)).max())


@torch.no_grad()
def max_stable_step(A: Tensor | Operator, block_size: int = 1) -> float:
    """The α at which the spectral radius passes 1, to 0.1%.

    Growth below 1e-7 a sweep counts as stable, so that a null space does not.

    Examples:
        >>> round(fsd.theory.max_stable_step(fsd.teye(3, 1)), 2)
        2.0
    """
    blocks = block_slices(A, block_size)
    norm = float(torch.linalg.svdvals(blocks.sum(0)).max())
    if norm == 0:
        return math.inf

    def is_unstable(slices: Tensor, step: float) -> Tensor:
        return _radii(slices, _cyclic(slices, checked_schedule(step))) > _STABLE_RADIUS

    step = norm**-2
    while not (unstable := is_unstable(blocks, step)).any():
        step *= 2
    suspects = blocks[:, unstable]  # only these can be the first to fail
    return _threshold(lambda step: not is_unstable(suspects, step).any(), step)


def _threshold(stable: Callable[[float], bool], high: float) -> float:
    low = high / 2
    while not stable(low):
        low, high = low / 2, low
    while high > _BISECTION_RATIO * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if stable(middle) else (low, middle)
    return low


def _cyclic(blocks: Tensor, steps: Tensor) -> Period:
    m = len(blocks)
    length = math.lcm(m, len(steps))  # until the blocks and the steps both start again
    return Period(
        Plan([t % m for t in range(length)], repeated(steps, length).to(blocks.device), m)
    )


def _radii(blocks: Tensor, period: Period) -> Tensor:
    """Each slice's radius, from the recurrence run on a basis of its state."""
    size = _PeriodMap(blocks[:, :1], period).size
    if size > _MAX_STATE:
        raise ValueError(
            f"a sweep's matrix would have side {size}, for {len(blocks)} blocks x n2="
            f"{blocks.shape[-1]}, past the limit of {_MAX_STATE}: use larger blocks, or let "
            "solve(step=None) find a step"
        )
    parts = blocks.split(max(1, _BATCH_ENTRIES // size**2), 1)
    return torch.cat([_PeriodMap(part, period).radii() for part in parts])


class _Matrices(Splitting):
    def __init__(self, blocks: Tensor) -> None:
        self.blocks = blocks

    def apply(self, i: int, x: Tensor) -> Tensor:
        return self.blocks[i] @ x

    def adjoint(self, i: int, r: Tensor) -> Tensor:
        return self.blocks[i].mH @ r


class _PeriodMap:
    """What one period does to the error, for `(m, slices, n1, n2)` blocks.

    A state is stacked by rows: `X`, the visited blocks' `seen`, their control variates, and the
    rules' memory. The first block replaces its `seen` before using it, so that comes last and is
    left out of the matrix.
    """

    def __init__(self, blocks: Tensor, period: Period) -> None:
        self.split = _Matrices(blocks)
        self.plan, self.first = period
        self.damping = None if self.plan.damping is None else Damping(self.plan.damping)
        self.visited = list(dict.fromkeys(self.plan.visits))
        m, slices, n1, n2 = blocks.shape
        x = blocks.new_zeros(slices, n2, 1)
        self.zero = State.start(x, blocks.new_zeros(slices, n1, 1), m, self.damping is not None)
        if self.plan.hook is not None:  # to learn what the rules remember
            memory = self._advance(self.zero, 0, len(self.plan.visits)).memory
            self.zero = self.zero._replace(memory=memory)
        parts = self._parts(self.zero)
        if any(part.ndim != 3 for part in parts):
            raise ValueError("a linear rule may remember only tensors shaped as X or as R")
        self.rows = [part.shape[-2] for part in parts]
        self.size = sum(self.rows[:-1])

    def radii(self) -> Tensor:
        blocks = self.split.blocks
        m, slices = blocks.shape[:2]
        matrix = torch.eye(sum(self.rows), self.size, dtype=blocks.dtype, device=blocks.device)
        matrix = matrix.expand(slices, -1, -1)
        log_growth = blocks.real.new_zeros(slices)
        for start in range(0, len(self.plan.visits), m):
            matrix = torch.cat(self._parts(self._advance(self._state(matrix), start, m)), -2)
            peak = safe_divisor(matrix.abs().amax((-2, -1)))  # a long schedule would overflow
            matrix = matrix / peak[:, None, None]
            log_growth = log_growth + peak.log()
        finite = log_growth.isfinite()
        values = torch.linalg.eigvals(torch.where(finite[:, None, None], matrix[:, : self.size], 0))
        sweeps = len(self.plan.visits) / m
        radius = ((values.abs().amax(-1).log() + log_growth) / sweeps).exp()
        return torch.where(finite, radius, math.inf)

    def _advance(self, state: State, start: int, count: int) -> State:
        plan = self.plan
        part = slice(start, start + count)
        steps = plan.steps[part].unbind()
        first = self.first + start
        return advance(
            self.split, state, plan.visits[part], steps, plan.hook, first, damping=self.damping
        )

    def _parts(self, state: State) -> list[Tensor]:
        first, *others = (state.seen[i] for i in self.visited)
        controls = [state.controls[i] for i in self.visited if state.controls]
        memory = [own[key] for own in state.memory for key in sorted(own)]
        return [state.x, *others, *controls, *memory, first]

    def _state(self, matrix: Tensor) -> State:
        """Undo `_parts`, and compute anew what follows from them."""
        x, *rest, first = matrix.split(self.rows, -2)
        parts = iter(rest)
        zeros = [torch.zeros_like(x)] * self.plan.blocks
        seen = list(zeros)
        for i in self.visited:
            seen[i] = first if i == self.visited[0] else next(parts)
        controls = []
        if self.zero.controls:
            controls = list(zeros)
            for i in self.visited:
                controls[i] = next(parts)
            controls.append(torch.stack(controls).sum(0))
        memory = tuple({key: next(parts) for key in sorted(own)} for own in self.zero.memory)
        r = -torch.stack([self.split.apply(i, seen[i]) for i in self.visited]).sum(0)
        return State(x, r, tuple(seen), tuple(controls), memory)
