"""Choosing α before a run, and watching the residual during it."""

import itertools
import math
import statistics
from collections.abc import Callable

import torch
from torch import Tensor

from torch_fsd.operators.checks import acts_as_t_product
from torch_fsd.operators.protocol import clear_missing, flat_shape
from torch_fsd.solvers.descent import Descent
from torch_fsd.solvers.recurrence import State, advance

_TRIAL_SWEEPS = 10
# Steps to try, in units of 1 / ‖A‖².
_ONE_BLOCK_STEPS = (1.0, 1.3, 1.6, 1.9)  # gradient descent diverges from 2
_MIN_STEP = 0.8  # with several blocks, a geometric grid from here to about twice their number
_GRID_RATIO = 1.35
_DAMPED_STEP = 1.7  # gradient descent is stable below 2, and narrow blocks mostly a little beyond
# Past these, the trial would outweigh the solve.
_MAX_TRIAL_FLOPS = 2e11
_MAX_TRIAL_BYTES = 1 << 28
# The step is then BASE + blocks / 3, up to MAX: near the limit that delay sets on most systems.
_UNTRIED_BASE_STEP = 1.3
_UNTRIED_MAX_STEP = 4.0
_ROUNDING_EPSILONS = 1e3  # of the first residual

# `stalled`.
_MIN_WINDOW = 10  # sweeps
_MIN_PROGRESS = 1e-5  # the relative fall over a window that counts as one
_MAX_SPREAD = 1e-4  # of the residuals of a fixed order, at a stall
_MAX_RISE = 3  # of those of a random order, over the least so far


def choose_step(run: Descent) -> tuple[Tensor, int]:
    """Try a grid of steps for a few sweeps on a random problem.

    Returns the best for each batch item, and the iterations that the trial took.
    """
    system = run.system
    blocks = len(run.blocks)
    operator = system.operator
    dtype = system.b.dtype
    unit = system.norm**-2
    *batch, _, n2, n = flat_shape(operator)
    if system.damp is not None:
        return _DAMPED_STEP * unit, 0
    if blocks == 1:
        factors = list(_ONE_BLOCK_STEPS)
    else:
        count = math.ceil(math.log(2 * blocks) / math.log(_GRID_RATIO)) + 1
        factors = [_MIN_STEP * _GRID_RATIO**k for k in range(count)]
    real_laterals = system.x0.numel() // (math.prod(batch) * n2 * n)
    flops = 4 * _TRIAL_SWEEPS * math.prod(operator.shape) * len(operator.support) * len(factors)
    history = math.prod(batch) * n2 * n * len(factors) * blocks * dtype.itemsize
    if len(factors) > real_laterals and (flops > _MAX_TRIAL_FLOPS or history > _MAX_TRIAL_BYTES):
        # The run lowers this if need be.
        return unit * min(_UNTRIED_MAX_STEP, _UNTRIED_BASE_STEP + blocks / 3), 0
    grid = torch.tensor(factors, dtype=system.real_dtype, device=operator.device)
    if acts_as_t_product(operator):
        # The candidates run side by side as lateral slices, so `A` is read once for all of them.
        steps = run.split.per_lateral(unit[..., None] * grid)
        scores, total = _trial(run, steps, len(factors), _lateral_norms)
    else:  # its lateral slices may differ, or mix
        laterals = system.b.shape[-2]
        each = [run.split.per_system(unit * f) for f in factors]
        trials = [_trial(run, step, laterals, _frobenius_norm) for step in each]
        scores = torch.cat([trial[0] for trial in trials], -1)
        total = sum(trial[1] for trial in trials)
    return unit * grid[scores.argmin(-1)], total


def _trial(
    run: Descent, steps: Tensor, laterals: int, norm: Callable[[Tensor], Tensor]
) -> tuple[Tensor, int]:
    """What is left of the error, or infinity if the residual does not fall; and the iterations."""
    operator = run.system.operator
    dtype = run.system.b.dtype
    split = run.split
    *batch, n1, n2, n = flat_shape(operator)
    # White noise weighs slow and fast modes alike: as the error of a tall system, whose
    # solution is unique, and as the residual of a wide one, which has every right-hand side.
    tall = n1 >= n2
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(n2 if tall else n1, 1, n, generator=generator, device="cpu")
    noise = noise.to(operator.device, dtype).expand(*batch, -1, laterals, -1)
    x = split.pack(noise if tall else noise.new_zeros(*batch, n2, laterals, n))
    b = noise.new_zeros(*batch, n1, laterals, n) if tall else clear_missing(operator, noise)
    b = run.whole.pack(b)
    blocks = len(run.blocks)

    def residual(x: Tensor) -> Tensor:
        return run.whole.unpack(run.true_residual(x, b))

    first = residual(x)
    state = State.start(x, split.pack(first), blocks)
    sizes = [norm(first)]
    total = 0
    for sweep in range(1, _TRIAL_SWEEPS + 1):
        visits = run.visits.sweep()
        state = advance(split, state, visits, [steps] * len(visits))
        total = total + len(visits)
        if sweep in (_TRIAL_SWEEPS // 2, _TRIAL_SWEEPS):
            sizes.append(norm(residual(state.x)))
    floor = _ROUNDING_EPSILONS * torch.finfo(dtype).eps * sizes[0]
    falling = (sizes[2] <= sizes[0]) & (sizes[2] <= sizes[1] + floor)
    score = norm(split.unpack(state.x)) if tall else sizes[2]
    return torch.where(falling, score, math.inf), total


def _lateral_norms(tensor: Tensor) -> Tensor:
    return torch.linalg.vector_norm(tensor, dim=(-3, -1))


def _frobenius_norm(tensor: Tensor) -> Tensor:
    return torch.linalg.vector_norm(tensor, dim=(-3, -2, -1)).unsqueeze(-1)


def stalled(history: list[float], random: bool, floor: float) -> bool:
    """Whether the residuals since the step last changed have levelled off.

    `is_random` says that the order scatters them, and below `floor` rounding does.
    """
    # Looking costs time in proportion to the run, so it is done ever more rarely.
    window = len(history) // 4
    if window < _MIN_WINDOW or len(history) % max(1, window // 8):
        return False
    before = history[-2 * window : -window]
    now = history[-window:]
    if min(now) < (1 - _MIN_PROGRESS) * min(history[:-window]):
        return False
    if max(now) < floor:
        return True
    if not random:  # a slow oscillation or a slow rise is no stall
        return max(before + now) <= (1 + _MAX_SPREAD) * min(before + now)
    scatter = statistics.median(abs(a - b) for a, b in itertools.pairwise(now))
    drift = abs(statistics.fmean(now) - statistics.fmean(before))
    return drift <= scatter + _MIN_PROGRESS * now[-1] and max(now) <= _MAX_RISE * min(history)
