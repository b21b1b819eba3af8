"""The recurrence, recomputed in the backward pass."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_fsd._tensors import eager, full_precision
from torch_fsd.operators.splitting import Splitting
from torch_fsd.solvers.recurrence import Hook, State, advance


def advance_checkpointed(
    split: Splitting,
    state: State,
    visits: Sequence[int],
    steps: Tensor,
    after: Hook | None,
    first: int = 0,
) -> State:
    """A checkpoint holds one iterate for each block, so a flat list of them would save little.

    They nest instead, four to a level, and memory grows with the logarithm of the depth.
    """
    if len(visits) <= max(16, 2 * len(state.seen)) or not torch.is_grad_enabled():
        return advance(split, state, visits, steps.unbind(), after, first)
    length = math.ceil(len(visits) / 4)

    def run(start: int, steps: Tensor, x: Tensor, r: Tensor, *seen: Tensor) -> tuple[Tensor, ...]:
        part = visits[start : start + length]
        end = advance_checkpointed(split, State(x, r, seen), part, steps, after, first + start)
        return end.x, end.r, *end.seen

    for start in range(0, len(visits), length):
        inputs = steps[start : start + length], state.x, state.r, *state.seen
        segment = functools.partial(run, start)
        if split.tensors is not None and after is None and eager():
            x, r, *seen = _Recompute.apply(segment, len(inputs), *inputs, *split.tensors)
        else:  # the user's code may hold tensors that we cannot list
            x, r, *seen = checkpoint(segment, *inputs, use_reentrant=False)
        state = State(x, r, tuple(seen))
    return state


class _Recompute(torch.autograd.Function):
    """A checkpoint that builds no graph on the way forward.

    PyTorch's own keeps the graph's small nodes, which on a CPU end up between the freed
    iterates and stop the allocator from reusing them: the process then grows all the same.
    """

    @staticmethod
    def forward(ctx: Any, run: Callable[..., Any], count: int, *tensors: Tensor) -> Any:
        ctx.run, ctx.count, ctx.fixed = run, count, tensors[count:]
        ctx.save_for_backward(*tensors)
        return run(*tensors[:count])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        inputs = [tensor.detach().requires_grad_() for tensor in ctx.saved_tensors[: ctx.count]]
        sources = [*inputs, *ctx.fixed]
        with torch.enable_grad(), full_precision(inputs[0].device):
            wanted = [source for source in sources if source.requires_grad]
            found = iter(torch.autograd.grad(ctx.run(*inputs), wanted, grads, allow_unused=True))
        return None, None, *(next(found) if source.requires_grad else None for source in sources)
