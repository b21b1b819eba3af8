"""A bare `UnrolledFSD`, given a camera's edges."""

from torch import Tensor, nn

from torch_fsd._tensors import full_precision
from torch_fsd.nn.unrolled import UnrolledFSD
from torch_fsd.operators.blur import Blur
from torch_fsd.restoration.canvas import Canvas
from torch_fsd.restoration.deblurrer import Deblurrer
from torch_fsd.restoration.edges import extrapolate


class LayerDeblurrer(Deblurrer):
    """Applies a layer's own filter to the frame and its extrapolated surroundings."""

    def __init__(self, layer: UnrolledFSD) -> None:
        nn.Module.__init__(self)
        self.layer, self.neighbours = layer, None

    def _restore(self, y: Tensor, kernel: Tensor, noise: Tensor, local: Tensor) -> Tensor:
        canvas = Canvas(y, kernel)
        blur = Blur(kernel, canvas.size)
        # Few steps restore only part of the brightness, so it goes around them.
        mean = y.mean((-2, -1), keepdim=True)
        with full_precision(y.device):
            filled = extrapolate(y - mean, kernel, noise, 8).transpose(-3, -2)
        return canvas.crop(self.layer(blur, filled).transpose(-3, -2)) + mean
