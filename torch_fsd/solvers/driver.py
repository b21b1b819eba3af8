"""From a system and options to a solution."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_fsd._tensors import full_precision
from torch_fsd.solvers import messages
from torch_fsd.solvers.cgls import Cgls
from torch_fsd.solvers.descent import BlockMethod, Descent
from torch_fsd.solvers.iterative import Method
from torch_fsd.solvers.kaczmarz import Kaczmarz
from torch_fsd.solvers.loop import Loop
from torch_fsd.solvers.mixing import AndersonMixing
from torch_fsd.solvers.options import Options
from torch_fsd.solvers.solution import DivergenceError, Solution, Status
from torch_fsd.solvers.system import System, binary_scale
from torch_fsd.solvers.tuning import choose_step

Callback = Callable[[int, Tensor, float], bool | Tensor | None]


def run(
    system: System, options: Options, callback: Callback | None = None, progress: bool = False
) -> tuple[Solution, str | None]:
    """The solution, and a warning if it falls short."""
    with full_precision(system.b.device), forward_ad._set_fwd_grad_enabled(False):
        loop = Loop(_method(system, options), options)
        trials = 0
        if loop.adapts_step and options.max_iter and not loop.converged():
            assert isinstance(loop.method, Descent)
            loop.method.step, trials = choose_step(loop.method)

        def report(done: int, residual: float) -> bool:
            if callback is None:
                return False
            x = system.to_caller_units(loop.method.iterate())
            return _asks_to_stop(callback(done, x, residual))

        try:
            status = loop.run(options.max_iter, report, progress)
        except DivergenceError as growth:
            message = messages.divergence_message(loop.method, options, str(growth))
            raise DivergenceError(message) from None
        return _result(loop, status, options, trials)


def _result(
    loop: Loop, status: Status, options: Options, trials: int
) -> tuple[Solution, str | None]:
    """The last residual is that of `X` as the caller's dtype holds it."""
    method = loop.method
    system = method.system
    x = system.to_caller_units(method.iterate())
    is_finite = bool(x.isfinite().all())
    if not is_finite:
        loop.residuals[-1] = math.inf
    elif x.dtype != system.b.dtype or status not in ("converged", "least_squares"):
        stored = method.split.pack(system.rounded(method.iterate(), x.dtype))
        norms = method.whole.norm(method.true_residual(stored, method.b)).flatten()
        loop.residuals[-1] = float((norms / loop.b_norm).max())
    is_narrow = x.dtype != system.b.dtype
    missed = is_narrow and status == "converged" and loop.residuals[-1] > options.stored_rtol
    lost_to_rounding = missed or not is_finite

    step = None if options.steps is None else float(options.steps.min())
    if isinstance(method, BlockMethod):
        step = float((method.step.cpu().double() / system.a_scale.square()).min()) or None
    solution = Solution(
        x=x,
        status="stalled" if lost_to_rounding else status,
        iterations=loop.done,
        residuals=torch.tensor(loop.residuals, dtype=torch.float64, device="cpu"),
        step=step,
        tuning_iterations=trials + (loop.selector.trial_iterations if loop.selector else 0),
        methods=tuple(loop.selector.used) if loop.selector else (options.method,),
    )
    return solution, messages.convergence_warning(solution, method, options, lost_to_rounding)


def solve_normal_equations(system: System, options: Options, rhs: Tensor) -> tuple[Tensor, bool]:
    """`(AᵀA + λ²)⁻¹ * rhs` for a damped system whose `B` is zero, and whether it got there."""
    assert system.damp is not None
    scale = binary_scale(rhs)
    reached = False
    with full_precision(rhs.device):
        method = Cgls(system, 0.0, rhs=rhs / scale)
        tolerance = options.rtol * system.damp.expand(rhs.shape[:-3]).flatten() ** 2
        for _ in range(options.max_iter):
            method.sweep(1)
            is_small = method.gradient_norm() <= tolerance * method.iterate_norm()
            reached = method.has_stagnated or bool(is_small.all())
            if reached:
                break
        a_scale = system.a_scale.to(scale)[..., None, None, None]
        return method.iterate() * (scale / a_scale) / a_scale, reached


def _method(system: System, options: Options) -> Method:
    if options.method in ("cgls", "auto"):
        return Cgls(system, options.rtol)
    if options.method in ("trk", "trgs"):
        relaxation = 1.0 if options.steps is None else float(options.steps)
        return Kaczmarz(system, options.method, relaxation, options.order, options.generator)
    return (AndersonMixing if options.accelerate else Descent)(system, options)


def _asks_to_stop(answer: object) -> bool:
    """Only a truth value counts, and not a number that the callback happens to return."""
    if isinstance(answer, Tensor):
        return answer.dtype == torch.bool and bool(answer.all())
    if isinstance(answer, np.bool_ | np.ndarray):
        return answer.dtype == bool and bool(answer.all())
    return answer is True
