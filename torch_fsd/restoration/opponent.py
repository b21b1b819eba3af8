"""Luma and chroma, in which the stages work."""

import torch
from torch import Tensor


def to_opponent(frames: Tensor) -> Tensor:
    """An orthonormal turn to luma and chroma: noise stays white, and chroma is smooth."""
    r, g, b = frames.expand(*frames.shape[:-3], 3, -1, -1).unbind(-3)
    planes = (
        (r + b).add_(g).div_(3**0.5),
        (r - b).div_(2**0.5),
        (r + b).sub_(g, alpha=2).div_(6**0.5),
    )
    return torch.stack(planes, -3)


def from_opponent(frames: Tensor, channels: int) -> Tensor:
    luma, first, second = frames.unbind(-3)
    luma = luma / 3**0.5
    if channels == 1:
        return luma.unsqueeze(-3)
    ends = luma.add(second, alpha=6**-0.5)
    green = luma.sub(second, alpha=2 * 6**-0.5)
    return torch.stack([ends.add(first, alpha=2**-0.5), green, ends.sub(first, alpha=2**-0.5)], -3)
