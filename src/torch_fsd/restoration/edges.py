"""The blurred scene beyond a frame's edges."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.operators.blur import Blur
from torch_fsd.restoration.canvas import Canvas


def extrapolate(y: Tensor, kernel: Tensor, noise: Tensor, iterations: int) -> Tensor:
    """Put `(N, 3, H, W)` luma and chroma on its canvas, with the likeliest values outside.

    Repeating the edge pixels is no blur of any scene, and deconvolution turns the misfit into
    ripples. This minimises what a Wiener filter would leave unexplained, over the outside
    pixels, by preconditioned conjugate gradients.
    """
    canvas = Canvas(y, kernel)
    z, size = canvas.extend(y), canvas.size
    outside = F.pad(torch.zeros_like(y[:1, :1]), canvas.window(), value=1.0)
    (symbol,) = Blur(kernel, size)._symbols([range(size[1])], y.dtype)
    # Noise over the typical step between pixels, squared. Chroma is far smoother than luma.
    weight = (noise / 0.06).square() + 5e-4
    prior = torch.stack([weight, 8 * weight, 8 * weight], 1)[..., None, None] * canvas.roughness(y)
    misfit = prior / (symbol.real.square() + symbol.imag.square() + prior)
    inverse = (misfit + 0.01).reciprocal()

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
            previous, energy = energy, dot(residual, preconditioned)
            direction = torch.addcmul(preconditioned, energy / (previous + 1e-10), direction)
    return z
