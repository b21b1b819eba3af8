"""The opponent colour space. It is orthonormal, so white noise stays white.

luma = (r + g + b) / √3,   first = (r - b) / √2,   second = (r - 2g + b) / √6
"""

import torch
from torch import Tensor


def channel_mean(frames: Tensor) -> Tensor:
    """`(..., C, H, W)` to `(..., H, W)`. Grey frames give a view, which costs nothing."""
    return frames[..., 0, :, :] if frames.shape[-3] == 1 else frames.mean(-3)


def to_opponent(frames: Tensor) -> Tensor:
    """`(..., 1 or 3, H, W)` to `(..., 3, H, W)`. Grey counts as three equal channels."""
    r, g, b = frames.expand(*frames.shape[:-3], 3, -1, -1).unbind(-3)
    luma = (r + b).add_(g).div_(3**0.5)
    first = (r - b).div_(2**0.5)
    second = (r + b).sub_(g, alpha=2).div_(6**0.5)
    return torch.stack([luma, first, second], -3)


def from_opponent(frames: Tensor, channels: int) -> Tensor:
    """The inverse of `to_opponent`, for frames that had this many channels."""
    luma, first, second = frames.unbind(-3)
    grey = luma / 3**0.5
    if channels == 1:
        return grey.unsqueeze(-3)
    red_blue_mean = grey.add(second, alpha=6**-0.5)
    red = red_blue_mean.add(first, alpha=2**-0.5)
    green = grey.sub(second, alpha=2 * 6**-0.5)
    blue = red_blue_mean.sub(first, alpha=2**-0.5)
    return torch.stack([red, green, blue], -3)
