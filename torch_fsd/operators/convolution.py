"""Convolution by FFT, on half spectra `(..., H, W // 2 + 1)`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.algebra.fourier import kept_sizes, signal_of, spectrum_of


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


def laplacian_spectrum(image: Tensor) -> Tensor:
    """`4 sin²(π fy) + 4 sin²(π fx)`, on the half spectrum of `image`.

    It is the response of the negative Laplacian, so `Σ L |X|²` is the energy of the gradient.
    """
    H, W = image.shape[-2:]
    rows, columns = (
        torch.linspace(0, math.pi * (count - 1) / n, count, dtype=image.dtype, device=image.device)
        for n, count in ((H, H), (W, W // 2 + 1))
    )
    return 4 * (rows.sin().square()[:, None] + columns.sin().square())


def wrap_kernel(kernel: Tensor, size: Sequence[int]) -> Tensor:
    """The last `len(size)` axes wrapped onto a grid of `size`, with the centre at the origin."""
    axes = range(-len(size), 0)
    padding = [side for k in reversed(axes) for side in (0, -kernel.shape[k] % size[k])]
    grid = F.pad(kernel, padding)
    for k in axes:
        if kernel.shape[k] > size[k]:
            grid = grid.unflatten(k, (-1, size[k])).sum(k - 1)
    return grid.roll([-(kernel.shape[k] // 2) for k in axes], list(axes))


class CircularGrid(NamedTuple):
    """Where a circular convolution is diagonal: images of `size` and `dtype`, and their spectra.

    Both are held as `(..., rows, n)`, with all axes after the first flattened into one.
    """

    size: tuple[int, ...]
    dtype: torch.dtype

    def spectrum(self, images: Tensor) -> Tensor:
        whole = images if len(self.size) == 2 else images.unflatten(-1, self.size[1:])
        return spectrum_of(whole, len(self.size)).flatten(1 - len(self.size))

    def images(self, spectrum: Tensor) -> Tensor:
        if len(self.size) > 2:
            spectrum = spectrum.unflatten(-1, kept_sizes(self.size[1:], self.dtype))
        return signal_of(spectrum, self.size, self.dtype).flatten(1 - len(self.size))


def psf_to_otf(kernel: Tensor, size: tuple[int, int]) -> Tensor:
    """The optical transfer function of a `(..., h, w)` kernel, for images of `size`."""
    return torch.fft.rfft2(wrap_kernel(kernel, size))


def abs_squared(spectrum: Tensor) -> Tensor:
    """`|z|²`, without the square root that `abs` takes."""
    return torch.addcmul(spectrum.real.square(), spectrum.imag, spectrum.imag)


def convolve_valid(scene: Tensor, kernel: Tensor) -> Tensor:
    """Convolve, keeping only the pixels whose whole kernel lies in the scene: mode "valid"."""
    h, w = kernel.shape[-2:]
    H, W = scene.shape[-2:]
    size = fast_size(H), fast_size(W)
    spectrum = torch.fft.rfft2(scene, size) * torch.fft.rfft2(kernel, size)
    return torch.fft.irfft2(spectrum, size)[..., h - 1 : H, w - 1 : W]


def crop_valid(scene: Tensor, kernel: Tensor) -> Tensor:
    """The sharp pixels that line up with `convolve_valid`."""
    h, w = kernel.shape[-2:]
    H, W = scene.shape[-2:]
    return scene[..., (h - 1) // 2 : H - h // 2, (w - 1) // 2 : W - w // 2]
