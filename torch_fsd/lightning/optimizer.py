"""Adam for steps and small parameters, Muon for the filters of a network."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_ADAM_BETAS = (0.9, 0.99)  # a short memory of the variance suits runs of a few thousand steps
_MOMENTUM = 0.9
_WEIGHT_DECAY = 0.05
# Muon's quintic Newton-Schulz iteration, X ← a X + (b G + c G²) X with G = X Xᵀ (Jordan et al.).
_NEWTON_SCHULZ_ABC = (3.4445, -4.775, 2.0315)
_NEWTON_SCHULZ_STEPS = 5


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
