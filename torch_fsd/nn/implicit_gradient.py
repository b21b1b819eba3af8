"""The gradient of `X = A⁺ * B`, from the equations that `X` satisfies (Golub and Pereyra 1973).

Write `M = (AᵀA + λ²)⁻¹`, `R = B - A * X`, and `G` for the gradient of `X`. With `W = M G` and
`Y = A W`, the gradients are those of

    <Y, B - A * X> + <W, Aᵀ * R - λ² X>

with `X`, `R`, `Y` and `W` held still. Autograd takes them from there to whatever the operator
uses, registered or not.

If λ is small, `W` is large in the null space of `A`, and magnifies the rounding in `R`. So then
`W = A⁺ Y + G₂ / λ²` and `R / λ² = Z₁ + Z₂` are split into parts that are each well conditioned:

    G₁ = G - Aᵀ Y;   Y₁ = (Aᵀ)⁺ G₁;   G₂ = G₁ - Aᵀ Y₁      (near the part of G in the null space)
    Z₁ = (Aᵀ)⁺ X;   Z₂ = (R - A A⁺ R) / λ²                 (near the part of B outside the range)

    <W, Aᵀ * R - λ² X> = <A⁺ Y, Aᵀ * R - λ² X> + <G₂, Aᵀ * (Z₁ + Z₂)> - <Y₁, λ² (Z₁ + Z₂)>

Without damping `G₂ = G₁`, and there is no `Z₂`: the rank is taken to stay as it is.
"""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_fsd._autograd import final_gradient
from torch_fsd._tensors import full_precision
from torch_fsd.nn.pseudo_inverse import PseudoInverse
from torch_fsd.operators.protocol import product, unsplit
from torch_fsd.operators.snapshots import snapshot
from torch_fsd.operators.splitting import Splitting

_REFUSAL = "ImplicitSolve has first derivatives only: use UnrolledFSD or tlstsq for higher ones"
# What a solve leaves of a tensor that should vanish, in units of its tolerance or of epsilon.
_NOISE_TOLERANCES = 3
_NOISE_EPSILONS = 30


class _Terms(NamedTuple):
    """The right sides of the inner products above; or, in the backward pass, their left sides."""

    residual: Tensor  # B - A * X
    gradient: Tensor | None = None  # Aᵀ * R - λ² X
    row_space: Tensor | None = None  # Aᵀ * Z₁
    outside: Tensor | None = None  # Aᵀ * Z₂
    penalty: Tensor | None = None  # -λ² (Z₁ + Z₂)


def with_gradient(inverse: PseudoInverse, B: Tensor, X: Tensor, damp: Tensor | None) -> Tensor:
    """`X`, which is `inverse(B)`, as a differentiable function of `B`, `damp` and the operator."""
    split = unsplit(inverse.A, X.dtype)
    image = split.unpack(split.apply(0, split.pack(X)))
    terms = _Terms(B - image)
    if image.requires_grad or (damp is not None and damp.requires_grad):
        terms = _all_terms(inverse, split, terms.residual, X, damp)
    later = copy.copy(inverse)
    later.A = snapshot(inverse.A)
    result: Tensor = _ImplicitGradient.apply(later, image.detach(), X, *terms)
    return result.clone()  # the backward pass keeps its own


def _all_terms(
    inverse: PseudoInverse, split: Splitting, residual: Tensor, X: Tensor, damp: Tensor | None
) -> _Terms:
    def adjoint(R: Tensor) -> Tensor:
        return split.unpack(split.adjoint(0, split.pack(R)))

    R = residual.detach()
    damping = 0 if damp is None else damp[..., None, None, None] ** 2
    gradient = adjoint(R) - damping * X
    if inverse.is_well_damped:
        return _Terms(residual, gradient)
    with torch.no_grad():
        Z1 = inverse(X, transposed=True)
    if inverse.damp is None:
        return _Terms(residual, gradient, adjoint(Z1))
    with torch.no_grad():
        outside = _without_noise(inverse, R - product(inverse.A, inverse(R)), R)
        weight = inverse.damp[..., None, None, None] ** 2
        Z2 = torch.where(weight > torch.finfo(weight.dtype).tiny ** 0.5, outside / weight, 0)
    return _Terms(residual, gradient, adjoint(Z1), adjoint(Z2), -damping * (Z1 + Z2))


def _left_sides(inverse: PseudoInverse, G: Tensor, needed: _Terms) -> _Terms:
    """One for each of `needed` that is not None."""
    A = inverse.A
    if needed.gradient is None:
        return _Terms(inverse(G, transposed=True))
    if needed.row_space is None:
        W = inverse.normal(G)
        return _Terms(product(A, W), W)
    Y = inverse(G, transposed=True)
    G1 = G - product(A, Y, adjoint=True)
    if needed.outside is None:
        return _Terms(Y, inverse(Y), G1)
    Y1 = inverse(G1, transposed=True)
    G2 = G1 - product(A, Y1, adjoint=True)
    return _Terms(Y, inverse(Y), G2, _without_noise(inverse, G2, G1), Y1)


def _without_noise(inverse: PseudoInverse, rest: Tensor, whole: Tensor) -> Tensor:
    """Zero each lateral slice of `rest` that is only what a solve for `whole` may leave."""
    share = max(_NOISE_TOLERANCES * inverse.options.rtol, _NOISE_EPSILONS * inverse.eps)
    floor = share * whole.abs().amax((-3, -2, -1), keepdim=True)
    return torch.where(rest.abs().amax((-3, -1), keepdim=True) > floor, rest, 0)


class _ImplicitGradient(torch.autograd.Function):
    """Returns `X`, and sends its gradient on to the `_Terms`."""

    @staticmethod
    def forward(
        ctx: Any, inverse: PseudoInverse, image: Tensor, X: Tensor, *terms: Tensor | None
    ) -> Tensor:
        ctx.inverse = inverse
        ctx.shapes = [None if term is None else term.shape for term in terms]
        result = X.clone()
        # Autograd then catches a change in place to any of the operator's tensors.
        ctx.save_for_backward(result, image, *inverse.A.parameters(), *inverse.A.buffers())
        return result

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor | None, ...]:
        X, image, *_ = ctx.saved_tensors
        if not G.isfinite().all():  # an overflow, which a GradScaler must get to see
            lost = (None if s is None else G.new_full(s, torch.nan) for s in ctx.shapes)
            return None, None, None, *lost
        with torch.no_grad(), full_precision(G.device):
            _check_unchanged(ctx.inverse, X, image)
            sides = _left_sides(ctx.inverse, G.detach(), _Terms(*ctx.shapes))
        tied = (None if side is None else final_gradient(side, _REFUSAL, G, X) for side in sides)
        return None, None, None, *tied


def _check_unchanged(inverse: PseudoInverse, X: Tensor, image: Tensor) -> None:
    """An operator may also depend on tensors that it has not registered."""
    error = (product(inverse.A, X) - image).abs().amax((-3, -2, -1))
    if not (error <= inverse.eps**0.5 * image.abs().amax((-3, -2, -1))).all():
        raise RuntimeError(
            "the operator has changed since the forward pass of ImplicitSolve, so its gradient "
            "would be wrong: make a new operator for each call"
        )
