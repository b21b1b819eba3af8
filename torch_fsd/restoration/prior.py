"""The small network between the stages."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fsd._tensors import full_precision
from torch_fsd.restoration.stage import NoiseCurve

BORDER = 2  # pixels that the first convolution takes from each side


class Prior(nn.Module):
    """A two-level U-Net that corrects the estimate, and hands its features to the next stage.

    Its first filters sum to zero and nothing adds a bias, so flat frames pass unchanged.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.head = nn.Conv2d(6, width, 2 + 2 * BORDER, stride=2, bias=False)
        self.gain = NoiseCurve(width, pace=2.0)
        self.encode = Residual(width)
        self.decode = Residual(width)
        self.down = nn.Conv2d(width, 3 * width, 2, stride=2, bias=False)
        self.middle = Residual(3 * width)
        self.up = nn.ConvTranspose2d(3 * width, width, 2, stride=2, bias=False)
        self.tail = nn.Conv2d(width, 12, 3, padding=1, bias=False)
        nn.init.zeros_(self.tail.weight)

    def forward(
        self,
        x: Tensor,
        change: Tensor,
        noise: Tensor,
        local: Tensor,
        carried: Tensor | None,
        slope: Tensor | float = 1.0,
        cue: tuple[Tensor, Tensor] | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return a correction, `BORDER` smaller than `x` on each side, and features.

        `change` is what the FSD steps just added, which shows the network how this kernel
        colours the noise. `noise` is the frame's level and `local` its map at half resolution.
        Dividing by the `slope` of the camera's curve shows light as a file does, with even noise.
        `cue` is from `Caution`.
        """
        dtype = self.head.weight.dtype
        # Deconvolution errors grow far more slowly than the noise does.
        scale = 0.2 * local**0.4 * slope * (1 if cue is None else cue[0])
        filters = self.head.weight.to(x.dtype)
        filters = filters - filters.mean((-2, -1), keepdim=True)
        # Channels last, which convolves faster, spelled in the one way that vmap accepts.
        inputs = torch.cat([x, change], 1).movedim(1, -1).contiguous().movedim(-1, 1)
        with full_precision(x.device):  # the filters cancel the brightness only if exact
            features = F.conv2d(inputs, filters, stride=2)
            features = (features * self.gain(noise).exp()[..., None, None]).div_(scale)
        features = (features if cue is None else features * cue[1]).to(dtype)
        if carried is not None:
            features = torch.add(features, carried, alpha=0.5)
        features = self.encode(features)
        features = self.decode(self.up(self.middle(self.down(features))).add_(features))
        return F.pixel_shuffle(self.tail(features) * scale, 2).to(x.dtype), features


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)

    def forward(self, features: Tensor) -> Tensor:
        return self.second(F.silu(self.first(features), inplace=not torch.is_grad_enabled())).add_(
            features
        )


_Residual = Residual  # the name that pickled models hold
