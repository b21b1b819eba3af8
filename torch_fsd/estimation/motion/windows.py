"""Which frames are a frame's neighbours, in a clip that may repeat some.

A repeated frame takes no time, as in footage that was converted to a higher rate.
"""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._tensors import is_eager_cpu
from torch_fsd.imaging.filters import box_filter
from torch_fsd.imaging.opponent import channel_mean
from torch_fsd.imaging.pyramids import downsample, halve

OFFSETS = (0, -2, -1, 1, 2)  # the frames of a window, in their order
NEAREST_FRAMES = slice(2, 4)  # the two at -1 and 1, among a window's frames
NEAREST_NEIGHBOURS = slice(1, 3)  # and among its neighbours alone
OUTER_NEIGHBOURS = slice(0, None, 3)  # likewise the two at -2 and 2
IN_TIME_ORDER = tuple(OFFSETS.index(offset) for offset in sorted(OFFSETS))
RADIUS = 4  # how far they are looked for, since each may be shown twice
_THUMBNAIL_FACTOR = 4
# A frame is a repeat if no part of it differs from the one before by more than a limit. The limit
# is a share of the changes around it, since an encoder goes on refining a frame after fast motion.
# These find 95% of the repeats in validation clips at CRF 20 to 30, and no others.
_REPEAT_SHARE = 0.1
_REPEAT_LIMITS = (0.004, 0.025)  # the least and the greatest


@dataclass(frozen=True)
class Window:
    """The neighbours of some frames. Its batch axis has those frames, and within each the clips.

    Attributes:
        clips: `(clips, T, C, H, W)`, which is copied from only as needed.
        indices: `(frames, clips, F)`, along the `T` of `clips`.
        times: `(frames · clips, F)`, with 0 for the reference frame.
        present: `(frames · clips, F)`, 0 for a neighbour past the clip's end.
        focus: `(frames · clips, F)`, each frame's radius of defocus, if any frame has some.
    """

    clips: Tensor
    indices: Tensor
    times: Tensor
    present: Tensor
    focus: Tensor | None = None

    def to(self, device: torch.device) -> "Window":
        tensors = (getattr(self, field.name) for field in fields(self))
        return Window(*(None if one is None else one.to(device) for one in tensors))  # type: ignore[arg-type]

    def with_focus(self, radii: Tensor | None) -> "Window":
        """`radii` is `(clips, T)`, for the frames of `clips`."""
        return self if radii is None else replace(self, focus=self.gather(radii.detach()))

    @property
    def is_repeat(self) -> Tensor:
        """`(frames · clips,)`: whether the reference frame is the same as the one before it."""
        own, before = self.indices[..., 0], self.indices[..., NEAREST_FRAMES.start]
        return ((own > 0) & (before != own - 1)).flatten()

    def pair_indices(self) -> Tensor:
        """Of the first frame of the pair that leads to each neighbour, `(frames, clips, F - 1)`."""
        earlier, later = self.indices[..., 1:].chunk(2, -1)
        return torch.cat([earlier, later - 1], -1).clamp(0, max(self.clips.shape[1] - 2, 0))

    def gather(self, values: Tensor, which: slice | None = None) -> Tensor:
        """`(clips, T, ...)` values as `(frames · clips, F, ...)`, or only `which` of the `F`."""
        clips = torch.arange(len(values), device=values.device)[:, None]
        indices = self.indices if which is None else self.indices[..., which]
        return values[clips, indices].flatten(0, 1)

    def frame(self, k: int) -> Tensor:
        """Frame `k` of each window, `(frames · clips, C, H, W)`."""
        if self.indices[..., k].numel() == 1 and is_eager_cpu(self.indices):
            return self.clips[:, int(self.indices[..., k])]  # a view spares a copy
        return self.gather(self.clips, slice(k, k + 1))[:, 0]

    def lumas(self) -> Tensor:
        return self.gather(channel_mean(self.clips.detach()))


