"""The two small networks of a recurrent stage."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fsd.restoration.handheld.aligned_frame import Planes
from torch_fsd.restoration.handheld.networks import (
    INITIAL_LOGIT,
    ROLLBACK_GAIN,
    TYPICAL_DIFFERENCE,
    UNet,
)
from torch_fsd.restoration.handheld.recurrent_system import (
    CELL_FEATURES,
    HALF_SIZE_MAPS,
    SUMMARY_CHANNELS,
)
from torch_fsd.restoration.layers import ZeroConv, channels_last, zero_mean_conv

# Numbers of channels. `recurrent_stage.py` lists what they hold.
_GATE_INPUTS = CELL_FEATURES + 2 + SUMMARY_CHANNELS
_GATE_OUTPUTS = 4
_LUMA_CHANGES = 5
_GATE_WIDTH = 24
_CHROMA_SHARE = 0.5  # of `TYPICAL_DIFFERENCE`, since chroma varies less than luma


class Gate(nn.Module):
    """Weighs the frame, the next one and the prior in each cell, and estimates the noise there."""

    def __init__(self) -> None:
        super().__init__()
        width = _GATE_WIDTH
        self.first = nn.Conv2d(_GATE_INPUTS, width, 3, padding=1)
        self.wide = nn.Conv2d(width, width, 3, padding=2, dilation=2)
        self.mix = nn.Conv2d(width, width, 3, padding=1)
        self.output = ZeroConv(width, _GATE_OUTPUTS, 1)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Three shares from 0 to 1, and the log of a factor on the noise, from -1 to 1."""
        hidden = F.silu(self.first(channels_last(features.to(self.first.weight.dtype))))
        hidden = hidden + self.mix(F.silu(self.wide(hidden)))
        logits, log_noise = self.output(hidden).contiguous().split(3, 1)
        return (logits + INITIAL_LOGIT).sigmoid(), log_noise.tanh()


class PlaneUNet(UNet):
    """`RefinementUNet` for planes. It works at the chroma's size."""

    def __init__(self, width: int) -> None:
        super().__init__(width, maps=_GATE_INPUTS + _GATE_OUTPUTS)
        self.luma = nn.Conv2d(1, width, 6, stride=2, bias=False)
        self.chroma = nn.Conv2d(2, width, 3, bias=False)
        self.changes = nn.Conv2d(4 * _LUMA_CHANGES + 2 + HALF_SIZE_MAPS, width, 1, bias=False)
        # A residual and a share for each of four lumas; two chromas, and their share.
        self.tail = ZeroConv(width, 2 * 4 + 3, 3, padding=1, bias=False)
        self.summary = nn.Conv2d(3 * width, SUMMARY_CHANNELS, 1)

    def forward(
        self, x: Planes, changes: Planes, hints: Tensor, maps: Tensor, earlier: Tensor | None
    ) -> tuple[Planes, Tensor, Tensor]:
        """`x + residual + share · (x - frame)`; the summary; and the last features.

        Args:
            x: The estimate.
            changes: `x - frame`. Its luma has further differences after that one.
            hints: As in `RecurrentSystem`.
            maps: For each cell.
            earlier: The last features of the stage before, if any.
        """
        fine, coarse = self.features(self._embedded(x, changes, hints), maps, earlier)
        output = self.tail(fine).to(x.luma.dtype).contiguous()
        for_luma, chroma_residual, chroma_share = output.split([8, 2, 1], 1)
        luma_residual, luma_share = F.pixel_shuffle(for_luma, 2).split(1, 1)
        luma = x.luma.add(luma_residual, alpha=TYPICAL_DIFFERENCE)
        luma = torch.addcmul(luma, (ROLLBACK_GAIN * luma_share).tanh(), changes.luma[:, :1])
        chroma = x.chroma.add(chroma_residual, alpha=_CHROMA_SHARE * TYPICAL_DIFFERENCE)
        chroma = torch.addcmul(chroma, (ROLLBACK_GAIN * chroma_share).tanh(), changes.chroma)
        return Planes(luma, chroma), self.summary(coarse).to(luma.dtype).tanh(), fine

    def _embedded(self, x: Planes, changes: Planes, hints: Tensor) -> Tensor:
        """The first features, at half size."""
        inputs = torch.cat([F.pixel_unshuffle(changes.luma, 2), changes.chroma, hints], 1)
        fine = _pointwise(inputs, self.changes)
        fine = fine.add_(zero_mean_conv(F.pad(x.luma, [2] * 4, "replicate"), self.luma))
        fine = fine.add_(zero_mean_conv(F.pad(x.chroma, [1] * 4, "replicate"), self.chroma))
        return fine.div_(TYPICAL_DIFFERENCE)


def _pointwise(image: Tensor, conv: nn.Conv2d) -> Tensor:
    """`conv(channels_last(image))` for a 1x1 filter. A matrix product reorders without a copy."""
    filters = conv.weight.flatten(1).T
    pixels = image.to(filters.dtype).flatten(2).mT @ filters.expand(len(image), -1, -1)
    return pixels.mT.unflatten(2, image.shape[2:])
