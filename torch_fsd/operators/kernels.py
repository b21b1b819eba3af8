"""Blur kernels. Each has odd sides, is centred, and sums to 1."""

import math

import torch
from torch import Tensor

from torch_fsd._tensors import check_count

__all__ = ["disk", "gaussian", "motion", "shake"]

MAX_SIDE = 1025
_SUBPIXELS = 8  # samples along a pixel's side, for its coverage


def gaussian(sigma: float) -> Tensor:
    """A Gaussian of standard deviation `sigma` pixels, cut off at three of them.

    Examples:
        >>> fsd.kernels.gaussian(1.6).shape
        torch.Size([11, 11])
    """
    taps = torch.exp(-0.5 * (_offsets("sigma", sigma, 3) / sigma) ** 2)
    return _normalised(torch.outer(taps, taps))


def disk(radius: float) -> Tensor:
    """Defocus: equal weight on the pixels whose centres lie within `radius`."""
    offsets = _offsets("radius", radius, 1)
    offsets = offsets[offsets.abs() <= radius]
    return _normalised((offsets[:, None] ** 2 + offsets**2 <= radius**2).double())


def antialiased_disk(radius: float) -> Tensor:
    """A `disk` in which each pixel has the share of it that is covered, so any radius differs."""
    if radius <= 0.5:
        return torch.ones(1, 1)
    side = (2 * math.ceil(radius - 0.5) + 1) * _SUBPIXELS
    offsets = (torch.arange(side) - (side - 1) / 2) / _SUBPIXELS
    inside = offsets[:, None] ** 2 + offsets**2 <= radius**2
    coverage = torch.nn.functional.avg_pool2d(inside.float()[None], _SUBPIXELS)[0]
    return coverage / coverage.sum()


def motion(length: float, angle: float = 0.0) -> Tensor:
    """A straight streak `length` pixels long, `angle` degrees anticlockwise from horizontal."""
    _offsets("length", length, 0.5)
    if not math.isfinite(angle):
        raise ValueError(f"angle must be a finite number of degrees, not {angle}")
    reach = max(length - 1, 0) / 2
    offsets = torch.arange(-math.ceil(reach) - 1, math.ceil(reach) + 2, dtype=torch.float64)
    x = offsets
    y = -offsets[:, None]
    cos = math.cos(math.radians(angle))
    sin = math.sin(math.radians(angle))
    beyond = ((x * cos + y * sin).abs() - reach).clamp(min=0)
    weight = 1 - torch.hypot(beyond, y * cos - x * sin)
    weight = torch.where(weight > 1e-9, weight, 0)
    return _normalised(weight[weight.any(1)][:, weight.any(0)])


def shake(size: int, *, generator: torch.Generator | None = None) -> Tensor:
    """Random camera shake: a smooth, wandering path that fills an odd `size` x `size` square."""
    check_count("size", size, 3)
    _offsets("size", size, 0.5)
    if size % 2 == 0:
        raise ValueError(f"size must be odd, not {size}")
    harmonics = torch.arange(1, 9, dtype=torch.float64)
    source = torch.device("cpu") if generator is None else generator.device
    decay = 1.2 + float(torch.rand((), generator=generator, device=source))
    weights = torch.randn(2, 16, generator=generator, dtype=torch.float64, device=source)
    weights = weights.to(harmonics.device)
    phase = harmonics[:, None] * torch.linspace(0, math.pi, 24 * size, dtype=torch.float64)
    path = (weights / harmonics.repeat(2) ** decay) @ torch.cat([phase.cos(), phase.sin()])
    path = path - path.mean(1, keepdim=True)
    path = path / path.abs().max() * (size // 2)
    offsets = torch.arange(size) - size // 2
    rows, columns = (1 - (path[:, :, None] - offsets).abs()).clamp(min=0)
    return _normalised(rows.T @ columns)


def _offsets(name: str, value: float, reach: float) -> Tensor:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, not {value}")
    if value * reach > MAX_SIDE / 2:
        raise ValueError(f"{name} {value:g} gives a kernel past the limit of {MAX_SIDE} pixels")
    radius = math.ceil(value * reach)
    return torch.arange(-radius, radius + 1, dtype=torch.float64)


def _normalised(kernel: Tensor) -> Tensor:
    return (kernel / kernel.sum()).to(torch.get_default_dtype())
