"""Blind deblurring of hand-held video, whose blur changes with every frame and across it."""

import functools
import os
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_fsd._compat.subclasses import accepted
from torch_fsd._devices import pixels_per_batch
from torch_fsd._tensors import (
    check_count,
    compute_dtype,
    empty_result,
    full_precision,
    is_eager_cpu,
    prefers_fewer_launches,
)
from torch_fsd.estimation.arguments import (
    check_video,
    flatten_clips,
    flatten_focus,
    flatten_times,
    frame_range,
    gamma_per_clip,
    per_clip,
)
from torch_fsd.estimation.motion import windows
from torch_fsd.estimation.motion.defocus import defocused
from torch_fsd.estimation.motion.estimate import (
    AlignedWindow,
    MotionEstimate,
    align_window,
    estimate_motion,
)
from torch_fsd.estimation.motion.exposure import shutters_of_shots
from torch_fsd.estimation.motion.shutter import check_shutter
from torch_fsd.estimation.motion.trajectory_blur import kernel_grid
from torch_fsd.estimation.motion.windows import SmallLumas, Window
from torch_fsd.estimation.photometry.bars import Box
from torch_fsd.imaging import tiles
from torch_fsd.imaging.blending import process_in_parts
from torch_fsd.imaging.curves import CAMERA_GAMMA, Gamma
from torch_fsd.imaging.pyramids import upsample
from torch_fsd.nn import files
from torch_fsd.restoration.base import (
    HANDHELD,
    SHIPPED,
    StoredModel,
    clamp_to_range,
    model_file,
    register,
    restore_in_groups,
    shipped_name,
)
from torch_fsd.restoration.context import NO_CONTEXT, ClipContext
from torch_fsd.restoration.contract import Needs
from torch_fsd.restoration.handheld.multiframe import MultiFrameSystem, blurriness
from torch_fsd.restoration.handheld.multiframe_stage import MultiFrameStage
from torch_fsd.restoration.widening import add_inputs

_KERNEL_SIDE = 63  # pixels; it holds the longest streak that a tile does
_RELATIVE_MEMORY = 2  # that a pixel takes here, against one in a Deblurrer


class _Call(NamedTuple):
    """The checked arguments of `HandheldDeblurrer.forward`."""

    clips: Tensor  # (N, T, C, H, W)
    shutter: Tensor  # (N,)
    gamma: Gamma  # a tensor is (N,)
    times: Tensor | None  # (N or 1, T)
    focus: Tensor | None  # (N, T)
    context: ClipContext
    settings: tuple[object, object]  # the shutter and gamma as given, for the cache's key

    def gamma_for(self, group: range) -> Gamma:
        """Along the batch axis of the group's `Window`."""
        return self.gamma.repeat(len(group)) if isinstance(self.gamma, Tensor) else self.gamma


