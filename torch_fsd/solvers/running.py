"""From a system and options to a solution."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_fsd._tensors import full_precision
from torch_fsd.solvers import messages
from torch_fsd.solvers.cgls import Cgls
from torch_fsd.solvers.descent import Descent, Sweeping
from torch_fsd.solvers.iterative import Method
from torch_fsd.solvers.kaczmarz import Kaczmarz
from torch_fsd.solvers.loop import Loop
from torch_fsd.solvers.mixing import Mixing
from torch_fsd.solvers.options import Options
from torch_fsd.solvers.solution import DivergenceError, Solution
from torch_fsd.solvers.system import System, power_of_two
from torch_fsd.solvers.tuning import choose_step

Callback = Callable[[int, Tensor, float], bool | Tensor | None]


def run(
    system: System, options: Options, callback: Callback | None = None, progress: bool = False
) -> tuple[Solution, str | None]:
    """The solution, and a warning if it falls short."""
    with full_precision(system.b.device):
        loop = Loop(_method(system, options), options)
        trials = 0
        if loop.steered and options.max_iter and not loop.converged():
            assert isinstance(loop.method, Descent)
            loop.method.step, trials = choose_step(loop.method)

        def report(done: int, residual: float) -> bool:
            if callback is None:
                return False
            return _says_stop(callback(done, system.restored(loop.method.iterate()), residual))

        try:
            status = loop.run(options.max_iter, report, progress)
        except DivergenceError as growth:
            raise DivergenceError(messages.divergence(loop.method, options, str(growth))) from None
        method = loop.method
        rounded = False
        x = system.restored(method.iterate())
        narrow = x.dtype != system.b.dtype
        finite = bool(x.isfinite().all())
        if narrow or not finite or status != "converged":
            stored = method.split.pack(x.to(system.b.dtype) / system.x_scale)
            sizes = method.whole.norm(method.true_residual(stored, method.b)).flatten()
            loop.residuals[-1] = float((sizes / loop.size).max()) if finite else float("inf")
            missed = status == "converged" and loop.residuals[-1] > options.stored_rtol
            if rounded := missed or not finite:
                status = "stalled"
        step = None if options.steps is None else float(options.steps.min())
        if isinstance(method, Sweeping):
            step = float(method.step.min()) / system.a_scale**2 or None
        used = (options.method,) if loop.chooser is None else tuple(loop.chooser.used)
        trials += 0 if loop.chooser is None else loop.chooser.trials
        residuals = torch.tensor(loop.residuals, dtype=torch.float64, device="cpu")
        solution = Solution(x, status, loop.done, residuals, step, trials, used)
        return solution, messages.shortfall(solution, method, options, rounded)


def solve_normal(system: System, options: Options, push: Tensor) -> tuple[Tensor, bool]:
    """`(AᵀA + λ²)⁻¹ * push` for a damped system whose `B` is zero, and whether it got there."""
    assert system.damp is not None
    scale = power_of_two(push)
    reached = False
    with full_precision(push.device):
        method = Cgls(system, 0.0, push=push / scale)
        sure = options.rtol * system.damp.expand(push.shape[:-3]).flatten() ** 2
        for _ in range(options.max_iter):
            method.sweep(1)
            if reached := method.levelled or bool((method.slope() <= sure * method.length()).all()):
                break
        return method.iterate() * (scale / system.a_scale) / system.a_scale, reached


def _method(system: System, options: Options) -> Method:
    if options.method in ("cgls", "auto"):
        return Cgls(system, options.rtol)
    if options.method in ("trk", "trgs"):
        relaxation = 1.0 if options.steps is None else float(options.steps)
        return Kaczmarz(system, options.method, relaxation, options.order, options.generator)
    return (Mixing if options.accelerate else Descent)(system, options)


def _says_stop(answer: object) -> bool:
    """Only a truth value counts, and not a number that the callback happens to return."""
    if isinstance(answer, Tensor):
        return answer.dtype == torch.bool and bool(answer.all())
    if isinstance(answer, np.bool_ | np.ndarray):
        return answer.dtype == bool and bool(answer.all())
    return answer is True
