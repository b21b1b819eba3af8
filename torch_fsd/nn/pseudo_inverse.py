"""The solves of `ImplicitSolve`, forward and backward."""

import warnings
from functools import cached_property

import torch
from torch import Tensor

from torch_fsd.operators.derived import Transposed
from torch_fsd.operators.protocol import Operator, flat_shape, layouts_of, rough_norm
from torch_fsd.solvers.driver import run, solve_normal_equations
from torch_fsd.solvers.operands import Operands
from torch_fsd.solvers.options import Options
from torch_fsd.solvers.solution import ConvergenceWarning, Solution
from torch_fsd.solvers.system import System


class PseudoInverse:
    """`A⁺ = (AᵀA + λ²)⁻¹ Aᵀ`, or the same for the transpose, by CGLS. Tubes are flat.

    `like` is a tensor of the system, for its dtype and its number of lateral slices.
    """

    def __init__(self, A: Operator, damp: Tensor | None, options: Options, like: Tensor) -> None:
        self.A = A
        self.options = options
        self.damp = damp.detach() if damp is not None and damp.any() else None
        self.eps = torch.finfo(like.dtype).eps
        self.laterals = like.shape[-2]

    @cached_property
    def is_well_damped(self) -> bool:
        """Whether `(AᵀA + λ²)⁻¹` keeps half the digits, whatever the rank of `A`."""
        if self.damp is None:
            return False
        with torch.no_grad():
            norm = rough_norm(self.A, self.laterals)
        return bool((self.damp.abs() > self.eps**0.25 * norm).all())

    def __call__(self, B: Tensor, transposed: bool = False, x0: Tensor | None = None) -> Tensor:
        x = self.solution(B, transposed, x0).x
        return x if transposed else layouts_of(self.A).x.flatten(x)

    def solution(self, B: Tensor, transposed: bool, x0: Tensor | None = None) -> Solution:
        solution, warning = run(self.system(B, transposed, x0), self.options)
        # A stall at the rounding of the dtype is as good an answer as there is.
        is_close = solution.residuals[-1] < self.eps**0.5
        if warning and not (solution.status == "stalled" and is_close):
            warnings.warn(warning, ConvergenceWarning, stacklevel=2)
        return solution

    def normal(self, rhs: Tensor) -> Tensor:
        """`(AᵀA + λ²)⁻¹ * rhs`, if it `is_well_damped`."""
        zeros = rhs.new_zeros(*rhs.shape[:-3], flat_shape(self.A)[-3], *rhs.shape[-2:])
        result, reached = solve_normal_equations(self.system(zeros), self.options, rhs)
        if not reached:
            message = "the gradient's solve ran out of iterations: raise max_iter or damp"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return result

    def system(self, B: Tensor, transposed: bool = False, x0: Tensor | None = None) -> System:
        """`B` has all the batch axes."""
        A = Transposed(self.A) if transposed else self.A
        shape = (*B.shape[:-3], flat_shape(A)[-2], *B.shape[-2:])
        return System(Operands(A, B, shape, B.dtype, x0), self.damp)
