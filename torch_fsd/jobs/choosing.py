"""The model and the restorer for each verdict."""

import copy
import os
from typing import TypeVar

import torch

from torch_fsd.estimation.kernel.blind import KernelEstimate
from torch_fsd.estimation.motion.windows import OFFSETS
from torch_fsd.jobs.analysis import ClipAnalysis
from torch_fsd.jobs.kernel_restorer import KernelRestorer
from torch_fsd.jobs.motion_restorer import MotionRestorer
from torch_fsd.jobs.restorers import Restorer
from torch_fsd.jobs.verdicts import Verdict
from torch_fsd.jobs.workers import FrameWorkers
from torch_fsd.media.sinks import warn_all
from torch_fsd.restoration import model_files
from torch_fsd.restoration.deblurrer import Deblurrer
from torch_fsd.restoration.handheld import HandheldDeblurrer, load_any

Model = TypeVar("Model", Deblurrer, HandheldDeblurrer)


class Models:
    """The user's model, and a shipped one of the other kind. A shipped name stands for both."""

    def __init__(self, model: str | os.PathLike[str] | Deblurrer | HandheldDeblurrer) -> None:
        name = model.lower().removeprefix("handheld-") if isinstance(model, str) else None
        self.shipped = name if name in model_files.SHIPPED else None
        if isinstance(model, Deblurrer | HandheldDeblurrer):
            self.given = copy.deepcopy(model)  # the caller's stays on its own device
        else:
            self.given = load_any(self.shipped or model)
        other = Deblurrer if isinstance(self.given, HandheldDeblurrer) else HandheldDeblurrer
        self.other = other.pretrained(self.shipped or "quality")
        self.has_warned = False

    @property
    def radius(self) -> int:
        """The neighbours on each side that either needs."""
        return max(self.given.radius, self.other.radius)

    @property
    def least_radius(self) -> int:
        """The same, if the hand-held model does not look past repeated frames."""
        return max(max(OFFSETS), self.of_kind(Deblurrer, will_run=False).radius)

    def of_kind(self, kind: type[Model], will_run: bool = True) -> Model:
        model = self.given if isinstance(self.given, kind) else self.other
        if model is self.other and will_run and not (self.shipped or self.has_warned):
            what = "motion blur" if kind is HandheldDeblurrer else "a single kernel"
            warn_all([f"the given model is not for {what}, so the shipped quality model is used"])
            self.has_warned = True
        assert isinstance(model, kind)
        return model.float().eval()


@torch.no_grad()
def restorer_for(
    verdict: Verdict,
    analysis: ClipAnalysis,
    models: Models,
    noise: float | None,
    workers: FrameWorkers,
) -> Restorer:
    """`noise` is the user's, if any."""
    estimate, frames = verdict
    if isinstance(estimate, KernelEstimate):
        model = models.of_kind(Deblurrer, will_run=estimate.kernel is not None)
        return KernelRestorer(analysis, model, estimate, frames, noise, workers)
    handheld = models.of_kind(HandheldDeblurrer)
    return MotionRestorer(analysis, handheld, estimate, frames, noise)
