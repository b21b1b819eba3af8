"""Which kind of blur a clip has, and so which model restores it. One choice holds for all of it."""

import copy
import os
from typing import TypeVar

import torch
from torch import Tensor

from torch_fsd._devices import CPU
from torch_fsd.estimation.blind import SMALLEST
from torch_fsd.jobs.restoring import HandheldRestoration, Restoration, SteadyRestoration
from torch_fsd.jobs.survey import Survey
from torch_fsd.jobs.team import ALONE, Team
from torch_fsd.media.sinks import tell
from torch_fsd.restoration import model_files
from torch_fsd.restoration.deblurrer import Deblurrer
from torch_fsd.restoration.handheld import HandheldDeblurrer, load_any

Model = TypeVar("Model", Deblurrer, HandheldDeblurrer)


class Models:
    """The user's model. A shipped name stands for both kinds."""

    def __init__(self, model: str | os.PathLike[str] | Deblurrer | HandheldDeblurrer) -> None:
        name = model.lower().removeprefix("handheld-") if isinstance(model, str) else None
        self.shipped = name if name in model_files.SHIPPED else None
        if isinstance(model, Deblurrer | HandheldDeblurrer):
            self.given = copy.deepcopy(model)  # the caller's stays on its own device
        else:
            self.given = load_any(self.shipped or model)

    def of(self, kind: type[Model], device: torch.device, needed: bool = True) -> Model:
        if isinstance(self.given, kind):
            return self.given.to(device, torch.float32).eval()
        if needed and not self.shipped:
            what = "motion blur" if kind is HandheldDeblurrer else "a single kernel"
            tell([f"the given model is not for {what}, so the shipped quality model is used"])
        return kind.pretrained(self.shipped or "quality").to(device)


@torch.no_grad()
def choose(
    survey: Survey,
    models: Models,
    kernel: Tensor | str,
    noise: float | None,
    gamma: float | str | None,
    shutter: float | None,
    team: Team = ALONE,
) -> Restoration:
    """`kernel` is a kernel, a family, `"handheld"` or `"auto"`. The rest is the user's, if any."""
    asked = kernel if isinstance(kernel, str) else None
    forced = asked == "handheld" or shutter is not None
    if forced and not survey.can_move:
        raise ValueError(
            f"motion is measured between frames of {SMALLEST} pixels a side or more, and "
            f"{survey.source.path} has no two such: leave out shutter and handheld"
        )
    if forced or (asked == "auto" and survey.can_move):
        camera = team.decided(lambda: survey.camera(shutter, gamma))
        if forced or camera.blurred:
            if noise is not None:
                tell(
                    ["the hand-held model judges the noise itself, so the given level is not used"]
                )
            return HandheldRestoration(survey, models.of(HandheldDeblurrer, survey.device), camera)
    found = team.decided(lambda: survey.steady_blur(kernel, gamma).to(CPU)).to(survey.device)
    model = models.of(Deblurrer, survey.device, needed=found.kernel is not None)
    return SteadyRestoration(survey, model, found, noise)
