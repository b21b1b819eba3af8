"""Large motion between frames that are blurred in different ways."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation import tiles
from torch_fsd.estimation.flow import enlarge, gradients, local_mean, shrink, warp

CELL = 8  # pixels to a side of the cells that flow is given for
# From the coarsest level: how far it is shrunk, its pixels to a cell, and the iterations. Finer
# levels would follow the difference between the blurs, so they wait until that is known.
_ROUGH = ((32, 1, 4), (16, 1, 4), (8, 2, 3), (4, 2, 1))
_FINE = ((4, 2, 2), (2, 4, 1))
_WIDE = 0.4  # the say of a wide window, which carries flow along edges and over flat parts
_FAR = 160 / CELL  # a pan this long needs twice the evidence
_FLAT = 2e-7  # a squared gradient that tells nothing
_FAINT = 0.012**2  # a difference that noise and a change of blur can leave in a cell
# 99% of pairs of training photographs correlate below 0.26, and all neighbouring frames above 0.6.
_THUMBNAIL = 48
_ALIKE = 0.35


def is_one_scene(pair: Tensor) -> bool:
    """Whether `(2, 1, H, W)` thumbnails correlate at some shift. Flat ones count as alike."""
    small = _detail(F.adaptive_avg_pool2d(pair, _THUMBNAIL), 9)[:, 0]
    sizes = torch.linalg.vector_norm(small, dim=(-2, -1))
    first, second = torch.fft.rfft2(small, (2 * _THUMBNAIL, 2 * _THUMBNAIL))
    best = torch.fft.irfft2(first * second.conj()).amax()
    return bool(best >= _ALIKE * sizes.prod() or sizes.amin() < 0.003 * _THUMBNAIL)


def track(half: Tensor) -> Tensor:
    """Follow the first of `(N, F, H / 2, W / 2)` lumas into each of the others.

    Returns the flow of each cell in whole-size pixels, `(N, F - 1, 2, h, w)` with x first.
    """
    levels = {2: half}
    for factor in (4, 8, 16, 32):
        levels[factor] = halved(levels[factor // 2])
    flow = CELL * _pan(*_pairs(levels[CELL]))
    spacing = 0
    for factor, cell, iterations in _ROUGH:
        own, other = _pairs(_detail(levels[factor]))
        cells = own[..., ::cell, ::cell]
        if spacing:
            flow = enlarge(flow, spacing // (factor * cell), cells)
        flow = flow.expand(-1, -1, *cells.shape[-2:])
        spacing = factor * cell
        for _ in range(iterations):
            flow = factor * _refine(own, other, flow / factor, cell)
    return flow.unflatten(0, (len(half), -1))


def polished(half: Tensor, flow: Tensor, symbols: Callable[[slice], Tensor]) -> Tensor:
    """Better flow, from pairs in which each frame has been given the other's blur too."""
    own = tiles.spectra(half[:, :1], "replicate", tiles.STRIDE // 2)
    its_blur = symbols(slice(0, 1))

    def pairs(part: slice) -> Tensor:
        others = tiles.spectra(half[:, part], "replicate", tiles.STRIDE // 2)
        crossed = symbols(part) * own, its_blur * others
        levels = {2: torch.stack([tiles.merged(side, half).flatten(0, 1) for side in crossed], 1)}
        levels[4] = halved(levels[2])
        cells = flow[:, part.start - 1 :][:, : others.shape[1]].flatten(0, 1)
        for factor, cell, iterations in _FINE:
            first, second = _detail(levels[factor]).split(1, 1)
            for _ in range(iterations):
                cells = factor * _refine(first, second, cells / factor, cell)
        return cells.unflatten(0, (len(half), -1))

    return torch.cat([pairs(part) for part in tiles.in_turn(half, 1)], 1)


def matches(half: Tensor, flow: Tensor) -> tuple[Tensor, Tensor]:
    """How well each cell's flow fits, from 0 to 1; and the first frame's texture."""
    quarter = halved(half)
    cells = flow.flatten(0, 1) / CELL
    own, other = _pairs(_detail(halved(quarter), 9))
    moved = warp(other, cells)
    error = local_mean((own - moved).square(), 3)
    contrast = local_mean(own**2 + moved**2, 3)
    match = _inside(cells) / (1 + (error / (0.15 * contrast + _FAINT)).square())
    dx, dy = gradients(quarter[:, :1])
    return match[:, 0].unflatten(0, flow.shape[:2]), shrink(dx * dx + dy * dy, 2).sqrt()


def aligned(
    frame: Callable[[int], Tensor], flow: Tensor, rows: slice, columns: slice, shrunk: int = 1
) -> Tensor:
    """That part of `frame(0)`, `(N, C, H, W)`, with the other frames moved onto it."""
    first = frame(0)
    cell = CELL // shrunk
    top, left = (max(side.start // cell - 1, 0) for side in (rows, columns))
    flow = flow[..., top : rows.stop // cell + 2, left : columns.stop // cell + 2]
    covered = first[..., top * cell : rows.stop, left * cell : columns.stop]

    def moved(k: int) -> Tensor:  # one at a time, since dense flows and grids outweigh the frames
        dense = enlarge(flow[:, k - 1] / shrunk, cell, covered)
        dense = dense[..., rows.start - top * cell :, columns.start - left * cell :]
        return warp(frame(k), dense, "bicubic", (rows.start, columns.start))

    own = first[..., rows, columns]
    return torch.stack([own, *map(moved, range(1, flow.shape[1] + 1))], 1)


def aligned_lumas(lumas: Tensor, flow: Tensor, shrunk: int = 1) -> Tensor:
    """`(N, F, H, W)`, all moved onto the first."""
    rows, columns = (slice(0, side) for side in lumas.shape[-2:])
    return aligned(lambda k: lumas[:, k, None], flow, rows, columns, shrunk).squeeze(2)


def _pairs(image: Tensor) -> tuple[Tensor, Tensor]:
    others = image[:, 1:]
    return image[:, :1].expand_as(others).flatten(0, 1)[:, None], others.flatten(0, 1)[:, None]


def _detail(image: Tensor, side: int = 7) -> Tensor:
    """Without its local mean, a frame matches one of another brightness."""
    return image - local_mean(image, side)


def halved(image: Tensor) -> Tensor:
    """By the binomial filter 1 3 3 1, since a plain mean aliases."""
    H, W = image.shape[-2:]
    p = F.pad(image, (1, 1 + W % 2, 1, 1 + H % 2), mode="replicate")
    p = (p[..., :-3:2, :] + p[..., 3::2, :]).add(p[..., 1:-2:2, :] + p[..., 2:-1:2, :], alpha=3)
    return (p[..., :-3:2] + p[..., 3::2]).add(p[..., 1:-2:2] + p[..., 2:-1:2], alpha=3) / 64


def _pan(frame: Tensor, other: Tensor) -> Tensor:
    """The shift of the whole picture, `(N, 2, 1, 1)`, by phase correlation."""
    H, W = frame.shape[-2:]
    size = H + H // 2, W + W // 2
    own, its = (torch.fft.rfft2(side - local_mean(side, 5), size) for side in (frame, other))
    cross = its * own.conj()
    peaks = torch.fft.irfft2(cross / (cross.abs() + 1e-8).sqrt(), size)
    down, across = (
        (torch.arange(n, dtype=frame.dtype, device=frame.device) + n // 2) % n - n // 2
        for n in size
    )
    # Of peaks that a repeating pattern gives, the nearest is the likeliest.
    best = (peaks / (1 + (down[:, None] ** 2 + across**2) / _FAR**2)).flatten(1).argmax(1)
    shifts = across.gather(0, best % size[1]), down.gather(0, best // size[1])
    return torch.stack(shifts, 1)[..., None, None]


def _refine(frame: Tensor, other: Tensor, flow: Tensor, cell: int) -> Tensor:
    """One Lucas-Kanade step. It solves for the flow and not its change, which keeps it smooth."""
    dense = enlarge(flow, cell, frame)
    moved = warp(other, dense)
    dx, dy = gradients((frame + moved) / 2)
    error = frame - moved
    energy = dx * dx + dy * dy
    # Strong edges and poor matches count for less, so that neither drags its surroundings.
    weight = _inside(dense) / (energy + 2 * error * error + 1e-4).sqrt() * 0.01
    wx = weight * dx
    wy = weight * dy
    aim = error + dx * dense[:, :1] + dy * dense[:, 1:]
    near = local_mean(
        shrink(torch.cat([wx * dx, wx * dy, wy * dy, wx * aim, wy * aim], 1), cell), 3
    )
    wide = enlarge(local_mean(shrink(near, 4), 3), 4, near)
    xx, xy, yy, xa, ya = torch.add(local_mean(near, 3), wide, alpha=_WIDE).split(1, 1)
    hold = _FLAT + 0.005 * (xx + yy)
    u, v = local_mean(flow, 3).split(1, 1)
    xx = xx / hold + 1
    xy = xy / hold
    yy = yy / hold + 1
    xa = xa / hold + u
    ya = ya / hold + v
    return torch.cat([yy * xa - xy * ya, xx * ya - xy * xa], 1) / (xx * yy - xy * xy)


def _inside(flow: Tensor) -> Tensor:
    """1 where the flow ends in the frame, falling to 0 a pixel outside it."""
    H, W = flow.shape[-2:]
    columns, rows = (torch.arange(n, dtype=flow.dtype, device=flow.device) for n in (W, H))
    across = (W + 1) / 2 - (flow[:, :1] + (columns - (W - 1) / 2)).abs()
    down = (H + 1) / 2 - (flow[:, 1:] + (rows[:, None] - (H - 1) / 2)).abs()
    return torch.minimum(across, down).clamp(0, 1)
