"""One picture in memory."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

# For each EXIF orientation: swap the axes, then flip these ones.
ORIENTATIONS = {
    2: (False, [2]),
    3: (False, [1, 2]),
    4: (False, [1]),
    5: (True, []),
    6: (True, [2]),
    7: (True, [1, 2]),
    8: (True, [1]),
}
ORIENTATION = 0x0112


@dataclass
class Frame:
    """One picture as displayed, with all that is needed to write it back."""

    pixels: Tensor  # (1 or 3, H, W) in [0, 1]
    alpha: Tensor | None = None
    depth: int = 8
    name: str | None = None  # of its file
    pts: int | None = None
    duration: int | None = None
    tags: dict[str, Any] = field(default_factory=dict)  # EXIF, colour profile, resolution, ...
    span: tuple[float, float] = (0.0, 1.0)  # the values in its file that 0 and 1 stand for
    notes: tuple[str, ...] = ()  # what its file holds that was not read


def upright(planes: Tensor, swap: bool, flips: list[int]) -> Tensor:
    planes = planes.transpose(1, 2) if swap else planes
    return planes.flip(flips) if flips else planes