class HandheldDeblurrer(StoredModel):
    """Restores motion blur from the video alone. Start from `HandheldDeblurrer.pretrained()`.

    It follows each part of a frame into two neighbours on each side, and estimates the trajectory
    that blurred it in each. Aligned, the five frames are one tall system `A * X = B`. Each stage
    takes fused FSD steps on it, between a network that weighs the frames and one that removes
    ringing. The motion is measured without gradients; they flow through the pixels.

    Args:
        stages: How many stages.
        iterations: FSD iterations in each; 0 leaves only the networks.
        width: Channels of the networks.
        passes: How often the flow is refined under the blur that was found.
        learn_steps: Whether the FSD steps train.
        outliers: Also show the networks what breaks a tile's one blur: clipped highlights, and
            things that move on their own. The `state_dict` of a model without it still loads.

    Examples:
        >>> video = fsd.demo_footage(frames=3, size=(48, 64))
        >>> fsd.HandheldDeblurrer.pretrained("fast")(video, shutter=0.5).shape
        torch.Size([3, 3, 48, 64])
    """

    radius = windows.RADIUS

    def __init__(
        self,
        stages: int = 2,
        iterations: int = 12,
        width: int = 24,
        passes: int = 2,
        learn_steps: bool = True,
        outliers: bool = False,
    ) -> None:
        super().__init__()
        counts = {"stages": stages, "width": width, "passes": passes}
        for name, count in counts.items():
            check_count(name, count)
        check_count("iterations", iterations, 0)
        self._config = counts | {
            "iterations": iterations,
            "learn_steps": learn_steps,
        }
        if outliers:
            self._config["outliers"] = True
        self.passes = passes
        self.stages: Any = nn.ModuleList(
            MultiFrameStage(
                iterations, width, first=k == 0, last=k + 1 == stages, outliers=outliers
            )
            for k in range(stages)
        )
        if iterations:
            for stage in self.stages:
                stage.steps.requires_grad_(learn_steps)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        add_inputs(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)

    @property
    def needs(self) -> Needs:
        """What a job or a trainer must give it."""
        keywords = accepted(self.forward, "frames", "tile", "gamma", "times", "focus", "context")
        return Needs(radius=self.radius, blur="shutter", takes_grey=True, keywords=keywords)

    @staticmethod
    def pretrained(name: str | os.PathLike[str] = "quality") -> "HandheldDeblurrer":
        """Load `"quality"`, `"fast"`, a file from `save`, or a checkpoint of `torch-fsd train`."""
        file = model_file(f"{HANDHELD}{name}" if shipped_name(name) in SHIPPED else name)
        model: HandheldDeblurrer = files.load(file, ["HandheldDeblurrer"])
        return model.eval()

    def forward(
        self,
        video: Tensor,
        shutter: float | Tensor | None = None,
        *,
        gamma: float | str | Tensor = CAMERA_GAMMA,
        times: Tensor | None = None,
        focus: Tensor | None = None,
        frames: slice | None = None,
        tile: int = 1280,
        context: ClipContext = NO_CONTEXT,
    ) -> Tensor:
        """Restore a clip. A frame depends on the four on each side, and on `shutter`.

        Args:
            video: `(..., T, C, H, W)` in [0, 1], with C of 1 or 3.
            shutter: The exposure as a share of the time between frames: a number, or a tensor
                with one for each clip. By default it is estimated, and is 0 for sharp footage.
            gamma: As for `Deblurrer`, with one for each clip.
            times: When each frame was taken, `(..., T)` in frames, if the rate varies.
            focus: Each frame's radius of defocus in pixels, `(..., T)`, to remove that too.
            frames: Restore only these consecutive frames; the rest serve as neighbours.
            tile: Larger frames are solved in overlapping parts of about this side.
            context: Internal: what `deblur_file` knows of the whole clip. Leave it out.

        Returns:
            The restored frames, in the dtype of `video`.
        """
        check_count("tile", tile)
        check_video(video)
        wanted = frame_range(video, frames)
        C, H, W = video.shape[-3:]
        shape = (*video.shape[:-4], len(wanted), C, H, W)
        if 0 in shape:
            return empty_result(shape, video, *self.parameters())
        call = _checked_call(video, shutter, gamma, times, focus, context)

        def restore(group: range) -> Tensor:
            restored = self._restore_group(call, group, tile).to(video.dtype)
            return restored.unflatten(0, (len(group), -1)).transpose(0, 1)

        size = 1
        if prefers_fewer_launches(video):
            pixels = pixels_per_batch(video.device, torch.is_grad_enabled()) // _RELATIVE_MEMORY
            size = pixels // (len(call.clips) * H * W)
        return restore_in_groups(restore, wanted, size).reshape(shape)

    def kernels(
        self,
        video: Tensor,
        frame: int,
        shutter: float | Tensor | None = None,
        *,
        gamma: float | str | Tensor = CAMERA_GAMMA,
        times: Tensor | None = None,
        focus: Tensor | None = None,
        context: ClipContext = NO_CONTEXT,
    ) -> Tensor:
        """The blur of that frame, as a grid `(..., rows, columns, 63, 63)` for `VaryingBlur`."""
        check_video(video)
        length = video.shape[-4]
        if not -length <= frame < length:
            raise ValueError(f"video has {length} frames, so no frame {frame}")
        call = _checked_call(video, shutter, gamma, times, focus, context)
        frame %= length
        window, estimate = self._measure(call, range(frame, frame + 1))
        grid = kernel_grid(estimate.trajectories[:, 0], video.shape[-2:], _KERNEL_SIDE)
        if window.focus is not None:
            grid = defocused(grid, window.focus[:, 0, None, None])
        return grid.reshape(*video.shape[:-4], *grid.shape[1:])

    def _measure(self, call: _Call, group: range) -> tuple[Window, MotionEstimate]:
        """Their batch axis has the frames of `group`, and within each the clips."""
        with full_precision(call.clips.device):
            span = windows.search_range(group, call.clips.shape[1])
            lumas = _small_lumas(call, span)
            window = windows.windows_at(call.clips, group, call.times, lumas.thumbnails)
            window = window.with_focus(None if call.focus is None else call.focus[:, span])

            def compute() -> MotionEstimate:
                shutter = call.shutter.repeat(len(group))
                half = window.gather(lumas.half)
                return estimate_motion(window, shutter, call.gamma_for(group), self.passes, half)

            key = "motion", len(group), call.clips.shape[2:], call.settings, self.passes
            return window, call.context.for_frame(group.start, key, compute)

    def _restore_group(self, call: _Call, group: range, tile: int) -> Tensor:
        window, estimate = self._measure(call, group)
        blurred = window.frame(0)
        box = _blurred_box(window, estimate)
        if box is None:
            return blurred.clone()

        def restore_part(rows: slice, columns: slice) -> Tensor:
            part = _shifted(rows, box.rows.start), _shifted(columns, box.columns.start)
            with full_precision(blurred.device):
                aligned = align_window(window, estimate, call.gamma_for(group), part)
            return self.restore_aligned(aligned)

        inside = blurred[(..., *box)]
        x = process_in_parts(restore_part, inside, tile, overlap=tiles.SIDE, multiple=tiles.STRIDE)
        if x.shape != blurred.shape:
            inside = x
            x = blurred.clone()
            x[(..., *box)] = inside
        return clamp_to_range(x, blurred, call.context.white_level)

    def restore_aligned(self, window: AlignedWindow) -> Tensor:
        """Internal: the reference frame, `(N, C, H, W)`. Training calls this on crops it kept."""
        with full_precision(window.frames.device):
            system = MultiFrameSystem(window)
        x = system.frame
        state = None
        for stage in self.stages:
            x, state = stage(x, system, state)
        share = blurriness(window.trajectories, window.streaks, window.focus)
        x = system.frame.lerp(x, upsample(share, tiles.CELL, x))
        return x if window.frames.shape[2] == 3 else x.mean(1, keepdim=True)


