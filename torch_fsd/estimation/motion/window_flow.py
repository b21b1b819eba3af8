"""A window's optical flow, for each cell and summarised for each tile."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_fsd._tensors import full_precision, safe_divisor
from torch_fsd.estimation.motion import patch_search, tracking, trajectories, trajectory_blur
from torch_fsd.estimation.motion.pair_flow import PairFlow, composed, measure_pairs
from torch_fsd.estimation.motion.windows import (
    IN_TIME_ORDER,
    NEAREST_FRAMES,
    NEAREST_NEIGHBOURS,
    OUTER_NEIGHBOURS,
    Window,
    window_at,
)
from torch_fsd.imaging import tiles
from torch_fsd.imaging.filters import box_filter, ramp
from torch_fsd.imaging.pyramids import halve, upsample

# A tile's shift is a robust mean of its cells' flow. These were set on the training pairs.
_REWEIGHTINGS = 4
_OUTLIER_DISTANCE = 3.0  # pixels of flow by which a cell moves on its own
_OUTLIER_SHARE_SQUARED = 0.01  # plus a tenth of the shift's length, in quadrature
_MIN_WEIGHT = 1e-3  # so that a flat or unmatched tile still has a mean
_STILL_PRIORITY = 0.03  # so a thing must fill some hundredths of a tile to set its motion
_HALF_PRIORITY_SPEED = 4.0  # pixels a frame
# The confidence rises from 0 to 1 between these mean matches.
_TILE_MATCH_RAMP = (0.1, 0.4)
_FRAME_MATCH_RAMP = (0.25, 0.45)  # across a cut flat tiles match by chance, but the frame does not

_OWN_MOTION = 4.0  # pixels a frame; a cell that differs so from its tile shares a quarter with it

# Choosing tiles.
_MIN_CONFIDENCE = 0.1
_LOCAL_NORMALISATION = 0.7  # the power of its surroundings' score that a tile's is divided by
_COVERAGE_EXPONENT = 8  # on the share of a tile that lies in the frame, to rule out the border


@dataclass(frozen=True)
class WindowFlow:
    """The motion between the frames of `window`.

    Attributes:
        window: The frames.
        half: Their lumas at half size, `(N, F, H / 2, W / 2)`.
        quarter: The same at half that size.
        flow: `(N, F - 1, 2, h, w)`, from the reference frame to each neighbour.
        searched: Another reading of that, as in `PairFlow`.
        match: `(N, F - 1, h, w)`, from 0 to 1: how well each cell's flow fits.
        texture: `(N, 1, h, w)`, the reference frame's root mean square gradient.
        shifts: `(N, F - 1, rows, columns, 2)`, the flow that most of each tile has.
        confidence: `(N, F - 1, rows, columns)`, from 0 to 1, in those shifts.
    """

    window: Window
    half: Tensor
    quarter: Tensor
    flow: Tensor
    searched: Tensor
    match: Tensor
    texture: Tensor
    shifts: Tensor
    confidence: Tensor

    @staticmethod
    def of(window: Window, half: Tensor | None = None, pairs: Tensor | None = None) -> "WindowFlow":
        """Before anything is known of the blur. What is not at hand is measured.

        Args:
            window: The frames.
            half: Their lumas at half size.
            pairs: `measure_pairs` of those, in the order of time.
        """
        half = halve(window.lumas()) if half is None else half
        return _summarised(window, half, halve(half), *_neighbour_flows(window, half, pairs))

    def refined(self, paths: Tensor, is_brief: bool = False) -> "WindowFlow":
        """With finer flow.

        Args:
            paths: The trajectories that blurred the frames.
            is_brief: Follow the outer frames at a quarter of the size only. That serves where they
                shape the trajectories, and give no pixels.
        """

        def refined_to(neighbours: slice, flow: Tensor, factor: int) -> Tensor:
            def chosen(values: Tensor) -> Tensor:
                return torch.cat([values[:, :1], values[:, 1:][:, neighbours]], 1)

            own_paths = chosen(paths)
            focus = None if self.window.focus is None else chosen(self.window.focus)

            def otfs(rows: slice) -> Tensor:
                return trajectory_blur.otfs(own_paths[:, :, rows], focus, factor)

            lumas = self.half if factor == 2 else self.quarter
            return tracking.refine_flow(chosen(lumas), flow, otfs, factor)

        start = self.flow[:, NEAREST_NEIGHBOURS]
        near = refined_to(NEAREST_NEIGHBOURS, start, factor=2)
        start = self.flow[:, OUTER_NEIGHBOURS] + (near - start)
        outer = refined_to(OUTER_NEIGHBOURS, start, factor=4 if is_brief else 2)
        flow = torch.cat([outer[:, :1], near, outer[:, 1:]], 1)
        return _summarised(self.window, self.half, self.quarter, flow, self.searched)

    def with_moving_things(self) -> "WindowFlow":
        """With the flow of things that move on their own, which smooth flow loses."""
        flow = patch_search.with_moving_things(self.window, self.quarter, self.flow, self.searched)
        return _summarised(self.window, self.half, self.quarter, flow, self.searched)

    def trajectories(self, shutter: Tensor) -> Tensor:
        """The likeliest ones through `shifts`, for `(N,)` shutters."""
        return trajectories.posterior_mean(self.shifts, self.confidence, self.window.times, shutter)

    def aligned_half(self) -> Tensor:
        """`half`, with the neighbours warped onto the reference frame."""
        return tracking.align_lumas(self.half, self.flow, factor=2)

    def best_tiles(self, count: int, prefer_motion: bool = False) -> Tensor:
        """`(N, count)` indices of textured, well-tracked tiles, spread over the frame."""
        confidence = _MIN_CONFIDENCE + self.confidence.mean(1, keepdim=True)
        score = tiles.pool_cells(self.texture) * confidence
        score = score / (box_filter(score, 5) + 1e-6) ** _LOCAL_NORMALISATION
        if prefer_motion:
            score = score * tiles.pool_cells(_motion_priority(self.window, self.flow, self.match))
        coverage = tiles.pool_cells(torch.ones_like(self.texture))
        score = (score * coverage**_COVERAGE_EXPONENT).flatten(1)
        return score.topk(min(count, score.shape[1])).indices

    def shared_motion(self, indices: Tensor) -> Tensor:
        """`(N, tiles, side, side)`: 1 for each cell of those tiles that moves with its tile."""
        cells = self.flow[:, NEAREST_NEIGHBOURS].flatten(1, 2)
        cells = tiles.select(tiles.extract(cells, tiles.CELLS_PER_STRIDE, "replicate"), indices)
        shifts = tiles.select(self.shifts[:, NEAREST_NEIGHBOURS], indices).flatten(2)
        squared_distance = (cells - shifts[..., None, None]).square().sum(2) / 2
        return 1 / (1 + (squared_distance / _OWN_MOTION**2) ** 2) ** 2

    def frame_weights(self, indices: Tensor) -> Tensor:
        """`(N, tiles, F)`, for those tiles: 1 for the reference frame, then the confidences."""
        confidence = tiles.select(self.confidence, indices)
        return torch.cat([torch.ones_like(confidence[..., :1]), confidence], -1)


def estimate_velocity(window: Window) -> Tensor:
    """Each cell's motion in pixels a frame, `(N, 2, h, w)`: the mean of that before and after."""
    half = halve(window.lumas())
    flows = _neighbour_flows(window, half, None)
    flow = patch_search.with_moving_things(window, halve(half), *flows)[:, NEAREST_NEIGHBOURS]
    present = window.present[:, NEAREST_FRAMES]
    weight = present / window.times[:, NEAREST_FRAMES] / safe_divisor(present.sum(1, keepdim=True))
    return (flow * weight[..., None, None, None]).sum(1)


