"""What `solve` returns and raises."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

Status = Literal["converged", "least_squares", "max_iter", "stalled", "stopped"]


@dataclass(frozen=True)
class Solution:
    """The result of `solve`.

    Attributes:
        x: The last iterate.
        status: `"converged"`; `"least_squares"`, when the residual is above `rtol` but no `X`
            does better, or `X` minimises the damped problem; `"max_iter"`; `"stalled"`, when the
            residual stopped falling short of that; or `"stopped"`, by the callback.
        iterations: Blocks or slices visited, or steps of `gd` and `cgls`.
        residuals: The true `‖B - A * X‖ / ‖B‖` at the start and after every sweep. For a
            batch, that of the worst item. The last is that of `x`, as its dtype holds it.
        step: The last α, of the batch item that has the smallest; `None` for a method with none.
        tuning_iterations: Iterations of trial runs, apart from `iterations`.
        methods: Those that moved `x`, in order. Only `"auto"` uses more than one.
    """

    x: Tensor
    status: Status
    iterations: int
    residuals: Tensor
    step: float | None = None
    tuning_iterations: int = 0
    methods: tuple[str, ...] = ()


class DivergenceError(ArithmeticError):
    """The residual grew without bound. The message names a step to try."""


class ConvergenceWarning(UserWarning):
    """`solve` ended above the tolerance; `Solution.status` says why."""
