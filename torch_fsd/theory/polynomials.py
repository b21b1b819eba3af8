"""With one block, a linear layer multiplies the error by a polynomial in `AᵀA`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.polynomial import Chebyshev
from torch import Tensor

from torch_fsd.nn.frozen import linear_plan
from torch_fsd.nn.plan import Plan
from torch_fsd.nn.unrolled import UnrolledFSD
from torch_fsd.operators.dense import Dense
from torch_fsd.operators.splitting import DiagonalSplitting
from torch_fsd.theory.arguments import checked_schedule

_MAX_DEGREE = 4000  # from which the roots take minutes
_NEGLIGIBLE = 1e-14  # a coefficient under this share of the largest is rounding


@torch.no_grad()
def worst_case(
    step: float | Sequence[float] | Tensor | UnrolledFSD,
    lower: float,
    upper: float = 1.0,
    *,
    context: Any = None,
) -> float:
    """With one block, the largest `E(last) / E(0)` over all starts and all systems of a spectrum.

    It is `max |p(μ)|` for `lower <= μ <= upper`, where `p(μ) = Π (1 - α_t μ)` for plain steps. The
    maximum is taken over the ends and the roots of `p'`, so it is exact.

    Args:
        step: The steps, each taken once; or a linear layer, with its momentum and damping, as if
            it had one block. Relative steps are taken in units of `1 / upper`.
        lower: The least eigenvalue that `AᵀA` may have.
        upper: The greatest.
        context: For the layer's step module.

    Examples:
        >>> round(fsd.theory.worst_case(fsd.schedules.chebyshev(8, lower=0.1), lower=0.1), 4)
        0.0106
    """
    if not 0 <= lower <= upper < math.inf or upper == 0:
        raise ValueError(f"need 0 <= lower <= upper and upper > 0, not {lower=} and {upper=}")
    plan = _plan_of(step, upper, context)
    degree = len(plan.visits)
    if degree > _MAX_DEGREE:
        raise ValueError(f"{degree} iterations are past the limit of {_MAX_DEGREE}")

    def polynomial(eigenvalues: Any) -> Any:
        gram = torch.from_numpy(eigenvalues).to(plan.steps.device)[:, None, None]
        error = plan.run(DiagonalSplitting([gram], None), torch.ones_like(gram), -gram)
        return error.flatten().cpu().numpy()

    candidates = np.array([lower, upper], np.float64)
    if lower < upper:
        with np.errstate(invalid="ignore", over="ignore"):
            series = Chebyshev.interpolate(polynomial, degree, [lower, upper])
        if not np.isfinite(series.coef).all():
            return math.inf
        roots = series.trim(_NEGLIGIBLE * np.abs(series.coef).max()).deriv().roots()
        candidates = np.concatenate([candidates, roots.real.clip(lower, upper)])
    return float(np.abs(np.nan_to_num(polynomial(candidates), nan=np.inf, posinf=np.inf)).max())


def _plan_of(
    step: float | Sequence[float] | Tensor | UnrolledFSD, upper: float, context: Any
) -> Plan:
    if not isinstance(step, UnrolledFSD):
        steps = checked_schedule(step)
        return Plan([0] * len(steps), steps)
    device = next(iter(step.state_dict().values()), torch.empty(0)).device
    scalar = Dense(torch.full((1, 1, 1), upper**0.5, dtype=torch.float64, device=device))
    return linear_plan(step, scalar, context)
