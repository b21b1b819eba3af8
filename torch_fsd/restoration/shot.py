"""The system `A x = y` that one blurred frame poses."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.nn.unrolled import UnrolledFSD
from torch_fsd.operators.blur import Blur
from torch_fsd.restoration.canvas import Canvas, roughness
from torch_fsd.restoration.edges import extrapolate


class Shot:
    """`(N, 3, H, W)` luma and chroma on their canvas. `A` and every `x` are half spectra."""

    def __init__(self, y: Tensor, kernel: Tensor, noise: Tensor, iterations: int) -> None:
        self.y, self.noise, self.canvas = y, noise, Canvas(y, kernel)
        self.blur = Blur(kernel, self.canvas.size)
        (self.A,) = self.blur._symbols(self.blur._whole(), y.dtype)
        self.filled = extrapolate(y, kernel, noise, iterations)
        self.roughness = roughness(self.filled)

    def response(self, layer: UnrolledFSD) -> Tensor:
        """The transfer function of `layer` on this blur, with the steps for this noise."""
        visits, steps = layer._schedule(self.blur, self.noise, None)
        one_block = layer.block_size >= len(self.blur.support)
        symbols = [self.A] if one_block else None
        return layer._response(self.blur, visits, steps.to(self.y.dtype), symbols)

    def residual(self, x: Tensor) -> Tensor:
        """`y - A x` on the pixels that the camera saw, and 0 elsewhere."""
        predicted = self.canvas.crop(torch.fft.irfft2(self.A * x, self.canvas.size))
        return torch.fft.rfft2(F.pad(self.y - predicted, self.canvas.window()))
