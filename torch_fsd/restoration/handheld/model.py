"""Blind deblurring of hand-held video, whose blur changes with every frame and across it."""

import functools
import os
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from torch_fsd._compat import pickles
from torch_fsd._compat.designs import design_of
from torch_fsd._compat.subclasses import accepted
from torch_fsd._devices import pixels_per_batch
from torch_fsd._tensors import (
    check_count,
    empty_result,
    full_precision,
    is_eager_cpu,
    prefers_fewer_launches,
)
from torch_fsd.estimation.arguments import (
    check_video,
    frame_range,
)
from torch_fsd.estimation.motion import windows
from torch_fsd.estimation.motion.defocus import defocused
from torch_fsd.estimation.motion.estimate import (
    AlignedWindow,
    MotionEstimate,
    align_window,
)
from torch_fsd.estimation.motion.trajectory_blur import kernel_grid
from torch_fsd.estimation.motion.windows import Window
from torch_fsd.estimation.photometry.bars import Box
from torch_fsd.imaging import tiles
from torch_fsd.imaging.blending import process_in_parts
from torch_fsd.imaging.curves import CAMERA_GAMMA
from torch_fsd.imaging.pyramids import upsample
from torch_fsd.nn import files
from torch_fsd.restoration.base import (
    HANDHELD,
    SHIPPED,
    StoredModel,
    clamp_to_range,
    model_file,
    recomputed,
    register,
    restore_in_groups,
    shipped_name,
)
from torch_fsd.restoration.context import NO_CONTEXT, ClipContext
from torch_fsd.restoration.contract import Needs
from torch_fsd.restoration.handheld.aligned_frame import (
    Planes,
    align_frame,
    frames_of,
    from_window,
    with_change,
)
from torch_fsd.restoration.handheld.maps import blurriness
from torch_fsd.restoration.handheld.measuring import Call, checked_call, measure
from torch_fsd.restoration.handheld.multiframe import MultiFrameSystem
from torch_fsd.restoration.handheld.multiframe_stage import MultiFrameStage
from torch_fsd.restoration.handheld.recurrent_stage import RecurrentStage, RecurrentStep
from torch_fsd.restoration.handheld.recurrent_system import State
from torch_fsd.restoration.handheld.repeats import repeats_of, step_unless_repeated
from torch_fsd.restoration.widening import add_inputs

_KERNEL_SIDE = 63  # pixels; it holds the longest streak that a tile does
_RELATIVE_MEMORY = 2  # that a pixel takes in a windowed model, against one in a Deblurrer
_WARM_UP = 8  # frames, after which a state is within 0.03 dB of one that began far earlier
_NOT_GIVEN: Any = object()


