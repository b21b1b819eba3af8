"""Large optical flow between frames that are blurred in different ways.

It starts from a global shift by phase correlation (Kuglin and Hines 1975), and goes on coarse to
fine by Lucas-Kanade. `half` is a window's lumas at half size, `(N, F, H / 2, W / 2)`. A flow is
`(N, F - 1, 2, h, w)`, from the reference frame to each neighbour.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd.estimation.motion import lucas_kanade
from torch_fsd.imaging import tiles
from torch_fsd.imaging.filters import box_filter, gradients, high_pass
from torch_fsd.imaging.pyramids import downsample, halve, upsample
from torch_fsd.imaging.tiles import CELL
from torch_fsd.imaging.warping import in_bounds, warp


class _Level(NamedTuple):
    factor: int  # how far the frames are downsampled
    cell: int  # that level's pixels to a side of each flow vector
    iterations: int


# The fine levels would follow the difference between the blurs, so they wait until that is known.
_COARSE_LEVELS = (_Level(32, 1, 4), _Level(16, 1, 4), _Level(8, 2, 3), _Level(4, 2, 1))
_FINE_LEVELS = (_Level(4, 2, 2), _Level(2, 4, 1))
_HIGH_PASS_SIDE = 7

# The Lucas-Kanade step. These were set on the training pairs.
_WIDE_WINDOW_WEIGHT = 0.4  # a wide window carries flow along edges and over flat parts
_DAMPING_SHARE = 0.005
_MIN_DAMPING = 2e-7  # a squared gradient that tells nothing
_FAR_SHIFT = 160 / CELL  # cells; a global shift this long needs twice the correlation

# A cell matches by half where its squared error is the sum of these.
_MATCH_CONTRAST_SHARE = 0.15
_MATCH_FLOOR = 0.012**2  # what noise and a change of blur can leave


class MatchQuality(NamedTuple):
    match: Tensor  # (N, F - 1, h, w), from 0 to 1: how well each cell's flow fits
    texture: Tensor  # (N, 1, h, w): the reference frame's root mean square gradient


def coarse_flow(half: Tensor) -> Tensor:
    """From levels so coarse that the blur hardly shows, as `(N · (F - 1), 2, h, w)`."""
    pyramid = {2: half}
    for factor in (4, 8, 16, 32):
        pyramid[factor] = halve(pyramid[factor // 2])
    flow = CELL * global_shift(*frame_pairs(pyramid[CELL]))
    spacing = 0  # full-size pixels between the flow's vectors, once it has several
    for factor, cell, iterations in _COARSE_LEVELS:
        reference, other = frame_pairs(high_pass(pyramid[factor], _HIGH_PASS_SIDE))
        cells = reference[..., ::cell, ::cell]
        if spacing:
            flow = upsample(flow, spacing // (factor * cell), cells)
        flow = flow.expand(-1, -1, *cells.shape[-2:])
        spacing = factor * cell
        for _ in range(iterations):
            flow = factor * _refine(reference, other, flow / factor, cell)
    return flow


def refine_flow(
    lumas: Tensor, flow: Tensor, otfs: Callable[[slice], Tensor], factor: int
) -> Tensor:
    """Better flow, from pairs in which each frame has been given the other's blur too.

    Args:
        lumas: The reference frame and some neighbours, downsampled by `factor`.
        flow: To those neighbours.
        otfs: `otfs(rows)` gives the frames' transfer functions, on those rows of their tiles.
        factor: 2 or 4. It is the finest level.
    """

    def cross_blur(spectra: Tensor, rows: slice) -> Tensor:
        K = otfs(rows)
        return torch.cat([K[:, 1:] * spectra[:, :1], K[:, :1] * spectra[:, 1:]], 1)

    blurred = tiles.filtered(lumas, cross_blur, "replicate", tiles.STRIDE // factor)
    pairs = blurred.unflatten(1, (2, -1)).transpose(1, 2)

    def refined(neighbours: slice) -> Tensor:
        pyramid = {factor: pairs[:, neighbours].flatten(0, 1)}
        if factor == 2:
            pyramid[4] = halve(pyramid[2])
        cells = flow[:, neighbours].flatten(0, 1)
        for level in (one for one in _FINE_LEVELS if one.factor in pyramid):
            first, second = high_pass(pyramid[level.factor], _HIGH_PASS_SIDE).split(1, 1)
            for _ in range(level.iterations):
                cells = level.factor * _refine(first, second, cells / level.factor, level.cell)
        return cells.unflatten(0, (len(lumas), -1))

    return torch.cat([refined(part) for part in tiles.frame_batches(pairs[:, :, 0])], 1)


def match_quality(quarter: Tensor, flow: Tensor) -> MatchQuality:
    """`quarter` is a window's lumas at a quarter of the size."""
    flow_in_cells = flow.flatten(0, 1) / CELL
    reference, other = frame_pairs(high_pass(halve(quarter), 9))
    warped = warp(other, flow_in_cells)
    error = box_filter((reference - warped).square(), 3)
    contrast = box_filter(reference**2 + warped**2, 3)
    tolerance = _MATCH_CONTRAST_SHARE * contrast + _MATCH_FLOOR
    match = in_bounds(flow_in_cells) / (1 + (error / tolerance).square())
    dx, dy = gradients(quarter[:, :1])
    texture = downsample(dx * dx + dy * dy, 2).sqrt()
    return MatchQuality(match[:, 0].unflatten(0, flow.shape[:2]), texture)


