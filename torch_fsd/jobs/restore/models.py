"""Which model restores each kind of blur."""

import copy
from dataclasses import dataclass, field

from torch import Tensor, nn

from torch_fsd.estimation.motion.windows import OFFSETS, RADIUS
from torch_fsd.media.sinks import warn_all
from torch_fsd.nn import files
from torch_fsd.restoration import bare_layer
from torch_fsd.restoration.base import HANDHELD, Name, model_file, shipped_name
from torch_fsd.restoration.contract import needs_of
from torch_fsd.restoration.registry import load_any

FLOW_RADIUS = max(OFFSETS)  # the frames on each side from which a frame's flow is measured
SINGLE_KERNEL = "a single kernel"
MOTION_BLUR = "motion blur"
_MODULE_ATTRIBUTES = vars(nn.Module()).keys()


@dataclass
class Models:
    """The user's model, and a shipped one for any blur that it does not take.

    Attributes:
        for_kernel: For frames that share one kernel, or for all frames if it asks for no blur.
        for_motion: For frames that their own motion and focus have blurred.
        replaced: The kind of blur for which a shipped model stands in, until that has been said.
    """

    for_kernel: nn.Module
    for_motion: nn.Module
    replaced: str | None = field(default=None, compare=False)

    @staticmethod
    def of(model: Name | nn.Module, moments: int | None = None) -> "Models":
        """`moments` are those that a bare layer was trained with, where no file says so."""
        if name := shipped_name(model):
            name = name.removeprefix(HANDHELD)
            return Models(load_any(name).eval(), load_any(HANDHELD + name).eval())
        if isinstance(model, nn.Module):
            given = _copy_of(model)
        elif callable(model):
            raise TypeError(f"model must be an instance of nn.Module, not {model!r}")
        else:
            given = load_any(model)
            moments = files.read(model_file(model))[0].get("moments", moments)
        models = Models(bare_layer.for_kernel(given), bare_layer.for_footage(given, moments))
        if needs_of(models.for_kernel).blur == "shutter":
            models.for_kernel, models.replaced = load_any("quality"), SINGLE_KERNEL
        elif needs_of(models.for_motion).blur == "kernel":
            models.for_motion, models.replaced = load_any(f"{HANDHELD}quality"), MOTION_BLUR
        models.for_kernel.float().eval()
        models.for_motion.float().eval()
        return models

    @property
    def asks_for_blur(self) -> bool:
        return needs_of(self.for_kernel).blur is not None

    @property
    def warm_up(self) -> int | None:
        """That of the one that carries a state, if either does."""
        each = (needs_of(model).warm_up for model in (self.for_kernel, self.for_motion))
        return max((frames for frames in each if frames is not None), default=None)

    def radius(self, past_repeats: bool) -> int:
        """The frames on each side that either needs, with or without looking past repeated ones."""
        needs = needs_of(self.for_motion)
        motion = needs.radius + FLOW_RADIUS * (needs.blur == "operator")
        if needs.blur == "shutter" and motion <= RADIUS:  # the check looks as far
            motion = RADIUS if past_repeats else FLOW_RADIUS
        return max(needs_of(self.for_kernel).radius, motion)

    def warn_if_replaced(self, blur: str) -> None:
        if blur == self.replaced:
            warn_all([f"the given model is not for {blur}, so the shipped quality model is used"])
            self.replaced = None


def _copy_of(model: nn.Module) -> nn.Module:
    """So that the caller's keeps its device, dtype and mode."""
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        model = model.module  # a job has one device, and the wrapper would hide the model's needs
    stand_ins: dict[int, object] = {}  # for what deepcopy refuses
    for part in model.modules():
        own = [value for name, value in vars(part).items() if name not in _MODULE_ATTRIBUTES]
        for value in (*own, *part.buffers(recurse=False)):
            if isinstance(value, Tensor) and not value.is_leaf:  # as training may leave behind
                stand_ins[id(value)] = value.detach().clone()
            elif not isinstance(value, Tensor | nn.Module) and not _can_be_copied(value):
                stand_ins[id(value)] = value
    return copy.deepcopy(model, stand_ins)


def _can_be_copied(value: object) -> bool:
    """A lock, an open file or an inference session cannot, and is shared with the copy."""
    try:
        copy.deepcopy(value)
    except (TypeError, RuntimeError):
        return False
    return True
