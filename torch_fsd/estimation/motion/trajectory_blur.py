"""The blur that a trajectory `(..., POINTS, 2)` leaves: the mean of a shift to each of its points.

Its optical transfer function (OTF) is `K(f) = mean_p exp(-2πi f · path_p)`. Defocus multiplies that
by a disk's.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation.motion.defocus import disk_otf
from torch_fsd.estimation.motion.trajectories import POINTS
from torch_fsd.imaging import tiles


def otf_factors(paths: Tensor, fy: Tensor, fx: Tensor) -> tuple[Tensor, Tensor]:
    """`(..., len(fy), POINTS)` and `(..., POINTS, len(fx))`, whose matrix product is the OTF."""
    phase_y = (-2 * torch.pi * fy[:, None]) * paths[..., None, :, 1].contiguous()
    phase_x = (-2 * torch.pi * fx) * paths[..., :1]
    return (
        torch.complex(phase_y.cos(), phase_y.sin()),
        torch.complex(phase_x.cos() / POINTS, phase_x.sin() / POINTS),
    )


def otfs(paths: Tensor, focus: Tensor | None = None, factor: int = 1) -> Tensor:
    """On the spectra of `tiles.filtered`, for a frame that was downsampled by `factor`.

    `paths` is `(N, F, rows, columns, POINTS, 2)`, and `focus` holds `(N, F)` radii of defocus.
    """
    fy, fx = tiles.frequencies(paths, tiles.SIDE // factor)
    vertical, horizontal = otf_factors(paths / factor, fy, fx)
    # Those spectra have fx before fy. A disk is round, so swapping its axes transposes it.
    motion = horizontal.mT @ vertical.mT
    return motion if focus is None else motion * disk_otf(focus / factor, fx, fy)[:, :, None, None]


def low_frequency_otfs(paths: Tensor, cutoff: int) -> Tensor:
    """At the frequencies that `tiles.low_frequencies` keeps, in one axis."""
    vertical, horizontal = otf_factors(paths, *tiles.frequencies(paths, cutoff=cutoff))
    return (vertical @ horizontal).flatten(-2)


def streak_lengths(paths: Tensor) -> Tensor:
    """`√(12 variance)`: the length of the straight streak that has the same variance."""
    return (paths - paths.mean(-2, keepdim=True)).square().mean(-2).sum(-1).mul(12).sqrt()


def streak_directions(paths: Tensor) -> Tensor:
    """`(cos 2θ, sin 2θ)` in a last axis, for the angle θ. It shrinks for a curved or short path."""
    x, y = (paths - paths.mean(-2, keepdim=True)).unbind(-1)
    moments = torch.stack([x * x - y * y, 2 * x * y], -1).mean(-2)
    return moments / ((x * x + y * y).mean(-1, keepdim=True) + 1)


def kernel_grid(paths: Tensor, size: Sequence[int], side: int) -> Tensor:
    """One frame's trajectories as kernels for `VaryingBlur`.

    Args:
        paths: `(N, rows, columns, POINTS, 2)`, at the tiles' centres.
        size: `(H, W)` of the frame.
        side: Of each kernel; odd. Points beyond it are moved to its edge.

    Returns:
        `(N, rows - 1, columns - 1, side, side)`, at the centres of equal parts of the frame.
    """
    radius = side // 2
    points = _at_equal_parts(paths, size).clamp(-radius, radius)
    offsets = torch.arange(side, dtype=paths.dtype, device=paths.device) - radius
    bilinear = (1 - (points[..., None] - offsets).abs()).clamp(min=0)
    return bilinear[..., 1, :].mT @ bilinear[..., 0, :] / POINTS


def _at_equal_parts(paths: Tensor, size: Sequence[int]) -> Tensor:
    def centres(tile_count: int, pixels: int) -> Tensor:
        """In the coordinates of `grid_sample`, where the outer tiles are at -1 and 1."""
        parts = tile_count - 1
        middles = torch.arange(parts, dtype=paths.dtype, device=paths.device) + 0.5
        return middles * (2 * pixels / (tiles.STRIDE * parts**2)) - 1

    N, rows, columns = paths.shape[:3]
    axes = torch.meshgrid(centres(columns, size[1]), centres(rows, size[0]), indexing="xy")
    grid = torch.stack(axes, -1).expand(N, -1, -1, -1)
    resampled = F.grid_sample(paths.flatten(-2).movedim(-1, 1), grid, align_corners=True)
    return resampled.movedim(1, -1).unflatten(-1, (POINTS, 2))
