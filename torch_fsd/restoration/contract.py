"""The contract between a model and all that runs it: jobs, training and scoring."""

from dataclasses import dataclass
from typing import Literal

from torch import nn

from torch_fsd._tensors import check_count

_BLUR_FORMS = ("operator", "kernel", "shutter")
_KEYWORDS = ("frames", "tile", "gamma", "times", "focus", "context")


@dataclass(frozen=True, kw_only=True)
class Needs:
    """What a model needs besides its frames. A model declares it as its attribute `needs`.

    A model is any `nn.Module` that maps `(N, T, 3, H, W)` in [0, 1] to the same. Without `needs`
    it is given whole frames, each as a clip of its own. [Your own model](own-model.md) has an
    example of each declaration.

    Args:
        radius: How many frames on each side a restored frame depends on. A clip's first and last
            frames get those that there are.
        size_multiple: `H` and `W` are padded to a multiple of this, and the result is cropped.
        tile_overlap: Lets large frames be cut into tiles, which extend this many pixels past each
            cut. With twice the distance that the model sees, the tiles change no pixel.
        warm_up: Says that the model carries a state, and after how many frames it has forgotten
            how it started. It is then called once for each frame, as
            `restored, state = model(video, state=state)`. The first state is None.
        blur: Asks for the estimate of the blur. With `"operator"` the call is `model(video, blur)`.
            `blur` has the batch shape `(N, T)`, or one that broadcasts to it, and acts on
            `video.transpose(-3, -2)`. With `"kernel"` the call is that of `Deblurrer.forward`, and
            with `"shutter"` that of `HandheldDeblurrer.forward`.
        moments: How many frontal slices the operator has, where it is a `MotionBlur`.
        takes_grey: Whether `C` may be 1. Otherwise grey is repeated, and the result is averaged.
        two_threads: Whether two threads may call it at once, which speeds up a very light model
            on a CPU.
        keywords: The further arguments that `forward` takes, for work that it does itself. Given
            `"frames"`, a slice, it returns only those. Given `"tile"`, a side in pixels, it cuts
            its own tiles. Given `"gamma"`, it gets encoded frames and not linear intensity.
            `"times"` and `"focus"` are as for `HandheldDeblurrer`.

    Examples:
        >>> model = torch.nn.Identity()
        >>> model.needs = fsd.Needs(size_multiple=8, tile_overlap=32)
    """

    radius: int = 0
    size_multiple: int = 1
    tile_overlap: int | None = None
    warm_up: int | None = None
    blur: Literal["operator", "kernel", "shutter"] | None = None
    moments: int = 12
    takes_grey: bool = False
    two_threads: bool = False
    keywords: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_count("radius", self.radius, 0)
        check_count("size_multiple", self.size_multiple)
        check_count("moments", self.moments)
        for name in ("tile_overlap", "warm_up"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 0)
        if self.blur not in (None, *_BLUR_FORMS):
            raise ValueError(f"blur must be None or one of {_BLUR_FORMS}, not {self.blur!r}")
        if not set(self.keywords) <= set(_KEYWORDS):
            raise ValueError(f"keywords must be a tuple from {_KEYWORDS}, not {self.keywords!r}")
        if self.warm_up is None:
            return
        if self.tile_overlap is not None or self.two_threads:
            raise ValueError(
                "one state cannot serve several tiles or threads: with warm_up, leave out "
                "tile_overlap and two_threads"
            )
        if self.radius and "frames" not in self.keywords:
            raise ValueError(
                "a model with a state and a radius must be told which frame to advance over: "
                'add keywords=("frames",)'
            )


_NO_NEEDS = Needs()


def needs_of(model: nn.Module) -> Needs:
    """An attribute `needs` of any other type is the model's own business."""
    needs = getattr(model, "needs", None)
    return needs if isinstance(needs, Needs) else _NO_NEEDS


def uncompiled(model: nn.Module) -> nn.Module:
    """The module inside, if `torch.compile` has wrapped one."""
    return getattr(model, "_orig_mod", model)


def name_of(model: nn.Module) -> str:
    """For messages."""
    return f"the model {type(uncompiled(model)).__name__}"
