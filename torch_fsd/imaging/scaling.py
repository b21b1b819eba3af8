"""Working on `(..., H, W)` frames at a fraction of their size, without losing their detail."""

import math
from collections.abc import Sequence

from torch import Tensor
from torch.nn import functional as F

# Reducing and enlarging each weaken a small frame's finest frequencies. On the validation clips,
# simulated and real, this weight on its second differences makes up for that best.
_ROLL_OFF_CORRECTION = 0.08


def factor_for(size: Sequence[int], pixels: float) -> int:
    """The least whole factor that reduces a frame to at most so many pixels."""
    return max(math.ceil(math.sqrt(math.prod(size) / pixels)), 1)


def reduced(frames: Tensor, factor: int) -> Tensor:
    """By antialiased bicubic interpolation. The frame is first padded to a multiple of `factor`."""
    if factor == 1:
        return frames
    H, W = frames.shape[-2:]
    planes = frames.reshape(-1, 1, H, W)
    if H % factor or W % factor:
        planes = F.pad(planes, (0, -W % factor, 0, -H % factor), "replicate")
    size = planes.shape[-2] // factor, planes.shape[-1] // factor
    small: Tensor = F.interpolate(planes, size, mode="bicubic", antialias=True)
    return small.reshape(*frames.shape[:-2], *size)


def enlarged(frames: Tensor, factor: int, like: Tensor) -> Tensor:
    """`(N, C, h, w)` frames from `reduced`, at the height and width of `like` again."""
    frames = _sharpened_along_rows(_sharpened_along_rows(frames).mT).mT.contiguous()
    # Enlarging cannot alias, but that option picks the separable code, which is twice as quick.
    large: Tensor = F.interpolate(frames, scale_factor=factor, mode="bicubic", antialias=True)
    return large[..., : like.shape[-2], : like.shape[-1]]


def _sharpened_along_rows(frames: Tensor) -> Tensor:
    padded = F.pad(frames, (1, 1, 0, 0), "replicate")
    return frames.sub(padded.diff(2), alpha=_ROLL_OFF_CORRECTION)
