"""A bare `UnrolledFSD`, given a camera's edges."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fsd.nn.unrolled import UnrolledFSD
from torch_fsd.operators.blur import Blur
from torch_fsd.restoration.canvas import Canvas
from torch_fsd.restoration.deblurrer import Deblurrer

_PASSES = 6


class LayerDeblurrer(Deblurrer):
    """Applies a layer's own filter, after filling in the blurred scene outside the frame.

    The fill is an edge taper: blurring it over and over joins it smoothly to the frame.
    """

    def __init__(self, layer: UnrolledFSD) -> None:
        nn.Module.__init__(self)
        self.layer, self.neighbours = layer, None

    def _restore(self, y: Tensor, kernel: Tensor, noise: Tensor, local: Any) -> Tensor:
        canvas = Canvas(y, kernel)
        blur = Blur(kernel, canvas.size)
        seen = F.pad(torch.ones_like(y[:1, :1]), canvas.window()).transpose(-3, -2)
        # Few steps restore only part of the brightness, so it goes around them.
        mean = y.mean((-2, -1), keepdim=True)
        padded = filled = canvas.extend(y - mean).transpose(-3, -2)
        for _ in range(_PASSES):
            filled = blur(filled).lerp(padded, seen)
        return canvas.crop(self.layer(blur, filled).transpose(-3, -2)) + mean
