"""Inverses, factorisations and norms: matrix algebra on each transformed slice.

`transform` and `tube_dims` are as in `tprod`, and shapes are given for one tube axis.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_fsd._tensors import broadcasts_to, check_count, describe_pair, full_precision
from torch_fsd.algebra.fourier import rounding
from torch_fsd.algebra.product import bcirc, check_pair, fold, unfold
from torch_fsd.algebra.thresholding import SingularValueThreshold
from torch_fsd.algebra.transforms import Transform, TransformName, transform_of


def tinv(A: Tensor, *, transform: TransformName = "fft", tube_dims: int = 1) -> Tensor:
    """The inverse of a square `(..., m, m, n)` tensor.

    Raises:
        torch.linalg.LinAlgError: If `A` is singular to working precision.
    """
    tubes = transform_of(A, transform, tube_dims)
    slices = tubes.to_slices(A)
    if slices.shape[-2] != slices.shape[-1]:
        raise ValueError(f"A must have square slices, not shape {tuple(A.shape)}: use tpinv")
    inverse, failed = torch.linalg.inv_ex(slices)
    # A slice that should vanish holds rounding noise, which inverts without complaint.
    condition = _max_entry(slices.detach().abs()) * _max_entry(inverse.detach().abs())
    noise = (2 + rounding(math.prod(tubes.sizes))) * torch.finfo(slices.dtype).eps
    if not A.is_meta and (failed.any() or not (condition * noise < 1).all()):
        raise torch.linalg.LinAlgError("A is singular to working precision: use tpinv or tlstsq")
    return tubes.from_slices(inverse, tubes.result_dtype(A.dtype))


def tpinv(
    A: Tensor, rtol: float | None = None, *, transform: TransformName = "fft", tube_dims: int = 1
) -> Tensor:
    """The pseudo-inverse of each transformed slice, `(..., n2, n1, n)`.

    Singular values below `rtol` times the largest of any slice count as zero. By default
    `rtol` is `max(n1, n2) + 4 log₂ n` times the machine epsilon; the FFT adds the second term.
    """
    tubes = transform_of(A, transform, tube_dims)
    with full_precision(A.device):
        inverse = _pseudo_inverse(tubes.to_slices(A), tubes, rtol)
    return tubes.from_slices(inverse, tubes.result_dtype(A.dtype))


def tlstsq(
    A: Tensor,
    B: Tensor,
    rtol: float | None = None,
    *,
    transform: TransformName = "fft",
    tube_dims: int = 1,
) -> Tensor:
    """The direct solve: the smallest `X` that minimises `‖A * X - B‖`. `rtol` is as in `tpinv`.

    A `transform` matrix that is not unitary, or that trains, couples the slices. It then solves
    with all of `bcirc(A)`, which takes `n²` times as long.

    Examples:
        >>> A, X = torch.randn(9, 3, 4), torch.randn(3, 2, 4)
        >>> torch.allclose(fsd.tlstsq(A, fsd.tprod(A, X)), X, atol=1e-4)
        True
    """
    tubes, dtype = check_pair(A, B, transform, tube_dims, is_solution=False)
    A = A.to(dtype)
    B = B.to(dtype)
    trains = isinstance(transform, Tensor) and transform.requires_grad
    with full_precision(A.device):
        if tubes.preserves_norms() and not trains:
            X = _least_squares(tubes.to_slices(A), tubes.to_slices(B), tubes, rtol)
            return tubes.from_slices(X, dtype)
        wide = torch.promote_types(dtype, torch.float32)
        matrix = bcirc(A.to(wide), transform=transform, tube_dims=tube_dims).unsqueeze(-3)
        columns = unfold(B.to(wide), tube_dims=tube_dims).unsqueeze(-3)
        return fold(_least_squares(matrix, columns, tubes, rtol).squeeze(-3), tubes.sizes).to(dtype)


def tsvd(
    A: Tensor, rank: int | None = None, *, transform: TransformName = "fft", tube_dims: int = 1
) -> tuple[Tensor, Tensor, Tensor]:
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

    U, S, V = _factorise(A, transform_of(A, transform, tube_dims), factor)
    return U, S, V


def tqr(
    A: Tensor, *, transform: TransformName = "fft", tube_dims: int = 1
) -> tuple[Tensor, Tensor]:
    """The reduced t-QR `A = Q * R`: `Qᵀ * Q` is the identity, and `R` has triangular slices."""
    Q, R = _factorise(A, transform_of(A, transform, tube_dims), torch.linalg.qr)
    return Q, R


def tubal_rank(
    A: Tensor, rtol: float | None = None, *, transform: TransformName = "fft", tube_dims: int = 1
) -> Tensor:
    """The number of non-zero tubes of `S` in the t-SVD. `rtol` is as in `tpinv`."""
    tubes = transform_of(A, transform, tube_dims)
    slices = tubes.to_slices(A).detach()
    values = torch.linalg.svdvals(slices)
    rtol = _default_rtol(slices, tubes) if rtol is None else rtol
    return (values > rtol * values.amax((-2, -1), keepdim=True)).sum(-1).amax(-1)


def spectral_norm(A: Tensor, *, transform: TransformName = "fft", tube_dims: int = 1) -> Tensor:
    """The largest singular value of any transformed slice.

    It is that of `bcirc(A)`, unless `transform` is a matrix that is not unitary.
    """
    slices = transform_of(A, transform, tube_dims).to_slices(A)
    return torch.linalg.svdvals(slices).amax((-2, -1)).to(A.real.dtype)


def nuclear_norm(A: Tensor, *, transform: TransformName = "fft", tube_dims: int = 1) -> Tensor:
    """The sum of the singular values of all transformed slices, divided by `ℓ = ‖M‖_F² / n`.

    `M` is the transform's matrix: ℓ is `n` for the FFT and 1 for the DCT (Lu, Peng and Wei 2019).
    """
    tubes = transform_of(A, transform, tube_dims)
    sums = torch.linalg.svdvals(tubes.to_slices(A)).sum(-1)
    return (sums * tubes.weights(A.dtype, A.device)).sum(-1).to(A.real.dtype)


def nuclear_prox(
    A: Tensor, tau: float | Tensor, *, transform: TransformName = "fft", tube_dims: int = 1
) -> Tensor:
    """Lowers the singular values of each transformed slice by `tau`.

    That minimises `tau · nuclear_norm(X) + ‖X - A‖² / 2`, unless `transform` is a matrix that is
    not unitary. `tau` is a number, or a tensor with one for each batch item. It may also have a 1
    for each other axis of `A`, as a rule's step does. Gradients stay finite at repeated and zero
    singular values.
    """
    tubes = transform_of(A, transform, tube_dims)
    slices = tubes.to_slices(A)
    if not isinstance(tau, Tensor) and not tau >= 0:
        raise ValueError(f"tau must not be negative, not {tau}")
    level = torch.as_tensor(tau, dtype=slices.real.dtype, device=A.device)
    level = _per_item(level, A, rank=2 + tube_dims)[..., None, None].expand(*slices.shape[:-2], 1)
    with full_precision(A.device):
        shrunk = SingularValueThreshold.apply(slices, level)[0]
    return tubes.from_slices(shrunk, tubes.result_dtype(A.dtype))


def _per_item(tau: Tensor, A: Tensor, rank: int) -> Tensor:
    """With batch axes only. `rank` is the number of other axes in `A`."""
    batch = A.shape[:-rank]
    if tau.numel() == 1:
        return tau.reshape(())
    if tau.ndim > max(len(batch), rank) and math.prod(tau.shape[-rank:]) == 1:
        tau = tau.reshape(tau.shape[:-rank])
    if not broadcasts_to(tau.shape, batch):
        raise ValueError(
            "tau must be one number, or one for each batch item, but "
            + describe_pair(("A", "tau"), A, tau)
        )
    return tau


def _least_squares(A: Tensor, B: Tensor, tubes: Transform, rtol: float | None) -> Tensor:
    """For `(..., slices, rows, columns)` matrices."""
    if rtol is None and A.shape[-2] >= A.shape[-1] and A.numel() and not A.is_meta:
        # QR is several times quicker than an SVD, and serves when A is safely of full rank.
        Q, R = torch.linalg.qr(A)
        identity = torch.eye(R.shape[-1], dtype=R.dtype, device=R.device)
        inverse: Tensor = torch.linalg.solve_triangular(R, identity, upper=True)
        sizes = [torch.linalg.matrix_norm(part.detach()).amax(-1) for part in (R, inverse)]
        if (sizes[0] * sizes[1] * _default_rtol(A, tubes) < 1).all():
            return inverse @ (Q.mH @ B)
    return _pseudo_inverse(A, tubes, rtol) @ B


def _pseudo_inverse(slices: Tensor, tubes: Transform, rtol: float | None) -> Tensor:
    rtol = _default_rtol(slices, tubes) if rtol is None else rtol
    cut = rtol * torch.linalg.svdvals(slices.detach()).amax((-2, -1))[..., None]
    inverse: Tensor = torch.linalg.pinv(slices, atol=cut, rtol=torch.zeros_like(cut))
    return inverse


def _max_entry(magnitudes: Tensor) -> Tensor:
    return magnitudes.amax((-3, -2, -1))


def _default_rtol(slices: Tensor, tubes: Transform) -> float:
    epsilons = max(slices.shape[-2:]) + rounding(math.prod(tubes.sizes))
    return epsilons * torch.finfo(slices.dtype).eps


def _factorise(
    A: Tensor, tubes: Transform, factor: Callable[[Tensor], Sequence[Tensor]]
) -> list[Tensor]:
    """Factor each slice. For real factors, conjugate slices must get conjugate ones."""
    slices = tubes.to_slices(A)
    dtype = tubes.result_dtype(A.dtype)
    conjugates = tubes.conjugates(dtype)
    if conjugates is None:
        return [tubes.from_slices(part.to(slices.dtype), dtype) for part in factor(slices)]
    real = [k for k, other in enumerate(conjugates) if other == k]
    free = [k for k, other in enumerate(conjugates) if other is None or other > k]
    groups = [slices[..., real, :, :].real, *([slices[..., free, :, :]] if free else [])]
    # Each slice's place among the factored ones, which are followed by their conjugates.
    factored = real + free
    place = {conjugates[k]: len(factored) + i for i, k in enumerate(factored)}
    place |= {k: i for i, k in enumerate(factored)}
    places = [place[k] for k in range(len(conjugates))]
    results = []
    for parts in zip(*map(factor, groups), strict=True):
        joined = torch.cat([part.to(slices.dtype) for part in parts], -3)
        joined = torch.cat([joined, joined.conj()], -3)
        results.append(tubes.from_slices(joined[..., places, :, :], dtype))
    return results
