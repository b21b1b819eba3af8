"""The frames of a stretch that are read to judge it."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation.clip import scales
from torch_fsd.estimation.clip.shots import Picture, Read, Stretch
from torch_fsd.estimation.motion.windows import (
    IN_TIME_ORDER,
    NEAREST_FRAMES,
    RADIUS,
    Window,
    window_at,
)
from torch_fsd.estimation.sampling import frames_for_kernel, frames_for_motion
from torch_fsd.imaging.opponent import channel_mean
from torch_fsd.imaging.pyramids import downsample
from torch_fsd.imaging.scaling import reduced

_EXCERPT_SIZE = (256, 384)  # several tiles each way, and a tenth of the cost of 720p
_CROP_STEP = 16  # pixels between the places that a crop may have


class Sample(NamedTuple):
    """What is read of a stretch.

    Attributes:
        frames: A few in colour, `(T, C, H, W)`.
        windows: Grey ones around each of `centres`, reduced by `factor`.
        centres: Places in the stretch's `shot`.
        factor: A whole number.
    """

    frames: Tensor
    windows: list[Window]
    centres: list[int]
    factor: int


class Excerpts(NamedTuple):
    """A crop of each window, as `N` short clips on which a shutter can be tried."""

    clips: Tensor  # (N, 5, 1, h, w)
    times: Tensor  # (N, 5)
    focus: Tensor  # (N, 5)


def read_sample(stretch: Stretch, read: Read, size: Sequence[int], with_windows: bool) -> Sample:
    """All in one pass, since `read` cannot go back."""
    length = len(stretch.frames)
    in_colour = frames_for_kernel(length, math.prod(size))
    centres = frames_for_motion(length, stretch.changes[stretch.own]) if with_windows else []
    runs = [range(max(t - RADIUS, 0), min(t + RADIUS + 1, length)) for t in centres]
    speeds = [stretch.speeds[stretch.own][t] for t in centres]
    factor = scales.factor_for_judging(speeds, size)

    colour = []
    grey: dict[int, Picture] = {}  # as far back as a window reaches
    windows = []
    for t in sorted({*in_colour, *itertools.chain(*runs)}):
        picture = read(stretch.frames[t], grey=t not in in_colour)
        assert picture is not None  # the scan has seen it
        if t in in_colour:
            colour.append(picture.pixels)
        grey[t] = Picture(reduced(channel_mean(picture.pixels)[None], factor), picture.time)
        del picture  # before the next is converted
        for centre, run in zip(centres, runs, strict=True):
            if t == run[-1]:
                windows.append(_window_of([grey[k] for k in run], centre - run.start))
        grey = {k: one for k, one in grey.items() if k > t - 2 * RADIUS}
    frames = colour[0][None] if len(colour) == 1 else torch.stack(torch.broadcast_tensors(*colour))
    return Sample(frames, windows, [stretch.own.start + t for t in centres], factor)


def excerpts_of(sample: Sample, stretch: Stretch) -> Excerpts:
    clips = []
    for window in sample.windows:
        frames = window.clips[0]
        before, after = frames[NEAREST_FRAMES]
        rows, columns = busiest_crop((after - before).abs(), _EXCERPT_SIZE)
        clips.append(frames[..., rows, columns][list(IN_TIME_ORDER)])
    times = torch.cat([window.times for window in sample.windows])[:, IN_TIME_ORDER]
    focus = stretch.focus[sample.centres] / sample.factor
    return Excerpts(torch.stack(clips), times, focus[:, None].expand_as(times))


def busiest_crop(activity: Tensor, size: Sequence[int]) -> tuple[slice, slice]:
    """The rows and columns, at most `size`, in which `(1, H, W)` has the greatest mean."""
    cells = downsample(activity[None], _CROP_STEP)
    wholes = activity.shape[1:]
    spans = [min(side // _CROP_STEP, n) for side, n in zip(size, cells.shape[2:], strict=True)]
    means = F.avg_pool2d(cells, spans, stride=1)
    corner = divmod(int(means.argmax()), means.shape[-1])
    rows, columns = (
        slice(start := max(min(_CROP_STEP * k, whole - side), 0), min(start + side, whole))
        for k, side, whole in zip(corner, size, wholes, strict=True)
    )
    return rows, columns


def _window_of(pictures: list[Picture], centre: int) -> Window:
    """It holds only the frames that it uses."""
    lumas = torch.stack([picture.pixels for picture in pictures])
    times = torch.tensor([picture.time - pictures[0].time for picture in pictures], device="cpu")
    window = window_at(lumas[None], centre, times[None])
    in_order = torch.arange(window.indices.numel(), device=lumas.device).view_as(window.indices)
    return replace(window, clips=window.gather(window.clips), indices=in_order)
