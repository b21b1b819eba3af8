"""The restorer of frames that their own motion and focus have blurred."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from torch_fsd._compat.subclasses import accepted
from torch_fsd.estimation.photometry.noise import estimate_noise
from torch_fsd.jobs.analysis import ClipAnalysis
from torch_fsd.jobs.restorers import Restorer
from torch_fsd.jobs.streaming import Chunk
from torch_fsd.jobs.verdicts import HandheldEstimate
from torch_fsd.restoration.context import ClipContext, FrameCache
from torch_fsd.restoration.handheld import HandheldDeblurrer


class MotionRestorer(Restorer):
    """With the blur of each frame's own motion and focus. It takes what `KernelRestorer` does."""

    model: HandheldDeblurrer

    def __init__(
        self,
        analysis: ClipAnalysis,
        model: HandheldDeblurrer,
        estimate: HandheldEstimate,
        frames: Tensor,
        noise: float | None,
    ) -> None:
        self.model = model
        self.estimate = estimate
        self.shutter = estimate.exposure.shutter
        self.gamma = estimate.exposure.gamma
        self.has_defocus = bool(estimate.focus.any())
        blurs = _described(estimate)
        self.kind = " and ".join(blurs)
        self.description = " and ".join(f"{kind} ({detail})" for kind, detail in blurs.items())
        if noise is not None:
            self.warning = (
                "the hand-held model judges the noise itself, so the given level is not used"
            )
        self.typical_noise = float(estimate_noise(frames, frames.new_ones(1, 1)).median())
        self.is_idle = self.shutter == 0 and not self.has_defocus
        super().__init__(analysis)

    def _new_context(self) -> ClipContext:
        return ClipContext(frame_cache=FrameCache())

    def _factor(self, number: int) -> int:
        return self.estimate.factors[number - self.estimate.frames.start]

    def _context_at(self, chunk: Chunk) -> ClipContext:
        assert self.context.frame_cache is not None
        self.context.frame_cache.forget_before(chunk.first)
        return replace(self.context, first_frame=chunk.first)

    def _blur_options(
        self, method: Callable[..., Any], chunk: Chunk, factor: int
    ) -> dict[str, Any]:
        options: dict[str, Any] = {"times": chunk.times}
        if not self.has_defocus:
            return options
        start = chunk.first - self.estimate.frames.start
        focus = self.estimate.focus[start : start + len(chunk.video)] / factor
        return options | accepted(method, focus=focus.to(chunk.video.device))

    def _restore(self, chunk: Chunk, factor: int) -> Tensor:
        options = self._model_options(chunk, self._context_at(chunk))
        options |= self._blur_options(self.model.forward, chunk, factor)
        restored: Tensor = self.model(chunk.video, self.shutter, **options)
        if not restored.sum().isfinite():
            raise ValueError("the hand-held model gave values that are not finite")
        return restored

    def _kernels(self, chunk: Chunk, t: int, factor: int) -> Tensor:
        options = accepted(self.model.kernels, context=self._context_at(chunk))
        options |= self._blur_options(self.model.kernels, chunk, factor)
        return self.model.kernels(chunk.video, t, self.shutter, gamma=self.gamma, **options)


def _described(estimate: HandheldEstimate) -> dict[str, str]:
    """Each kind of blur that it has, and its size."""
    exposure = estimate.exposure
    least, greatest = (float(radius) for radius in estimate.focus.aminmax())
    blurs = {}
    if exposure.shutter or not greatest:
        blurs["motion blur"] = (
            f"shutter {exposure.shutter:g}, streaks of about {exposure.streak:.0f} px"
        )
    if greatest:
        blurs["defocus"] = f"a radius of {least:.1f} to {greatest:.1f} px"
    return blurs
