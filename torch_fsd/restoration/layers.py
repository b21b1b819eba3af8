"""Pieces that the networks of both deblurrers are built from."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fsd._tensors import full_precision
from torch_fsd._tf32 import exact_convolutions

SKIP_WEIGHT = 0.5  # on the features that a network gets from the stage before it


class ResidualBlock(nn.Module):
    """`x + conv(silu(conv(x)))`, without biases."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)

    def forward(self, features: Tensor) -> Tensor:
        hidden = F.silu(self.first(features), inplace=not torch.is_grad_enabled())
        result: Tensor = self.second(hidden).add_(features)
        return result


class ZeroConv(nn.Conv2d):
    """An output layer that starts at zero, so that an untrained network changes nothing."""

    def reset_parameters(self) -> None:
        super().reset_parameters()  # draws as many random numbers as any other layer
        for parameter in self.parameters():
            nn.init.zeros_(parameter)


def zero_mean_conv(image: Tensor, conv: nn.Conv2d) -> Tensor:
    """`conv` with each filter's mean removed, so that it ignores the image's brightness.

    It runs in the precision of `image`, since in half precision the brightness would not cancel.
    Nor would it in TF32, which cuDNN uses by default.
    """
    precision = full_precision(image.device)
    with precision if torch.compiler.is_compiling() else exact_convolutions(precision):
        filters = conv.weight.to(image.dtype)
        filters = filters - filters.mean((-2, -1), keepdim=True)
        return F.conv2d(channels_last(image), filters, stride=conv.stride)


def channels_last(image: Tensor) -> Tensor:
    """The memory layout that convolves faster, spelled in the one way that vmap accepts."""
    return image.movedim(1, -1).contiguous().movedim(-1, 1)
