"""The default optimiser, with Adam for steps and Muon for filters; and the default schedule."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

_ADAM_BETAS = (0.9, 0.99)  # a short memory of the variance suits runs of a few thousand steps
_MOMENTUM = 0.9
_WEIGHT_DECAY = 0.05
# Muon's quintic Newton-Schulz iteration, X ← a X + (b G + c G²) X with G = X Xᵀ (Jordan et al.).
_NEWTON_SCHULZ_ABC = (3.4445, -4.775, 2.0315)
_NEWTON_SCHULZ_STEPS = 5
# Shares of the run.
_WARM_UP = 0.02
_DECAY = 0.6


def total_steps(trainer: pl.Trainer) -> float:
    total = trainer.estimated_stepping_batches
    if 0 < total < math.inf:
        return total
    if (trainer.max_epochs or 0) > 0 and trainer.num_training_batches == math.inf:
        raise ValueError(
            "the schedule needs the number of steps, and the loader has no length: set the "
            "Trainer's max_steps or limit_train_batches"
        )
    raise ValueError("the run needs an end: set the Trainer's max_steps or max_epochs")


def warm_up_and_decay(optimizer: torch.optim.Optimizer, total: float) -> LambdaLR:
    def share_of_peak(step: int) -> float:
        warm_up = (step + 1) / (_WARM_UP * total + 1)
        decay = (1 - step / total) / _DECAY
        return max(0.0, min(warm_up, 1, decay))

    return LambdaLR(optimizer, share_of_peak)


class MuonAdam(torch.optim.Adam):
    """Adam, except that convolution filters move along their orthogonalised momentum.

    `torch.optim.Muon` takes only matrices and works in bfloat16, which most CPUs emulate.
    """

    def __init__(self, parameters: Iterable[torch.nn.Parameter], lr: float) -> None:
        super().__init__(parameters, lr=lr, betas=_ADAM_BETAS)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.ndim == 4 and weight.grad is not None:
                    self._move_filter(weight, weight.grad, group["lr"])
                    weight.grad = None  # so that Adam passes over it
        super().step()
        return loss

    @torch.no_grad()
    def _move_filter(self, weight: Tensor, grad: Tensor, lr: float) -> None:
        state = self.state[weight]
        if not state:  # Adam's loader expects a step count in every entry
            state.update(step=torch.zeros(()), momentum=torch.zeros_like(weight))
        state["momentum"].lerp_(grad, 1 - _MOMENTUM)
        direction = _orthogonalised(grad.lerp(state["momentum"], _MOMENTUM).flatten(1))
        weight.mul_(1 - _WEIGHT_DECAY * lr).sub_(direction.view(weight.shape), alpha=lr)


def _orthogonalised(matrix: Tensor) -> Tensor:
    """Push all singular values towards 1."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalised(matrix.T).T.contiguous()
    matrix = matrix / (matrix.norm() + 1e-12)
    a, b, c = _NEWTON_SCHULZ_ABC
    for _ in range(_NEWTON_SCHULZ_STEPS):
        gram = matrix @ matrix.T
        matrix = a * matrix + (c * gram @ gram + b * gram) @ matrix
    return matrix
