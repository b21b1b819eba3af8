"""Hand-held footage made from one photograph, as a source of frames."""

import dataclasses
from collections.abc import Generator

import torch
from torch import Tensor

from torch_fsd.data.simulate.handheld_camera import HandheldCamera, RandomMotion
from torch_fsd.imaging.curves import TransferCurve
from torch_fsd.media.frames import Frame
from torch_fsd.media.sources import Source
from torch_fsd.media.still.sources import Pictures

_FRAME_SHARE = 0.8  # of the photograph's sides, which leaves the camera room to move
_DEFAULT_SPEED = 0.025  # frame widths for each frame: 32 pixels in 720p, a brisk pan
_JERK = 0.5  # the middle of its range


class HandheldSource(Source):
    """`frames` gives the sharp frames, and `expose` the blurred ones. `speed` is in pixels."""

    def __init__(
        self, picture: Source, length: int, speed: float | None, curve: TransferCurve, seed: int
    ) -> None:
        if not isinstance(picture, Pictures) or picture.length > 1:
            raise ValueError(
                f"hand-held footage is made from one picture, which {picture.path} is not"
            )
        self.path = picture.path
        self.files = picture.files
        self.length = length
        self.notes = []
        self.curve = curve
        self.still = next(picture.frames())
        if self.still.alpha is not None and self.still.alpha.min() < 1:
            raise ValueError(f"{picture.path} is partly transparent: flatten it first")
        self.still = dataclasses.replace(self.still, alpha=None, name=None, original=None)
        width, height = (max(2, int(_FRAME_SHARE * side) // 2 * 2) for side in picture.size)
        self.size = width, height
        generator = torch.Generator().manual_seed(seed)
        motion = RandomMotion(speed or _DEFAULT_SPEED * width, _JERK, generator)
        self.camera = HandheldCamera(curve.to_linear(self.still.pixels), (height, width), motion)

    def expose(self, time: float, shutter: float) -> Tensor:
        return self.curve.to_encoded(self.camera.expose(time, shutter))

    def frames(self, start: int = 0) -> Generator[Frame, None, None]:
        for t in range(start, self.length):
            yield dataclasses.replace(self.still, pixels=self.expose(t, 0))
