"""The learned prior of a Deblurrer: a small network that ends a stage."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fsd.restoration.kernel.noise_conditioning import NoiseCurve
from torch_fsd.restoration.layers import SKIP_WEIGHT, ResidualBlock, ZeroConv, zero_mean_conv

BORDER = 2  # pixels that the first convolution takes from each side
SIZE_MULTIPLE = 4  # the network halves its input twice
# Features are in units of SCALE · σ^EXPONENT, since errors grow far more slowly than the noise.
_ERROR_SCALE = 0.2
_ERROR_EXPONENT = 0.4


class NoiseMaps(NamedTuple):
    """What a denoiser is told of the noise. The maps are at half resolution."""

    level: Tensor  # (N or 1,): σ of the whole frame
    local: Tensor  # σ at each place, which neighbouring frames lower unevenly
    gain: Tensor | float  # the curve's slope; dividing by it makes the noise even, as in the file


class Modulation(NamedTuple):
    """Factors at half resolution, from `OutlierDamping`."""

    scale: Tensor  # (N, 1, h, w), on the expected error
    features: Tensor  # (N, width, h, w), on the first features


class Denoiser(nn.Module):
    """A two-level U-Net that corrects the estimate, and hands its features to the next stage.

    Its first filters sum to zero and nothing adds a bias, so flat frames pass unchanged.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.head = nn.Conv2d(6, width, 2 + 2 * BORDER, stride=2, bias=False)
        self.gain = NoiseCurve(width, lr_multiplier=2.0)
        self.encode = ResidualBlock(width)
        self.decode = ResidualBlock(width)
        self.down = nn.Conv2d(width, 3 * width, 2, stride=2, bias=False)
        self.middle = ResidualBlock(3 * width)
        self.up = nn.ConvTranspose2d(3 * width, width, 2, stride=2, bias=False)
        self.tail = ZeroConv(width, 12, 3, padding=1, bias=False)

    def forward(
        self,
        x: Tensor,
        change: Tensor,
        noise: NoiseMaps,
        previous: Tensor | None,
        modulation: Modulation | None,
    ) -> tuple[Tensor, Tensor]:
        """Return a correction, `BORDER` smaller than `x` on each side, and the features.

        Args:
            x: Luma and chroma, `(N, 3, H, W)`.
            change: What the linear stage just added, which shows how this kernel colours the noise.
            noise: Its level.
            previous: The features of the denoiser before this one.
            modulation: Where there are outliers.
        """
        scale = _ERROR_SCALE * noise.local**_ERROR_EXPONENT * noise.gain
        if modulation is not None:
            scale = scale * modulation.scale
        features = zero_mean_conv(torch.cat([x, change], 1), self.head)
        features = (features * self.gain(noise.level).exp()[..., None, None]).div_(scale)
        if modulation is not None:
            features = features * modulation.features
        features = features.to(self.head.weight.dtype)
        if previous is not None:
            features = torch.add(features, previous, alpha=SKIP_WEIGHT)
        features = self.encode(features)
        features = self.decode(self.up(self.middle(self.down(features))).add_(features))
        return F.pixel_shuffle(self.tail(features) * scale, 2).to(x.dtype), features