class SmallLumas(NamedTuple):
    """All that motion is measured from. Each is `(clips, T, height, width)`."""

    thumbnails: Tensor  # for finding repeats
    half: Tensor  # for the flow


def small_lumas(clips: Tensor) -> SmallLumas:
    lumas = channel_mean(clips.detach())
    return SmallLumas(downsample(lumas, _THUMBNAIL_FACTOR), halve(lumas))


def search_range(frames: range, length: int) -> slice:
    """The part of a clip that the windows of `frames` draw on."""
    return slice(max(frames.start - RADIUS, 0), min(frames.stop + RADIUS, length))


def window_at(clips: Tensor, t: int, times: Tensor | None = None) -> Window:
    """Frame `t` of `(clips, T, C, H, W)`, and the nearest frames that are not repeats."""
    frames = range(t, t + 1)
    lumas = channel_mean(clips[:, search_range(frames, clips.shape[1])].detach())
    return windows_at(clips, frames, times, downsample(lumas, _THUMBNAIL_FACTOR))


def windows_at(clips: Tensor, frames: range, times: Tensor | None, thumbnails: Tensor) -> Window:
    """As `window_at` for several frames, given the `thumbnails` of their `search_range`."""
    span = search_range(frames, clips.shape[1])
    change = thumbnails[:, :0]
    if span.stop - span.start > 1:
        change = box_filter(downsample(thumbnails.diff(dim=1).abs(), 2), 3)
    changes = change.flatten(2).amax(2)
    intervals = None if times is None else times[:, span].diff()
    offsets = torch.stack([changes.new_full((), offset) for offset in OFFSETS])  # without a copy
    each = [_neighbours_of(t - span.start, changes, intervals, offsets) for t in frames]
    indices, stamps, present = zip(*each, strict=True)
    return Window(clips[:, span], torch.stack(indices), torch.cat(stamps), torch.cat(present))


def _differs(changes: Tensor) -> Tensor:
    """1 for each of `(clips, pairs)` changes that is not that of a repeat, and else 0."""
    padded = F.pad(changes, (2, 2))
    greater = torch.maximum(padded[:, :-1], padded[:, 1:])  # of two, as one may be a repeat too
    before, after = greater[:, :-3], greater[:, 3:]
    lesser = torch.minimum(before, after)
    around = torch.where(lesser > 0, lesser, before + after)  # an end has only one side
    return (changes > (_REPEAT_SHARE * around).clamp(*_REPEAT_LIMITS)).to(changes.dtype)


def _neighbours_of(
    t: int, changes: Tensor, intervals: Tensor | None, offsets: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """`indices`, `times` and `present` of frame `t`'s window, each `(clips, F)`.

    Args:
        t: The reference frame.
        changes: `(clips, T - 1)`, the most that any part differs between consecutive frames.
        intervals: The time between them, likewise, unless it is always 1.
        offsets: `OFFSETS`, on the device.
    """
    span = search_range(range(t, t + 1), changes.shape[1] + 1)
    reference = t - span.start
    pairs = slice(span.start, span.stop - 1)
    differs = _differs(changes[:, pairs])  # on this frame's span, so that no batch changes it

    def running_total(steps: Tensor) -> Tensor:
        return F.pad(steps.cumsum(1), (1, 0))

    ranks = running_total(differs)  # repeats share a rank
    clock = ranks if intervals is None else running_total(differs * intervals[:, pairs])
    wanted = ranks[:, reference, None] + offsets
    rank_error = (ranks[:, None] - wanted[..., None]).abs()
    distance = torch.arange(span.start - t, span.stop - t, device=differs.device).abs()
    # Of the frames that have the right rank, the nearest.
    indices = distance.add(rank_error, alpha=2 * RADIUS).argmin(-1)
    present = (rank_error.amin(-1) == 0).to(differs.dtype)
    measured = clock.gather(1, indices) - clock[:, reference, None]
    return indices + span.start, torch.where(present > 0, measured, offsets), present
