"""What `solve` returns and raises."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

Status = Literal["converged", "max_iter", "stalled", "stopped"]


@dataclass(frozen=True)
class Solution:
    """The result of `solve`.

    Attributes:
        x: The last iterate.
        status: `"converged"`; `"max_iter"`; `"stalled"`, when the residual stopped falling;
            or `"stopped"`, by the callback.
        iterations: Blocks or slices visited, or steps of `gd` and `cgls`.
        residuals: The true `‖B - A * X‖ / ‖B‖` at the start and after every sweep. For a
            batch, that of the worst item.
        step: The last α, of the batch item that has the smallest; `None` for a method with none.
        tuning_iterations: Iterations of the trial run that chose α, apart from `iterations`.
    """

    x: Tensor
    status: Status
    iterations: int
    residuals: Tensor
    step: float | None = None
    tuning_iterations: int = 0


class DivergenceError(ArithmeticError):
    """The residual grew without bound. The message names a step to try."""


class ConvergenceWarning(UserWarning):
    """`solve` ended above the tolerance; `Solution.status` says why."""
