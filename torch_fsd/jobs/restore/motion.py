"""The restorer of frames that their own motion and focus have blurred."""

import functools
import itertools
import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_fsd._compat.subclasses import accepted
from torch_fsd.estimation.clip.verdicts import HandheldEstimate
from torch_fsd.estimation.motion.defocus import defocused
from torch_fsd.estimation.motion.window_flow import velocity_at
from torch_fsd.estimation.photometry.noise import estimate_noise
from torch_fsd.jobs.restore.checking import HISTORY
from torch_fsd.jobs.restore.models import FLOW_RADIUS
from torch_fsd.jobs.restore.restorer import MARGIN, Restorer, Shared
from torch_fsd.jobs.stream.chunks import Chunk
from torch_fsd.restoration.context import ClipContext, FrameCache
from torch_fsd.restoration.handheld.measuring import checked_call, frame_motion
from torch_fsd.restoration.handheld.model import HandheldDeblurrer


class MotionRestorer(Restorer):
    """With the blur of each frame's own motion and focus. `frames` are a few of those.

    With `is_checked`, the critic judges the results of a model that takes the shutter.
    """

    def __init__(
        self,
        model: nn.Module,
        shared: Shared,
        estimate: HandheldEstimate,
        frames: Tensor,
        is_checked: bool,
    ) -> None:
        super().__init__(model, shared)
        self.estimate = estimate
        self.is_checked = is_checked and self.needs.blur == "shutter"
        self.history = HISTORY * self.is_checked
        self.margin = MARGIN * max(estimate.factors)
        self.has_motion = estimate.exposure.shutter > 0
        self.gamma = estimate.gamma
        self.has_defocus = bool(estimate.focus.any())
        blurs = _described(estimate)
        self.kind = " and ".join(blurs)
        self.description = " and ".join(f"{kind} ({detail})" for kind, detail in blurs.items())
        if shared.noise is not None:
            self.warning = (
                "the hand-held model judges the noise itself, so the given level is not used"
            )
        self.typical_noise = float(estimate_noise(frames, frames.new_ones(1, 1)).median())
        self.is_idle = not (self.has_motion or self.has_defocus)

    def _new_context(self) -> ClipContext:
        return ClipContext(frame_cache=FrameCache(), graphs=self.shared.graphs)

    def _factor(self, number: int) -> int:
        return self.estimate.factors[number - self.estimate.frames.start]

    def _shutter(self, number: int) -> float:
        return self.estimate.shutters[number - self.estimate.frames.start]

    def _restore(self, chunk: Chunk, factor: int) -> Tensor:
        assert self.context.frame_cache is not None
        self.context.frame_cache.forget_before(chunk.first)
        if self.needs.blur == "shutter":
            places = range(len(chunk.video))[chunk.wanted]
            groups = itertools.groupby(places, lambda t: self._shutter(chunk.first + t))
            runs = [list(group) for _, group in groups]
            parts = [chunk._replace(wanted=slice(run[0], run[-1] + 1)) for run in runs]
            return torch.cat([self._at_one_shutter(part, factor) for part in parts])
        part = chunk.around_wanted(self.needs.radius)
        if not self.has_motion:
            return self._run_model(part, kernel=self._disks(part, factor))
        places = range(part.first - chunk.first, part.first - chunk.first + len(part.video))
        return self._run_model(part, flow=torch.stack([self._flow(chunk, t) for t in places]))

    def _at_one_shutter(self, chunk: Chunk, factor: int) -> Tensor:
        shutter = self._shutter(chunk.first + chunk.wanted.start)
        part = chunk.around_wanted(self.needs.radius)
        restored = self._run_model(part, shutter=shutter, focus=self._focus(part, factor))
        if not self.is_checked:
            return restored
        focus = self._focus(chunk, factor)
        context = self._context_at(chunk)
        call = checked_call(chunk.video, shutter, self.gamma, chunk.times, focus, context)
        checked = [
            self.shared.check(chunk.first + t, frame_motion(call, t), chunk.video[t, None], result)
            for t, result in enumerate(restored.split(1), chunk.wanted.start)
        ]
        return torch.cat(checked)

    def _focus(self, chunk: Chunk, factor: int) -> Tensor | None:
        """`(T,)` radii of defocus, if the stretch has any."""
        if not self.has_defocus:
            return None
        start = chunk.first - self.estimate.frames.start
        radii = self.estimate.focus[start : start + len(chunk.video)] / factor
        return radii.to(chunk.video.device)

    def _disks(self, chunk: Chunk, factor: int) -> Tensor:
        """`(T, side, side)`, with one side for the whole stretch."""
        radii = self._focus(chunk, factor)
        assert radii is not None
        centre = math.ceil(float(self.estimate.focus.max()) / factor) + 1
        point = chunk.video.new_zeros(2 * centre + 1, 2 * centre + 1)
        point[centre, centre] = 1
        return defocused(point, radii)

    def _flow(self, chunk: Chunk, t: int) -> Tensor:
        """`(2, H, W)`: how far each pixel of `chunk.video[t]` moves while the shutter is open."""
        near = slice(max(t - FLOW_RADIUS, 0), t + FLOW_RADIUS + 1)
        measure = functools.partial(
            velocity_at, chunk.video[near], t - near.start, chunk.times[near]
        )
        key = "velocity", chunk.video.shape[1:]
        velocity: Tensor = self._context_at(chunk).for_frame(t, key, measure)
        return self._shutter(chunk.first + t) * velocity

    def _kernels(self, chunk: Chunk, t: int, factor: int) -> Tensor:
        # They do not depend on any weights, so any hand-held model can stand in.
        has_own = self.needs.blur == "shutter" and hasattr(self.model, "kernels")
        kernels: Any = (self.model if has_own else HandheldDeblurrer.pretrained("fast")).kernels
        known = {"focus": self._focus(chunk, factor), "context": self._context_at(chunk)}
        options = {name: known[name] for name in accepted(kernels, *known)}
        grid: Tensor = kernels(
            chunk.video,
            t,
            self._shutter(chunk.first + t),
            gamma=self.gamma,
            times=chunk.times,
            **options,
        )
        return grid


def _described(estimate: HandheldEstimate) -> dict[str, str]:
    """Each kind of blur that it has, and its size."""
    exposure = estimate.exposure
    least, greatest = (float(radius) for radius in estimate.focus.aminmax())
    blurs = {}
    if exposure.shutter or not greatest:
        shutter = f"{exposure.shutter:g}"
        if exposure.course and exposure.shutter:
            shutter = f"{min(exposure.course):g} to {shutter}"
        blurs["motion blur"] = f"shutter {shutter}, streaks of about {exposure.streak:.0f} px"
    if greatest:
        blurs["defocus"] = f"a radius of {least:.1f} to {greatest:.1f} px"
    return blurs
