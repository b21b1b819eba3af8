"""Convolution as a camera sees it, where nothing wraps around the edges."""

import torch
from torch import Tensor


def fast_size(least: int) -> int:
    """The next multiple of 4 with no prime factor above 11, where FFTs are quick."""
    size = least + -least % 4
    while True:
        rest = size
        for prime in (2, 3, 5, 7, 11):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return size
        size += 4


def blur_inside(scene: Tensor, kernel: Tensor) -> Tensor:
    """Convolve, keeping only the pixels whose whole kernel lies in the scene."""
    (h, w), (H, W) = kernel.shape[-2:], scene.shape[-2:]
    size = fast_size(H), fast_size(W)
    spectrum = torch.fft.rfft2(scene, size) * torch.fft.rfft2(kernel, size)
    return torch.fft.irfft2(spectrum, size)[..., h - 1 : H, w - 1 : W]


def inside(scene: Tensor, kernel: Tensor) -> Tensor:
    """The sharp pixels that line up with `blur_inside`."""
    (h, w), (H, W) = kernel.shape[-2:], scene.shape[-2:]
    return scene[..., (h - 1) // 2 : H - h // 2, (w - 1) // 2 : W - w // 2]