def velocity_at(clip: Tensor, t: int, times: Tensor | None = None) -> Tensor:
    """`estimate_velocity` for frame `t` of `(T, C, H, W)`, at each pixel: `(2, H, W)`."""
    with full_precision(clip.device):
        window = window_at(clip[None], t, None if times is None else times[None])
        return upsample(estimate_velocity(window), tiles.CELL, clip)[0]


def _neighbour_flows(window: Window, half: Tensor, pairs: Tensor | None) -> PairFlow:
    """From the reference frame to each neighbour, and 0 to one that is absent."""
    if pairs is None:
        pairs = measure_pairs(torch.stack([half[:, k] for k in IN_TIME_ORDER], 1))
    pairs = pairs * window.present[:, 1:, None, None, None, None, None]
    two_back, back = pairs[:, :2, 1].unbind(1)
    forward, two_forward = pairs[:, 2:, 0].unbind(1)
    each = [composed(back, two_back), back, forward, composed(forward, two_forward)]
    return PairFlow(*torch.stack(each, 1).unbind(2))


def _summarised(
    window: Window, half: Tensor, quarter: Tensor, flow: Tensor, searched: Tensor
) -> WindowFlow:
    match, texture = tracking.match_quality(quarter, flow)
    match = match * window.present[:, 1:, None, None]
    squared_window = tiles.sine_window(flow, 2 * tiles.CELLS_PER_STRIDE).square().flatten()
    priority = (texture + _MIN_WEIGHT) * _motion_priority(window, flow, match)
    texture_weight = _cells_of_tiles(priority) * squared_window
    weight = texture_weight * (_cells_of_tiles(match) + _MIN_WEIGHT)

    tile_match = weight.sum(-1) / (texture_weight.sum(-1) + 1e-12)
    frame_match = (match * texture).sum((-2, -1)) / (texture.sum((-2, -1)) + 1e-6)
    confidence = ramp(tile_match, *_TILE_MATCH_RAMP)
    confidence = confidence * ramp(frame_match, *_FRAME_MATCH_RAMP)[..., None, None]

    shifts = _robust_mean(_cells_of_tiles(flow.flatten(0, 1)), weight.flatten(0, 1)[:, None])
    shifts = shifts.movedim(1, -1).unflatten(0, match.shape[:2])
    return WindowFlow(window, half, quarter, flow, searched, match, texture, shifts, confidence)


