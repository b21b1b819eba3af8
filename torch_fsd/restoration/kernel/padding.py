"""The padded grid on which a frame is deconvolved, so that its edges do not wrap around."""

from torch import Tensor

from torch_fsd.operators.convolution import fast_size

MIN_PADDING = 16  # pixels on each side, which also covers a denoiser's margin


class PaddedGrid:
    """A frame, and room around it for the scene that the kernel drew from outside it.

    Attributes:
        size: The grid's height and width: multiples of `multiple`, at which FFTs are quick.
    """

    def __init__(self, frame: Tensor, kernel: Tensor, multiple: int = 1) -> None:
        self.H, self.W = frame.shape[-2:]
        h, w = kernel.shape[-2:]
        self.top = max(MIN_PADDING, h // 2 + 1)
        self.left = max(MIN_PADDING, w // 2 + 1)
        least = self.H + 2 * self.top, self.W + 2 * self.left
        rows, columns = (multiple * fast_size(-(-side // multiple)) for side in least)
        self.size = rows, columns

    def padding(self, margin: int = 0, multiple: int = 1) -> tuple[int, int, int, int]:
        """Left, right, top and bottom, as `F.pad` takes them, from `crop`'s result to the grid."""
        H = self.H + -self.H % multiple
        W = self.W + -self.W % multiple
        right = self.size[1] - self.left - W
        bottom = self.size[0] - self.top - H
        return self.left - margin, right - margin, self.top - margin, bottom - margin

    def crop(self, padded: Tensor, margin: int = 0, multiple: int = 1) -> Tensor:
        """The frame, with its sides rounded up to a `multiple`, and `margin` more all round."""
        left, right, top, bottom = self.padding(margin, multiple)
        return padded[..., top : self.size[0] - bottom, left : self.size[1] - right]
