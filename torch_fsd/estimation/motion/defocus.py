"""The blur of a lens that is out of focus: a uniform disk, whose radius is in pixels."""

import torch
from torch import Tensor

_PIXEL_VARIANCE = 1 / 12  # of a pixel's own square, which softens the disk's rim
_MIN_PHASE = 1e-4  # keeps `J₁(z) / z` from 0 / 0


def disk_otf(radius: Tensor, fy: Tensor, fx: Tensor) -> Tensor:
    """`2 J₁(z) / z` for `z = 2π radius |f|`, as `(*radius.shape, len(fy), len(fx))`. It is real.

    The frequencies are in cycles a pixel. A radius of 0 gives 1.
    """
    radius = radius[..., None, None]
    frequency = 2 * torch.pi * torch.hypot(fy[:, None], fx)
    z = (radius * frequency).clamp(min=_MIN_PHASE)
    rim_variance = _PIXEL_VARIANCE * radius.square().clamp(max=1)
    otf: Tensor = 2 * torch.special.bessel_j1(z) / z
    return otf * torch.exp(-rim_variance * frequency.square() / 2)


def equivalent_streak(radius: Tensor) -> Tensor:
    """The length of the straight streak that has the disk's variance, `radius² / 2`."""
    return 6**0.5 * radius


def defocused(kernels: Tensor, radius: Tensor) -> Tensor:
    """`(..., h, w)` kernels, convolved with disks. What reaches past their edges is dropped."""
    h, w = kernels.shape[-2:]
    size = 2 * h, 2 * w
    fy = torch.fft.fftfreq(size[0], dtype=kernels.dtype, device=kernels.device)
    fx = torch.fft.rfftfreq(size[1], dtype=kernels.dtype, device=kernels.device)
    spectra = torch.fft.rfft2(kernels, size) * disk_otf(radius, fy, fx)
    wide: Tensor = torch.fft.irfft2(spectra, size)[..., :h, :w].clamp(min=0)
    return wide / wide.sum((-2, -1), keepdim=True)
