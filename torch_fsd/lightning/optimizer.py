"""Adam for steps and small parameters, Muon for the filters of a network."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


class MuonAdam(torch.optim.Adam):
    """Adam, except that convolution filters move along their orthogonalised momentum.

    `torch.optim.Muon` takes only matrices and works in bfloat16, which most CPUs emulate.
    """

    def __init__(self, parameters: Iterable[torch.nn.Parameter], lr: float) -> None:
        super().__init__(parameters, lr=lr, betas=(0.9, 0.99))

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
        state["momentum"].lerp_(grad, 0.1)
        direction = _orthogonalised(grad.lerp(state["momentum"], 0.9).flatten(1))
        weight.mul_(1 - 0.05 * lr).sub_(direction.view(weight.shape), alpha=lr)


def _orthogonalised(matrix: Tensor) -> Tensor:
    """Push all singular values towards 1, by Jordan et al.'s quintic Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalised(matrix.T).T.contiguous()
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    return matrix
