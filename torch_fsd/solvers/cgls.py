"""Conjugate gradients, for a batch on any device or for one system on the CPU."""

import math

import torch
from torch import Tensor

from torch_fsd._tensors import safe_divisor
from torch_fsd.solvers.iterative import RecursiveResidualMethod, add_scaled, scaled
from torch_fsd.solvers.system import System

_ROUNDING_EPSILONS = 4  # of `‖A‖ ‖R‖`; a smaller gradient is rounding


class Cgls(RecursiveResidualMethod):
    """Conjugate gradients on `(AᵀA + λ²) X = Aᵀ B + rhs`, in the least-squares form.

        S = Aᵀ R - λ² X + rhs
        α = ‖S‖² / (‖A P‖² + λ² ‖P‖²);   X += α P;   R -= α A P
        β = ‖S_new‖² / ‖S‖²;   P = S_new + β P

    Unlike the textbook, it multiplies by `P / ‖P‖`, which keeps the powers of `A`'s scale from
    overflowing. The largest `‖A P‖ / ‖P‖` so far serves as the estimate of `‖A‖`.
    """

    name = "cgls"

    def __init__(
        self, system: System, rtol: float, x: Tensor | None = None, rhs: Tensor | None = None
    ) -> None:
        super().__init__(system, system.whole)
        self.start(None if x is None else self.split.pack(x), rtol)
        self.rhs = None if rhs is None else self.split.pack(rhs)
        self._start_directions()
        self.a_norm = torch.zeros_like(self.r_norm)
        self.limits = torch.finfo(system.b.dtype)
        self.rounding = _ROUNDING_EPSILONS * self.limits.eps

    def restart(self, x: Tensor) -> None:
        super().restart(x)
        self._start_directions()

    def sweep(self, most: int) -> int:
        self.is_residual_true = False
        if self.r_norm.is_cpu and self.r_norm.numel() == 1:
            self._step_with_floats()
        else:
            self._step_batched()
        return 1

    def gradient_norm(self) -> Tensor:
        return self.grad_norm.flatten()

    def operator_norm(self) -> Tensor:
        return safe_divisor(self.a_norm).flatten()

    def _start_directions(self) -> None:
        self.direction = self._descent_direction()
        self.grad_norm = self.split.norm(self.direction)
        self.active = self.grad_norm != 0

    def _step_batched(self) -> None:
        split = self.split
        damp = self.damp
        p_norm = split.norm(self.direction).clamp_(min=self.limits.tiny)
        unit = scaled(self.direction, p_norm.reciprocal())
        image = split.apply(0, unit)
        image_norm = split.norm(image) if damp is None else torch.hypot(split.norm(image), damp)
        self.a_norm = torch.maximum(self.a_norm, image_norm)
        alpha = (self.grad_norm / image_norm).square_() / p_norm
        alpha = torch.where(self.active & (image_norm > 0), alpha, 0)
        self.x = add_scaled(self.x, alpha, unit)
        self.r = add_scaled(self.r, -alpha, image)

        descent = self._descent_direction()
        previous_grad_norm = self.grad_norm
        self.grad_norm = split.norm(descent)
        self.r_norm = split.norm(self.r)
        objective = (
            self.r_norm if damp is None else torch.hypot(self.r_norm, damp * split.norm(self.x))
        )
        # Past the least-squares solution, further steps only amplify rounding.
        self.active &= self.grad_norm > self.a_norm * objective * self.rounding
        beta = torch.where(self.active, (self.grad_norm / previous_grad_norm).square_(), 0)
        self.direction = add_scaled(descent, beta, self.direction)
        self.has_stagnated = not self.active.any()

    def _step_with_floats(self) -> None:
        """The same with Python's numbers: on a small system, tensors of one entry cost the most."""
        split = self.split
        damp = 0.0 if self.damp is None else float(self.damp)
        p_norm = max(float(split.norm(self.direction)), self.limits.tiny)
        unit = self.direction * (1 / p_norm)
        image = split.apply(0, unit)
        image_norm = math.hypot(float(split.norm(image)), damp)
        previous_grad_norm = float(self.grad_norm)
        if image_norm > float(self.a_norm):
            self.a_norm.fill_(image_norm)
        if self.has_stagnated or previous_grad_norm == 0 or image_norm == 0:
            self.has_stagnated = True
            return
        ratio = previous_grad_norm / image_norm
        alpha = ratio * (ratio / p_norm)
        alpha = math.inf if alpha > self.limits.max else alpha  # torch refuses to convert it
        self.x = self.x.add(unit, alpha=alpha)
        self.r = self.r.add(image, alpha=-alpha)

        descent = self._descent_direction()
        self.grad_norm = split.norm(descent)
        self.r_norm = split.norm(self.r)
        objective = math.hypot(float(self.r_norm), damp and damp * float(split.norm(self.x)))
        grad_norm = float(self.grad_norm)
        self.has_stagnated = not grad_norm > float(self.a_norm) * objective * self.rounding
        ratio = grad_norm / previous_grad_norm
        beta = 0 if self.has_stagnated else min(ratio * ratio, self.limits.max)
        self.direction = descent.add(self.direction, alpha=beta)

    def _descent_direction(self) -> Tensor:
        """S, the negative gradient."""
        descent = self.split.adjoint(0, self.r)
        if self.damp is not None:
            descent = add_scaled(descent, -(self.damp**2), self.x)
        return descent if self.rhs is None else descent + self.rhs
