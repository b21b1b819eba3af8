"""The path that each tile took while the shutter was open, and the blur that it left.

A frame shows a tile at its mean position over the exposure. A Gaussian process through those
means gives the likeliest path between them.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation import tiles
from torch_fsd.estimation.flow import local_mean
from torch_fsd.estimation.tracking import CELL

POINTS = 24  # on each path; with fewer, a streak of 50 pixels would break into dots
_SMOOTH = 1.5  # frames over which a hand's motion holds, from the training pairs
_DRIFT = 8.0  # the variance of a steady pan, against that of the shake
_TRUSTED = 1e-4
_LOST = 30.0  # the variance of a position, in the same unit
_APART = 3.0  # pixels of flow, plus a tenth of its length, by which a thing moves on its own


def tile_flow(flow: Tensor, match: Tensor, texture: Tensor) -> tuple[Tensor, Tensor]:
    """The flow that most of each tile has, `(N, F, rows, columns, 2)`, and the trust in it."""
    N, count, stride = *match.shape[:2], tiles.STRIDE // CELL
    cells = tiles.cut(flow.flatten(0, 1), stride).flatten(-2)
    window = tiles.taper(flow, 2 * stride).square().flatten()
    say = tiles.cut(texture + 1e-3, stride).flatten(-2) * window
    base = (say * (tiles.cut(match, stride).flatten(-2) + 1e-3)).flatten(0, 1)[:, None]
    weight = base
    for _ in range(4):
        mean = (weight * cells).sum(-1, keepdim=True) / (weight.sum(-1, keepdim=True) + 1e-12)
        scale = _APART**2 + 0.01 * mean.square().sum(1, keepdim=True)
        weight = base / (1 + (cells - mean).square().sum(1, keepdim=True) / scale).square()
    local = base.sum(-1)[:, 0].unflatten(0, (N, count)) / (say.sum(-1) + 1e-12)
    # Across a cut, flat parts match by chance. The frame as a whole tells.
    whole = (match * texture).sum((-2, -1)) / (texture.sum((-2, -1)) + 1e-6)
    trust = _ramp(local, 0.1, 0.4) * _ramp(whole, 0.25, 0.45)[..., None, None]
    return mean[..., 0].movedim(1, -1).unflatten(0, (N, count)), trust


def telling(texture: Tensor, trust: Tensor, count: int) -> Tensor:
    """The numbers of the tiles that show a blur best, spread over the frame."""
    score = tiles.means(texture, tiles.STRIDE // CELL) * (0.1 + trust.mean(1, keepdim=True))
    score = score / (local_mean(score, 5) + 1e-6) ** 0.7
    whole = tiles.means(torch.ones_like(texture), tiles.STRIDE // CELL)
    return (score * whole**8).flatten(1).topk(min(count, score[0].numel())).indices


def _ramp(values: Tensor, low: float, high: float) -> Tensor:
    return ((values - low) / (high - low)).clamp(0, 1)


def phases(like: Tensor) -> Tensor:
    """When each point of a path is reached, from -1/2 to 1/2 of the exposure."""
    return (torch.arange(POINTS, dtype=like.dtype, device=like.device) + 0.5) / POINTS - 0.5


def covariance(times: Tensor, shutter: Tensor) -> Tensor:
    """Of the positions at all points of all exposures, `(N, F, POINTS, F, POINTS)`."""
    t = (times[..., None] + shutter[:, None, None] * phases(times)).flatten(1)
    gap = (t[:, :, None] - t[:, None]).abs() * (5**0.5 / _SMOOTH)
    shake = (1 + gap + gap * gap / 3) * torch.exp(-gap)
    return (shake + _DRIFT * t[:, :, None] * t[:, None]).reshape(-1, *[len(times.T), POINTS] * 2)


def among_shifts(positions: Tensor, trust: Tensor) -> Tensor:
    """The covariance of each tile's shifts, as measured with `(N, tiles, F - 1)` trust."""
    means = positions.mean((2, 4))
    means = means[:, 1:] - means[:, :1]
    doubt = _TRUSTED + _LOST * (1 - trust) ** 4 / (trust + 0.02)
    return (means[..., 1:] - means[..., :1])[:, None] + doubt.diag_embed()