def align_frames(
    frame: Callable[[int], Tensor], flow: Tensor, rows: slice, columns: slice, factor: int = 1
) -> Tensor:
    """That part of the reference frame, and its neighbours warped onto it: `(N, F, C, h, w)`.

    `frame(k)` gives frame `k` of the window as `(N, C, H, W)`, downsampled by `factor`.
    """
    reference = frame(0)
    cell = CELL // factor
    top, left = (max(side.start // cell - 1, 0) for side in (rows, columns))
    flow = flow[..., top : rows.stop // cell + 2, left : columns.stop // cell + 2]
    covered = reference[..., top * cell : rows.stop, left * cell : columns.stop]
    aligned = [reference[..., rows, columns]]
    for k in range(1, flow.shape[1] + 1):  # one at a time, since dense flows outweigh the frames
        dense = upsample(flow[:, k - 1] / factor, cell, covered)
        dense = dense[..., rows.start - top * cell :, columns.start - left * cell :]
        aligned.append(warp(frame(k), dense, "bicubic", (rows.start, columns.start)))
    return torch.stack(aligned, 1)


def align_lumas(lumas: Tensor, flow: Tensor, factor: int = 1) -> Tensor:
    """`align_frames` for the whole of `(N, F, H, W)`."""
    rows, columns = (slice(0, side) for side in lumas.shape[-2:])
    return align_frames(lambda k: lumas[:, k, None], flow, rows, columns, factor).squeeze(2)


def frame_pairs(lumas: Tensor) -> tuple[Tensor, Tensor]:
    """The reference frame beside each neighbour, both `(N · (F - 1), 1, H, W)`."""
    others = lumas[:, 1:]
    return lumas[:, :1].expand_as(others).flatten(0, 1)[:, None], others.flatten(0, 1)[:, None]


def global_shift(frame: Tensor, other: Tensor) -> Tensor:
    """`(N, 2, 1, 1)`, by phase correlation with half whitening."""
    H, W = frame.shape[-2:]
    size = H + H // 2, W + W // 2
    first, second = (torch.fft.rfft2(high_pass(image, 5), size) for image in (frame, other))
    cross_power = second * first.conj()
    correlation = torch.fft.irfft2(cross_power / (cross_power.abs() + 1e-8).sqrt(), size)
    lag_y, lag_x = (
        (torch.arange(n, dtype=frame.dtype, device=frame.device) + n // 2) % n - n // 2
        for n in size
    )
    # Of the peaks that a repeating pattern gives, the nearest is the likeliest.
    penalty = 1 + (lag_y[:, None] ** 2 + lag_x**2) / _FAR_SHIFT**2
    best = (correlation / penalty).flatten(1).argmax(1)
    shifts = lag_x.gather(0, best % size[1]), lag_y.gather(0, best // size[1])
    return torch.stack(shifts, 1)[..., None, None]


def _refine(frame: Tensor, other: Tensor, flow: Tensor, cell: int) -> Tensor:
    """One step. It solves for the flow and not its increment, which keeps the flow smooth."""
    dense = upsample(flow, cell, frame)
    near = box_filter(downsample(lucas_kanade.robust_moments(frame, other, dense), cell), 3)
    wide = upsample(box_filter(downsample(near, 4), 3), 4, near)
    moments = torch.add(box_filter(near, 3), wide, alpha=_WIDE_WINDOW_WEIGHT)
    return lucas_kanade.solve(moments, _DAMPING_SHARE, _MIN_DAMPING, prior=box_filter(flow, 3))
