"""Refusing derivatives that would be wrong.

PyTorch's `once_differentiable` cuts a gradient off from the inputs, so `torch.autograd.grad` finds
no path, and a second derivative comes out as zero. Here the path stays, and raises when it is used.
"""

from typing import Any, NoReturn

import torch
from torch import Tensor


def final_gradient(gradient: Tensor, message: str, *sources: Tensor | None) -> Tensor:
    """For a `backward` to return. Differentiating it by any of `sources` raises `message`."""
    if not torch.is_grad_enabled() or torch.compiler.is_compiling():  # compiled code refuses too
        return gradient
    tied: Tensor = _Refusal.apply(message, gradient, *(s for s in sources if s is not None))
    return tied


def first_order_only(value: Tensor, message: str) -> Tensor:
    """`value`, whose second derivatives raise `message`."""
    if torch.compiler.is_compiling():
        return value
    marked: Tensor = _FirstOrder.apply(value, message)
    return marked


class _Refusal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(message: str, value: Tensor, *sources: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.message = inputs[0]

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> NoReturn:
        raise RuntimeError(ctx.message)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> NoReturn:
        raise RuntimeError(ctx.message)


class _FirstOrder(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, message: str) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.message = inputs[1]
        ctx.save_for_backward(inputs[0])
        ctx.save_for_forward(inputs[0])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return grad * _FirstOrder._unit(ctx), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return tangent * _FirstOrder._unit(ctx)

    @staticmethod
    def _unit(ctx: Any) -> Tensor:
        """The identity's derivative, as a function of the value that refuses its own."""
        (value,) = ctx.saved_tensors
        unit: Tensor = _Refusal.apply(ctx.message, torch.ones_like(value), value)
        return unit
