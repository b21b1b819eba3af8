"""The least-squares solution for a circular convolution, which is diagonal in frequency."""

import math

import torch
from torch import Tensor

from torch_fsd._tensors import check_values, safe_divisor
from torch_fsd.operators.convolution import abs_squared
from torch_fsd.operators.protocol import blocks_of, grid_of
from torch_fsd.solvers.operands import Operands


def solve_in_frequency(operands: Operands, damp: Tensor | None) -> Tensor:
    """`X = G B + (1 - G K) Z`, for `G = conj(K) / (|K|² + λ²)`, with flat tubes.

    Where `K` is only the rounding of its FFT, it counts as zero, as in `tpinv`.
    """
    operator, b, shape, _, _, prior = operands
    grid = grid_of(operator, b.dtype)
    (K,) = operator.block_spectra(blocks_of(operator), b.dtype)
    # In units of the largest gain, whose square may not fit the dtype.
    size = K.detach().abs()
    peak = size.amax((-3, -2, -1), keepdim=True)
    is_kept = size > (1 + math.log2(math.prod(grid.size))) * torch.finfo(b.dtype).eps * peak
    unit = safe_divisor(peak)
    K = K / unit
    power = abs_squared(K)
    damped = power if damp is None else power + (damp[..., None, None, None] / unit).square()
    inverse = torch.where(is_kept, damped, torch.inf).reciprocal()
    X = grid.spectrum(b.transpose(-3, -2)) * (K.conj() * (inverse / unit))
    if prior is not None:
        X = X + grid.spectrum(prior.transpose(-3, -2)) * (1 - power * inverse)
    X = grid.images(X).transpose(-3, -2).expand(shape).contiguous()
    # An FFT spreads a NaN over its whole frame, so one entry of each tells.
    is_finite = X[..., 0, :, 0].sum().isfinite()
    check_values(is_finite, "A, B or prior holds NaN or infinity")
    return X