register(HandheldDeblurrer)
run_stages = HandheldDeblurrer.restore_aligned  # under the name that it was released with


def _blurred_box(window: Window, estimate: MotionEstimate) -> Box | None:
    """Around all that has any blur, with a tile's margin; or None if nothing has.

    `restore_aligned` would leave the rest as it is. The box starts at a tile's centre. It is
    the whole frame where reading the estimate would stall a device, or cut the weights out of the
    graph.
    """
    H, W = window.clips.shape[-2:]
    if torch.is_grad_enabled() or not is_eager_cpu(window.clips):
        return Box(slice(0, H), slice(0, W))
    is_blurred = blurriness(estimate.trajectories, estimate.streaks, window.focus).amax((0, 1)) > 0
    if not is_blurred.any():
        return None

    def span(cells: Tensor, length: int) -> slice:
        first, last = (tiles.CELL * int(end) for end in cells.nonzero().aminmax())
        start = max(first - tiles.SIDE, 0)
        return slice(start - start % tiles.STRIDE, min(last + tiles.CELL + tiles.SIDE, length))

    return Box(span(is_blurred.any(1), H), span(is_blurred.any(0), W))


def _shifted(part: slice, offset: int) -> slice:
    return slice(part.start + offset, part.stop + offset)


def _checked_call(
    video: Tensor,
    shutter: float | Tensor | None,
    gamma: Gamma,
    times: Tensor | None,
    focus: Tensor | None,
    context: ClipContext,
) -> _Call:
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
    return _Call(clips, shutters, gammas, times, radii, context, (shutter, gamma))


def _small_lumas(call: _Call, frames: slice) -> SmallLumas:
    """With a cache they are computed frame by frame, since windows overlap."""
    if call.context.frame_cache is None:
        return windows.small_lumas(call.clips[:, frames])
    key = "lumas", call.clips.shape[2:]
    each = []
    for t in range(frames.start, frames.stop):
        compute = functools.partial(windows.small_lumas, call.clips[:, t : t + 1])
        each.append(call.context.for_frame(t, key, compute))
    return SmallLumas(*(torch.cat(parts, 1) for parts in zip(*each, strict=True)))
