"""Frontal Slice Descent, written once."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd._compat.imports import old_names
from torch_fsd._tensors import is_eager, safe_divisor
from torch_fsd.operators.protocol import Operator
from torch_fsd.operators.splitting import Residual, Splitting

__getattr__ = old_names(__name__)

Memory = tuple[dict[str, Tensor], ...]
_UNCHECKED_BYTES = 1 << 28  # a smaller history is taken to fit, which spares asking the system
# The rate ρ of `Damping` rises as this multiple of α λ², and is near its limit from λ = 0.03 ‖A‖.
_RATE_SLOPE = 1000
_MAX_RATE = 0.25  # from 0.5 up, the largest stable step falls below that of plain FSD


class Damping(NamedTuple):
    """The penalty `λ² ‖X - Z‖²`. Among `m` blocks, block `i` then steps along

        Ã_iᵀ * R - C_i + (Σ_j C_j - λ² (X - Z)) / m,   and   C_i += ρ (Ã_iᵀ * R - C_i)

    At the minimum `R` is not zero, so single blocks would move `X` round a cycle. The control
    variates `C` cancel that, as in SAGA (Defazio, Bach and Lacoste-Julien 2014), which has ρ = 1.
    Here `ρ = 1 / (4 + 1 / (1000 α λ²))` goes to 0 with λ, so the iterates become plain FSD's.

    Attributes:
        weight: λ², shaped like a step.
        prior: `Z`, packed; or None for 0.
        is_continuous: False holds ρ at its limit, for a solver that needs only the minimum.
    """

    weight: Tensor
    prior: Tensor | None = None
    is_continuous: bool = True

    def gradient(self, x: Tensor) -> Tensor:
        return self.weight * (x if self.prior is None else x - self.prior)

    def rate(self, step: Tensor) -> Tensor | float:
        """ρ."""
        if not self.is_continuous:
            return _MAX_RATE
        linear = _RATE_SLOPE * (step.abs() * self.weight)
        return linear / (1 + linear / _MAX_RATE)


class State(NamedTuple):
    """All that the recurrence carries from one iteration to the next, in the packed layout.

    Attributes:
        x: The iterate.
        r: The delayed residual, `B - Σ_i Ã_i * seen[i]`.
        seen: For each block, the iterate at its last visit.
        controls: Under `Damping` with several blocks, each `C_i` and then their sum. Otherwise
            empty.
        memory: The hook's.
    """

    x: Tensor
    r: Tensor
    seen: tuple[Tensor, ...]
    controls: tuple[Tensor, ...] = ()
    memory: Memory = ()

    @classmethod
    def start(cls, x: Tensor, residual: Tensor, blocks: int, damped: bool = False) -> "State":
        # Not zeros_like, which ONNX lacks for complex tensors.
        controls = (x - x,) * (blocks + 1) if damped and blocks > 1 else ()
        return cls(x, residual, (x,) * blocks, controls)

    def with_controls(self, split: Splitting, weight: Tensor | float) -> "State":
        """A start with `C_i = weight · Ã_iᵀ * R`."""
        controls = [weight * split.adjoint(i, self.r) for i in range(len(self.seen))]
        return self._replace(controls=(*controls, sum(controls[1:], controls[0])))


class StepInputs(NamedTuple):
    """Iteration `t`, after its residual's update and just before its step."""

    split: Splitting
    t: int
    block: int
    x: Tensor
    r: Residual
    step: Tensor
    damped_direction: Tensor | None
    damping: Damping | None = None

    def direction(self) -> Tensor:
        if self.damped_direction is None:
            return self.split.adjoint(self.block, self.r)
        return self.damped_direction

    def plain_update(self) -> Tensor:
        """`x + step · direction`, the next iterate of FSD itself."""
        if self.damped_direction is None:
            return self.split.descend(self.block, self.x, self.r, self.step)
        return self.x + self.step * self.damped_direction


Hook = Callable[[StepInputs, Memory], tuple[Tensor, Memory]]


