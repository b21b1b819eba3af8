"""One call that solves `A * X = B`."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fsd._compat.imports import old_names
from torch_fsd._tensors import check_tensor, safe_divisor
from torch_fsd.operators.dense import Dense, as_operator
from torch_fsd.operators.protocol import Operator, check_operand
from torch_fsd.solvers.driver import Callback, run
from torch_fsd.solvers.operands import checked_operands, damp_for_call
from torch_fsd.solvers.options import Options
from torch_fsd.solvers.solution import ConvergenceWarning, Solution
from torch_fsd.solvers.system import System

__getattr__ = old_names(__name__)


@torch.no_grad()
def solve(
    A: Tensor | Operator,
    B: Tensor,
    method: str = "fsd",
    step: float | Sequence[float] | Tensor | None = None,
    block_size: int = 1,
    order: str | Sequence[int] = "cyclic",
    x0: Tensor | None = None,
    max_iter: int = 100_000,
    rtol: float | None = None,
    generator: torch.Generator | None = None,
    *,
    callback: Callback | None = None,
    progress: bool = False,
    damp: float | Tensor = 0.0,
    accelerate: bool = False,
    prior: Tensor | None = None,
) -> Solution:
    """Iterate on `A * X = B` until the true residual is small. No gradient is recorded.

    Args:
        A: A tensor `(..., n1, n2, n)` or an operator.
        B: Shape `(..., n1, n3, n)`.
        method: `"fsd"`; `"gd"`, gradient descent; `"trk"`, Kaczmarz on row slices; `"trgs"`,
            Gauss-Seidel on column slices; `"cgls"`; or `"auto"`, which chooses as it goes.
        step: α. By default a short trial run picks it, and it shrinks if the residual rises or
            stalls. A schedule, such as `layer.step_sizes(A)`, repeats. For `trk` and `trgs` it is
            the relaxation, 1 by default.
        block_size: Slices in a block of `fsd`.
        order: `"cyclic"`, `"shuffled"`, `"uniform"`, `"leverage"`, or a sequence to repeat.
            The randomised Kaczmarz of the literature is `method="trk", order="uniform"`.
        x0: The start; by default `prior`, or zero.
        max_iter: The most iterations.
        rtol: Stop at `‖B - A * X‖ <= rtol ‖B‖`: by default 1e-6 in float64, otherwise 1e-5.
            A half-precision result has to meet only twice its epsilon. With 0, all `max_iter`
            iterations run.
        generator: Makes a random order repeat.
        callback: Called after each sweep with the iteration count, the iterate and the
            relative residual. Returning `True`, or a true boolean tensor, stops the run.
        progress: Show a progress bar.
        damp: λ, to minimise `‖A * X - B‖² + λ²‖X - Z‖²`: a number, or a tensor of the batch
            shape. The run then ends when `X` is within `rtol` of that minimum, or as near as
            rounding allows. `x0` does not move the minimum, as it does in SciPy's `lsqr`.
        accelerate: Mix the last eight sweeps of `fsd` or `gd`. It still reads one block at a
            time, and reaches the least-squares solution.
        prior: `Z`, shaped as `X`; zero by default.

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
    operands = checked_operands(as_operator(A), B, x0, prior)
    options = Options(
        operands.dtype, method, max_iter, rtol, step, block_size, order, generator, accelerate
    )
    weight = damp_for_call(damp, None, operands.b.dtype, B.device)
    if weight is not None:
        operands = operands.with_batch("damp", weight.shape)
    if options.steps is not None:
        operands = operands.with_batch("step", options.steps.shape[1:])
    if 0 in operands.shape:
        empty = operands.as_result(operands.b.new_zeros(operands.shape))
        return Solution(empty, "converged", 0, torch.zeros(1, dtype=torch.float64, device="cpu"))
    solution, warning = run(System(operands, weight), options, callback, progress)
    if warning:
        warnings.warn(warning, ConvergenceWarning, stacklevel=3)
    return solution


def normalize_rows(A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
    """Scale each row slice of `A` to unit Frobenius norm, and `B` with it, as the paper does.

    A consistent system keeps its solution. A noisy one becomes a weighted least-squares problem.
    """
    check_tensor("A", A, "n1, n2, n", real=False)
    check_operand(Dense(A), "B", B, -3)
    norms = safe_divisor(torch.linalg.vector_norm(A, dim=(-2, -1), keepdim=True))
    return A / norms, B / norms