def _motion_priority(window: Window, flow: Tensor, match: Tensor) -> Tensor:
    """`(N, 1, h, w)`. A still cell needs no restoring, so a tile follows what moves in it."""
    intervals = window.times[:, NEAREST_FRAMES, None, None].abs()
    speeds = flow[:, NEAREST_NEIGHBOURS].square().sum(2) / intervals.square()
    weight = match[:, NEAREST_NEIGHBOURS] + _MIN_WEIGHT
    squared_speed = weight.sum(1, keepdim=True) / (weight / (speeds + 1e-3)).sum(1, keepdim=True)
    return _STILL_PRIORITY + squared_speed / (squared_speed + _HALF_PRIORITY_SPEED**2)


def _cells_of_tiles(cells: Tensor) -> Tensor:
    """`(N, C, h, w)` as `(N, C, rows, columns, cells of a tile)`."""
    return tiles.extract(cells, tiles.CELLS_PER_STRIDE).flatten(-2)


def _robust_mean(vectors: Tensor, weight: Tensor) -> Tensor:
    """Over the last axis of `(N, 2, ...)`, reweighted under the Geman-McClure loss."""

    def weighted_mean(weight: Tensor) -> Tensor:
        return (weight * vectors).sum(-1, keepdim=True) / (weight.sum(-1, keepdim=True) + 1e-12)

    mean = weighted_mean(weight)
    for _ in range(_REWEIGHTINGS - 1):
        scale = _OUTLIER_DISTANCE**2 + _OUTLIER_SHARE_SQUARED * mean.square().sum(1, keepdim=True)
        squared_distance = (vectors - mean).square().sum(1, keepdim=True)
        mean = weighted_mean(weight / (1 + squared_distance / scale).square())
    return mean[..., 0]
