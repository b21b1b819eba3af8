"""The recurrence as a transfer function, for operators that are diagonal in frequency."""

import torch
from torch import Tensor

from torch_fsd.operators.splitting import DiagonalSplitting
from torch_fsd.solvers.recurrence import State, advance


def one_block_gain(gram: Tensor, steps: Tensor) -> Tensor:
    """The `g` for which FSD with one block gives `g Aᵀ B`, where `AᵀA` multiplies by `gram`.

    `steps` has the iterations first, and broadcasts with `gram`.
    """
    start = State.start(torch.zeros_like(gram), torch.ones_like(gram), 1)
    split = DiagonalSplitting([gram], None)
    return advance(split, start, [0] * len(steps), steps.unbind(), final=True).x
