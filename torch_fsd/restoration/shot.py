"""The system `A x = y` that one blurred frame poses, in light."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation.curves import Curve
from torch_fsd.estimation.flow import enlarge, local_mean, shrink
from torch_fsd.nn.frozen import transfer_function
from torch_fsd.nn.unrolled import UnrolledFSD
from torch_fsd.operators.blur import Blur
from torch_fsd.operators.convolution import roughness, transfer
from torch_fsd.restoration.canvas import Canvas
from torch_fsd.restoration.edges import extrapolate, inpaint
from torch_fsd.restoration.memo import recalled
from torch_fsd.restoration.opponent import from_opponent, to_opponent

_DARKEST = 1e-7  # about the rounding of an FFT


class Shot:
    """A frame as luma and chroma, on its canvas. `A` and every `x` are half spectra.

    Args:
        frame: `(N, C, H, W)` values, as a file holds them.
        kernel: `(N or 1, h, w)`.
        noise: `(N or 1,)`.
        curve: From those values to light.
        iterations: Effort spent on the scene beyond the edges.
        clipped: Where `frame` is only a lower bound.
        hidden: Where it is only a guess.
    """

    def __init__(
        self,
        frame: Tensor,
        kernel: Tensor,
        noise: Tensor,
        curve: Curve,
        iterations: int,
        clipped: Tensor | None = None,
        hidden: Tensor | None = None,
    ) -> None:
        self.light = curve.to_light(frame)
        self.noise = noise
        self.curve = curve
        self.y = to_opponent(self.light)
        self.canvas = Canvas(frame, kernel)
        self.clipped = clipped
        self.hidden = hidden
        self.blur = Blur(kernel, self.canvas.size)
        self.channels = frame.shape[-3]
        size = self.canvas.size
        self.A = recalled(lambda: transfer(kernel.to(frame.dtype).unsqueeze(-3), size), "A", size)
        self.filled = extrapolate(self.y, kernel, noise, iterations)
        masks = [mask for mask in (clipped, hidden) if mask is not None]
        self.unseen = (
            F.pad(torch.maximum(masks[0], masks[-1]), self.canvas.window()) if masks else None
        )
        self.excess: Tensor | None = None
        self.roughness = recalled(lambda: roughness(self.filled), "roughness", size)

    def response(self, layer: UnrolledFSD) -> Tensor:
        """The transfer function of `layer` on this blur, with the steps for this noise."""
        return transfer_function(layer, self.blur, self.A, self.noise)

    def residual(self, x: Tensor) -> Tensor:
        """The picture `y - A x` as far as the camera saw it, and 0 elsewhere."""
        residual = self.y - self.canvas.crop(torch.fft.irfft2(self.A * x, self.canvas.size))
        if self.clipped is not None:
            excess = from_opponent(residual, self.channels).clamp(max=0)
            residual = residual - to_opponent(excess * self.clipped)
        if self.hidden is not None:
            residual = residual * (1 - self.hidden)
        return F.pad(residual, self.canvas.window())

    def slope(self, window: Tensor) -> Tensor | float:
        """The curve's slope around each pixel of part of `filled`, at half resolution."""
        if self.curve.straight:
            return 1.0
        cells = from_opponent(shrink(window, 4), 3).clamp(min=0)
        power = self.curve.slope(self.curve.to_values(cells)).square().mean(1, keepdim=True)
        power = local_mean(local_mean(power, 5), 7)  # errors ring out into dark places
        return enlarge(power.sqrt(), 2, window[..., ::2, ::2])

    def coded(self, light: Tensor, error: float) -> Tensor:
        """Luma and chroma, as the values of a file.

        The curve is steepest at black, where a small error would show as a black speck. So it
        goes on as a straight line under `error` times the blurred light, and ends at no light.
        """
        light = from_opponent(light, self.channels)
        if self.curve.straight:
            return light
        above = torch.maximum(light, error * self.light).clamp(min=_DARKEST)
        values = self.curve.to_values(above)
        return values.lerp(values * (light / above).clamp(min=0), 1 / self.curve.power)

    def guess_unseen(self, iterations: int) -> None:
        """Add to `filled` the light that the pixels around the unseen ones call for."""
        if self.unseen is None:
            return
        known = from_opponent(self.filled, self.channels)
        change = inpaint(known, self.unseen, self.A, self.noise, iterations)
        if self.clipped is not None:
            change = change - F.pad(self.clipped, self.canvas.window()) * change.clamp(max=0)
        self.excess = to_opponent(change)
        self.filled = self.filled + self.excess
