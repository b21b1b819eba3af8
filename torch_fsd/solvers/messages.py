"""What to tell someone whose run did not succeed. Advice never names what is already in use."""

import math

import torch

from torch_fsd.solvers.descent import Descent
from torch_fsd.solvers.iterative import Method
from torch_fsd.solvers.options import Options
from torch_fsd.solvers.solution import Solution

_TOO_SMALL_STEP = 0.01  # of the safe step


def divergence_message(method: Method, options: Options, growth: str) -> str:
    steps = options.steps
    name = options.method
    if steps is None:
        return f"{name} diverged: {growth}; run check_adjoint on the operator"
    if not isinstance(method, Descent):
        advice = "try a step below 2, such as step=1"
    else:
        safe = min(_safe_step(method), float(steps.max()) / 2)
        advice = f"try step={safe:.3g}, or step=None to have it chosen"
    given = f"step={float(steps)}" if steps.numel() == 1 else "this schedule of absolute steps"
    return f"{name} with {given} diverged: {growth}; {advice}"


def convergence_warning(
    solution: Solution, method: Method, options: Options, rounded: bool
) -> str | None:
    """`rounded` says that the run succeeded, but the result's dtype cannot hold it."""
    if solution.status not in ("max_iter", "stalled"):
        return None
    residual = float(solution.residuals[-1])
    dtype = solution.x.dtype
    if rounded:
        cause = "too large for" if not math.isfinite(residual) else "rounded by"
        reason = f"stalled: the solution is {cause} {dtype}, so pass A and B in a wider dtype"
    elif (small := _small_step(method, options)) is not None:
        reason = (
            f"{'stalled' if solution.status == 'stalled' else 'ran out of iterations'}: {small}"
        )
    elif solution.status == "max_iter":
        reason = f"ran out of iterations: {_quicker(method, options)}"
    elif residual < torch.finfo(method.system.b.dtype).eps ** 0.5 and not method.is_random:
        reason = f"stalled: rtol is finer than {dtype} or the noise in B allows, so raise it"
    elif method.reaches_least_squares:
        reason = f"stalled: A is too ill-conditioned for {method.name} in {dtype}. Raise rtol"
        reason += " or damp"
    else:
        reason = (
            f"stalled: B is noisy or outside the range of A, and {method.name} stops short of "
            "least squares. Raise rtol, or use method='cgls', which reaches it"
        )
    return (
        f"at a residual of {residual:.3g}, with rtol={options.stored_rtol:g}, after "
        f"{solution.iterations} iterations, solve {reason}"
    )


def _safe_step(method: Method) -> float:
    return float((method.system.norm.cpu().double() * method.system.a_scale).max()) ** -2


def _small_step(method: Method, options: Options) -> str | None:
    if options.steps is None or options.accelerate:
        return None
    usual = _safe_step(method) if isinstance(method, Descent) else 1.0
    if float(options.steps.max()) >= _TOO_SMALL_STEP * usual:
        return None
    return f"the step is too small to make progress. Try step={usual:.3g}, or step=None"


def _quicker(method: Method, options: Options) -> str:
    advice = ["raise max_iter"]
    if isinstance(method, Descent):
        advice.append("pass accelerate=True")
    if options.method not in ("cgls", "auto"):
        advice.append("use method='auto'")
    return ", or ".join(advice)
