"""The part of the frame that a job may change: a rectangle, or a mask."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor

from torch_fsd.estimation.photometry.bars import Box
from torch_fsd.imaging.filters import box_filter
from torch_fsd.media.sources import Source
from torch_fsd.media.still import images

RegionLike = str | os.PathLike[str] | Sequence[int] | Tensor
_RECTANGLE = re.compile(r"\s*" + r"\s*,\s*".join([r"(\d+)"] * 4) + r"\s*", re.ASCII)
_EDGE = 17  # the side of a box filter, two passes of which make a soft edge of 16 pixels
_BLACK = 0.1  # what lossy compression leaves in a mask's black


@dataclass(frozen=True)
class Region:
    """Nothing outside it changes. The soft edge lies inside, except along the frame's own edges.

    Attributes:
        box: Around all that may change.
        mask: `(H, W)` from 0 to 1, on the CPU; or None for all of `box`.
    """

    box: Box
    mask: Tensor | None = None
    _weights: dict[object, Tensor] = field(default_factory=dict, compare=False, repr=False)

    @staticmethod
    def of(region: RegionLike) -> "Region":
        """From the argument of `deblur_file`."""
        if isinstance(region, Tensor):
            return _from_mask(region.detach().cpu().float(), "region")
        if not isinstance(region, str | os.PathLike):
            return _from_rectangle(list(region))
        if os.path.isfile(region):  # noqa: PTH113
            return _from_mask(_read_mask(Path(region)), f"the mask {region}")
        if match := _RECTANGLE.fullmatch(os.fspath(region)):
            return _from_rectangle([int(number) for number in match.groups()])
        raise ValueError(f"region is neither X,Y,WIDTH,HEIGHT in pixels nor a file: {region}")

    def check_fits(self, source: Source) -> None:
        width, height = source.size
        frames = f"the frames of {source.path} are {width}x{height}"
        if self.mask is not None and self.mask.shape != (height, width):
            raise ValueError("the mask is {1}x{0}, but ".format(*self.mask.shape) + frames)
        rows, columns = self.box
        if rows.stop > height or columns.stop > width:
            raise ValueError(
                f"the region ends at x = {columns.stop}, y = {rows.stop}, but {frames}"
            )

    def within(self, picture: Box, margin: int) -> Box | None:
        """The part of `picture` that is within `margin` pixels of the region, if they meet."""
        sides = []
        for own, whole in zip(self.box, picture, strict=True):
            start = max(own.start - margin, whole.start or 0)
            stop = min(own.stop + margin, whole.stop or own.stop + margin)
            if stop <= own.start or start >= own.stop:
                return None
            sides.append(slice(start, stop))
        return Box(*sides)

    def blend(self, given: Tensor, restored: Tensor, strength: float) -> Tensor:
        """`given + strength · weight · (restored - given)`, for `(T, C, H, W)`."""
        key = given.shape[-2:], given.device
        if key not in self._weights:
            self._weights[key] = self._soft(given.shape[-2:]).to(given.device)
        return given.lerp(restored, strength * self._weights[key])

    def _soft(self, size: Sequence[int]) -> Tensor:
        mask = self.mask
        if mask is None:
            mask = torch.zeros(*size, dtype=torch.float32, device="cpu")
            mask[self.box] = 1
        # A narrower region gets a narrower edge, so that its middle is still restored.
        narrowest = min(side.stop - side.start for side in self.box)
        side = min(_EDGE, narrowest // 4 | 1)
        inside = box_filter(box_filter((mask > 0).float()[None, None], side), side)[0, 0]
        return mask * (2 * inside - 1).clamp(min=0)


def _from_rectangle(numbers: list[int]) -> Region:
    is_whole = len(numbers) == 4 and all(hasattr(number, "__index__") for number in numbers)
    if not is_whole or min(numbers) < 0 or min(numbers[2:]) < 1:
        raise ValueError(
            f"region must be x, y, width and height in whole pixels, and not empty: {numbers}"
        )
    x, y, width, height = map(int, numbers)
    return Region(Box(slice(y, y + height), slice(x, x + width)))


def _read_mask(path: Path) -> Tensor:
    """Its alpha, if it was painted on a transparent layer; otherwise its brightness."""
    picture = images.read_image(path)
    is_layer = picture.alpha is not None and picture.alpha.min() < 1
    mask = (picture.alpha if is_layer and picture.alpha is not None else picture.pixels).amax(0)
    return mask * (mask > _BLACK)


def _from_mask(mask: Tensor, name: str) -> Region:
    if mask.ndim != 2 or not ((mask >= 0) & (mask <= 1)).all():
        raise ValueError(f"{name} must be (H, W) with values from 0 to 1")
    if not mask.any():
        raise ValueError(f"{name} is all black: white marks what is to be restored")
    places = mask.nonzero()
    rows, columns = (slice(int(axis.min()), int(axis.max()) + 1) for axis in places.T)
    return Region(Box(rows, columns), mask)
