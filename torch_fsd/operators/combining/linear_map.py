"""Any linear function as an operator."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_fsd._tensors import check_count, check_values, complex_dtype, is_eager
from torch_fsd.operators.layouts import Layout, Layouts
from torch_fsd.operators.protocol import SplitOperator
from torch_fsd.operators.splitting import Splitting

Function = Callable[[Tensor], Tensor]


class LinearMap(SplitOperator):
    """A linear function or a deepinv physics, as an operator with one slice.

    `X` is `(..., *shape)`, and `B` has whichever shape the function gives. The function is called
    with one batch axis, `(N, *shape)`. Run `check_adjoint` on the result. It is no t-product, so
    `theory`, `freeze` and the Kaczmarz methods refuse it.

    Args:
        function: A function, a module, or a physics with the methods `A` and `A_adjoint`. A module
            moves with the operator, and its parameters train.
        shape: That of `X`, without batch axes. To follow a `Blur` it is `(H, frames, W)`.
        adjoint: The adjoint function. By default autograd finds it.
        dtype: Of `X`; by default that of the module's tensors. It is complex if the result is.
        device: Likewise.

    Examples:
        >>> halve = fsd.LinearMap(lambda x: x[..., ::2, :, ::2], shape=(16, 3, 20))
        >>> A = halve @ fsd.Blur(fsd.kernels.gaussian(1.0), size=(16, 20))
        >>> fsd.check_adjoint(A)
        >>> A(torch.rand(5, 16, 3, 20)).shape
        torch.Size([5, 8, 3, 10])
    """

    is_t_product = False

    def __init__(
        self,
        function: Function | nn.Module,
        shape: Sequence[int],
        adjoint: Function | nn.Module | None = None,
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        if not callable(function) or not (adjoint is None or callable(adjoint)):
            raise TypeError("function and adjoint must be callable: Dense takes a tensor")
        if not isinstance(shape, Sequence) or not shape:
            raise ValueError(f"shape must be that of X, such as (64, 64), not {shape!r}")
        for side in shape:
            check_count("each side of shape", side)
        like = _first_tensor(function)
        device = like.device if device is None else device
        zeros = torch.zeros(1, *shape, dtype=dtype or like.dtype, device=device)
        image = _checked_image(_forward_of(function), zeros)
        x, b = (Layout(tuple(one.shape[1:]), has_laterals=False) for one in (zeros, image))
        batch = () if len(image) == 1 else (len(image),)  # as with a mask for each item
        dtype = complex_dtype(zeros.dtype) if image.is_complex() else zeros.dtype
        super().__init__((*batch, b.rows, x.rows, 1), dtype=dtype, device=device)
        self.function = function
        self.adjoint_function = adjoint
        self.layouts = Layouts(x, b)

    def extra_repr(self) -> str:
        return str(self.layouts)

    def splitting(
        self, blocks: Sequence[range], dtype: torch.dtype, grad: bool = True
    ) -> Splitting:
        adjoint = self.adjoint_function
        if adjoint is None and _is_physics(self.function):
            adjoint = self.function.A_adjoint  # type: ignore[attr-defined]
        return _FunctionSplitting(self, _forward_of(self.function), adjoint)

    def _layouts(self) -> Layouts:
        return self.layouts


class _FunctionSplitting(Splitting):
    def __init__(self, operator: LinearMap, forward: Function, adjoint: Function | None) -> None:
        self.x_layout, self.b_layout = operator.layouts
        self.batch = operator.shape[:-3]
        self.dtype = operator.dtype
        self.forward = forward
        self.backward = adjoint or self._by_autograd
        self.graphs: dict[int, _Graph] = {}  # by the length of the batch

    def apply(self, i: int, x: Tensor) -> Tensor:
        return self._call("function", self.forward, x, self.x_layout, self.b_layout)

    def adjoint(self, i: int, r: Tensor) -> Tensor:
        return self._call("adjoint", self.backward, r, self.b_layout, self.x_layout)

    def _call(
        self, name: str, call: Function, flat: Tensor, given: Layout, wanted: Layout
    ) -> Tensor:
        if self.batch:
            flat = flat.expand(*torch.broadcast_shapes(self.batch, flat.shape[:-3]), -1, 1, 1)
        batch = flat.shape[:-3]
        result = call(flat.reshape(-1, *given.sizes).to(self.dtype))  # type: ignore[arg-type]
        if result.shape != (batch.numel(), *wanted.sizes):
            raise ValueError(
                f"the {name} of a LinearMap must take {given} to {wanted}, but for a batch of "
                f"{batch.numel()} it returned shape {tuple(result.shape)}"
            )
        return result.reshape(*batch, -1, 1, 1).to(flat.dtype)

    def _by_autograd(self, R: Tensor) -> Tensor:
        """A linear function's vector-Jacobian product is its adjoint, at any point."""
        shape: Any = (len(R), *self.x_layout.sizes)
        if not is_eager():
            pulled: Tensor = torch.func.vjp(self.forward, R.new_zeros(shape))[1](R)[0]
            return pulled
        if len(R) not in self.graphs:
            self.graphs[len(R)] = _Graph.of(self.forward, shape, R)
        graph = self.graphs[len(R)]
        if graph.trains or not torch.is_grad_enabled():
            return graph.pull_back(R)
        return _Adjoint.apply(R, graph)


