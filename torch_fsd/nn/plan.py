"""One call of a layer, ready to run on any splitting."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd.nn.checkpointing import advance_checkpointed
from torch_fsd.operators.splitting import Splitting
from torch_fsd.solvers.recurrence import Hook, State, advance


class Plan(NamedTuple):
    """`steps` has the iterations and then the batch axes. `damping` is λ², for each batch item."""

    visits: list[int]
    steps: Tensor
    blocks: int = 1
    damping: Tensor | None = None
    hook: Hook | None = None
    checkpoint: bool = False

    def run(self, split: Splitting, x: Tensor, residual: Tensor) -> Tensor:
        steps = self.steps
        damping = self.damping
        steps = split.per_system(steps) if steps.ndim > 1 else steps
        damping = split.per_system(damping) if damping is not None else None
        state = State.start(x, residual, self.blocks, damping is not None)
        if self.checkpoint and torch.is_grad_enabled():
            return advance_checkpointed(split, state, self.visits, steps, self.hook, 0, damping).x
        return advance(split, state, self.visits, steps.unbind(), self.hook, 0, True, damping).x
