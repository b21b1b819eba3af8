"""Singular value thresholding of matrices, with a gradient that is finite everywhere."""

from typing import Any

import torch
from torch import Tensor

from torch_fsd._autograd import final_gradient
from torch_fsd._tensors import safe_divisor

_REFUSAL = "nuclear_prox has first derivatives only: threshold the S of tsvd for higher ones"


class SingularValueThreshold(torch.autograd.Function):
    """Soft thresholding, differentiated by divided differences where the SVD's would be 0/0.

    For `f(s) = max(s - τ, 0)` and `C = Uᴴ grad V`, the gradient within the singular subspaces is

        (f_i - f_j) / (s_i - s_j) · sym(C) + (f_i + f_j) / (s_i + s_j) · skew(C)

    and outside them it is `grad` scaled by `f_i / s_i`.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(slices: Tensor, tau: Tensor) -> tuple[Tensor, ...]:
        U, S, Vh = torch.linalg.svd(slices, full_matrices=False)
        kept = (S - tau).clamp(min=0)
        return (U * kept.unsqueeze(-2)) @ Vh, U, S, Vh, kept, (tau <= S).to(S.dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*inputs, *output[1:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *unused: Tensor) -> tuple[Tensor, Tensor]:
        slices, tau, U, S, Vh, kept, active = ctx.saved_tensors
        s = S.unsqueeze(-1)
        f = kept.unsqueeze(-1)
        derivative = active.unsqueeze(-1)
        symmetric_gain = torch.where(
            derivative == derivative.mT, derivative, (f - f.mT) / safe_divisor(s - s.mT)
        )
        skew_gain = torch.where(s + s.mT == 0, derivative, (f + f.mT) / safe_divisor(s + s.mT))
        outer_gain = torch.where(s == 0, derivative, f / safe_divisor(s))
        left = U.mH @ grad
        right = grad @ Vh.mH
        core = left @ Vh.mH
        inner = (symmetric_gain * (core + core.mH) + skew_gain * (core - core.mH)) / 2
        result = (U @ inner + (right - U @ core) * outer_gain.mT) @ Vh + U @ (
            outer_gain * (left - core @ Vh)
        )
        tau_grad = -(core.diagonal(0, -2, -1).real * active).sum(-1, keepdim=True)
        return (
            final_gradient(result, _REFUSAL, slices, tau),
            final_gradient(tau_grad, _REFUSAL, slices, tau),
        )
