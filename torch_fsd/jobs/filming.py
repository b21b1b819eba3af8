"""Hand-held footage made from one photograph."""

import dataclasses
import os
from collections.abc import Generator

import torch
from torch import Tensor

from torch_fsd.estimation.curves import Curve
from torch_fsd.media.images import Frame
from torch_fsd.media.pictures import Pictures
from torch_fsd.media.reading import Source
from torch_fsd.operators.handheld import Take, Wander

LENGTH = 48  # frames, unless the user names a last one
_SHARE = 0.8  # of the photograph's sides, which leaves the camera room to move
_SPEED = 0.025
_JERK = 0.5  # the first as a share of the frame's width, for each frame


def speed_in(kernel: object) -> float | None:
    """For `handheld:SPEED`, the pixels a frame; 0 for `handheld` alone; None for other kernels."""
    if not isinstance(kernel, str) or os.path.isfile(kernel):  # noqa: PTH113
        return None
    name, colon, number = kernel.strip().lower().partition(":")
    if name != "handheld":
        return None
    try:
        if not colon or 0 < float(number) <= 500:
            return float(number or 0)
    except ValueError:
        pass
    raise ValueError(
        f"write handheld or handheld:SPEED, with up to 500 pixels a frame, not {kernel}"
    )


class Filmed(Source):
    """The sharp frames of a take. `exposed` gives the blurred ones."""

    def __init__(self, still: Source, length: int, speed: float, curve: Curve, seed: int) -> None:
        if not isinstance(still, Pictures) or still.length > 1:
            raise ValueError(
                f"hand-held footage is made from one picture, which {still.path} is not"
            )
        self.path = still.path
        self.files = still.files
        self.length = length
        self.curve = curve
        self.still = next(still.frames())
        self.notes = []
        if self.still.alpha is not None and self.still.alpha.min() < 1:
            raise ValueError(f"{still.path} is partly transparent: flatten it first")
        width, height = (max(2, int(_SHARE * side) // 2 * 2) for side in still.size)
        self.size = width, height
        camera = Wander(speed or _SPEED * width, _JERK, torch.Generator().manual_seed(seed))
        self.take = Take(curve.to_light(self.still.pixels), (height, width), camera)

    def exposed(self, time: float, shutter: float) -> Tensor:
        return self.curve.to_values(self.take.frame(time, shutter))

    def frames(self, start: int = 0) -> Generator[Frame, None, None]:
        for t in range(start, self.length):
            pixels = self.exposed(t, 0)
            yield dataclasses.replace(self.still, pixels=pixels, alpha=None, name=None)
