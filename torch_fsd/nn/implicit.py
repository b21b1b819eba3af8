"""A converged solve as a layer, differentiated without its iterations."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from torch_fsd._compat import pickles
from torch_fsd._tensors import (
    check_count,
    compute_dtype,
    empty_result,
    full_precision,
    register_tensor,
)
from torch_fsd.operators.dense import as_operator
from torch_fsd.operators.protocol import Operator, product, unsplit
from torch_fsd.operators.transposed import Transposed
from torch_fsd.solvers.options import Options, check_method
from torch_fsd.solvers.recurrence import broadcast_solution_shape, solution_shape
from torch_fsd.solvers.running import run, solve_normal_equations
from torch_fsd.solvers.solution import ConvergenceWarning
from torch_fsd.solvers.system import System, checked_damp, per_item


class ImplicitSolve(nn.Module):
    """The least-squares solution `X = A⁺ * B`, in memory independent of the iterations.

    The backward pass solves with `A` and `Aᵀ` by CGLS. It gives first derivatives for `B`, `damp`
    and whatever `A` depends on. It reads residuals, so it synchronises with a GPU.

    Args:
        method: The forward method of `solve`. After any but CGLS, CGLS finishes from where it
            stopped, and removes what it left in the null space of `A`.
        block_size: Of `method="fsd"`.
        max_iter: The most iterations of each solve.
        rtol: Their tolerance, as in `solve`.
        damp: λ, to minimise `‖A * X - B‖² + λ²‖X‖²`: a number, or a tensor of the batch shape.
            An `nn.Parameter` trains.

    Examples:
        >>> A, B = torch.randn(20, 4, 3, requires_grad=True), torch.randn(20, 2, 3)
        >>> fsd.ImplicitSolve()(A, B).square().sum().backward()
        >>> A.grad.shape
        torch.Size([20, 4, 3])
    """

    damp: Tensor | None

    def __init__(
        self,
        method: str = "cgls",
        block_size: int = 1,
        max_iter: int = 10_000,
        rtol: float | None = None,
        *,
        damp: float | Tensor = 0.0,
    ) -> None:
        super().__init__()
        check_count("max_iter", max_iter)
        check_method(method, 1 if method == "cgls" else block_size)
        self.method = method
        self.block_size = block_size
        self.max_iter = max_iter
        self.rtol = rtol
        register_tensor(self, "damp", checked_damp(damp))

    __setstate__ = pickles.set_implicit_solve_state

    def forward(self, A: Tensor | Operator, B: Tensor) -> Tensor:
        """Solve for `X`, of shape `(..., n2, n3, n)`."""
        operator = as_operator(A)
        shape = solution_shape(operator, B, None)
        dtype = compute_dtype(B.dtype)
        damp = None if self.damp is None else per_item(self.damp).to(B.device, dtype)
        shape = shape if damp is None else broadcast_solution_shape(shape, "damp", damp.shape)
        held = [*operator.parameters(), *operator.buffers()]
        if 0 in shape:
            return empty_result(shape, B, *self.parameters(), *(t for t in held if t.requires_grad))
        b = operator.clear_missing(B).to(dtype)
        inverse = _PseudoInverse(operator, damp, Options(dtype, "cgls", self.max_iter, self.rtol))
        with full_precision(B.device):
            with torch.no_grad():
                X = inverse(b, x0=self._start(inverse, b, shape))
            if torch.is_grad_enabled():
                conditions = _conditions(inverse, b, X, damp)
                X = _ImplicitGradient.apply(inverse, held, X, *conditions)
        result = X.to(B.dtype)
        if result.dtype != dtype and not result.isfinite().all():
            raise OverflowError(f"the solution is too large for {B.dtype}: pass B in float32")
        return result

    def _start(self, inverse: "_PseudoInverse", b: Tensor, shape: tuple[int, ...]) -> Tensor | None:
        if self.method == "cgls":
            return None
        options = Options(b.dtype, self.method, self.max_iter, self.rtol, None, self.block_size)
        solution, _ = run(System(inverse.A, b, shape, None, inverse.damp), options)
        if inverse.damp is not None or not {"fsd", "trgs"} & set(solution.methods):
            return solution.x
        # These two stray into the null space. A⁺ A takes that part away.
        return product(inverse.A, inverse(solution.x, transposed=True), adjoint=True)


class _PseudoInverse:
    """The damped pseudo-inverse of `A` or of its transpose, by CGLS."""

    def __init__(self, A: Operator, damp: Tensor | None, options: Options) -> None:
        self.A = A
        self.options = options
        self.is_wide = A.shape[-3] < A.shape[-2]
        self.damp = damp.detach() if damp is not None and damp.any() else None

    def __call__(self, B: Tensor, transposed: bool = False, x0: Tensor | None = None) -> Tensor:
        solution, warning = run(self._system(B, transposed, x0), self.options)
        # A stall at the rounding of the dtype is as good an answer as there is.
        close = solution.residuals[-1] < torch.finfo(B.dtype).eps ** 0.5
        if warning and not (solution.status == "stalled" and close):
            warnings.warn(warning, ConvergenceWarning, stacklevel=2)
        return solution.x

    def normal(self, rhs: Tensor, transposed: bool = False) -> Tensor:
        """`(AᵀA + λ²)⁻¹ * rhs`, or the same for the transpose."""
        rows = self.A.shape[-2 if transposed else -3]
        zeros = rhs.new_zeros(*rhs.shape[:-3], rows, *rhs.shape[-2:])
        result, reached = solve_normal_equations(self._system(zeros, transposed), self.options, rhs)
        if not reached:
            message = "the gradient's solve ran out of iterations: raise max_iter or damp"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return result

    def _system(self, B: Tensor, transposed: bool, x0: Tensor | None = None) -> System:
        A = Transposed(self.A) if transposed else self.A
        shape = broadcast_solution_shape(
            (*B.shape[:-3], A.shape[-2], *B.shape[-2:]), "A", A.shape[:-3]
        )
        shape = (
            shape if self.damp is None else broadcast_solution_shape(shape, "damp", self.damp.shape)
        )
        return System(A, B, shape, x0, self.damp)


def _conditions(
    inverse: _PseudoInverse, b: Tensor, X: Tensor, damp: Tensor | None
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The sides of the equations that `X` satisfies, as autograd sees them with `X` held still.

    They are `R = B - A * X`, `Aᵀ * R = λ² X` and `Aᵀ * Z = X`. Through them a gradient reaches
    whatever the operator uses, registered or not (Golub and Pereyra 1973). Under damping either of
    the last two is enough, and the one with the smaller normal equations is the more accurate.
    """
    split = unsplit(inverse.A, X.dtype)
    image = split.unpack(split.apply(0, split.pack(X)))
    residual = b - image
    if not image.requires_grad and not (damp is not None and damp.requires_grad):
        return residual, None, None

    def adjoint(R: Tensor) -> Tensor:
        return split.unpack(split.adjoint(0, split.pack(R)))

    damping = 0 if damp is None else damp[..., None, None, None] ** 2
    if inverse.damp is not None and inverse.is_wide:
        with torch.no_grad():
            Z = inverse.normal(b.expand_as(residual), transposed=True)
        return residual - damping * Z, None, adjoint(Z)
    gradient = adjoint(residual.detach()) - damping * X
    if inverse.damp is not None:
        return residual, gradient, None
    with torch.no_grad():
        Z = inverse(X, transposed=True)
    return residual, gradient, adjoint(Z)


class _ImplicitGradient(torch.autograd.Function):
    """Returns `X`, and sends its gradient on to the three `_conditions`."""

    @staticmethod
    def forward(
        ctx: Any, inverse: _PseudoInverse, held: list[Tensor], X: Tensor, *conditions: Tensor | None
    ) -> Tensor:
        ctx.inverse = inverse
        ctx.shapes = [None if c is None else c.shape for c in conditions]
        ctx.save_for_backward(*held)  # which catches in-place changes
        return X.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inverse = ctx.inverse
        _, gradient_shape, row_space_shape = ctx.shapes
        _ = ctx.saved_tensors  # reading them raises if one was changed in place
        if not grad.isfinite().all():  # an overflow, which a GradScaler must get to see
            lost = (None if s is None else grad.new_full(s, torch.nan) for s in ctx.shapes)
            return None, None, None, *lost
        with full_precision(grad.device):
            Y = inverse(grad, transposed=True)
            W = None
            rest = None
            if gradient_shape is not None:
                W = inverse(Y) if inverse.damp is None else inverse.normal(grad)
            if row_space_shape is not None:
                rest = grad - product(inverse.A, Y, adjoint=True)
        return None, None, None, Y, W, rest
