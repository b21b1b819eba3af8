"""One call of a layer, ready to run on any splitting."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd.nn.checkpointing import advance_checkpointed
from torch_fsd.operators.splitting import Splitting
from torch_fsd.solvers.recurrence import Damping, Hook, State, advance


class Plan(NamedTuple):
    """What to run.

    Attributes:
        visits: The block of each iteration.
        steps: α, with the iterations and then the batch axes.
        blocks: How many there are.
        damping: λ², for each batch item.
        hook: Runs the rules and the `prox`.
        checkpoint: Whether the backward pass recomputes the iterations.
        nearness: That of the start, as `recurrence.nearness` gives it, if it may not be 0.
    """

    visits: list[int]
    steps: Tensor
    blocks: int = 1
    damping: Tensor | None = None
    hook: Hook | None = None
    checkpoint: bool = False
    nearness: Tensor | None = None

    def run(
        self, split: Splitting, x: Tensor, residual: Tensor, prior: Tensor | None = None
    ) -> Tensor:
        """From the start, its residual and `Z`, all packed, to the last iterate."""
        steps = split.per_system(self.steps) if self.steps.ndim > 1 else self.steps
        damping = None if self.damping is None else Damping(split.per_system(self.damping), prior)
        state = State.start(x, residual, self.blocks, damping is not None)
        if self.nearness is not None:
            state = state.with_controls(split, split.per_system(self.nearness))
        if self.checkpoint and torch.is_grad_enabled():
            return advance_checkpointed(split, state, self.visits, steps, self.hook, 0, damping).x
        return advance(split, state, self.visits, steps.unbind(), self.hook, 0, True, damping).x
