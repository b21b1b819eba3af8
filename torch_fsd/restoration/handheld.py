"""Blind deblurring of hand-held video, whose blur changes with every frame and across it."""

import math
import os
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torch_fsd._devices import pixels_per_batch
from torch_fsd._tensors import (
    check_count,
    compute_dtype,
    empty_result,
    full_precision,
    is_eager,
    prefers_fewer_launches,
)
from torch_fsd.estimation import motion, paths, tiles, windows
from torch_fsd.estimation.arguments import (
    check_video,
    frame_groups,
    frame_numbers,
    per_clip,
    timestamps,
)
from torch_fsd.estimation.curves import CAMERA_GAMMA, Gamma, checked_gamma, plausible
from torch_fsd.estimation.exposure import look, moments
from torch_fsd.estimation.shutter import check_shutter, find_shutter
from torch_fsd.restoration import model_files
from torch_fsd.restoration.canvas import in_tiles
from torch_fsd.restoration.deblurrer import Deblurrer
from torch_fsd.restoration.memo import for_frames, recalled_at
from torch_fsd.restoration.tall import TallStage, TallSystem

_WIDEST_KERNEL = 63
_HEAVIER = 2  # the memory of a pixel here, against one of a Deblurrer


class HandheldDeblurrer(nn.Module):
    """Restores motion blur from the video alone. Start from `HandheldDeblurrer.pretrained()`.

    It follows each part of a frame into two neighbours on each side, and works out the path that
    blurred it in each. Aligned, the five frames are one tall system `A * X = B`. Each stage takes
    fused FSD steps on it, between small networks that decide what to trust. The motion is measured
    without gradients; they flow through the pixels.

    Args:
        stages: How many stages.
        iterations: FSD iterations in each; 0 leaves only the networks.
        width: Channels of the networks.
        passes: How often the flow is refined under the blur that was found.
        learn_steps: Whether the FSD steps train.

    Examples:
        >>> video = fsd.demo_footage(frames=3, size=(48, 64))
        >>> fsd.HandheldDeblurrer.pretrained("fast")(video, shutter=0.5).shape
        torch.Size([3, 3, 48, 64])
    """

    _KIND = "HandheldDeblurrer"
    radius = windows.RADIUS

    def __init__(
        self,
        stages: int = 2,
        iterations: int = 12,
        width: int = 24,
        passes: int = 2,
        learn_steps: bool = True,
    ) -> None:
        super().__init__()
        counts = {"stages": stages, "width": width, "passes": passes}
        for name, count in counts.items():
            check_count(name, count)
        check_count("iterations", iterations, 0)
        self._config: dict[str, Any] = counts | {
            "iterations": iterations,
            "learn_steps": learn_steps,
        }
        self.passes = passes
        self.stages: Any = nn.ModuleList(
            TallStage(iterations, width, k == 0, k + 1 == stages) for k in range(stages)
        )
        for stage in self.stages if iterations else ():
            stage.steps.requires_grad_(learn_steps)

    @staticmethod
    def pretrained(name: str | os.PathLike[str] = "quality") -> "HandheldDeblurrer":
        """Load `"quality"`, `"fast"`, a file from `save`, or a checkpoint of `torch-fsd train`."""
        kinds = {"HandheldDeblurrer": HandheldDeblurrer}
        model: HandheldDeblurrer = model_files.read_model(model_files.handheld_name(name), kinds)
        return model.eval()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the architecture and the weights to one safetensors file."""
        model_files.save(self, path)

    def forward(
        self,
        video: Tensor,
        shutter: float | Tensor | None = None,
        *,
        gamma: float | str | Tensor = CAMERA_GAMMA,
        times: Tensor | None = None,
        frames: slice | None = None,
        tile: int = 1280,
    ) -> Tensor:
        """Restore a clip. A frame depends on the four on each side, and on `shutter`.

        Args:
            video: `(..., T, C, H, W)` in [0, 1], with C of 1 or 3.
            shutter: The exposure as a share of the time between frames: a number, or a tensor
                with one for each clip. By default it is estimated, and is 0 for sharp footage.
            gamma: As for `Deblurrer`, with one for each clip.
            times: When each frame was taken, `(..., T)` in frames, if the rate varies.
            frames: Restore only these consecutive frames; the rest serve as neighbours.
            tile: Larger frames are solved in overlapping parts of about this side.

        Returns:
            The restored frames, in the dtype of `video`.
        """
        check_count("tile", tile)
        check_video(video)
        wanted = frame_numbers(video, frames)
        shape = (*video.shape[:-4], len(wanted), *video.shape[-3:])
        if 0 in shape:
            return empty_result(shape, video, *self.parameters())
        given = _arguments(video, shutter, gamma, times)

        def restore(group: range) -> Tensor:
            restored = self._restore(self._motion(*given, group), tile).to(video.dtype)
            return restored.unflatten(0, (len(group), -1)).transpose(0, 1)

        pixels = pixels_per_batch(video.device, torch.is_grad_enabled()) // _HEAVIER
        size = (
            pixels // (len(given[0]) * shape[-2] * shape[-1])
            if prefers_fewer_launches(video)
            else 1
        )
        groups = frame_groups(wanted, size)
        # Recomputing keeps a long clip within memory when the caller forgot no_grad.
        if len(groups) > 1 and torch.is_grad_enabled() and is_eager():
            parts = [checkpoint(restore, group, use_reentrant=False) for group in groups]
        else:
            parts = [restore(group) for group in groups]
        return (parts[0] if len(parts) == 1 else torch.cat(parts, 1)).reshape(shape)

    def kernels(
        self,
        video: Tensor,
        frame: int,
        shutter: float | Tensor | None = None,
        *,
        gamma: float | str | Tensor = CAMERA_GAMMA,
        times: Tensor | None = None,
    ) -> Tensor:
        """The blur of that frame, as a grid `(..., rows, columns, 63, 63)` for `VaryingBlur`."""
        check_video(video)
        if not -video.shape[-4] <= frame < video.shape[-4]:
            raise ValueError(f"video has {video.shape[-4]} frames, so no frame {frame}")
        given = _arguments(video, shutter, gamma, times)
        frame %= video.shape[-4]
        found = self._motion(*given, range(frame, frame + 1)).paths[:, 0]
        grid = paths.drawn(paths.in_cells(found, video.shape[-2:]), _WIDEST_KERNEL)
        return grid.reshape(*video.shape[:-4], *grid.shape[1:])

    def _motion(
        self, clips: Tensor, shutter: Tensor, gamma: Gamma, times: Tensor | None, group: range
    ) -> motion.Motion:
        """With a batch axis of the frames in `group`, and within each of the clips."""
        shutter = shutter.repeat(len(group))
        gamma = gamma.repeat(len(group)) if isinstance(gamma, Tensor) else gamma
        with full_precision(clips.device):
            cells, half = for_frames(windows.reduced, clips, windows.around(group, clips.shape[1]))
            window = windows.windows_at(clips, group, times, cells)
            measured = recalled_at(
                group.start,
                lambda: motion.measure(window, shutter, gamma, self.passes, window.picked(half)),
                (len(group), clips.shape[2:]),
            )
        return motion.Motion(window, measured, gamma)

    def _restore(self, found: motion.Motion, tile: int) -> Tensor:
        def part(rows: slice, columns: slice) -> Tensor:
            with full_precision(own.device):
                evidence = found.evidence(rows, columns)
            return run_stages(self, evidence)

        own = found.window.frame(0)
        x = in_tiles(part, own, tile, overlap=tiles.SIDE, multiple=tiles.STRIDE)
        # Input outside [0, 1] keeps its own range.
        low = own.amin((-3, -2, -1), True)
        high = own.amax((-3, -2, -1), True)
        return x.clamp(low.clamp(max=0), high.clamp(min=1))


def load_any(name: str | os.PathLike[str]) -> Deblurrer | HandheldDeblurrer:
    return (HandheldDeblurrer if model_files.is_handheld(name) else Deblurrer).pretrained(name)


def run_stages(model: HandheldDeblurrer, evidence: motion.Evidence) -> Tensor:
    """The restored frame. Training calls this on crops of evidence that it has kept."""
    with full_precision(evidence.frames.device):
        system = TallSystem(evidence)
    x = system.frame
    carried = None
    for stage in model.stages:
        x, carried = stage(x, system, carried)
    x = system.frame.lerp(x, system.blurred)
    return x if evidence.frames.shape[2] == 3 else x.mean(1, keepdim=True)


def _arguments(
    video: Tensor, shutter: float | Tensor | None, gamma: Gamma, times: Tensor | None
) -> tuple[Tensor, Tensor, Gamma, Tensor | None]:
    """With one batch axis, and checked."""
    clips = video.reshape(math.prod(video.shape[:-4]), *video.shape[-4:]).to(
        compute_dtype(video.dtype)
    )
    times = None if times is None else timestamps(times, video)
    if isinstance(gamma, Tensor):
        gamma = per_clip("gamma", gamma, video, plausible, "from 0.2 to 5")
    else:
        gamma = checked_gamma(gamma)
    if isinstance(shutter, Tensor):
        shutter = per_clip("shutter", shutter, video, lambda s: (s >= 0) & (s <= 1), "from 0 to 1")
    elif shutter is not None:
        shutter = clips.new_ones(len(clips)) * check_shutter(shutter)
    else:
        with torch.no_grad(), full_precision(video.device):
            seen = (windows.window_at(clips, t, times) for t in moments(clips.shape[1]))
            found = find_shutter([look(window) for window in seen])
        shutter = found.shutter * found.blurred
    return clips, shutter, gamma, times