class _Graph(NamedTuple):
    """A function's autograd graph at zero. `trains`: whether it has tensors that need gradients."""

    function: Function
    point: Tensor
    image: Tensor
    trains: bool

    @staticmethod
    def of(function: Function, shape: Sequence[int], like: Tensor) -> "_Graph":
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            # These hooks hide a checkpoint's, which expect the same work on each pass.
            torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved),
        ):
            point = torch.zeros(*shape, dtype=like.dtype, device=like.device)
            trains = function(point.clone()).requires_grad
            image = function(point.requires_grad_().clone())
        if not image.requires_grad:
            raise ValueError("autograd cannot follow the function: give LinearMap its adjoint")
        return _Graph(function, point, image, trains)

    def pull_back(self, R: Tensor) -> Tensor:
        records = torch.is_grad_enabled()
        with torch.inference_mode(False):
            R = R.clone() if R.is_inference() else R
            grads = torch.autograd.grad(
                self.image, self.point, R, retain_graph=True, create_graph=records
            )
        return grads[0]


class _Adjoint(torch.autograd.Function):
    """`Aᴴ R`, whose backward pass is `A` itself.

    Autograd would take the function's second derivative for that, and some lack one, as
    `grid_sample` does in PyTorch 2.11.
    """

    @staticmethod
    def forward(ctx: Any, R: Tensor, graph: _Graph) -> Tensor:
        ctx.graph = graph
        return graph.pull_back(R).clone()  # or it might be a view of `R`

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return ctx.graph.function(grad.clone()), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        pulled: Tensor = ctx.graph.pull_back(tangent)
        return pulled


def _is_physics(function: object) -> bool:
    return hasattr(function, "A") and hasattr(function, "A_adjoint")


def _forward_of(function: Any) -> Function:
    """Calling a physics itself would add its noise."""
    forward: Function = function.A if _is_physics(function) else function
    return forward


def _first_tensor(function: object) -> Tensor:
    """A module's first of floating point, or one with the default dtype and device."""
    if isinstance(function, nn.Module):
        for tensor in itertools.chain(function.parameters(), function.buffers()):
            if tensor.is_floating_point() or tensor.is_complex():
                return tensor
    return torch.empty(0)


@torch.no_grad()
def _checked_image(forward: Function, zeros: Tensor) -> Tensor:
    image = forward(zeros.clone())
    if not isinstance(image, Tensor) or image.ndim < 2 or not image.numel():
        returned = (
            f"shape {tuple(image.shape)}" if isinstance(image, Tensor) else type(image).__name__
        )
        raise ValueError(
            f"the function must take {tuple(zeros.shape)} to one tensor that keeps the batch axis, "
            f"but it returned {returned}"
        )
    check_values(image == 0, "the function is not linear: it does not take zero to zero")
    return image
