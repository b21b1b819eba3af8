"""The blurred scene where the camera did not see it: beyond the edges, and in holes."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.operators.convolution import fast_size, power, roughness, transfer
from torch_fsd.restoration.canvas import Canvas
from torch_fsd.restoration.memo import recalled

_FADE = 20


def extrapolate(y: Tensor, kernel: Tensor, noise: Tensor, iterations: int) -> Tensor:
    """Put `(N, 3, H, W)` luma and chroma on its canvas, with the likeliest values outside.

    Repeating the edge pixels is no blur of any scene, and deconvolution turns the misfit into
    ripples. This minimises what a Wiener filter would leave unexplained, over the outside
    pixels, by preconditioned conjugate gradients.
    """
    H, W = y.shape[-2:]
    h, w = kernel.shape[-2:]
    left, right, top, bottom = window = Canvas(y, kernel).window()
    reach = max(16, 5 * iterations)  # more iterations draw on pixels further in
    rows = fast_size(top + bottom + 2 * max(h, reach) + _FADE) - top - bottom
    columns = fast_size(left + right + 2 * max(w, reach) + _FADE) - left - right
    if 3 * rows > H or 3 * columns > W:
        return _solve(y, kernel, noise, window, iterations)
    # Pixels far from the edges have no say, so a large frame is solved with its middle cut out.
    flat = _solve(_shortened(y, rows), kernel, noise, window, iterations)
    thin = _solve(_shortened(y.mT, columns).mT, kernel, noise, window, iterations)[
        ..., top:-bottom, :
    ]
    middle = torch.cat([thin[..., :left], y, thin[..., -right:]], -1)
    return torch.cat([flat[..., :top, :], middle, flat[..., -bottom:, :]], -2)


def _shortened(y: Tensor, rows: int) -> Tensor:
    """The first and last rows, cross-faded into `rows` in all."""
    first = -torch.pi * rows / 2 / _FADE
    last = torch.pi * (rows / 2 - 1) / _FADE
    phase = torch.linspace(first, last, rows, dtype=y.dtype, device=y.device)
    fade = phase.clamp(-torch.pi / 2, torch.pi / 2).sin() / 2 + 0.5
    return y[..., :rows, :].lerp(y[..., -rows:, :], fade[:, None])


def _solve(
    y: Tensor, kernel: Tensor, noise: Tensor, window: tuple[int, ...], iterations: int
) -> Tensor:
    z = F.pad(y, window, mode="replicate")
    size = z.shape[-2], z.shape[-1]
    outside = F.pad(torch.zeros_like(y[:1, :1]), window, value=1.0)

    def filters() -> tuple[Tensor, ...]:
        weight = _smoothness(noise)
        weights = torch.stack([weight, 8 * weight, 8 * weight], 1)  # chroma is far smoother
        return _filters(z, transfer(kernel.to(y.dtype).unsqueeze(-3), size), weights)

    return _likeliest(z, outside, recalled(filters, "edges", size, noise=noise), iterations)


def inpaint(z: Tensor, unknown: Tensor, symbol: Tensor, noise: Tensor, iterations: int) -> Tensor:
    """What to add to the `unknown` pixels of a canvas `(N, C, H, W)`, by the same measure."""
    return _likeliest(z, unknown, _filters(z, symbol, _smoothness(noise)[:, None]), iterations) - z


def _smoothness(noise: Tensor) -> Tensor:
    """Noise over the typical step between pixels, squared."""
    return (noise / 0.06).square() + 5e-4


def _filters(z: Tensor, symbol: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
    """What a Wiener filter leaves unexplained, and a preconditioner for that."""
    prior = weights[..., None, None] * roughness(z)
    misfit = prior / (power(symbol) + prior)
    return misfit.to(symbol.dtype), (misfit + 0.01).reciprocal().to(symbol.dtype)


def _likeliest(z: Tensor, outside: Tensor, filters: tuple[Tensor, ...], iterations: int) -> Tensor:
    size = z.shape[-2:]
    misfit, inverse = filters

    def filtered(image: Tensor, response: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(image) * response, size) * outside

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((-2, -1), keepdim=True)

    residual = -filtered(z, misfit)
    direction = filtered(residual, inverse)
    energy = dot(residual, direction)
    for k in range(iterations):
        image = filtered(direction, misfit)
        step = energy / (dot(direction, image) + 1e-10)
        z = torch.addcmul(z, step, direction)
        if k + 1 < iterations:
            residual = torch.addcmul(residual, step, image, value=-1)
            preconditioned = filtered(residual, inverse)
            previous = energy
            energy = dot(residual, preconditioned)
            direction = torch.addcmul(preconditioned, energy / (previous + 1e-10), direction)
    return z