def with_shifts(positions: Tensor) -> Tensor:
    """The covariance of each point, about its path's mean, with each shift."""
    to_means = positions.mean(-1)
    to_shifts = to_means[..., 1:] - to_means[..., :1]
    return to_shifts - to_shifts.mean(2, keepdim=True)


def likeliest(shifts: Tensor, trust: Tensor, times: Tensor, shutter: Tensor) -> Tensor:
    """The paths, `(N, F, rows, columns, POINTS, 2)`, each about its own mean.

    Args:
        shifts: From the first frame to each of the `F - 1` others, as `tile_flow` gives them.
        trust: The same.
        times: `(N, F)` in frames, with 0 for the first.
        shutter: `(N,)`, the exposure in frames.
    """
    positions = covariance(times, shutter)
    system = among_shifts(positions, trust.flatten(2).mT)
    weights = torch.linalg.solve_ex(system, shifts.flatten(2, 3).transpose(1, 2)).result
    paths = torch.einsum("nfpg,ntgd->nftpd", with_shifts(positions), weights)
    return paths.unflatten(2, trust.shape[-2:])


def anchored(paths: Tensor) -> Tensor:
    """Shift all paths so that the sharp picture is the first frame's at mid-exposure."""
    middle = paths[:, :1, ..., POINTS // 2 - 1 : POINTS // 2 + 1, :]
    return paths - middle.mean(-2, keepdim=True)


def waves(paths: Tensor, down: Tensor, across: Tensor) -> tuple[Tensor, Tensor]:
    """Two factors whose product is the paths' spectrum at those frequencies."""
    rows = down[:, None] * paths[..., None, :, 1] * (-2 * torch.pi)
    columns = across * paths[..., :1] * (-2 * torch.pi)
    return (
        torch.complex(rows.cos(), rows.sin()),
        torch.complex(columns.cos() / POINTS, columns.sin() / POINTS),
    )


def frequencies(like: Tensor, side: int = tiles.SIDE, reach: int = 0) -> tuple[Tensor, Tensor]:
    """Of a tile's half spectrum, down and across; or only those below `reach` cycles a tile."""
    steps = torch.arange(2 * reach or side, dtype=like.dtype, device=like.device)
    half = len(steps) // 2
    return ((steps + half) % len(steps) - half) / side, steps[: reach or half + 1] / side


def symbols(paths: Tensor, shrunk: int = 1) -> Tensor:
    """The half spectrum of each path's blur on a tile, of a frame that may have been shrunk."""
    rows, columns = waves(paths / shrunk, *frequencies(paths, tiles.SIDE // shrunk))
    return rows @ columns


def in_cells(paths: Tensor, size: Sequence[int]) -> Tensor:
    """`(N, rows, columns, POINTS, 2)`, moved from the tiles' centres to those of equal cells."""
    N, rows, columns = paths.shape[:3]
    down, across = (
        (torch.arange(n - 1, dtype=paths.dtype, device=paths.device) + 0.5)
        * (2 * side / (tiles.STRIDE * (n - 1) ** 2))
        - 1
        for n, side in zip((rows, columns), size, strict=True)
    )
    grid = torch.stack(torch.meshgrid(across, down, indexing="xy"), -1).expand(N, -1, -1, -1)
    moved = F.grid_sample(paths.flatten(-2).movedim(-1, 1), grid, align_corners=True)
    return moved.movedim(1, -1).unflatten(-1, (POINTS, 2))


def drawn(paths: Tensor, side: int) -> Tensor:
    """Each path as a kernel `(..., side, side)`, with `side` odd."""
    axis = torch.arange(side, dtype=paths.dtype, device=paths.device) - side // 2
    hats = (1 - (paths.clamp(-(side // 2), side // 2)[..., None] - axis).abs()).clamp(min=0)
    return hats[..., 1, :].mT @ hats[..., 0, :] / POINTS


def lengths(paths: Tensor) -> Tensor:
    """Of the straight streak with the same spread."""
    return (paths - paths.mean(-2, keepdim=True)).square().mean(-2).sum(-1).mul(12).sqrt()
