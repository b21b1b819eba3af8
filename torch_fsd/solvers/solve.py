"""One call that solves `A * X = B`."""

import math
import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from tqdm import tqdm

from torch_fsd._tensors import check_count, check_tensor, full_precision, nonzero, wide
from torch_fsd.operators.base import Operator
from torch_fsd.operators.dense import Dense, as_operator
from torch_fsd.solvers.methods import Cgls, Descent, Kaczmarz, Method
from torch_fsd.solvers.orders import checked_order
from torch_fsd.solvers.recurrence import check_history, solution_shape
from torch_fsd.solvers.solution import ConvergenceWarning, DivergenceError, Solution, Status
from torch_fsd.solvers.tuning import choose_step, stalled

METHODS = ("fsd", "gd", "trk", "trgs", "cgls")
Callback = Callable[[int, Tensor, float], bool | None]


@torch.no_grad()
def solve(
    A: Tensor | Operator,
    B: Tensor,
    method: str = "fsd",
    step: float | None = None,
    block_size: int = 1,
    order: str | Sequence[int] = "cyclic",
    x0: Tensor | None = None,
    max_iter: int = 100_000,
    rtol: float | None = None,
    generator: torch.Generator | None = None,
    *,
    callback: Callback | None = None,
    progress: bool = False,
) -> Solution:
    """Iterate on `A * X = B` until the true residual is small. No gradient is recorded.

    Args:
        A: A tensor `(..., n1, n2, n)` or an operator.
        B: Shape `(..., n1, n3, n)`.
        method: `"fsd"`; `"gd"`, gradient descent; `"trk"`, Kaczmarz on row slices; `"trgs"`,
            Gauss-Seidel on column slices; or `"cgls"`.
        step: α. By default a short trial run picks it, and it shrinks if the residual rises or
            stalls. For `trk` and `trgs` it is the relaxation, 1 by default.
        block_size: Slices in a block of `fsd`.
        order: `"cyclic"`, `"shuffled"`, `"uniform"`, `"leverage"`, or a sequence to repeat.
            The randomised Kaczmarz of the literature is `method="trk", order="uniform"`.
        x0: The start; zero by default.
        max_iter: The most iterations.
        rtol: Stop at `‖B - A * X‖ <= rtol ‖B‖`: by default 1e-6 in float64, otherwise 1e-5.
            With 0, all `max_iter` iterations run.
        generator: Makes a random order repeat.
        callback: Called after each sweep with the iteration count, the iterate and the
            relative residual. Returning `True` stops the run.
        progress: Show a progress bar.

    Raises:
        DivergenceError: If the given step is too large.
        MemoryError: If the history of iterates cannot fit.

    Warns:
        ConvergenceWarning: If the run stalls or uses up `max_iter`.

    Examples:
        >>> A, X = torch.randn(60, 8, 5), torch.randn(8, 3, 5)
        >>> fsd.solve(A, fsd.tprod(A, X)).status
        'converged'
    """
    operator = as_operator(A)
    shape = solution_shape(operator, B, x0)
    if rtol is None:
        rtol = 1e-6 if B.dtype == torch.float64 else 1e-5
    _check_options(method, step, block_size, max_iter, rtol)
    order = checked_order(order)
    for name, value in [("B", B), ("x0", x0), *(("A", v) for v in operator.state_dict().values())]:
        if (
            value is not None
            and value.numel()
            and not torch.stack(value.aminmax()).isfinite().all()
        ):
            raise ValueError(f"{name} holds NaN or infinity")
    if 0 in shape:
        return Solution(B.new_zeros(shape), "converged", 0, torch.zeros(1, dtype=torch.float64))

    # Powers of two rescale without rounding, and keep squared norms within float32.
    dtype = wide(B.dtype)
    a_scale, b_scale = 1.0, _power_of_two(B.to(dtype))
    if isinstance(operator, Dense):
        peak = float(torch.stack(operator.tensor.aminmax()).abs().max())
        if peak > 0 and abs(math.log2(peak)) > 10:
            a_scale = 2.0 ** round(math.log2(peak))
            operator = Dense(operator.tensor.to(dtype) / a_scale, support=operator.support)
    x_scale = b_scale / a_scale
    b = (B.to(dtype) / b_scale).expand(*shape[:-3], *B.shape[-3:])
    x = b.new_zeros(shape) if x0 is None else (x0.to(dtype) / x_scale).expand(shape)

    with full_precision(B.device):
        run: Method
        if method == "cgls":
            run = Cgls(operator, b, x)
        elif method in ("trk", "trgs"):
            run = Kaczmarz(operator, b, x, method == "trk", step or 1.0, order, generator)
        else:
            block_size = block_size if method == "fsd" else len(operator.support)
            check_history(operator, shape, b, len(operator._blocks(block_size)))
            run = Descent(
                operator, b, x, block_size, order if method == "fsd" else "cyclic", generator
            )
            run.step = b.new_tensor((step or 0.0) * a_scale**2)
        size = torch.linalg.vector_norm(b, dim=(-3, -2, -1)).flatten()
        loop = _Loop(run, torch.where(size > 0, size, nonzero(run.residual())), rtol, step is None)
        tuning = 0
        if isinstance(run, Descent) and step is None and loop.residuals[0] > rtol and max_iter:
            run.step, tuning = choose_step(operator, run, dtype)

        def current() -> Tensor:
            return (run.split.unpack(run.x) * x_scale).to(B.dtype).contiguous()

        def report(done: int, residual: float) -> bool | None:
            return callback is not None and callback(done, current(), residual) is True

        try:
            status = loop.run(max_iter, report, progress)
        except DivergenceError as error:
            advice = "try a step below 2, such as step=1"
            if isinstance(run, Descent):
                safe = float(nonzero(operator.norm()).max() * a_scale) ** -2
                safe = min(safe, (step or math.inf) / 2)
                advice = f"try step={safe:.3g}, or step=None to have it chosen"
            raise DivergenceError(
                f"{method} with step={step} diverged: {error}; {advice}"
            ) from None
        if isinstance(run, Descent):
            step = float(run.step.min()) / a_scale**2 or None
        residuals = torch.tensor(loop.residuals, dtype=torch.float64)
        solution = Solution(current(), status, loop.done, residuals, step, tuning)
    _warn(solution, rtol)
    return solution


