"""Frontal Slice Descent, written once."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd._tensors import are_broadcastable, check_alike, describe_pair, is_eager
from torch_fsd.operators.protocol import Operator, check_operand
from torch_fsd.operators.splitting import Splitting

Memory = tuple[dict[str, Tensor], ...]
_UNCHECKED_BYTES = 1 << 28  # a smaller history is taken to fit, which spares asking the system


class State(NamedTuple):
    """All that the recurrence carries from one iteration to the next, in the packed layout.

    Attributes:
        x: The iterate.
        r: The delayed residual, `B - Σ_i Ã_i * seen[i]`.
        seen: For each block, the iterate at its last visit.
        directions: Under damping with several blocks, each block's last `Ã_iᵀ * R`, and then
            their sum. Otherwise empty.
        memory: The hook's.
    """

    x: Tensor
    r: Tensor
    seen: tuple[Tensor, ...]
    directions: tuple[Tensor, ...] = ()
    memory: Memory = ()

    @classmethod
    def start(cls, x: Tensor, residual: Tensor, blocks: int, damped: bool = False) -> "State":
        # Not zeros_like, which ONNX lacks for complex tensors.
        directions = (x - x,) * (blocks + 1) if damped and blocks > 1 else ()
        return cls(x, residual, (x,) * blocks, directions)


class StepInputs(NamedTuple):
    """Iteration `t`, after its residual's update and just before its step."""

    split: Splitting
    t: int
    block: int
    x: Tensor
    r: Tensor
    step: Tensor
    damped_direction: Tensor | None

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
    damping: Tensor | None = None,
) -> State:
    """One iteration for each block `i` in `visits`:

        R = R - Ã_i * (X - seen[i]);   seen[i] = X;   X = X + α Ã_iᵀ * R

    A damped system is never consistent, so single blocks would move `X` round a cycle near the
    solution. The direction is then the stochastic average gradient over the `m` blocks,
    `(Σ_i directions[i] - λ² X) / m`, which vanishes at the solution itself.

    Args:
        split: The blocks.
        state: Where to start.
        visits: The block of each iteration.
        steps: α for each, shaped to multiply `state.x`.
        hook: Returns each next iterate, in place of the plain update.
        first: The number of the first iteration, for the hook.
        final: Whether no visits follow, so that history can be freed after its last use.
        damping: λ², shaped like a step.
    """
    last_visit = {i: t for t, i in enumerate(visits)} if final else {}
    x = state.x
    r = state.r.clone()  # the splitting may overwrite it
    seen = list(state.seen)
    directions = list(state.directions)
    memory = state.memory
    damped_direction = None
    for t, i in enumerate(visits):
        split.prefetch(visits[(t + 1) % len(visits)])
        r = split.subtract(i, r, x - seen[i])
        seen[i] = state.x if last_visit.get(i) == t else x
        if damping is not None:
            total = direction = split.adjoint(i, r)
            if directions:
                total = directions[-1] = directions[-1] + (direction - directions[i])
                directions[i] = direction
            damped_direction = (total - damping * x) / len(seen)
        inputs = StepInputs(split, first + t, i, x, r, steps[t], damped_direction)
        if hook is None:
            x = inputs.plain_update()
        else:
            x, memory = hook(inputs, memory)
    return State(x, r, tuple(seen), tuple(directions), memory)


def solution_shape(operator: Operator, B: Tensor, x0: Tensor | None) -> tuple[int, ...]:
    """Check that the arguments form a system, and return the shape of `X`."""
    batch = check_operand(operator, "B", B, -3)
    if x0 is not None:
        other = check_operand(operator, "x0", x0, -2)
        check_alike(("B", "x0"), B, x0)
        if x0.shape[-2] != B.shape[-2] or not are_broadcastable(batch, other):
            raise ValueError(
                "x0 must match B in n3 and broadcast with its batch, but "
                + describe_pair(("B", "x0"), B, x0)
            )
        batch = tuple(torch.broadcast_shapes(batch, other))
    return (*batch, operator.shape[-2], *B.shape[-2:])


def broadcast_solution_shape(
    shape: Sequence[int], name: str, batch: Sequence[int]
) -> tuple[int, ...]:
    """The shape of `X`, once an argument has brought batch axes of its own."""
    if not are_broadcastable(shape[:-3], batch):
        raise ValueError(f"{name} is for a batch of shape {tuple(batch)}, not {tuple(shape[:-3])}")
    return (*torch.broadcast_shapes(shape[:-3], batch), *shape[-3:])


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
