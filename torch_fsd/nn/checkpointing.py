"""The recurrence, recomputed in the backward pass."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_fsd._autograd import final_gradient
from torch_fsd._tensors import full_precision, is_eager
from torch_fsd.operators.splitting import Splitting
from torch_fsd.solvers.recurrence import Damping, Hook, State, advance

_REFUSAL = "checkpoint=True gives first derivatives only: leave it out for higher ones"


def advance_checkpointed(
    split: Splitting,
    state: State,
    visits: Sequence[int],
    steps: Tensor,
    hook: Hook | None,
    first: int = 0,
    damping: Damping | None = None,
) -> State:
    """A checkpoint holds one iterate for each block, so a flat list of them would save little.

    They nest instead, four to a level, and memory grows with the logarithm of the depth.
    """
    if len(visits) <= max(16, 2 * len(state.seen)) or not torch.is_grad_enabled():
        return advance(split, state, visits, steps.unbind(), hook, first, damping=damping)
    length = math.ceil(len(visits) / 4)
    blocks = len(state.seen)

    def run(start: int, steps: Tensor, state: State) -> State:
        part = visits[start : start + length]
        return advance_checkpointed(split, state, part, steps, hook, first + start, damping)

    def run_flat(start: int, steps: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        return _flat(run(start, steps, _state(tensors, blocks)))

    for start in range(0, len(visits), length):
        own = steps[start : start + length]
        if split.tensors is not None and hook is None and is_eager():
            segment = functools.partial(run_flat, start)
            inputs = (own, *_flat(state))
            fixed = (*split.tensors, *(t for t in damping or () if isinstance(t, Tensor)))
            state = _state(_Recompute.apply(segment, len(inputs), *inputs, *fixed), blocks)
        else:  # the user's code may hold tensors that we cannot list
            state = checkpoint(functools.partial(run, start), own, state, use_reentrant=False)
    return state


def _flat(state: State) -> tuple[Tensor, ...]:
    return state.x, state.r, *state.seen, *state.controls


def _state(tensors: tuple[Tensor, ...], blocks: int) -> State:
    return State(tensors[0], tensors[1], tensors[2 : 2 + blocks], tensors[2 + blocks :])


class _Recompute(torch.autograd.Function):
    """A checkpoint that builds no graph on the way forward.

    PyTorch's own keeps the graph's small nodes, which on a CPU end up between the freed
    iterates and stop the allocator from reusing them: the process then grows all the same.
    """

    @staticmethod
    def forward(ctx: Any, run: Callable[..., Any], count: int, *tensors: Tensor) -> Any:
        ctx.run = run
        ctx.count = count
        ctx.fixed = tensors[count:]
        ctx.save_for_backward(*tensors)
        return run(*tensors[:count])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        inputs = [tensor.detach().requires_grad_() for tensor in saved[: ctx.count]]
        sources = [*inputs, *ctx.fixed]
        with torch.enable_grad(), full_precision(inputs[0].device):
            wanted = [source for source in sources if source.requires_grad]
            found = iter(torch.autograd.grad(ctx.run(*inputs), wanted, grads, allow_unused=True))
        each = (next(found) if source.requires_grad else None for source in sources)
        tied = (g if g is None else final_gradient(g, _REFUSAL, *saved, *grads) for g in each)
        return None, None, *tied
