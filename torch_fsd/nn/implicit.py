"""A converged solve as a layer, differentiated without its iterations."""

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from torch_fsd._compat import pickles
from torch_fsd._tensors import check_count, empty_result, full_precision
from torch_fsd.nn import initial
from torch_fsd.nn.closed_form import solve_in_frequency
from torch_fsd.nn.implicit_gradient import with_gradient
from torch_fsd.nn.pseudo_inverse import PseudoInverse
from torch_fsd.operators.dense import Dense, as_operator
from torch_fsd.operators.protocol import Operator, flatten_tubes, layouts_of, probe, product
from torch_fsd.solvers.driver import run
from torch_fsd.solvers.operands import Operands, checked_operands, damp_for_call
from torch_fsd.solvers.options import Options, check_method

_MAX_SPREAD = 70  # of `_row_spread`; up to this, the usual tolerance leaves 1e-3 of X
_SPREAD_RTOL = 1e-8  # at that spread
_MIN_RTOL = 1e-15  # a few epsilons of float64
_SPREAD_SAMPLES = 256  # entries of each system, which bounds the time of the quartile
_NORMAL_SPREAD = 15  # what normal entries of equal variance give


class ImplicitSolve(nn.Module):
    """The least-squares solution `X = A⁺ * B`, in memory independent of the iterations.

    The backward pass solves with `A` and `Aᵀ` by CGLS. It gives first derivatives for `B`, `damp`,
    `prior` and whatever `A` depends on, and refuses higher ones. It reads residuals, so it
    synchronises with a GPU.

    An operator that `can_fuse`, such as a circular `Blur`, is solved in closed form instead, by one
    FFT pair. That has derivatives of any order, and never waits for the device.

    Args:
        method: The forward method of `solve`. After any but CGLS, CGLS finishes from where it
            stopped, and removes what it left in the null space of `A`.
        block_size: Of `method="fsd"`.
        max_iter: The most iterations of each solve.
        rtol: Their tolerance, as in `solve`. By default, rows of very different weights are solved
            in float64 and more closely, since the heavy ones would hide the others' residual.
        damp: λ, to minimise `‖A * X - B‖² + λ²‖X - Z‖²`: a number, or a tensor of the batch
            shape. An `nn.Parameter` trains.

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
        initial.register_damp(self, damp)

    __setstate__ = pickles.set_implicit_solve_state

    def reset_parameters(self) -> None:
        """Set `damp` back to what was given."""
        initial.restore(self)

    def forward(
        self,
        A: Tensor | Operator,
        B: Tensor,
        x0: Tensor | None = None,
        *,
        damp: float | Tensor | None = None,
        prior: Tensor | None = None,
    ) -> Tensor:
        """Solve for `X`, of shape `(..., n2, n3, n)`.

        Args:
            A: A tensor `(..., n1, n2, n)` or an operator.
            B: Shape `(..., n1, n3, n)`. Batch axes broadcast.
            x0: A guess, which saves iterations. It does not change the result, and gets no
                gradient. With little or no damping, a second solve first removes its part in the
                null space of `A`.
            damp: λ for this call, in place of the module's.
            prior: `Z`, shaped as `X`; zero by default. Without damping, the result is the
                least-squares solution nearest to it.
        """
        operator = as_operator(A)
        operands = checked_operands(operator, B, x0, prior)
        weight = damp_for_call(damp, self.damp, operands.b.dtype, B.device)
        if weight is not None:
            operands = operands.with_batch("damp", weight.shape)
        b = operands.b
        if 0 in operands.shape:
            held = (t for t in (*operator.parameters(), *operator.buffers()) if t.requires_grad)
            return operands.as_result(empty_result(operands.shape, b, *self.parameters(), *held))
        with full_precision(b.device):
            solve = solve_in_frequency if operator.can_fuse else self._iterate
            result = operands.as_result(solve(operands, weight))
        if result.dtype != b.dtype and not result.is_meta and not result.isfinite().all():
            raise OverflowError(f"the solution is too large for {B.dtype}: pass B in float32")
        return result

    def _iterate(self, operands: Operands, damp: Tensor | None) -> Tensor:
        operator, b, shape, _, x0, prior = operands
        rtol = self.rtol
        if rtol is None and (spread := _row_spread(operator, b)) > _MAX_SPREAD:
            # The normal equations feel the spread twice.
            rtol = max(_SPREAD_RTOL * (_MAX_SPREAD / spread) ** 2, _MIN_RTOL)
            wide = torch.promote_types(b.dtype, torch.float64)
            b = b.to(wide)
            x0, prior = (None if one is None else one.to(wide) for one in (x0, prior))
            damp = None if damp is None else damp.double()
        inverse = PseudoInverse(operator, damp, Options(b.dtype, "cgls", self.max_iter, rtol), b)
        if prior is not None:  # X - Z solves the same problem, with B - A * Z and no prior
            b = b - product(operator, prior)
            x0 = None if x0 is None else x0 - prior
        b = b.expand(*shape[:-3], *b.shape[-3:])
        with torch.no_grad():
            X = inverse(b, x0=self._start(inverse, b, None if x0 is None else x0.expand(shape)))
        # A tangent must get there too, to be refused.
        if torch.is_grad_enabled() or forward_ad._current_level >= 0:
            X = with_gradient(inverse, b, X, damp)
        return X if prior is None else prior + X

    def _start(self, inverse: PseudoInverse, b: Tensor, x0: Tensor | None) -> Tensor | None:
        """Where CGLS starts. It would keep a part in the null space, so there must be none."""
        may_stray = x0 is not None
        if self.method != "cgls":
            options = Options(b.dtype, self.method, self.max_iter, self.rtol, None, self.block_size)
            is_from_zero = self.method == "trk" and inverse.damp is not None  # as it must be
            solution, _ = run(inverse.system(b, x0=None if is_from_zero else x0), options)
            x0 = layouts_of(inverse.A).x.flatten(solution.x)
            may_stray = may_stray or bool({"fsd", "trgs"} & set(solution.methods))
        if x0 is None or not may_stray or inverse.is_well_damped:
            return x0
        dual = inverse.solution(x0, transposed=True)
        if dual.status in ("converged", "max_iter"):  # it has no such part, or that is unknown
            return x0
        return product(inverse.A, dual.x, adjoint=True)


@torch.no_grad()
def _row_spread(operator: Operator, b: Tensor) -> float:
    """How much heavier the heaviest row of `A` is than the lower quartile of all but zero rows."""
    if type(operator) is Dense:
        sizes, usual = flatten_tubes(operator, operator.tensor).abs().amax((-2, -1)), 1
    else:  # a random `X` shows each row's weight, times a normal variable
        X = probe(operator, b.shape[-2]).to(b.dtype)
        sizes, usual = product(operator, X - X.mean()).abs().flatten(-3), _NORMAL_SPREAD
    largest = sizes.amax(-1, keepdim=True).float()
    sample = sizes[..., :: sizes.shape[-1] // _SPREAD_SAMPLES | 1].float()
    quartile = torch.where(sample > 0, sample, torch.nan).nanquantile(0.25, -1, keepdim=True)
    return float((largest / quartile).nan_to_num(1.0).amax()) / usual