class HandheldDeblurrer(StoredModel):
    """Restores motion blur from the video alone. Start from `HandheldDeblurrer.pretrained()`.

    It follows each part of a frame into two neighbours on each side, and estimates the trajectory
    that blurred it in each. Aligned, the frames are one tall system `A * X = B`. Each stage takes
    fused FSD steps on it, between a network that weighs the frames and one that removes ringing.
    The motion is measured without gradients; they flow through the pixels.

    Args:
        stages: How many stages.
        iterations: FSD iterations in each; 0 leaves only the networks.
        width: Channels of the networks.
        passes: How often the flow is refined under the blur that was found.
        learn_steps: Whether the FSD steps train.
        outliers: Also show the networks what breaks a tile's one blur: clipped highlights, and
            things that move on their own. The `state_dict` of a model without it still loads.
            A recurrent model always sees these.
        recurrent: Solve for each frame with the next one and the last result, and not with all
            four neighbours. That is quicker, and the shipped models do so.

    Examples:
        >>> video = fsd.demo_footage(frames=3, size=(48, 64))
        >>> fsd.HandheldDeblurrer.pretrained("fast")(video, shutter=0.5).shape
        torch.Size([3, 3, 48, 64])
    """

    radius = windows.RADIUS
    __setstate__ = pickles.set_handheld_state

    def __init__(
        self,
        stages: int = 2,
        iterations: int = 12,
        width: int = 24,
        passes: int = 2,
        learn_steps: bool = True,
        outliers: bool = False,
        recurrent: bool = False,
    ) -> None:
        super().__init__()
        counts = {"stages": stages, "width": width, "passes": passes}
        for name, count in counts.items():
            check_count(name, count)
        check_count("iterations", iterations, 0)
        self._config = counts | {"iterations": iterations, "learn_steps": learn_steps}
        flags = {"outliers": outliers, "recurrent": recurrent}
        self._config |= {name: True for name, flag in flags.items() if flag}
        self.passes = passes
        self.recurrent = recurrent
        self.stages: Any = RecurrentStep() if recurrent else nn.ModuleList()
        for k in range(stages):
            stage: Any
            if recurrent:
                stage = RecurrentStage(iterations, width, first=k == 0)
            else:
                stage = MultiFrameStage(iterations, width, k == 0, k + 1 == stages, outliers)
            if iterations:
                stage.steps.requires_grad_(learn_steps)
            self.stages.append(stage)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        design = design_of(state, prefix)
        if design is not None and design["recurrent"] != self.recurrent:
            self._take_design(design)
        add_inputs(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)

    def _take_design(self, design: dict[str, Any]) -> None:
        kind = "recurrent" if design["recurrent"] else "windowed"
        warnings.warn(
            f"these weights are of a {kind} model, so this one is rebuilt to fit them: make any "
            "optimiser after loading",
            stacklevel=2,
        )
        twin = files.build("HandheldDeblurrer", self._config | design)
        self.stages = twin.to(next(self.parameters())).train(self.training).stages
        self._config = twin._config  # type: ignore[assignment]
        self.recurrent = design["recurrent"]

    @property
    def needs(self) -> Needs:
        """What a job or a trainer must give it."""
        tile = () if self.recurrent else ("tile",)
        keywords = accepted(self.forward, "frames", *tile, "gamma", "times", "focus", "context")
        warm_up = _WARM_UP if self.recurrent and accepted(self.forward, "state") else None
        return Needs(
            radius=self.radius, warm_up=warm_up, blur="shutter", takes_grey=True, keywords=keywords
        )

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
        state: State | None = _NOT_GIVEN,
    ) -> Any:
        """Restore a clip. A frame depends on the four on each side, and on `shutter`.

        In a recurrent model it also depends on earlier ones, very slightly.

        Args:
            video: `(..., T, C, H, W)` in [0, 1], with C of 1 or 3.
            shutter: The exposure as a share of the time between frames: a number, or a tensor
                with one for each clip. By default it is estimated, and is 0 for sharp footage.
            gamma: As for `Deblurrer`, with one for each clip.
            times: When each frame was taken, `(..., T)` in frames, if the rate varies.
            focus: Each frame's radius of defocus in pixels, `(..., T)`, to remove that too.
            frames: Restore only these consecutive frames; the rest serve as neighbours.
            tile: Larger frames are solved in overlapping parts of about this side. A recurrent
                model needs far less memory, and ignores this.
            context: Internal: what `deblur_file` knows of the whole clip. Leave it out.
            state: For a recurrent model: what it returned with the frame before `frames`, or None
                to start afresh. Left out, it starts up to four frames before them.

        Returns:
            The restored frames, in the dtype of `video`. Given `state`, those and the next state.
        """
        check_count("tile", tile)
        check_video(video)
        wanted = frame_range(video, frames)
        C, H, W = video.shape[-3:]
        shape = (*video.shape[:-4], len(wanted), C, H, W)
        returns_state = state is not _NOT_GIVEN
        if returns_state and not self.recurrent:
            raise ValueError("only a model with recurrent=True has a state")
        if 0 in shape:
            restored = empty_result(shape, video, *self.parameters())
            return (restored, state) if returns_state else restored
        call = checked_call(video, shutter, gamma, times, focus, context)
        size = 1
        if prefers_fewer_launches(video):
            relative_memory = 1 if self.recurrent else _RELATIVE_MEMORY
            pixels = pixels_per_batch(video.device, torch.is_grad_enabled(), relative_memory)
            size = max(pixels // (len(call.clips) * H * W), 1)

        if not self.recurrent:
            restore = functools.partial(self._restore_group, call, tile=tile)
            return restore_in_groups(restore, wanted, size).to(video.dtype).reshape(shape)
        first = wanted.start if returns_state else max(wanted.start - self.radius, 0)
        results = []
        state = state if returns_state else None
        for start in range(first, wanted.stop, size):
            group = range(start, min(start + size, wanted.stop))
            restored, state = recomputed(self._advance, call, group, state)
            results.append(restored[:, max(wanted.start - start, 0) :].to(video.dtype))
        restored = torch.cat(results, 1).reshape(shape)
        return (restored, state) if returns_state else restored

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
        call = checked_call(video, shutter, gamma, times, focus, context)
        frame %= length
        window, estimate = measure(call, range(frame, frame + 1), self.passes, self.recurrent)
        grid = kernel_grid(estimate.trajectories[:, 0], video.shape[-2:], _KERNEL_SIDE)
        if window.focus is not None:
            grid = defocused(grid, window.focus[:, 0, None, None])
        return grid.reshape(*video.shape[:-4], *grid.shape[1:])

    def _advance(self, call: Call, group: range, state: State | None) -> tuple[Tensor, State]:
        """The restored `(N, len(group), C, H, W)`, and the state after them."""
        window, estimate = measure(call, group, self.passes, self.recurrent)
        with full_precision(call.clips.device):
            aligned = align_frame(window, estimate, call.gamma)
            repeats = repeats_of(window, len(group))
        graphs = call.context.graphs
        step = self.stages if graphs is None else functools.partial(graphs, self.stages)
        results = []
        for frame, repeat in zip(frames_of(aligned, len(group)), repeats, strict=True):
            state = step_unless_repeated(step, frame, state, repeat)
            results.append(state[:2])
        assert state is not None
        planes = Planes(*(torch.cat(parts) for parts in zip(*results, strict=True)))
        blurred = window.frame(0)
        restored = with_change(blurred, Planes(aligned.luma, aligned.chroma), planes)
        return _by_clip(clamp_to_range(restored, blurred, call.context.white_level), group), state

    def _restore_group(self, call: Call, group: range, tile: int) -> Tensor:
        """The restored `(N, len(group), C, H, W)`."""
        window, estimate = measure(call, group, self.passes, self.recurrent)
        blurred = window.frame(0)
        box = _blurred_box(window, estimate)
        if box is None:
            return _by_clip(blurred.clone(), group)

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
        return _by_clip(clamp_to_range(x, blurred, call.context.white_level), group)

    def restore_aligned(self, window: AlignedWindow) -> Tensor:
        """Internal: the reference frame, `(N, C, H, W)`. Training calls this on crops it kept."""
        if self.recurrent:
            frame = from_window(window)
            state = self.stages(frame, State.before(frame))
            return with_change(window.frames[:, 0], Planes(*frame[:2]), Planes(*state[:2]))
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


def _by_clip(frames: Tensor, group: range) -> Tensor:
    """From the batch axis of the group's `Window` to `(N, len(group), ...)`."""
    return frames.unflatten(0, (len(group), -1)).transpose(0, 1)


def _shifted(part: slice, offset: int) -> slice:
    return slice(part.start + offset, part.stop + offset)
