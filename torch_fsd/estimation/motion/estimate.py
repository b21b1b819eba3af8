"""A window's motion and the blur that it left, and the aligned frames that a model restores from.

`estimate_motion` alternates three steps, since each improves the others:

1. the flow between the frames, under the blur found so far (`window_flow.py`);
2. trajectories through that flow (`trajectories.py`);
3. their correction within each exposure (`refinement.py`).

It starts from the flow of each pair of frames (`pair_flow.py`). Last, it adds the things that move
on their own (`patch_search.py`).
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd.estimation.motion import tracking
from torch_fsd.estimation.motion.refinement import fit_correction
from torch_fsd.estimation.motion.trajectories import corrected
from torch_fsd.estimation.motion.trajectory_blur import streak_lengths
from torch_fsd.estimation.motion.window_flow import WindowFlow
from torch_fsd.estimation.motion.windows import NEAREST_FRAMES, NEAREST_NEIGHBOURS, Window
from torch_fsd.imaging import tiles
from torch_fsd.imaging.curves import Gamma, TransferCurve
from torch_fsd.imaging.tiles import CELL

_FULL_CORRECTION_STREAK = 2  # pixels; under a shorter streak the correction is mostly noise
_CAMERA_QUANTILE = 0.25  # of the tiles' streaks: things that move may cover the other tiles
_MATCH_FLOOR = 0.1  # so that a cell which is hidden in one neighbour goes by the other
_CONFIDENCE_FLOOR = 0.05  # so that a frame with no usable neighbour has no streak


class MotionEstimate(NamedTuple):
    """The result of `estimate_motion`.

    Attributes:
        flow: `(N, F - 1, 2, h, w)`, from the reference frame to each neighbour.
        trajectories: `(N, F, rows, columns, POINTS, 2)`, the blur of each frame in each tile.
        match: `(N, F, h, w)`, from 0 to 1: whether each cell shows what the reference frame does.
        streaks: `(N, 2, h, w)`: the length of each cell's own streak, and how far that streak is
            from its tile's, in pixels.
        travel: `(N, 2, h, w)`, each cell's own streak as a vector.
    """

    flow: Tensor
    trajectories: Tensor
    match: Tensor
    streaks: Tensor
    travel: Tensor


class FrameMotion(NamedTuple):
    """What the critic needs of a `MotionEstimate` and its window.

    Attributes:
        lumas: `(N, 3, H / 2, W / 2)`, of the frame and its two nearest neighbours.
        flow: `(N, 2, 2, h, w)`, to those two.
        match: `(N, 2, h, w)`, of those two.
        streaks: As in `MotionEstimate`.
        travel: Likewise.
        follows: `(N,)`, 1 if there is a frame just before this one, and it is not the same.
        shutter: `(N,)`.
        focus: `(N,)`.
    """

    lumas: Tensor
    flow: Tensor
    match: Tensor
    streaks: Tensor
    travel: Tensor
    follows: Tensor
    shutter: Tensor
    focus: Tensor


class AlignedWindow(NamedTuple):
    """All that the hand-held model sees of a window, or of a crop of it.

    Attributes:
        frames: `(N, F, C, H, W)`, warped onto the reference frame.
        trajectories: As in `MotionEstimate`.
        match: The same.
        streaks: The same.
        gamma: As for `TransferCurve.for_batch`.
        focus: As in `Window`.
    """

    frames: Tensor
    trajectories: Tensor
    match: Tensor
    streaks: Tensor
    gamma: Gamma
    focus: Tensor | None = None

    def crop(self, rows: slice, columns: slice) -> "AlignedWindow":
        """In pixels, from a tile's centre."""
        return _with_frames(self, self.frames[..., rows, columns], rows.start, columns.start)