def normalize_rows(A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
    """Scale each row slice of `A` to unit Frobenius norm, and `B` with it, as the paper does.

    A consistent system keeps its solution. A noisy one becomes a weighted least-squares problem.
    """
    check_tensor("A", A, "n1, n2, n")
    Dense(A)._check("B", B, -3)
    norms = nonzero(torch.linalg.vector_norm(A, dim=(-2, -1), keepdim=True))
    return A / norms, B / norms


class _Loop:
    """Sweeps until a reason to stop, and steers an automatic step on the way."""

    def __init__(self, method: Method, size: Tensor, rtol: float, adaptive: bool) -> None:
        self.method, self.size, self.rtol = method, size, rtol
        self.steered = method if adaptive and isinstance(method, Descent) else None
        self.residuals, self.done = [self._measure()], 0
        if not math.isfinite(self.residuals[0]):
            raise ValueError("A holds NaN or infinity, or A * x0 overflows")
        self.recent = self.residuals.copy()  # since the step last changed
        self.best, self.plateau = (self.residuals[0], method.x), math.inf

    def run(self, most: int, report: Callable[[int, float], bool | None], bar: bool) -> Status:
        with tqdm(total=most, disable=not bar, unit="it") as progress:
            while self.residuals[-1] > self.rtol and self.done < most:
                count = self.method.sweep(most - self.done)
                self.done += count
                self.recent.append(self._measure())
                stuck = self._steer() if self.steered else self._watch()
                self.residuals.append(self.recent[-1])
                if bar:
                    progress.set_postfix_str(f"residual {self.recent[-1]:.2e}", refresh=False)
                    progress.update(count)
                if report(self.done, self.recent[-1]) and self.recent[-1] > self.rtol:
                    return "stopped"
                if stuck and self.rtol > 0 and self.recent[-1] > self.rtol:
                    return "stalled"
        if self.residuals[-1] > 10 * self.residuals[0]:
            raise DivergenceError(self._growth())
        return "converged" if self.residuals[-1] <= self.rtol else "max_iter"

    def _measure(self) -> float:
        return float((self.method.residual() / self.size).max())

    def _level(self) -> bool:
        return stalled(self.recent, self.method.random, 100 * torch.finfo(self.size.dtype).eps)

    def _growth(self) -> str:
        first, last = self.residuals[0], self.recent[-1]
        return f"the residual went from {first:.2g} to {last:.2g} in {self.done} iterations"

    def _watch(self) -> bool:
        if not self.recent[-1] <= 1e4 * max(self.residuals[0], 1e-3):
            raise DivergenceError(self._growth())
        if isinstance(self.method, Cgls) and self.method.done.all():
            return True
        return self._level()

    def _steer(self) -> bool:
        run = self.steered
        assert run is not None
        if self.recent[-1] < self.best[0]:
            self.best = self.recent[-1], run.x
        rising = not self.recent[-1] <= 3 * min(self.recent)
        if not rising:
            if not self._level():
                return False
            # The noise horizon shrinks with α: go on for as long as that pays.
            if self.best[0] > 0.999 * self.plateau:
                return True
            self.plateau = self.best[0]
        run.step = run.step * (0.75 if rising else 0.5)
        run.restart(self.best[1])
        self.recent = [self.best[0]]
        return False


def _power_of_two(B: Tensor) -> Tensor:
    peak = nonzero(B.abs().amax((-3, -2, -1), keepdim=True))
    return torch.ldexp(torch.ones_like(peak), torch.frexp(peak).exponent - 1)


def _check_options(
    method: str, step: float | None, block_size: int, max_iter: int, rtol: float
) -> None:
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    if step is not None and not 0 < step < math.inf:
        raise ValueError(f"step must be positive and finite, or None, not {step}")
    if step is not None and method == "cgls":
        raise ValueError("cgls finds its own steps: leave out step")
    check_count("block_size", block_size)
    if block_size != 1 and method != "fsd":
        raise ValueError(f"block_size belongs to method fsd, not {method}")
    check_count("max_iter", max_iter, 0)
    if not rtol >= 0:
        raise ValueError(f"rtol must not be negative, not {rtol}")


def _warn(solution: Solution, rtol: float) -> None:
    reasons = {
        "max_iter": "ran out of iterations: raise max_iter or block_size, or use method='cgls'",
        "stalled": "stalled: B is noisy or outside the range of A, or rtol is finer than this "
        "dtype allows. Raise rtol; method='cgls' gives the least-squares solution",
    }
    if solution.status in reasons:
        warnings.warn(
            f"at a residual of {solution.residuals[-1]:.3g}, above rtol={rtol:g}, after "
            f"{solution.iterations} iterations, solve {reasons[solution.status]}",
            ConvergenceWarning,
            stacklevel=4,
        )
