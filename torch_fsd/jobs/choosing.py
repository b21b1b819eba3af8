"""Which kind of blur a clip has, and so which model restores it. One choice holds for all of it."""

import copy
import os
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from torch_fsd._devices import CPU
from torch_fsd.estimation.kernel.blind import MIN_SIDE, KernelEstimate
from torch_fsd.estimation.motion.exposure import ExposureEstimate
from torch_fsd.jobs.analysis import ClipAnalysis
from torch_fsd.jobs.ranks import Ranks
from torch_fsd.jobs.restorers import KernelRestorer, MotionRestorer, Restorer
from torch_fsd.media.sinks import warn_all
from torch_fsd.restoration import model_files
from torch_fsd.restoration.deblurrer import Deblurrer
from torch_fsd.restoration.handheld import HandheldDeblurrer, load_any

BlurEstimate = KernelEstimate | ExposureEstimate
Model = TypeVar("Model", Deblurrer, HandheldDeblurrer)


@dataclass(frozen=True)
class BlurOptions:
    """What the user said of the blur. Whatever is None is estimated."""

    kernel: Tensor | str  # a kernel, a family, "handheld" or "auto"
    noise: float | None
    gamma: float | str | None
    shutter: float | None

    @property
    def search(self) -> str | None:
        """What to look for, unless a kernel was given."""
        return self.kernel if isinstance(self.kernel, str) else None

    @property
    def asks_for_motion(self) -> bool:
        return self.search == "handheld" or self.shutter is not None


class Models:
    """The user's model. A shipped name stands for both kinds."""

    def __init__(self, model: str | os.PathLike[str] | Deblurrer | HandheldDeblurrer) -> None:
        name = model.lower().removeprefix("handheld-") if isinstance(model, str) else None
        self.shipped = name if name in model_files.SHIPPED else None
        if isinstance(model, Deblurrer | HandheldDeblurrer):
            self.given = copy.deepcopy(model)  # the caller's stays on its own device
        else:
            self.given = load_any(self.shipped or model)

    def of_kind(self, kind: type[Model], device: torch.device, will_run: bool = True) -> Model:
        if isinstance(self.given, kind):
            return self.given.to(device, torch.float32).eval()
        if will_run and not self.shipped:
            what = "motion blur" if kind is HandheldDeblurrer else "a single kernel"
            warn_all([f"the given model is not for {what}, so the shipped quality model is used"])
        return kind.pretrained(self.shipped or "quality").to(device)


@torch.no_grad()
def estimate_blur(analysis: ClipAnalysis, options: BlurOptions, ranks: Ranks) -> BlurEstimate:
    """Motion blur if the motion explains one, and otherwise one kernel or none."""
    if options.asks_for_motion and not analysis.can_show_motion:
        raise ValueError(
            f"motion is measured between frames of {MIN_SIDE} pixels a side or more, and "
            f"{analysis.source.path} has no two such: leave out shutter and handheld"
        )
    if options.asks_for_motion or (options.search == "auto" and analysis.can_show_motion):
        exposure = ranks.from_first(lambda: analysis.exposure(options.shutter, options.gamma))
        if options.asks_for_motion or exposure.blurred:
            return exposure
    estimate = ranks.from_first(lambda: analysis.kernel(options.kernel, options.gamma).to(CPU))
    return estimate.to(analysis.device)


@torch.no_grad()
def restorer_for(
    estimate: BlurEstimate, analysis: ClipAnalysis, models: Models, noise: float | None
) -> Restorer:
    """`noise` is the user's, if any."""
    if isinstance(estimate, KernelEstimate):
        model = models.of_kind(Deblurrer, analysis.device, will_run=estimate.kernel is not None)
        return KernelRestorer(analysis, model, estimate, noise)
    if noise is not None:
        warn_all(["the hand-held model judges the noise itself, so the given level is not used"])
    return MotionRestorer(analysis, models.of_kind(HandheldDeblurrer, analysis.device), estimate)