def advance(
    split: Splitting,
    state: State,
    visits: Sequence[int],
    steps: Sequence[Tensor],
    hook: Hook | None = None,
    first: int = 0,
    final: bool = False,
    damping: Damping | None = None,
) -> State:
    """One iteration for each block `i` in `visits`:

        R = R - Ã_i * (X - seen[i]);   seen[i] = X;   X = X + α Ã_iᵀ * R

    `Damping` says what it puts in the place of `Ã_iᵀ * R`.

    Args:
        split: The blocks.
        state: Where to start.
        visits: The block of each iteration.
        steps: α for each, shaped to multiply `state.x`.
        hook: Returns each next iterate, in place of the plain update.
        first: The number of the first iteration, for the hook.
        final: Whether no visits follow, so that history can be freed after its last use. The
            result then has only a valid `x`.
        damping: If there is any.
    """
    last_visit = {i: t for t, i in enumerate(visits)} if final else {}
    x = state.x
    r = split.opened(state.r)
    seen = list(state.seen)
    controls = list(state.controls)
    memory = state.memory
    direction = None
    for t, i in enumerate(visits):
        split.prefetch(visits[(t + 1) % len(visits)])
        r = split.subtract(i, r, x - seen[i])
        seen[i] = state.x if last_visit.get(i) == t else x
        if damping is not None and controls:
            innovation = split.adjoint(i, r) - controls[i]
            direction = innovation + (controls[-1] - damping.gradient(x)) / len(seen)
            change = damping.rate(steps[t]) * innovation
            controls[i] = controls[i] + change
            controls[-1] = controls[-1] + change
        elif damping is not None:
            direction = split.adjoint(i, r) - damping.gradient(x)
        inputs = StepInputs(split, first + t, i, x, r, steps[t], direction, damping)
        if hook is None:
            x = inputs.plain_update()
        else:
            x, memory = hook(inputs, memory)
    return State(x, state.r if final else split.closed(r), tuple(seen), tuple(controls), memory)


def nearness(gradient: Tensor, penalty_gradient: Tensor) -> Tensor:
    """For each batch item, `‖P‖² / (‖P‖² + ‖G - P‖²)`, with `G = Aᵀ * R` and `P = λ² (X - Z)`.

    It is 1 at the damped minimum, and goes to 0 with λ anywhere else. A start's control variates
    get this weight, so that FSD stays at that minimum and is still continuous in λ.
    """
    parts = torch.stack(torch.broadcast_tensors(penalty_gradient, gradient - penalty_gradient))
    parts = parts / safe_divisor(parts.detach().abs().amax((0, -3, -2, -1), keepdim=True))
    penalty, error = (parts * parts.conj()).real.sum((-3, -2, -1))
    return penalty / safe_divisor(penalty + error)


def check_history(
    operator: Operator, shape: Sequence[int], like: Tensor, blocks: int, damped: bool = False
) -> None:
    """Refuse a history of one iterate for each block, or two, that cannot fit in memory."""
    if not is_eager() or like.device.type not in ("cpu", "cuda"):
        return
    bytes_per_block = math.prod(shape) * max(like.element_size(), 4) * (1 + damped)
    if bytes_per_block * blocks < _UNCHECKED_BYTES:
        return
    free = _free_bytes(like.device)
    blocks_that_fit = free // bytes_per_block - 4  # the iterate, its update and the residuals
    if blocks > blocks_that_fit:
        advice = (
            f"block_size={math.ceil(len(operator.support) / blocks_that_fit)} or more would fit"
            if blocks_that_fit >= 1
            else "no block size would fit, so solve for fewer lateral slices of B at a time"
        )
        raise MemoryError(
            f"FSD keeps {'two iterates' if damped else 'one iterate'} for each of its {blocks} "
            "blocks, which takes "
            f"{bytes_per_block * blocks / 1e9:.1f} GB, and {free / 1e9:.1f} GB is free: {advice}"
        )


def _free_bytes(device: torch.device) -> int:
    if device.type == "cpu":
        import psutil

        return int(psutil.virtual_memory().available)
    if not torch.cuda.is_available():  # fake tensors
        return 1 << 62
    total = torch.cuda.get_device_properties(device).total_memory
    return int(total - torch.cuda.memory_allocated(device))
