"""What one step of the recurrent model sees of a frame, and the planes that it works on.

The luma is the mean of the channels. The chroma is red and blue less the luma, at half size, which
is all that video keeps of it. Here `H` and `W` are padded to whole cells.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation.motion.estimate import AlignedWindow, MotionEstimate
from torch_fsd.estimation.motion.windows import NEAREST_FRAMES, NEAREST_NEIGHBOURS, OFFSETS, Window
from torch_fsd.imaging import tiles
from torch_fsd.imaging.curves import Gamma
from torch_fsd.imaging.filters import box_filter, gradients
from torch_fsd.imaging.opponent import channel_mean
from torch_fsd.imaging.pyramids import downsample, upsample
from torch_fsd.imaging.tiles import CELL
from torch_fsd.imaging.warping import warp

_PREVIOUS, _NEXT = OFFSETS.index(-1), OFFSETS.index(1)  # in a window
_STILLNESS_FLOOR = 0.005**2  # a squared difference that noise can make


class Planes(NamedTuple):
    """Encoded values."""

    luma: Tensor  # (N, 1, H, W)
    chroma: Tensor  # (N, 2, H / 2, W / 2)


class AlignedFrame(NamedTuple):
    """A frame, its two neighbours warped onto it, and their motion.

    Attributes:
        luma: As in `Planes`.
        chroma: Likewise.
        following: The next frame's luma, `(N, 1, H, W)`.
        preceding: The luma of the frame before less this one's, where they match, at half size.
        stillness: `(N, 1, H / 2, W / 2)`, near 1 for detail that keeps its place in the frame,
            as a logo does, or a subject that the camera follows.
        trajectories: `(N, 2, rows, columns, POINTS, 2)`, of this frame and the next.
        focus: `(N, 2)`, their radii of defocus, if the clip has any.
        flow: `(N, 2, h, w)`, from the sharp frame to the blurred one before it.
        match: `(N, 2, h, w)`, of the frame before and of the next, as in `MotionEstimate`.
        streaks: As in `MotionEstimate`.
        travel: Likewise.
        gamma: As for `TransferCurve.for_batch`.
    """

    luma: Tensor
    chroma: Tensor
    following: Tensor
    preceding: Tensor
    stillness: Tensor
    trajectories: Tensor
    focus: Tensor | None
    flow: Tensor
    match: Tensor
    streaks: Tensor
    travel: Tensor
    gamma: Gamma


def to_planes(frames: Tensor) -> Planes:
    """Of `(N, 1 or 3, ...)` frames."""
    frames = _padded_to_cells(frames)
    luma = channel_mean(frames)[:, None]
    red_and_blue = downsample(frames[:, ::2], 2).expand(-1, 2, -1, -1)
    return Planes(luma, red_and_blue - downsample(luma, 2))


def with_change(frames: Tensor, before: Planes, after: Planes) -> Tensor:
    """`frames` plus `after - before`. So they keep the finest chroma, which the planes lack."""
    H, W = frames.shape[-2:]
    change = (after.luma - before.luma)[..., :H, :W]
    if frames.shape[1] == 1:
        return frames + change
    red, blue = (after.chroma - before.chroma).unbind(1)
    colour = upsample(torch.stack([red, -red - blue, blue], 1), 2, frames)
    return (frames + change).add_(colour)


def align_frame(window: Window, estimate: MotionEstimate, gamma: Gamma) -> AlignedFrame:
    """For the reference frame of `window`."""
    planes = to_planes(window.frame(0))
    before, after = (
        _padded_to_cells(channel_mean(window.frame(k))[:, None]) for k in (_PREVIOUS, _NEXT)
    )
    back, forward = estimate.flow[:, NEAREST_NEIGHBOURS].unbind(1)
    match_before, match_after = estimate.match[:, NEAREST_FRAMES].split(1, 1)
    half, half_before, half_after = (downsample(one, 2) for one in (planes.luma, before, after))
    preceding = warp(half_before, upsample(back / 2, CELL // 2, half)) - half

    # The last result is of the frame just before, which the window passes over if it is the same.
    is_repeat = window.is_repeat[:, None, None, None]
    to_own, to_before = (centroids(estimate.trajectories[:, k], back) for k in (0, _PREVIOUS))
    return AlignedFrame(
        *planes,
        following=warp(after, upsample(forward, CELL, after), "bicubic"),
        preceding=preceding * upsample(match_before, CELL // 2, half),
        stillness=_stillness(half, half_before, half_after),
        trajectories=_with_next(estimate.trajectories),
        focus=None if window.focus is None else _with_next(window.focus),
        flow=torch.where(is_repeat, to_own, back + to_before),
        match=torch.cat([torch.where(is_repeat, 1, match_before), match_after], 1),
        streaks=estimate.streaks,
        travel=estimate.travel,
        gamma=gamma,
    )


def from_window(window: AlignedWindow) -> AlignedFrame:
    """As a first frame, since a window keeps neither its flow nor its frames as they came."""
    planes = to_planes(window.frames[:, 0])
    following = _padded_to_cells(window.frames[:, _NEXT].mean(1, keepdim=True))
    nothing = torch.zeros_like(planes.chroma[:, :1])
    no_flow = torch.zeros_like(window.streaks)
    return AlignedFrame(
        *planes,
        following=following,
        preceding=nothing,
        stillness=nothing,
        trajectories=_with_next(window.trajectories),
        focus=None if window.focus is None else _with_next(window.focus),
        flow=no_flow,
        match=window.match[:, NEAREST_FRAMES],
        streaks=window.streaks,
        travel=no_flow,
        gamma=window.gamma,
    )


def frames_of(aligned: AlignedFrame, count: int) -> list[AlignedFrame]:
    """That many equal parts of the batch axis. They share `gamma`, which is given for one."""
    shared = {"gamma", "focus"} if aligned.focus is None else {"gamma"}
    parts = {
        name: one.chunk(count) for name, one in aligned._asdict().items() if name not in shared
    }
    return [aligned._replace(**{name: one[k] for name, one in parts.items()}) for k in range(count)]


def centroids(trajectories: Tensor, cells: Tensor) -> Tensor:
    """How far one frame's blur displaces each cell on average, `(N, 2, h, w)`."""
    return tiles.to_cells(trajectories.mean(-2).movedim(-1, 1), cells)


def _with_next(values: Tensor) -> Tensor:
    """Of `(N, F, ...)`, the reference frame's and the next one's."""
    return torch.stack([values[:, 0], values[:, _NEXT]], 1)


def _stillness(luma: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """`|∇y|² / (|∇y|² + |∂y / ∂t|²)`, which is about `1 / (1 + speed²)`."""
    dx, dy = gradients(luma)
    change = ((before - luma).square() + (after - luma).square()) / 2
    detail, change = box_filter(torch.cat([dx * dx + dy * dy, change], 1), 3).split(1, 1)
    return detail / (detail + change + _STILLNESS_FLOOR)


def _padded_to_cells(frames: Tensor) -> Tensor:
    H, W = frames.shape[-2:]
    if H % CELL == W % CELL == 0:
        return frames
    return F.pad(frames, (0, -W % CELL, 0, -H % CELL), "replicate")
