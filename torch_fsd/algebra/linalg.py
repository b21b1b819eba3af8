"""Inverses, factorisations and norms: matrix algebra on each Fourier slice."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_fsd._tensors import (
    batch_shape,
    broadcasts_to,
    check_alike,
    check_count,
    check_tensor,
    describe_pair,
    full_precision,
    safe_divisor,
)
from torch_fsd.algebra.fourier import from_slices, multiplicity, rounding, to_slices
from torch_fsd.algebra.product import tprod


def tinv(A: Tensor) -> Tensor:
    """The inverse of a square `(..., m, m, n)` tensor.

    Raises:
        torch.linalg.LinAlgError: If `A` is singular to working precision.
    """
    slices = _slices(A)
    if A.shape[-3] != A.shape[-2]:
        raise ValueError(f"A must have square slices, not shape {tuple(A.shape)}: use tpinv")
    inverse, failed = torch.linalg.inv_ex(slices)
    # A slice that should vanish holds rounding noise, which inverts without complaint.
    condition = _max_entry(slices.detach().abs()) * _max_entry(inverse.detach().abs())
    noise = (2 + rounding(A.shape[-1])) * _eps(slices)
    if not A.is_meta and (failed.any() or not (condition * noise < 1).all()):
        raise torch.linalg.LinAlgError("A is singular to working precision: use tpinv or tlstsq")
    return from_slices(inverse, A.shape[-1], A.dtype)


def tpinv(A: Tensor, rtol: float | None = None) -> Tensor:
    """The pseudo-inverse, `(..., n2, n1, n)`.

    Singular values below `rtol` times the largest of any slice count as zero. By default
    `rtol` is `max(n1, n2) + 4 log₂ n` times the machine epsilon; the FFT adds the second term.
    """
    slices = _slices(A)
    cut = _rank_threshold(torch.linalg.svdvals(slices.detach()), A, rtol)[..., 0]
    inverse = torch.linalg.pinv(slices, atol=cut, rtol=torch.zeros_like(cut))
    return from_slices(inverse, A.shape[-1], A.dtype)


def tlstsq(A: Tensor, B: Tensor, rtol: float | None = None) -> Tensor:
    """The direct solve: the smallest `X` that minimises `‖A * X - B‖`. `rtol` is as in `tpinv`.

    Examples:
        >>> A, X = torch.randn(9, 3, 4), torch.randn(3, 2, 4)
        >>> torch.allclose(fsd.tlstsq(A, fsd.tprod(A, X)), X, atol=1e-4)
        True
    """
    names = ("A", "B")
    check_tensor("A", A, "n1, n2, n", real=False)
    check_tensor("B", B, "n1, n3, n", real=False)
    if A.shape[-3] != B.shape[-3] or A.shape[-1] != B.shape[-1]:
        raise ValueError("A and B must share n1 and n, but " + describe_pair(names, A, B))
    check_alike(names, A, B)
    batch_shape(names, A, B)
    if rtol is None and A.shape[-3] >= A.shape[-2] and A.numel() and not A.is_meta:
        # QR is several times quicker than an SVD, and serves when A is safely of full rank.
        Q, R = torch.linalg.qr(to_slices(A))
        identity = torch.eye(R.shape[-1], dtype=R.dtype, device=R.device)
        inverse = torch.linalg.solve_triangular(R, identity, upper=True)
        sizes = [torch.linalg.matrix_norm(part.detach()).amax(-1) for part in (R, inverse)]
        if (sizes[0] * sizes[1] * _default_rtol(A, R) < 1).all():
            return from_slices(inverse @ (Q.mH @ to_slices(B).to(Q.dtype)), A.shape[-1], B.dtype)
    return tprod(tpinv(A, rtol), B)


def tsvd(A: Tensor, rank: int | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """The reduced t-SVD `A = U * S * Vᵀ`, cut to the tubal `rank` if one is given.

    As for `torch.linalg.svd`, gradients through `U` and `V` need distinct singular values.

    Returns:
        `U (..., n1, r, n)`, the f-diagonal `S (..., r, r, n)` and `V (..., n2, r, n)`.
    """
    if rank is not None:
        check_count("rank", rank)

    def factor(slices: Tensor) -> list[Tensor]:
        U, S, Vh = torch.linalg.svd(slices, full_matrices=False)
        return [U[..., :rank], torch.diag_embed(S[..., :rank]), Vh.mH[..., :rank]]

    U, S, V = _factorise(A, factor)
    return U, S, V


def tqr(A: Tensor) -> tuple[Tensor, Tensor]:
    """The reduced t-QR `A = Q * R`: `Qᵀ * Q` is the identity, and `R` has triangular slices."""
    Q, R = _factorise(A, torch.linalg.qr)
    return Q, R


def tubal_rank(A: Tensor, rtol: float | None = None) -> Tensor:
    """The number of non-zero tubes of `S` in the t-SVD. `rtol` is as in `tpinv`."""
    values = torch.linalg.svdvals(_slices(A).detach())
    return (values > _rank_threshold(values, A, rtol)).sum(-1).amax(-1)


def spectral_norm(A: Tensor) -> Tensor:
    """The largest singular value of `bcirc(A)`."""
    return torch.linalg.svdvals(_slices(A)).amax((-2, -1)).to(A.real.dtype)


def nuclear_norm(A: Tensor) -> Tensor:
    """The sum of the singular values of `bcirc(A)`, divided by `n`."""
    sums = torch.linalg.svdvals(_slices(A)).sum(-1)
    n = A.shape[-1]
    weighted = sums if A.is_complex() else sums * multiplicity(n, sums)
    return (weighted.sum(-1) / n).to(A.real.dtype)


def nuclear_prox(A: Tensor, tau: float | Tensor) -> Tensor:
    """The minimiser of `tau · nuclear_norm(X) + ‖X - A‖² / 2`: singular values fall by `tau`.

    `tau` is a number, or a tensor of the batch shape. Gradients stay finite at repeated and
    zero singular values.
    """
    slices = _slices(A)
    if not isinstance(tau, Tensor) and not tau >= 0:
        raise ValueError(f"tau must not be negative, not {tau}")
    level = torch.as_tensor(tau, dtype=slices.real.dtype, device=A.device)
    batch = A.shape[:-3]
    level = level.reshape(()) if level.numel() == 1 else level
    if not broadcasts_to(level.shape, batch):
        raise ValueError(
            "tau must be one number, or one for each batch item, but "
            + describe_pair(("A", "tau"), A, level)
        )
    with full_precision(A.device):
        shrunk = _SingularValueThreshold.apply(
            slices, level[..., None, None].expand(*slices.shape[:-2], 1)
        )[0]
    return from_slices(shrunk, A.shape[-1], A.dtype)


class _SingularValueThreshold(torch.autograd.Function):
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
        ctx.save_for_backward(*output[1:])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor, *unused: Tensor) -> tuple[Tensor, Tensor]:
        U, S, Vh, kept, active = ctx.saved_tensors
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
        return result, -(core.diagonal(0, -2, -1).real * active).sum(-1, keepdim=True)


def _slices(A: Tensor) -> Tensor:
    check_tensor("A", A, "n1, n2, n", real=False)
    return to_slices(A)


def _eps(values: Tensor) -> float:
    return torch.finfo(values.dtype).eps


def _max_entry(magnitudes: Tensor) -> Tensor:
    return magnitudes.amax((-3, -2, -1))


def _default_rtol(A: Tensor, like: Tensor) -> float:
    return (max(A.shape[-3:-1]) + rounding(A.shape[-1])) * _eps(like)


def _rank_threshold(values: Tensor, A: Tensor, rtol: float | None) -> Tensor:
    rtol = _default_rtol(A, values) if rtol is None else rtol
    return rtol * values.amax((-2, -1), keepdim=True)


def _factorise(A: Tensor, factor: Callable[[Tensor], Sequence[Tensor]]) -> list[Tensor]:
    """Factor each slice. The real slices need real factors, or `irfft` would drop a part."""
    slices = _slices(A)
    n = A.shape[-1]
    groups = [slices]
    if not A.is_complex():
        first, middle, last = slices.tensor_split((1, (n + 1) // 2), -3)
        groups = [group for group in (first.real, middle, last.real) if group.shape[-3]]
    factors = zip(*(factor(group) for group in groups), strict=True)
    joined = [torch.cat([part.to(slices.dtype) for part in parts], -3) for parts in factors]
    return [from_slices(part, n, A.dtype) for part in joined]
