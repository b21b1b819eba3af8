"""Kernels for training, true and slightly wrong, drawn from torch's random stream."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.operators import kernels
from torch_fsd.operators.convolution import convolve_valid

# A uniform draw is raised to these powers, since small blurs are the common ones.
_SIGMA_SKEW = 1.8
_RADIUS_SKEW = 2.2
_ASTIGMATISM_ODDS = 0.3
# In pixels.
_MIN_SIGMA = 0.4
_LENS_SIGMAS = (0.2, 0.8)
_MAX_OFFSET = 2


@contextlib.contextmanager
def seeded(*keys: int) -> Iterator[None]:
    """torchvision draws from the global stream, which ranks share; lend it a private seed."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(np.random.SeedSequence(keys).generate_state(1)[0]))
        yield


def uniform(low: float = 0.0, high: float = 1.0) -> float:
    return low + (high - low) * float(torch.rand(()))


def read_estimates(path: str | Path) -> Tensor:
    """`(N, 2, side, side)` true kernels, each with the estimate that was made of it."""
    try:
        pairs = np.load(path, allow_pickle=False)
    except (ValueError, EOFError):
        raise ValueError(f"{path} is not a .npy file of numbers") from None
    shape: tuple[int, ...] = getattr(pairs, "shape", ())
    if len(shape) != 4 or shape[1] != 2 or shape[2] != shape[3] or not shape[0]:
        raise ValueError(f"{path} must hold kernels of shape (N, 2, side, side), not {shape}")
    return torch.from_numpy(pairs).float()


def random_kernel(family: str, side: int) -> Tensor:
    """One of that family, whose side is at most `side`."""
    radius = side // 2
    if family == "gaussian":
        sigma_range = radius / 3 - (_MIN_SIGMA + 0.01)  # so that three σ stay under the radius
        kernel = kernels.gaussian(_MIN_SIGMA + sigma_range * uniform() ** _SIGMA_SKEW)
        if uniform() < _ASTIGMATISM_ODDS:
            kernel = distorted(kernel, 1.0, uniform(1, 2), uniform(0, 180))
        return kernel
    if family == "disk":
        return kernels.disk(1 + (radius - 1) * uniform() ** _RADIUS_SKEW)
    if family == "motion":
        return kernels.motion(uniform(2, side), uniform(0, 180))
    kernel = kernels.shake(2 * round(uniform(2, radius)) + 1)
    # A lens softens the path, and a measured kernel is never quite centred.
    lens = kernels.gaussian(uniform(*_LENS_SIGMAS))
    kernel = convolve_valid(F.pad(kernel, [len(lens) // 2] * 4), lens).clamp(min=0)
    slack = min(_MAX_OFFSET, (side - len(kernel)) // 2)
    down, across = torch.randint(-slack, slack + 1, (2,)).tolist()
    kernel = padded(kernel, side).roll((down, across), (0, 1))
    return kernel / kernel.sum()


def padded(kernel: Tensor, side: int) -> Tensor:
    """With zeros around it, to `side` x `side`, keeping its centre."""
    h, w = kernel.shape
    top = side // 2 - h // 2
    left = side // 2 - w // 2
    return F.pad(kernel, (left, side - w - left, top, side - h - top))


def distorted(kernel: Tensor, squeeze_x: float, squeeze_y: float, degrees: float) -> Tensor:
    """Rotated and then narrowed by those factors, on the same grid, and summing to 1."""
    cos = math.cos(math.radians(degrees))
    sin = math.sin(math.radians(degrees))
    rows = [[squeeze_x * cos, -squeeze_x * sin, 0], [squeeze_y * sin, squeeze_y * cos, 0]]
    grid = F.affine_grid(torch.tensor([rows]), [1, 1, *kernel.shape], align_corners=False)
    moved = F.grid_sample(kernel[None, None], grid, "bicubic", align_corners=False)[0, 0].clamp(
        min=0
    )
    return moved / moved.sum()
