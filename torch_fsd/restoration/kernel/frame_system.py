"""The system `A x = y` that one blurred frame poses, in linear intensity."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.imaging.curves import TransferCurve
from torch_fsd.imaging.filters import box_filter
from torch_fsd.imaging.opponent import from_opponent, to_opponent
from torch_fsd.imaging.pyramids import downsample, upsample
from torch_fsd.nn.frozen import transfer_function
from torch_fsd.nn.unrolled import UnrolledFSD
from torch_fsd.operators.blur import Blur
from torch_fsd.operators.convolution import laplacian_spectrum, psf_to_otf
from torch_fsd.restoration.context import KernelFilters
from torch_fsd.restoration.kernel.boundary import extrapolate, inpaint
from torch_fsd.restoration.kernel.padding import PaddedGrid

_MIN_INTENSITY = 1e-7  # about the rounding of an FFT


class Observation(NamedTuple):
    """Blurred frames, and all that is known of how they were formed."""

    frames: Tensor  # (N, C, H, W), encoded
    kernel: Tensor  # (N or 1, h, w)
    noise: Tensor  # (N or 1,) standard deviations
    curve: TransferCurve
    clipped: Tensor | None  # (N, C, H, W), 1 where a value is only a lower bound
    covered: Tensor | None  # (N, 1, H, W), 1 where an overlay hid the scene


class FrameSystem:
    """An `Observation` as luma and chroma, on a padded grid.

    Args:
        observation: The frames.
        iterations: Effort spent on the scene beyond their edges.
        filters: Keeps what other frames under this kernel can use again.

    Attributes:
        y: The frames, `(N, 3, H, W)`.
        padded: The same on the grid, with estimates of the pixels that were not recorded.
        otf: The half spectrum by which `A` multiplies, on the grid.
        laplacian: That of the Laplacian.
        outliers: On the grid, 1 where a pixel is clipped or covered; None if none is.
        inpainted: What `inpaint_outliers` has added to `padded`, if anything.
    """

    def __init__(self, observation: Observation, iterations: int, filters: KernelFilters) -> None:
        frames, kernel, self.noise, self.curve, self.clipped, self.covered = observation
        self.kernel = kernel
        self.filters = filters
        self.channels = frames.shape[-3]
        self.linear = self.curve.to_linear(frames)
        self.y = to_opponent(self.linear)
        self.grid = PaddedGrid(frames, kernel)
        size = self.grid.size
        self.blur = Blur(kernel, size)
        self.otf = filters.get(
            ("otf", size), lambda: psf_to_otf(kernel.to(frames.dtype).unsqueeze(-3), size)
        )
        self.padded = extrapolate(self.y, kernel, self.noise, iterations, filters)
        self.laplacian = filters.get(("laplacian", size), lambda: laplacian_spectrum(self.padded))
        self.inpainted: Tensor | None = None
        self.outliers: Tensor | None = None
        masks = [mask for mask in (self.clipped, self.covered) if mask is not None]
        if masks:
            self.outliers = F.pad(torch.maximum(masks[0], masks[-1]), self.grid.padding())

    def layer_response(self, layer: UnrolledFSD) -> Tensor:
        """The transfer function of `layer` on this blur, with the steps for this noise."""
        return transfer_function(layer, self.blur, self.otf, self.noise)

    def residual(self, spectrum: Tensor) -> Tensor:
        """The image `y - A x` on the grid, for the half `spectrum` of `x`.

        It is 0 wherever the scene was not recorded, and where `A x` exceeds a clipped pixel.
        """
        residual = self.y - self.grid.crop(torch.fft.irfft2(self.otf * spectrum, self.grid.size))
        if self.clipped is not None:
            overshoot = from_opponent(residual, self.channels).clamp(max=0)
            residual = residual - to_opponent(overshoot * self.clipped)
        if self.covered is not None:
            residual = residual * (1 - self.covered)
        return F.pad(residual, self.grid.padding())

    def noise_gain(self, part: Tensor) -> Tensor | float:
        """The curve's root mean square slope around each pixel of a `part` of `padded`.

        Returns `(N, 1, h / 2, w / 2)`, or 1 without a curve.
        """
        if self.curve.is_identity:
            return 1.0
        cells = from_opponent(downsample(part, 4), 3).clamp(min=0)
        squared = self.curve.slope(self.curve.to_encoded(cells)).square().mean(1, keepdim=True)
        squared = box_filter(box_filter(squared, 5), 7)  # errors ring out into dark places
        return upsample(squared.sqrt(), 2, part[..., ::2, ::2])

    def encode(self, x: Tensor, relative_error: float) -> Tensor:
        """Restored luma and chroma, `(N, 3, H, W)`, as encoded frames.

        The curve is steepest at black, where a small error would show as a black speck. So under
        `relative_error` times the blurred intensity it goes on along its tangent, and ends at 0.
        """
        linear = from_opponent(x, self.channels)
        if self.curve.is_identity:
            return linear
        floored = torch.maximum(linear, relative_error * self.linear).clamp(min=_MIN_INTENSITY)
        encoded = self.curve.to_encoded(floored)
        return encoded.lerp(encoded * (linear / floored).clamp(min=0), 1 / self.curve.exponent)

    def inpaint_outliers(self, iterations: int) -> None:
        """Replace the outliers in `padded` with what the pixels around them call for."""
        if self.outliers is None:
            return
        known = from_opponent(self.padded, self.channels)
        change = inpaint(known, self.outliers, self.kernel, self.noise, iterations)
        if self.clipped is not None:  # a clipped pixel can only rise
            change = change - F.pad(self.clipped, self.grid.padding()) * change.clamp(max=0)
        self.inpainted = to_opponent(change)
        self.padded = self.padded + self.inpainted
