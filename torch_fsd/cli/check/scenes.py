"""Footage that is made from random numbers, and the calls that are compared and timed on it."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

import torch_fsd as fsd
from torch_fsd.restoration.base import HANDHELD
from torch_fsd.restoration.registry import load_any

MODELS = ("fast", "quality", "handheld-fast", "handheld-quality")
SMALL = (128, 192)
_FRAMES = 5  # a hand-held window
_SPEED = 8  # pixels a frame, to the right
_STREAK = 5  # pixels
SHUTTER = _STREAK / _SPEED
_ITERATIONS = 50


def panned(size: tuple[int, int]) -> Tensor:
    """`(T, 3, H, W)`: blocks of several sizes, which a pan has streaked. It is always the same."""
    generator = torch.Generator().manual_seed(0)
    H, W = size
    wide = W + _FRAMES * _SPEED
    layers = [
        torch.rand(1, 3, H // side, wide // side, generator=generator) for side in (5, 13, 31)
    ]
    scene = torch.cat([F.interpolate(layer, (H, wide)) for layer in layers]).mean(0)
    streaked = F.avg_pool2d(scene, (1, _STREAK), stride=1)
    return torch.stack([streaked[..., t * _SPEED :][..., :W] for t in range(_FRAMES)])


def streak() -> Tensor:
    return torch.ones(1, _STREAK) / _STREAK


def layer() -> nn.Module:
    """FSD on single slices of `streak`."""
    return fsd.UnrolledFSD(_ITERATIONS)


def through_layer(model: nn.Module, video: Tensor, kernel: Tensor) -> Tensor:
    """Of the middle frame."""
    frame = video[len(video) // 2].transpose(0, 1)
    result: Tensor = model(fsd.Blur(kernel, video.shape[-2:]), frame)
    return result


def shipped(name: str) -> nn.Module:
    return load_any(name).eval()


def restored(name: str, model: nn.Module, video: Tensor, **options: object) -> Tensor:
    """The middle frame and the one before it, by the shipped model of that name."""
    middle = len(video) // 2
    options.setdefault("frames", slice(middle - 1, middle + 1))
    blur = SHUTTER if name.startswith(HANDHELD) else streak().to(video.device)
    result: Tensor = model(video, blur, gamma=1.0, **options)
    return result
