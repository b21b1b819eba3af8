"""The checked arguments of a hand-held model's call, and the motion of the frames that it wants."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd._tensors import compute_dtype, full_precision, is_eager_cpu, prefers_fewer_launches
from torch_fsd.estimation.arguments import (
    flatten_clips,
    flatten_focus,
    flatten_times,
    gamma_per_clip,
    per_clip,
)
from torch_fsd.estimation.motion import windows
from torch_fsd.estimation.motion.estimate import FrameMotion, MotionEstimate, estimate_motion
from torch_fsd.estimation.motion.exposure import shutters_of_shots
from torch_fsd.estimation.motion.pair_flow import measure_pairs
from torch_fsd.estimation.motion.shutter import check_shutter
from torch_fsd.estimation.motion.windows import (
    NEAREST_FRAMES,
    NEAREST_NEIGHBOURS,
    SmallLumas,
    Window,
)
from torch_fsd.imaging.curves import Gamma
from torch_fsd.restoration.context import ClipContext, FrameCache


class Call(NamedTuple):
    """The checked arguments of `HandheldDeblurrer.forward`."""

    clips: Tensor  # (N, T, C, H, W)
    shutter: Tensor  # (N,)
    gamma: Gamma  # a tensor is (N,)
    times: Tensor | None  # (N or 1, T)
    focus: Tensor | None  # (N, T)
    context: ClipContext  # it has a `frame_cache`
    settings: tuple[object, object]  # the shutter and gamma as given, for the cache's key

    def gamma_for(self, group: range) -> Gamma:
        """Along the batch axis of the group's `Window`."""
        return self.gamma.repeat(len(group)) if isinstance(self.gamma, Tensor) else self.gamma


def checked_call(
    video: Tensor,
    shutter: float | Tensor | None,
    gamma: Gamma,
    times: Tensor | None,
    focus: Tensor | None,
    context: ClipContext,
) -> Call:
    clips = flatten_clips(video).to(compute_dtype(video.dtype))
    times = None if times is None else flatten_times(times, video)
    gammas = gamma_per_clip(gamma, video)
    if isinstance(shutter, Tensor):
        shutters = per_clip("shutter", shutter, video, 0, 1)
    elif shutter is not None:
        shutters = clips.new_ones(len(clips)) * check_shutter(shutter)
    else:
        shutters = shutters_of_shots(clips, times)
    radii = None if focus is None else flatten_focus(focus, video)
    if context.frame_cache is None:
        context = replace(context, frame_cache=FrameCache())
    return Call(clips, shutters, gammas, times, radii, context, (shutter, gamma))


def measure(call: Call, group: range, passes: int, is_brief: bool) -> tuple[Window, MotionEstimate]:
    """Their batch axis has the frames of `group`, and within each the clips.

    The last two arguments are as for `estimate_motion`.
    """
    with full_precision(call.clips.device):
        span = windows.search_range(group, call.clips.shape[1])
        window, lumas = _window(call, group)

        def compute() -> MotionEstimate:
            shutter = call.shutter.repeat(len(group))
            half = window.gather(lumas.half)
            pairs = _pairs(call, span, window, lumas.half)
            gamma = call.gamma_for(group)
            return estimate_motion(window, shutter, gamma, passes, half, pairs, is_brief)

        key = "motion", len(group), call.clips.shape[2:], call.settings, passes, is_brief
        estimate = call.context.for_frame(group.start, key, compute)
    for k, t in enumerate(group):
        rows = slice(k * len(call.clips), (k + 1) * len(call.clips))
        kept = MotionEstimate(*(field[rows] for field in estimate))
        call.context.for_frame(t, _any_motion(call), lambda kept=kept: kept)  # type: ignore[misc]
    return window, estimate


def frame_motion(call: Call, t: int) -> FrameMotion:
    """Of that frame. It is measured only if no model has done so in the call's context."""
    group = range(t, t + 1)
    estimate = call.context.for_frame(
        t, _any_motion(call), lambda: measure(call, group, 1, True)[1]
    )
    window, lumas = _window(call, group)
    half = [window.gather(lumas.half, which) for which in (slice(1), NEAREST_FRAMES)]
    return FrameMotion(
        lumas=torch.cat(half, 1),
        flow=estimate.flow[:, NEAREST_NEIGHBOURS],
        match=estimate.match[:, NEAREST_FRAMES],
        streaks=estimate.streaks,
        travel=estimate.travel,
        follows=window.present[:, NEAREST_FRAMES.start] * ~window.is_repeat,
        shutter=call.shutter,
        focus=torch.zeros_like(call.shutter) if call.focus is None else call.focus[:, t],
    )


def _any_motion(call: Call) -> Hashable:
    """The key of one frame's motion, in whichever batch and however closely it was measured."""
    return "any motion", call.clips.shape[2:], call.settings


def _window(call: Call, group: range) -> tuple[Window, SmallLumas]:
    span = windows.search_range(group, call.clips.shape[1])
    lumas = _small_lumas(call, span)
    window = windows.windows_at(call.clips, group, call.times, lumas.thumbnails)
    return window.with_focus(None if call.focus is None else call.focus[:, span]), lumas


def _small_lumas(call: Call, span: slice) -> SmallLumas:
    def compute(frames: range) -> list[SmallLumas]:
        lumas = windows.small_lumas(call.clips[:, frames.start : frames.stop])
        return [SmallLumas(*one) for one in zip(*(part.unbind(1) for part in lumas), strict=True)]

    key = "lumas", call.clips.shape[2:]
    each = call.context.for_frames(range(span.start, span.stop), key, compute)
    return SmallLumas(*(torch.stack(parts, 1) for parts in zip(*each, strict=True)))


def _pairs(call: Call, span: slice, window: Window, half: Tensor) -> Tensor | None:
    """`measure_pairs` for each window, or None for a lone frame. `half` is for all of `span`."""
    indices = window.pair_indices()
    needed = range(span.start, span.stop - 1)
    if not needed:
        return None
    if is_eager_cpu(indices):  # elsewhere the host cannot know which frames are repeats
        needed = needed[int(indices.amin()) : int(indices.amax()) + 1]

    def compute(frames: range) -> Sequence[Tensor]:
        lumas = half[:, frames.start - span.start :][:, : len(frames) + 1]
        if prefers_fewer_launches(lumas):
            return measure_pairs(lumas).unbind(1)
        return [measure_pairs(lumas[:, k : k + 2])[:, 0] for k in range(len(frames))]

    key = "pairs", call.clips.shape[2:]
    pairs = torch.stack([*call.context.for_frames(needed, key, compute)], 1)
    return replace(window, indices=indices - (needed.start - span.start)).gather(pairs)
