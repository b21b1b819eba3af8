"""Kernels for data that comes as sharp and blurred pairs."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._tensors import safe_divisor
from torch_fsd.imaging.filters import forward_differences

_POWER_ITERATIONS = 8
_LIPSCHITZ_MARGIN = 1.3  # so few power iterations fall short of the largest eigenvalue


@torch.no_grad()
def fit_kernels(sharp: Tensor, blurred: Tensor, side: int, iterations: int = 120) -> Tensor:
    """`argmin ‖k * ∇sharp - ∇blurred‖²` over kernels with `k ≥ 0` and `Σ k = 1`.

    It runs FISTA (Beck and Teboulle 2009) on each window's middle frame. The gradients have a far
    flatter spectrum than the frames, so it converges sooner on them.

    Args:
        sharp: `N` windows, `(N, T, C, H, W)`.
        blurred: The same shape.
        side: Of the kernels; odd.
        iterations: Of FISTA.

    Returns:
        `(N, side, side)`.
    """
    if min(sharp.shape[-2:]) < 2 * side:
        raise ValueError(
            f"fitting a kernel of {side} pixels needs frames of {2 * side} a side, not "
            f"{tuple(sharp.shape[-2:])}: raise crop or lower kernel_size"
        )
    scene = _middle_gradients(sharp)
    size = scene.shape[-2:]
    radius = side // 2
    spectrum = torch.fft.rfft2(scene)
    observed = _middle_gradients(blurred)[..., radius : size[0] - radius, radius : size[1] - radius]

    def gradient(kernel: Tensor, target: Tensor | float) -> Tensor:
        convolved = torch.fft.irfft2(spectrum * torch.fft.rfft2(kernel, size), size)
        residual = F.pad(convolved[..., side - 1 :, side - 1 :] - target, [side - 1, 0] * 2)
        correlation = (spectrum.conj() * torch.fft.rfft2(residual)).sum(1, keepdim=True)
        return torch.fft.irfft2(correlation, size)[..., :side, :side]

    kernel = scene.new_full((len(scene), 1, side, side), side**-2)
    probe = kernel + torch.eye(side, device=scene.device)
    for _ in range(_POWER_ITERATIONS):
        probe = gradient(probe / safe_divisor(probe.norm(dim=(-2, -1), keepdim=True)), 0.0)
    step = 1 / safe_divisor(_LIPSCHITZ_MARGIN * probe.norm(dim=(-2, -1), keepdim=True))
    extrapolated = kernel
    for k in range(iterations):
        previous = kernel
        kernel = _project_onto_simplex(extrapolated - step * gradient(extrapolated, observed))
        extrapolated = kernel + k / (k + 3) * (kernel - previous)
    return kernel[:, 0]


def _middle_gradients(frames: Tensor) -> Tensor:
    return forward_differences(frames[:, frames.shape[1] // 2].float().mean(1, keepdim=True))


def _project_onto_simplex(kernel: Tensor) -> Tensor:
    """The nearest kernel that is non-negative and sums to 1, by sorting."""
    taps = kernel.flatten(-2)
    counts = torch.arange(1, taps.shape[-1] + 1, device=taps.device)
    threshold = ((taps.sort(descending=True).values.cumsum(-1) - 1) / counts).amax(-1, True)
    return (taps - threshold).clamp(min=0).view_as(kernel)
