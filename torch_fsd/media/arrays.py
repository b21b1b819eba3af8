"""Frames that are already in memory, as NumPy arrays or tensors."""

import functools
import itertools
from collections.abc import Callable, Generator, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_fsd._devices import CPU
from torch_fsd.media.frames import Frame
from torch_fsd.media.sources import UNKNOWN_LENGTH, Source
from torch_fsd.media.video.reader import SHORT

Array = np.ndarray | Tensor
_DEPTHS = {torch.uint8: 8, torch.uint16: 16}
_FLOAT_DEPTH = 32
_MAX_FLOAT_VALUE = 2.0  # past any overshoot; a frame with more does not have white as 1


class _Format(NamedTuple):
    """What all frames share."""

    is_numpy: bool
    shape: tuple[int, ...]
    dtype: Any
    device: torch.device

    def __str__(self) -> str:
        kind = "an array" if self.is_numpy else f"a tensor on {self.device}"
        return f"{kind} of {self.dtype} and shape {self.shape}"


class _Buffer:
    """The frames of an iterable, from when one reader needs them until all are past."""

    def __init__(self, frames: Iterable[Array], keeps_on_device: bool) -> None:
        self.keeps_on_device = keeps_on_device
        self.format: _Format | None = None
        self.held: dict[int, Tensor] = {}
        self.released = 0
        self.sequence = frames if isinstance(frames, Sequence | np.ndarray | Tensor) else None
        self.count = 0 if self.sequence is None else len(self.sequence)
        self.rest = iter(frames) if self.sequence is None else None  # None once it has ended

    def has(self, number: int) -> bool:
        """Read on to that frame, and return whether there is one."""
        while number >= self.count and self.rest is not None:
            try:
                frame = next(self.rest)
            except StopIteration:
                self.rest = None
                break
            planes = self._planes(frame, self.count)
            if self.count >= self.released:
                self.held[self.count] = planes
            self.count += 1
        return number < self.count

    def planes(self, number: int) -> Tensor:
        if self.sequence is None:
            return self.held[number]
        return self._planes(self.sequence[number], number)

    def release(self, before: int) -> None:
        self.released = max(self.released, before)
        self.held = {number: planes for number, planes in self.held.items() if number >= before}

    def _planes(self, frame: Array, number: int) -> Tensor:
        """A `(C, H, W)` copy, since a camera may write each frame into the same buffer."""
        own = _checked_format(frame, number)
        self.format = self.format or own
        if own != self.format:
            raise ValueError(f"frame {number} is {own}, but the first is {self.format}")
        if isinstance(frame, np.ndarray):
            planes = torch.from_numpy(np.atleast_3d(frame).transpose(2, 0, 1).copy())
        else:
            planes = frame.detach().to(frame.device if self.keeps_on_device else CPU, copy=True)
        if planes.is_floating_point() and not planes.abs().max() <= _MAX_FLOAT_VALUE:
            raise ValueError(f"frame {number} holds NaN, or values far past 1, which must be white")
        return planes


class ArraySource(Source):
    """Arrays `(H, W, C)` or `(H, W)`, or tensors `(C, H, W)`. With `C` of 4, the last is alpha.

    A sequence is read in any order, as a file is. Any other iterable is read once, as a pipe is.

    Args:
        frames: The frames.
        keeps_on_device: Whether those that wait stay on their own device, and not on the CPU.
    """

    is_pipe = True  # no other thread may read it, since it runs the caller's code

    def __init__(self, frames: Iterable[Array], keeps_on_device: bool = False) -> None:
        self.path = Path("the clip")
        self.files = []
        self.notes = []
        self.buffer = _Buffer(frames, keeps_on_device)
        self.is_empty = not self.buffer.has(0)
        if not self.is_empty:
            height, width = self.buffer.planes(0).shape[1:]
            self.size = width, height

    @property
    def format(self) -> _Format:
        assert self.buffer.format is not None
        return self.buffer.format

    @property
    def length(self) -> int:  # type: ignore[override]
        self.buffer.has(SHORT)
        return self.known_length

    @property
    def known_length(self) -> int:
        return self.buffer.count if self.buffer.rest is None else UNKNOWN_LENGTH

    @property
    def sampled_length(self) -> int:
        return self.length if self.buffer.sequence is not None else min(self.length, SHORT)

    def frames(self, start: int = 0) -> Generator[Frame, None, None]:
        return (read() for read in itertools.islice(self.lazy_frames(), start, None))

    def lazy_frames(self) -> Generator[Callable[[], Frame], None, None]:
        numbers = itertools.takewhile(self.buffer.has, itertools.count())
        return (functools.partial(self._read, number) for number in numbers)

    def release(self, before: int) -> None:
        self.buffer.release(before)

    def as_given(self, frame: Frame) -> Array:
        """A result, with the type, dtype and device of the frames that came in."""
        is_numpy, shape, dtype, device = self.format
        planes = frame.pixels.to(device)
        if frame.alpha is not None:
            planes = torch.cat([planes, frame.alpha.to(device)])
        if frame.depth != _FLOAT_DEPTH:
            planes = (planes.clamp(0, 1) * (2**frame.depth - 1)).round()
        if not is_numpy:
            return planes.to(dtype).contiguous()
        array = planes.permute(1, 2, 0).numpy().astype(dtype, order="C")
        return array if len(shape) == 3 else array[..., 0]

    def _read(self, number: int) -> Frame:
        stored = self.buffer.planes(number)
        depth = _DEPTHS.get(stored.dtype, _FLOAT_DEPTH)
        planes = stored.float() if depth == _FLOAT_DEPTH else stored.float() / (2**depth - 1)
        return Frame(planes[:3], planes[3:] if len(planes) == 4 else None, depth)


def _checked_format(frame: Array, number: int) -> _Format:
    if isinstance(frame, np.ndarray):
        own = _Format(True, frame.shape, frame.dtype, CPU)
        is_picture = frame.ndim == 2 or (frame.ndim == 3 and frame.shape[2] in (1, 3, 4))
        has_scale = frame.dtype in (np.uint8, np.uint16) or frame.dtype.kind == "f"
    elif isinstance(frame, Tensor):
        own = _Format(False, tuple(frame.shape), frame.dtype, frame.device)
        is_picture = frame.ndim == 3 and len(frame) in (1, 3, 4)
        has_scale = frame.dtype in _DEPTHS or frame.is_floating_point()
    else:
        raise TypeError(f"frame {number} must be a NumPy array or a tensor, not {type(frame)}")
    if not is_picture or 0 in own.shape:
        layout = "(H, W, C)" if own.is_numpy else "(C, H, W)"
        raise ValueError(f"frame {number} is {own}, but must be {layout} with C of 1, 3 or 4")
    if not has_scale:
        raise ValueError(f"frame {number} is {own}, but must be uint8, uint16 or floating-point")
    if own.device.type == "meta":
        raise ValueError(f"frame {number} is on the device meta, so it has no values to restore")
    return own