@torch.no_grad()
def estimate_motion(
    window: Window,
    shutter: Tensor,
    gamma: Gamma,
    passes: int,
    half: Tensor | None = None,
    pairs: Tensor | None = None,
    is_brief: bool = False,
) -> MotionEstimate:
    """Measure a window. The result has no derivatives.

    Args:
        window: The frames.
        shutter: `(N,)`, the exposure in frame intervals.
        gamma: As for `TransferCurve.for_batch`.
        passes: How often steps 1 and 2 run.
        half: The window's lumas at half size, if they are at hand.
        pairs: Likewise their flows, as for `WindowFlow.of`.
        is_brief: As for `WindowFlow.refined`.
    """
    # no_grad does not stop forward-mode derivatives.
    curve = TransferCurve.for_batch(gamma.detach() if isinstance(gamma, Tensor) else gamma)
    shutter = shutter.detach()
    flow = WindowFlow.of(replace(window, times=window.times.detach()), half, pairs)
    flow = flow.refined(flow.trajectories(shutter), is_brief)
    paths = flow.trajectories(shutter)
    correction = fit_correction(flow, paths, shutter, curve)
    for _ in range(passes - 1):
        correction = correction - correction.mean(-2, keepdim=True)  # the new flow takes that in
        flow = flow.refined(paths + correction, is_brief)
        paths = flow.trajectories(shutter)
    flow = flow.with_moving_things()
    paths = flow.trajectories(shutter)

    paths = corrected(paths, correction * _correction_share(paths))
    match = flow.match * tiles.to_cells(flow.confidence, flow.match)
    match = torch.cat([torch.ones_like(match[:, :1]), match], 1)
    return MotionEstimate(flow.flow, paths, match, *_cell_streaks(flow, shutter))


def align_window(
    window: Window, estimate: MotionEstimate, gamma: Gamma, part: tuple[slice, slice] | None = None
) -> AlignedWindow:
    """Warp the neighbours. With `part`, only for those rows and columns, from a tile's centre."""
    H, W = window.clips.shape[-2:]
    rows, columns = part or (slice(0, H), slice(0, W))
    frames = tracking.align_frames(window.frame, estimate.flow, rows, columns)
    maps = estimate.trajectories, estimate.match, estimate.streaks
    whole = AlignedWindow(frames, *maps, gamma, window.focus)
    return _with_frames(whole, frames, rows.start, columns.start)


def _with_frames(maps: AlignedWindow, frames: Tensor, top: int, left: int) -> AlignedWindow:
    """`frames`, a crop from pixel `(top, left)`, with the parts of `maps` that lie under it."""
    H, W = frames.shape[-2:]

    def crop_cells(cells: Tensor) -> Tensor:
        return cells[..., top // CELL :, left // CELL :][..., : -(-H // CELL), : -(-W // CELL)]

    rows, columns = tiles.grid_size(frames)
    paths = maps.trajectories[:, :, top // tiles.STRIDE :, left // tiles.STRIDE :]
    paths = paths[:, :, :rows, :columns]
    return maps._replace(
        frames=frames,
        trajectories=paths,
        match=crop_cells(maps.match),
        streaks=crop_cells(maps.streaks),
    )


def _correction_share(paths: Tensor) -> Tensor:
    """From 0 to 1 for each tile, `(N, 1, rows, columns, 1, 1)`.

    The correction is the camera's, so it needs a streak both in the tile and in most of the frame.
    Before a still camera it would only have been fitted to the things that move.
    """
    longest = streak_lengths(paths).amax(1, keepdim=True)
    ranked = longest.flatten(2).sort().values
    camera = ranked[..., int(_CAMERA_QUANTILE * ranked.shape[-1]), None, None]
    return (torch.minimum(longest, camera) / _FULL_CORRECTION_STREAK).clamp(max=1)[..., None, None]


def _cell_streaks(flow: WindowFlow, shutter: Tensor) -> tuple[Tensor, Tensor]:
    """`streaks` and `travel`: `flow · shutter / interval`, averaged over the nearest two frames."""
    cell_flow = flow.flow[:, NEAREST_NEIGHBOURS]
    shifts = flow.shifts[:, NEAREST_NEIGHBOURS].movedim(-1, 2).flatten(1, 2)
    tile_flow = tiles.to_cells(shifts, cell_flow).view_as(cell_flow)
    distances = torch.hypot(*torch.stack([cell_flow, cell_flow - tile_flow], 1).unbind(3))
    exposed_share = shutter[:, None] / flow.window.times[:, NEAREST_FRAMES]
    # A cell that does not match has moved too, but across a cut the whole frame does not count.
    confidence = flow.confidence[:, NEAREST_NEIGHBOURS].mean((-2, -1), keepdim=True)
    total = confidence.sum(1, keepdim=True)
    weight = confidence * (flow.match[:, NEAREST_NEIGHBOURS] + _MATCH_FLOOR)
    weight = weight / (weight.sum(1, keepdim=True) + 1e-9) * total / (total + _CONFIDENCE_FLOOR)
    weight = weight * exposed_share[..., None, None]
    return (distances * weight.abs()[:, None]).sum(2), (cell_flow * weight[:, :, None]).sum(1)
