"""Frontal Slice Descent, written once."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd._tensors import check_alike, describe_pair, is_eager
from torch_fsd.operators.protocol import Operator, check_operand
from torch_fsd.operators.splitting import Splitting

Memory = tuple[dict[str, Tensor], ...]


class State(NamedTuple):
    """The iterate, the delayed residual, and the iterate that each block last saw.

    Under damping, `pulls` holds each block's last `Ãᵀ * R`, and then their sum. `memory` is the
    hook's.
    """

    x: Tensor
    r: Tensor
    seen: tuple[Tensor, ...]
    pulls: tuple[Tensor, ...] = ()
    memory: Memory = ()

    @classmethod
    def start(cls, x: Tensor, residual: Tensor, blocks: int, damped: bool = False) -> "State":
        # Not zeros_like, which ONNX lacks for complex tensors.
        pulls = (x - x,) * (blocks + 1) if damped and blocks > 1 else ()
        return cls(x, residual, (x,) * blocks, pulls)


class Turn(NamedTuple):
    """An iteration, just before its step. `damped` is its direction, if damping has set that."""

    split: Splitting
    t: int
    block: int
    x: Tensor
    r: Tensor
    step: Tensor
    damped: Tensor | None

    def direction(self) -> Tensor:
        return self.split.adjoint(self.block, self.r) if self.damped is None else self.damped

    def plain(self) -> Tensor:
        """The next iterate, as FSD itself has it."""
        if self.damped is None:
            return self.split.descend(self.block, self.x, self.r, self.step)
        return self.x + self.step * self.damped


Hook = Callable[[Turn, Memory], tuple[Tensor, Memory]]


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
    """Take one step for each visit, or let `hook` take it. `damping` is λ².

    A damped system is never consistent, so single blocks would pull `X` round a cycle near the
    solution. The mean of their last pulls vanishes at the solution itself.

    If these are the `final` visits, history is let go as soon as it has no further use.
    """
    last = {i: t for t, i in enumerate(visits)} if final else {}
    x = state.x
    seen = list(state.seen)
    pulls = list(state.pulls)
    memory = state.memory
    r = state.r.clone()
    damped = None  # the splitting may overwrite `r`
    for t, i in enumerate(visits):
        split.prefetch(visits[(t + 1) % len(visits)])
        r = split.subtract(i, r, x - seen[i])
        seen[i] = state.x if last.get(i) == t else x
        if damping is not None:
            pull = split.adjoint(i, r)
            if pulls:
                pulls[-1] = pulls[-1] + (pull - pulls[i])
                pulls[i] = pull
            damped = ((pulls[-1] if pulls else pull) - damping * x) / len(seen)
        turn = Turn(split, first + t, i, x, r, steps[t], damped)
        x, memory = (turn.plain(), memory) if hook is None else hook(turn, memory)
    return State(x, r, tuple(seen), tuple(pulls), memory)


def solution_shape(operator: Operator, B: Tensor, x0: Tensor | None) -> tuple[int, ...]:
    """Check that the arguments form a system, and return the shape of `X`."""
    batch = check_operand(operator, "B", B, -3)
    if x0 is not None:
        other = check_operand(operator, "x0", x0, -2)
        check_alike(("B", "x0"), B, x0)
        pairs = zip(batch[::-1], other[::-1], strict=False)
        if x0.shape[-2] != B.shape[-2] or any(i != j and i != 1 and j != 1 for i, j in pairs):
            raise ValueError(
                "x0 must match B in n3 and broadcast with its batch, but "
                + describe_pair(("B", "x0"), B, x0)
            )
        batch = tuple(torch.broadcast_shapes(batch, other))
    return (*batch, operator.shape[-2], *B.shape[-2:])


def widened(shape: Sequence[int], name: str, batch: Sequence[int]) -> tuple[int, ...]:
    """The shape of `X`, once an argument has brought batch axes of its own."""
    pairs = zip(shape[:-3][::-1], batch[::-1], strict=False)
    if any(i != j and i != 1 and j != 1 for i, j in pairs):
        raise ValueError(f"{name} is for a batch of shape {tuple(batch)}, not {tuple(shape[:-3])}")
    return (*torch.broadcast_shapes(shape[:-3], batch), *shape[-3:])


def check_history(
    operator: Operator, shape: Sequence[int], like: Tensor, blocks: int, damped: bool = False
) -> None:
    """Refuse a history of one iterate for each block, or two, that cannot fit in memory."""
    if not is_eager() or like.device.type not in ("cpu", "cuda"):
        return
    each = math.prod(shape) * max(like.element_size(), 4) * (1 + damped)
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
            f"FSD keeps {'two iterates' if damped else 'one iterate'} for each of its {blocks} "
            "blocks, which takes "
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
