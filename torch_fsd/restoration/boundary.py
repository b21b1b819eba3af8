"""The blurred scene where the camera did not record it: beyond the frame's edges, and in holes.

Repeating the edge pixels is no blur of any scene, and deconvolution turns the misfit into ringing.
So the unknown pixels of the blurred image `z` are treated as variables, after Reeves (2005). They
minimise what a Wiener filter would leave unexplained,

    Σ_f M(f) |Z(f)|²,   M = λ L / (|K|² + λ L)

where `L` is the Laplacian's spectrum, by preconditioned conjugate gradients.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.operators.convolution import abs_squared, fast_size, laplacian_spectrum, psf_to_otf
from torch_fsd.restoration.context import NO_CACHE, KernelFilters
from torch_fsd.restoration.padding import PaddedGrid

# λ = (noise / TYPICAL_GRADIENT)² + MIN_LAMBDA.
_TYPICAL_GRADIENT = 0.06  # between neighbouring pixels of a sharp scene, with white as 1
_MIN_LAMBDA = 5e-4
_CHROMA_LAMBDA_FACTOR = 8  # chroma is far smoother than luma
_PRECONDITIONER_FLOOR = 0.01  # the preconditioner is 1 / (M + this)
_EPS = 1e-10

# How many pixels inside an edge take part. More iterations draw on pixels further in.
_MIN_DEPTH = 16
_DEPTH_PER_ITERATION = 5
_FADE = 20  # pixels over which two opposite borders are joined


class _Filters(NamedTuple):
    misfit: Tensor  # M
    preconditioner: Tensor


def extrapolate(
    y: Tensor, kernel: Tensor, noise: Tensor, iterations: int, cache: KernelFilters = NO_CACHE
) -> Tensor:
    """Put a frame on its `PaddedGrid`, with the likeliest values outside it.

    Args:
        y: Luma and chroma, `(N, 3, H, W)`.
        kernel: `(N or 1, h, w)`.
        noise: `(N or 1,)`.
        iterations: Of conjugate gradients.
        cache: For the filters.
    """
    H, W = y.shape[-2:]
    h, w = kernel.shape[-2:]
    left, right, top, bottom = padding = PaddedGrid(y, kernel).padding()

    def solve(frame: Tensor) -> Tensor:
        z = F.pad(frame, padding, mode="replicate")
        size = z.shape[-2], z.shape[-1]
        outside = F.pad(torch.zeros_like(frame[:1, :1]), padding, value=1.0)
        filters = cache.get(("boundary", size), lambda: _opponent_filters(z, kernel, noise), noise)
        return _minimise(z, outside, filters, iterations)

    depth = max(_MIN_DEPTH, _DEPTH_PER_ITERATION * iterations)
    rows = fast_size(top + bottom + 2 * max(h, depth) + _FADE) - top - bottom
    columns = fast_size(left + right + 2 * max(w, depth) + _FADE) - left - right
    if 3 * rows > H or 3 * columns > W:
        return solve(y)
    # Pixels far from the edges have no effect, so a large frame is solved with its middle cut out.
    short = solve(_without_middle_rows(y, rows))
    narrow = solve(_without_middle_rows(y.mT, columns).mT)[..., top:-bottom, :]
    middle = torch.cat([narrow[..., :left], y, narrow[..., -right:]], -1)
    return torch.cat([short[..., :top, :], middle, short[..., -bottom:, :]], -2)


def inpaint(z: Tensor, unknown: Tensor, otf: Tensor, noise: Tensor, iterations: int) -> Tensor:
    """What to add to the pixels of a padded `(N, C, H, W)` where `unknown` is 1."""
    filters = _filters(z, otf, _smoothness_weight(noise)[:, None])
    return _minimise(z, unknown, filters, iterations) - z


def _without_middle_rows(y: Tensor, rows: int) -> Tensor:
    """The first and last rows, cross-faded into `rows` in all."""
    first = -torch.pi * rows / 2 / _FADE
    last = torch.pi * (rows / 2 - 1) / _FADE
    phase = torch.linspace(first, last, rows, dtype=y.dtype, device=y.device)
    fade = phase.clamp(-torch.pi / 2, torch.pi / 2).sin() / 2 + 0.5
    return y[..., :rows, :].lerp(y[..., -rows:, :], fade[:, None])


def _smoothness_weight(noise: Tensor) -> Tensor:
    return (noise / _TYPICAL_GRADIENT).square() + _MIN_LAMBDA


def _opponent_filters(z: Tensor, kernel: Tensor, noise: Tensor) -> _Filters:
    luma = _smoothness_weight(noise)
    chroma = _CHROMA_LAMBDA_FACTOR * luma
    otf = psf_to_otf(kernel.to(z.dtype).unsqueeze(-3), (z.shape[-2], z.shape[-1]))
    return _filters(z, otf, torch.stack([luma, chroma, chroma], 1))


def _filters(z: Tensor, otf: Tensor, weights: Tensor) -> _Filters:
    """`weights` is λ, `(N or 1, C or 1)`."""
    penalty = weights[..., None, None] * laplacian_spectrum(z)
    misfit = penalty / (abs_squared(otf) + penalty)
    preconditioner = (misfit + _PRECONDITIONER_FLOOR).reciprocal()
    return _Filters(misfit.to(otf.dtype), preconditioner.to(otf.dtype))


def _minimise(z: Tensor, unknown: Tensor, filters: _Filters, iterations: int) -> Tensor:
    """Preconditioned conjugate gradients over the `unknown` pixels, for each channel alone."""
    size = z.shape[-2:]

    def filtered(image: Tensor, response: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(image) * response, size) * unknown

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((-2, -1), keepdim=True)

    residual = -filtered(z, filters.misfit)
    direction = filtered(residual, filters.preconditioner)
    rho = dot(residual, direction)
    for k in range(iterations):
        product = filtered(direction, filters.misfit)
        alpha = rho / (dot(direction, product) + _EPS)
        z = torch.addcmul(z, alpha, direction)
        if k + 1 < iterations:
            residual = torch.addcmul(residual, alpha, product, value=-1)
            preconditioned = filtered(residual, filters.preconditioner)
            previous_rho = rho
            rho = dot(residual, preconditioned)
            direction = torch.addcmul(preconditioned, rho / (previous_rho + _EPS), direction)
    return z
