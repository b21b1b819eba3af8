"""One picture in memory."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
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
_MIN_OPACITY = 0.05  # under this, a pixel's colour is arbitrary or too coarsely rounded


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
    original: Any = None  # the picture's path, or the decoder's frame if that is upright
    is_unchanged: bool = False  # whether a job has left `pixels` just as they came from that

    @property
    def channels(self) -> int:
        return len(self.pixels)

    @property
    def unseen(self) -> Tensor | None:
        """`(1, H, W)`, 1 where a pixel is transparent; or None if none is."""
        if self.alpha is None or self.alpha.min() >= _MIN_OPACITY:
            return None
        return (self.alpha < _MIN_OPACITY).float()


class LazyFrame(Frame):
    """A decoder's frame, which is converted only once its `pixels` are read."""

    _pending: tuple[Callable[[], Tensor], int] | None = None  # the conversion, and its channels

    @classmethod
    def deferring(cls, convert: Callable[[], Tensor], channels: int) -> "LazyFrame":
        frame = cls(Tensor())
        frame._pending = convert, channels
        return frame

    @property
    def is_converted(self) -> bool:
        return self._pending is None

    @property
    def channels(self) -> int:
        pending = self._pending
        return len(self.pixels) if pending is None else pending[1]

    @property
    def pixels(self) -> Tensor:
        if (pending := self._pending) is not None:
            self.pixels = pending[0]()
        return self._pixels

    @pixels.setter
    def pixels(self, pixels: Tensor) -> None:
        self._pixels = pixels
        self._pending = None


def with_pixels(frame: Frame, pixels: Tensor) -> Frame:
    """`pixels` is twice as wide as `frame` if it is a comparison."""
    copies = pixels.shape[-1] // frame.pixels.shape[-1]
    alpha = None if frame.alpha is None else frame.alpha.repeat(1, 1, copies)
    return replace(frame, pixels=pixels, alpha=alpha)


def upright(planes: Tensor, swap: bool, flips: list[int]) -> Tensor:
    planes = planes.transpose(1, 2) if swap else planes
    return planes.flip(flips) if flips else planes
