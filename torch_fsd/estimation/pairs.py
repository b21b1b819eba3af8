"""Kernels for data that comes as sharp and blurred pairs."""

import torch
from torch import Tensor

from torch_fsd._tensors import safe_divisor


@torch.no_grad()
def fit_kernels(sharp: Tensor, blurred: Tensor, side: int, iterations: int = 120) -> Tensor:
    """For each of N windows `(N, T, C, H, W)`, the non-negative kernel that best maps the pair.

    It is projected gradient descent with momentum, on the frames' differences, whose spectrum
    is far flatter than the frames' own.
    """
    if min(sharp.shape[-2:]) < 2 * side:
        raise ValueError(
            f"fitting a kernel of {side} pixels needs frames of {2 * side} a side, not "
            f"{tuple(sharp.shape[-2:])}: raise crop or lower kernel_size"
        )
    scene = _differences(sharp)
    seen = _differences(blurred)
    size = scene.shape[-2:]
    half = side // 2
    spectrum = torch.fft.rfft2(scene)
    target = seen[..., half : size[0] - half, half : size[1] - half]

    def gradient(kernel: Tensor, target: Tensor | float) -> Tensor:
        full = torch.fft.irfft2(spectrum * torch.fft.rfft2(kernel, size), size)
        error = torch.nn.functional.pad(
            full[..., side - 1 :, side - 1 :] - target, [side - 1, 0] * 2
        )
        back = (spectrum.conj() * torch.fft.rfft2(error)).sum(1, keepdim=True)
        return torch.fft.irfft2(back, size)[..., :side, :side]

    kernel = probe = scene.new_full((len(scene), 1, side, side), side**-2)
    probe = probe + torch.eye(side, device=scene.device)
    for _ in range(8):  # power iterations, for the step
        probe = gradient(probe / safe_divisor(probe.norm(dim=(-2, -1), keepdim=True)), 0.0)
    step = 1 / safe_divisor(1.3 * probe.norm(dim=(-2, -1), keepdim=True))
    ahead = kernel
    for k in range(iterations):
        previous = kernel
        kernel = _onto_simplex(ahead - step * gradient(ahead, target))
        ahead = kernel + k / (k + 3) * (kernel - previous)
    return kernel[:, 0]


def _differences(frames: Tensor) -> Tensor:
    luma = frames[:, frames.shape[1] // 2].float().mean(1, keepdim=True)
    corner = luma[..., :-1, :-1]
    return torch.cat([luma[..., 1:, :-1] - corner, luma[..., :-1, 1:] - corner], 1)


def _onto_simplex(kernel: Tensor) -> Tensor:
    """The nearest kernel that is non-negative and sums to 1."""
    taps = kernel.flatten(-2)
    counts = torch.arange(1, taps.shape[-1] + 1, device=taps.device)
    threshold = ((taps.sort(descending=True).values.cumsum(-1) - 1) / counts).amax(-1, True)
    return (taps - threshold).clamp(min=0).view_as(kernel)
