"""A converged solve as a layer, differentiated without its iterations."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_fsd._tensors import check_count
from torch_fsd.operators.base import Operator
from torch_fsd.operators.dense import as_operator
from torch_fsd.operators.splitting import Splitting
from torch_fsd.solvers.solution import ConvergenceWarning
from torch_fsd.solvers.solve import solve


class ImplicitSolve(nn.Module):
    """The least-squares solution `X = A⁺ * B`, in memory independent of the iterations.

    The backward pass solves with `A` and `Aᵀ` by CGLS, and gives first derivatives for `B` and
    for `A` or the operator's parameters. It reads residuals, so it synchronises with a GPU.

    Args:
        method: The forward method of `solve`. Only CGLS and gradient descent are sure to reach
            `A⁺ * B`, so after any other CGLS finishes from where it stopped.
        block_size: Of `method="fsd"`.
        max_iter: The most iterations of each solve.
        rtol: Their tolerance, as in `solve`.

    Examples:
        >>> A, B = torch.randn(20, 4, 3, requires_grad=True), torch.randn(20, 2, 3)
        >>> fsd.ImplicitSolve()(A, B).square().sum().backward()
        >>> A.grad.shape
        torch.Size([20, 4, 3])
    """

    def __init__(
        self,
        method: str = "cgls",
        block_size: int = 1,
        max_iter: int = 10_000,
        rtol: float | None = None,
    ) -> None:
        super().__init__()
        check_count("max_iter", max_iter)
        self.method, self.block_size, self.max_iter, self.rtol = method, block_size, max_iter, rtol

    def forward(self, A: Tensor | Operator, B: Tensor) -> Tensor:
        """Solve for `X`, of shape `(..., n2, n3, n)`."""
        operator = as_operator(A)
        held = [*operator.parameters(), *operator.buffers()]
        result: Tensor = _Solve.apply(self, operator, B, *(t for t in held if t.requires_grad))
        return result

    def _solve(self, operator: Operator, B: Tensor, x0: Tensor | None = None) -> Tensor:
        with warnings.catch_warnings():
            # A least-squares problem ends in a stall; running out of iterations still warns.
            warnings.filterwarnings("ignore", ".* stalled", ConvergenceWarning)
            return solve(operator, B, "cgls", x0=x0, max_iter=self.max_iter, rtol=self.rtol).x

    def _start(self, operator: Operator, B: Tensor) -> Tensor | None:
        if self.method == "cgls":
            return None
        if operator.shape[-3] < operator.shape[-2] and self.method != "gd":
            raise ValueError(
                f"A of shape {operator.shape} has many solutions, and {self.method} need not "
                "find the smallest: use method='cgls'"
            )
        options: dict[str, Any] = {"max_iter": self.max_iter, "rtol": self.rtol}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return solve(operator, B, self.method, block_size=self.block_size, **options).x


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, layer: ImplicitSolve, A: Operator, B: Tensor, *held: Tensor) -> Tensor:
        X = layer._solve(A, B, layer._start(A, B))
        ctx.layer, ctx.A, ctx.held = layer, A, held
        ctx.save_for_backward(B, X, *held)  # saving `held` catches in-place changes
        return X

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (B, X, *_), A, pinv = ctx.saved_tensors, ctx.A, ctx.layer._solve
        transposed = _Transposed(A)
        Y = pinv(transposed, grad)
        grads: Sequence[Tensor | None] = ()
        if ctx.held:
            # The three terms of the pseudo-inverse's derivative (Golub and Pereyra).
            pairs = [(-Y, X), (B - A(X), pinv(A, Y)), (pinv(transposed, X), grad - A.adjoint(Y))]
            with torch.enable_grad():
                terms = [(left.detach() * A(right.detach())).sum() for left, right in pairs]
                grads = torch.autograd.grad(terms, ctx.held, allow_unused=True)
        return None, None, Y.sum_to_size(B.shape), *grads


class _Transposed(Operator):
    """`Aᵀ` as CGLS sees it: whole, so its slices need no renumbering."""

    _any_dtype = True

    def __init__(self, A: Operator) -> None:
        *batch, n1, n2, n = A.shape
        super().__init__((*batch, n2, n1, n), support=A.support, dtype=A.dtype, device=A.device)
        self.A = A

    def apply_block(self, X: Tensor, block: range) -> Tensor:
        return self.A.adjoint_block(X, block)

    def adjoint_block(self, R: Tensor, block: range) -> Tensor:
        return self.A.apply_block(R, block)

    def _split(self, blocks: Sequence[range], dtype: torch.dtype, grad: bool = True) -> Splitting:
        split: Any = self.A._split(blocks, dtype, grad)
        split.apply, split.adjoint = split.adjoint, split.apply
        result: Splitting = split
        return result
