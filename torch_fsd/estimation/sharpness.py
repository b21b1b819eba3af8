"""Signs that a kernel is wrong: detail that it would have removed, and negative light."""

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from torch_fsd.estimation.curves import Curve
from torch_fsd.estimation.flow import local_mean, shrink
from torch_fsd.estimation.outliers import grow
from torch_fsd.operators.convolution import fast_size, power, roughness, transfer

_CELL = 8
_CAUTION = 0.03
_BLACK = 0.003  # a Wiener filter's weight for noise of 0.01, and light that is none
_LEAST_NOISE = 0.005  # an encoder's errors, which the finest frequencies do not show
_ABOVE_NOISE = 4.0
# Shares of the contrast: more than a kernel's errors let through, and what a sharp scene does.
_SHARP = 0.015
_TYPICAL = 0.2


def sharp_share(frame: Tensor, mask: Tensor, kernel: Tensor, curve: Curve) -> float:
    """Of the parts of `(C, H, W)` with enough contrast to tell, the share that is sharp.

    It compares the power at frequencies that the kernel stops with that at those it passes.
    """
    H, W = frame.shape[-2:]
    size = fast_size(H + 2 * _CELL), fast_size(W + 2 * _CELL)
    light = curve.to_light(frame).mean(0)
    corner = light[:-1, :-1]
    spectrum = rfft2(torch.stack([light[1:, :-1] - corner, light[:-1, 1:] - corner]), size)
    rough = roughness(light.new_empty(size))
    passed = power(transfer(kernel.to(light), size))
    middle = torch.exp(-((rough / 2.5) ** 2))  # up to about 0.3 cycles a pixel
    stop = middle / (1 + passed / 0.015) ** 2
    strong = middle * passed * rough / (rough + 0.02)
    finest = (rough / 8) ** 6

    def energy(response: Tensor) -> Tensor:
        filtered = irfft2(spectrum * response.sqrt(), size)[:, :H, :W]
        return shrink(filtered.square().sum(0)[None, None], _CELL)

    slope = local_mean(curve.slope(shrink(frame[None], _CELL)).square().mean(1, keepdim=True), 3)
    seen = 1 - grow((shrink(mask[None], _CELL) < 1).to(light.dtype), 1)
    seen = F.pad(seen[..., 1:-2, 1:-2], (1, 2, 1, 2)) > 0
    if not seen.any():
        return 0.0
    variance = (energy(finest) / slope)[seen].median() / (finest * rough).mean()
    # Each energy as the contrast of a scene whose differences are white.
    floor = (
        _ABOVE_NOISE * slope * (variance + _LEAST_NOISE**2) * (stop * rough).mean() / stop.mean()
    )
    leaked = local_mean(energy(stop), 3) / stop.mean()
    contrast = (
        local_mean(energy(strong), max(3, max(kernel.shape) // _CELL | 1))
        / (strong * passed).mean()
    )
    sharp = seen & (leaked > floor + _SHARP * contrast)
    telling = sharp | (seen & (_TYPICAL * contrast > floor))
    return float(sharp.sum() / (telling.sum() + 0.03 * seen.sum()))


def negative_light(patches: Tensor, kernel: Tensor, curve: Curve) -> float:
    """How far a cautious deconvolution of `(N, C, h, w)` falls below black, against the light."""
    light = curve.to_light(patches).mean(1)
    reach = max(kernel.shape)
    padded = F.pad(light, [reach] * 4, mode="replicate")
    size = padded.shape[-2], padded.shape[-1]
    K = transfer(kernel.to(light), size)
    scene = irfft2(rfft2(padded) * K.conj() / (power(K) + _CAUTION * roughness(padded)), size)
    below = -scene[:, reach:-reach, reach:-reach] / (light.clamp(min=0) + _BLACK)
    margin = min(reach, light.shape[-1] // 4)
    return float(below[:, margin:-margin, margin:-margin].clamp(0, 1).mean())
