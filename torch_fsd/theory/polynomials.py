"""With one block, a linear layer multiplies the error by a polynomial in `AᵀA`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.polynomial import Chebyshev
from numpy.polynomial.chebyshev import chebpts1
from torch import Tensor

from torch_fsd.nn.frozen import linear_plan
from torch_fsd.nn.plan import Plan
from torch_fsd.nn.unrolled import UnrolledFSD
from torch_fsd.operators.dense import Dense
from torch_fsd.operators.splitting import DiagonalSplitting
from torch_fsd.solvers.recurrence import Memory, StepInputs
from torch_fsd.theory.arguments import checked_schedule

_MAX_DEGREE = 4000  # from which the roots take minutes
_NEGLIGIBLE = 1e-14  # a coefficient under this share of the largest is rounding


def worst_case(
    step: float | Sequence[float] | Tensor | UnrolledFSD,
    lower: float,
    upper: float = 1.0,
    *,
    context: Any = None,
    differentiable: bool = False,
) -> Any:
    """With one block, the largest `E(last) / E(0)` over all starts and all systems of a spectrum.

    It is `max |p(μ)|` for `lower <= μ <= upper`, where `p(μ) = Π (1 - α_t μ)` for plain steps. The
    maximum is taken over the ends and the roots of `p'`, so it is exact.

    Args:
        step: The steps, each taken once; or a linear layer, with its momentum and damping, as if
            it had one block. Relative steps are taken in units of `1 / upper`.
        lower: The least eigenvalue that `AᵀA` may have.
        upper: The greatest.
        context: For the layer's step module.
        differentiable: Return a tensor, not a float, so that it can be a loss for the steps or the
            layer. Its gradient is that of `|p|` where the maximum lies.

    Examples:
        >>> round(fsd.theory.worst_case(fsd.schedules.chebyshev(8, lower=0.1), lower=0.1), 4)
        0.0106
    """
    if not 0 <= lower <= upper < math.inf or upper == 0:
        raise ValueError(f"need 0 <= lower <= upper and upper > 0, not {lower=} and {upper=}")
    with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
        plan = _plan_of(step, upper, context)
        if len(plan.visits) > _MAX_DEGREE:
            raise ValueError(f"{len(plan.visits)} iterations are past the limit of {_MAX_DEGREE}")
        largest = _polynomial(plan, _worst_eigenvalue(plan, lower, upper))[0].abs()
        largest = largest.nan_to_num(math.inf, math.inf)
    return largest if differentiable else float(largest)


@torch.no_grad()
def _worst_eigenvalue(plan: Plan, lower: float, upper: float) -> Any:
    """As an array of one; or one at which the polynomial overflows."""

    def polynomial(eigenvalues: Any) -> Any:
        return _polynomial(plan, eigenvalues).cpu().numpy()

    candidates = np.array([lower, upper], np.float64)
    if lower < upper:
        with np.errstate(invalid="ignore", over="ignore"):
            series = Chebyshev.interpolate(polynomial, len(plan.visits), [lower, upper])
        if np.isfinite(series.coef).all():
            inner = series.trim(_NEGLIGIBLE * np.abs(series.coef).max()).deriv().roots().real
        else:
            inner = lower + (upper - lower) * (chebpts1(len(series)) + 1) / 2
        candidates = np.concatenate([candidates, inner.clip(lower, upper)])
    sizes = np.nan_to_num(np.abs(polynomial(candidates)), nan=np.inf, posinf=np.inf)
    return candidates[[sizes.argmax()]]


def _polynomial(plan: Plan, eigenvalues: Any) -> Tensor:
    """`p` at those, as the last iterate of `μ x = 0` from `x = 1`."""
    gram = torch.from_numpy(eigenvalues).to(plan.steps.device)[:, None, None]

    def with_true_residual(inputs: StepInputs, memory: Memory) -> tuple[Tensor, Memory]:
        """The recurrence's own keeps the rounding of its first steps, which would be a floor."""
        r = -gram * inputs.x
        direction = r if inputs.damping is None else r - inputs.damping.gradient(inputs.x)
        inputs = inputs._replace(r=r, damped_direction=direction)
        return (inputs.plain_update(), memory) if plan.hook is None else plan.hook(inputs, memory)

    exact = plan._replace(hook=with_true_residual, checkpoint=False)
    return exact.run(DiagonalSplitting([gram], None), torch.ones_like(gram), -gram).flatten()


def _plan_of(
    step: float | Sequence[float] | Tensor | UnrolledFSD, upper: float, context: Any
) -> Plan:
    if not isinstance(step, UnrolledFSD):
        steps = checked_schedule(step)
        return Plan([0] * len(steps), steps)
    device = next(iter(step.state_dict().values()), torch.empty(0)).device
    scalar = Dense(torch.full((1, 1, 1), upper**0.5, dtype=torch.float64, device=device))
    return linear_plan(step, scalar, context)
