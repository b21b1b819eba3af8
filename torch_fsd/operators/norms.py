"""The spectral norm without an SVD, which would make a GPU wait.

Each form of `A` gets a value at most 2% above the true one. The `rough` ones are quicker and may
be 30% off. They are also the unit of the steps that model format 1 stored, and must not change.
"""

import math

import torch
from torch import Tensor

from torch_fsd._autograd import first_order_only
from torch_fsd._tensors import safe_divisor
from torch_fsd.algebra.transforms import Transform
from torch_fsd.operators.convolution import abs_squared
from torch_fsd.operators.splitting import Splitting

_MARGIN = 1.02  # an iteration approaches the norm from below
_FAILURE_PROBABILITY = 0.01  # of a random start that misses by more than the margin
_SLACK = 0.025  # the most by which the bound on a tensor's squared norm may exceed it
# Of the small Gram matrix. Its power must leave only the top eigenvector, whose lead is some 0.1%,
# or the norm's gradient is not that of its value. More would part the copies that rounding makes.
_RITZ_SQUARINGS = 14
_ROUGH_SQUARINGS = 3
_ROUGH_POWER_ITERATIONS = 8
_ROUGH_MARGIN = 1.1
_CONVERGED_EXPONENT = 0.4  # of epsilon; from 0.5 on, Lanczos vectors lose their orthogonality
_REFUSAL = (
    "the estimate of this operator's norm has first derivatives only: give the layer absolute "
    "steps, or the operator a norm method"
)


def tensor_norm(A: Tensor, transform: Transform, rough: bool) -> Tensor:
    """The `2p`-th root of a norm of `Gᵖ`, for the Gram matrix `G` of each transformed slice."""
    peak = safe_divisor(A.detach().abs().amax((-3, -2, -1), keepdim=True))
    slices = transform.to_slices(transform.unflatten(A / peak))
    gram = slices.mH @ slices if A.shape[-3] >= A.shape[-2] else slices @ slices.mH
    # The Frobenius norm is at most √side times the spectral one.
    needed = math.log(gram.shape[-1]) / (2 * _SLACK)
    squarings = _ROUGH_SQUARINGS if rough else math.ceil(math.log2(max(needed, 1)))
    bound = peak
    for k in range(squarings + 1):
        size = (
            _squared_frobenius_norm(gram)
            .detach()
            .sqrt()
            .clamp(min=torch.finfo(A.dtype).tiny ** 0.5)
        )
        bound = bound * size ** (0.5 ** (k + 1))
        gram = gram / size
        if k < squarings:
            gram = gram @ gram
    energy = _squared_frobenius_norm(gram)
    if not rough:  # the largest row sum is a bound too, and exact for a diagonal matrix
        rows = gram.abs().sum(-1, keepdim=True).amax(-2, keepdim=True)
        energy = torch.minimum(energy, rows.square())
    bound = bound * safe_divisor(energy) ** (0.5 ** (squarings + 2)) * (energy > 0)
    return bound.amax((-3, -2, -1))


def iterated_norm(split: Splitting, probe: Tensor, rough: bool) -> Tensor:
    """From products with block 0 of `split` alone. `probe` has the batch axes."""
    x = split.pack(probe)
    if rough:
        for _ in range(_ROUGH_POWER_ITERATIONS):
            x = split.adjoint(0, _unit(split, split.apply(0, _unit(split, x))))
        return _ROUGH_MARGIN * split.norm(x).reshape(probe.shape[:-3])
    # Kuczyński and Woźniakowski (1992) bound the chance that this many steps fall short.
    size = math.prod(probe.shape[-3:])
    count = math.ceil(
        math.log(1.648 * size**0.5 / _FAILURE_PROBABILITY) / (4 * (1 - _MARGIN**-2)) ** 0.5 + 0.5
    )
    x = split.adjoint(0, _unit(split, split.apply(0, x)))
    x = _top_singular_vector(split, x, min(count, size))
    # The norm does not change with a converged vector, whose own derivative is mostly rounding.
    x = torch.where(_has_converged(split, x.detach()), x.detach(), x)
    norm = _MARGIN * split.norm(split.apply(0, x)).reshape(probe.shape[:-3])
    return first_order_only(norm, _REFUSAL)


@torch.no_grad()
def _has_converged(split: Splitting, x: Tensor) -> Tensor:
    """Whether the unit vector `x` is an eigenvector of `AᵀA`."""
    image = _unit(split, split.adjoint(0, _unit(split, split.apply(0, x))))
    return split.norm(image - x) < torch.finfo(x.dtype).eps ** _CONVERGED_EXPONENT


def _top_singular_vector(split: Splitting, x: Tensor, count: int) -> Tensor:
    """The first right singular vector, by Golub-Kahan bidiagonalisation.

    It is `p(AᵀA) x`, for the polynomial `p` that maximises its Rayleigh quotient. So first
    derivatives of that quotient are exact with the coefficients held fixed.
    """
    basis: list[Tensor] = []
    sizes: list[Tensor] = []
    r = None
    for _ in range(count):
        length = split.norm(x.detach())
        basis.append(x / safe_divisor(length))
        image = split.apply(0, basis[-1])
        r = image if r is None else image - length * r
        size = split.norm(r.detach())
        sizes += [length.flatten(-split.rank), size.flatten(-split.rank)]
        r = r / safe_divisor(size)
        x = split.adjoint(0, r) - size * basis[-1]
    entries = torch.cat(sizes[1:], -1)
    entries = entries / safe_divisor(entries.amax(-1, keepdim=True))
    bidiagonal = entries[..., ::2].diag_embed() + entries[..., 1::2].diag_embed(1)
    gram = bidiagonal.mT @ bidiagonal
    for _ in range(_RITZ_SQUARINGS):
        gram = gram / safe_divisor(gram.amax((-2, -1), keepdim=True))
        gram = gram @ gram
    weights = split.per_system(gram[..., 0].movedim(-1, 0))
    weights = weights / safe_divisor(weights.amax(0))
    return _unit(split, (weights * torch.stack(basis)).sum(0))


def _unit(split: Splitting, packed: Tensor) -> Tensor:
    return packed / safe_divisor(split.norm(packed))


def _squared_frobenius_norm(matrices: Tensor) -> Tensor:
    squares = abs_squared(matrices) if matrices.is_complex() else matrices.square()
    return squares.sum((-2, -1), keepdim=True)
