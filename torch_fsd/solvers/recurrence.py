"""Frontal Slice Descent, written once."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd._tensors import check_alike, describe_pair, eager
from torch_fsd.operators.base import Operator
from torch_fsd.operators.splitting import Splitting

Hook = Callable[[int, Tensor], Tensor]


class State(NamedTuple):
    """The iterate, the delayed residual, and the iterate that each block last saw."""

    x: Tensor
    r: Tensor
    seen: tuple[Tensor, ...]

    @classmethod
    def start(cls, x: Tensor, residual: Tensor, blocks: int) -> "State":
        return cls(x, residual, (x,) * blocks)


def advance(
    split: Splitting,
    state: State,
    visits: Sequence[int],
    steps: Sequence[Tensor],
    after: Hook | None = None,
    first: int = 0,
    final: bool = False,
) -> State:
    """Take one step for each visit. `after(t, x)` may replace the iterate of step `t`.

    If these are the `final` visits, history is let go as soon as it has no further use.
    """
    last = {i: t for t, i in enumerate(visits)} if final else {}
    x, seen = state.x, list(state.seen)
    r = state.r.clone()  # the splitting may overwrite it
    for t, i in enumerate(visits):
        split.prefetch(visits[(t + 1) % len(visits)])
        r = split.subtract(i, r, x - seen[i])
        seen[i] = state.x if last.get(i) == t else x
        x = split.descend(i, x, r, steps[t])
        if after is not None:
            x = after(first + t, x)
    return State(x, r, tuple(seen))


def solution_shape(operator: Operator, B: Tensor, x0: Tensor | None) -> tuple[int, ...]:
    """Check that the arguments form a system, and return the shape of `X`."""
    batch = operator._check("B", B, -3)
    if x0 is not None:
        other = operator._check("x0", x0, -2)
        check_alike(("B", "x0"), B, x0)
        pairs = zip(batch[::-1], other[::-1], strict=False)
        if x0.shape[-2] != B.shape[-2] or any(i != j and i != 1 and j != 1 for i, j in pairs):
            raise ValueError(
                "x0 must match B in n3 and broadcast with its batch, but "
                + describe_pair(("B", "x0"), B, x0)
            )
        batch = tuple(torch.broadcast_shapes(batch, other))
    return (*batch, operator.shape[-2], *B.shape[-2:])


def check_history(operator: Operator, shape: Sequence[int], like: Tensor, blocks: int) -> None:
    """Refuse a history of one iterate for each block that cannot fit in memory."""
    if not eager() or like.device.type not in ("cpu", "cuda"):
        return
    each = math.prod(shape) * max(like.element_size(), 4)
    if each * blocks < 1 << 28:
        return
    free = _free_bytes(like.device)
    room = free // each - 4  # the iterate, its update and the residuals
    if blocks > room:
        advice = (
            f"block_size={math.ceil(len(operator.support) / room)} or more would fit"
            if room >= 1
            else "no block size would fit, so solve for fewer lateral slices of B at a time"
        )
        raise MemoryError(
            f"FSD keeps one iterate for each of its {blocks} blocks, which takes "
            f"{each * blocks / 1e9:.1f} GB, and {free / 1e9:.1f} GB is free: {advice}"
        )


def _free_bytes(device: torch.device) -> int:
    if device.type == "cpu":
        import psutil

        return int(psutil.virtual_memory().available)
    if not torch.cuda.is_available():  # fake tensors
        return 1 << 62
    total = torch.cuda.get_device_properties(device).total_memory
    return int(total - torch.cuda.memory_allocated(device))
