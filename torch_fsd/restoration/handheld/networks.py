"""The two small networks of a windowed stage."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fsd.imaging.tiles import CELL
from torch_fsd.restoration.layers import (
    SKIP_WEIGHT,
    ResidualBlock,
    ZeroConv,
    channels_last,
    zero_mean_conv,
)

# Numbers of channels. `multiframe_stage.py` lists what the first two hold.
_FRAME_FEATURES = 12
_CELL_MAPS = 11
_CHANGES = 8
# Those of `OutlierMaps`. They come last, so that a model can start from one that lacks them.
_OUTLIER_PIXEL_MAPS = 3
_OUTLIER_CELL_MAPS = 5
_OUTLIER_FRAME_MAPS = 4
_SUMMARY_CHANNELS = 8
_WEIGHT_NETWORK_WIDTH = 16

INITIAL_LOGIT = 2  # an untrained network gives each frame a weight of 0.88
TYPICAL_DIFFERENCE = 0.05  # in encoded values; the U-Net works in this unit
ROLLBACK_GAIN = 0.5  # so that the share of the change that is taken back moves slowly


class StageState(NamedTuple):
    """What one stage hands to the next."""

    features: Tensor  # the U-Net's last, at half resolution
    summary: Tensor  # a few channels for each cell, for the next weight network


class WeightNetwork(nn.Module):
    """Weighs each cell of each frame, and estimates the noise there. It treats frames alike."""

    def __init__(self, outliers: bool) -> None:
        super().__init__()
        width = _WEIGHT_NETWORK_WIDTH
        inputs = _FRAME_FEATURES + _SUMMARY_CHANNELS + outliers * _OUTLIER_FRAME_MAPS
        self.each = nn.Conv2d(inputs, width, 3, padding=1)
        self.pooled = nn.Conv2d(width, width, 3, padding=2, dilation=2)
        self.mix = nn.Conv2d(width, width, 3, padding=1)
        self.verdict = ZeroConv(width, 2, 1)  # the output layer

    def forward(self, features: Tensor, state: StageState | None) -> tuple[Tensor, Tensor]:
        """From `(N, F, features, h, w)`, to the weights' logits and a log noise factor.

        The logits are `(N, F, h, w)`. The log factor is `(N, 1, h, w)`, from -1 to 1.
        """
        batch = features.shape[:2]
        features = features.to(self.each.weight.dtype)
        if state is None:
            summary = torch.zeros_like(features[:, 0, :_SUMMARY_CHANNELS])
        else:
            summary = state.summary.to(features.dtype)
        summary = summary[:, None].expand(*batch, -1, -1, -1)
        basic = features[:, :, :_FRAME_FEATURES]
        inputs = torch.cat([basic, summary, features[:, :, _FRAME_FEATURES:]], 2)
        per_frame = F.silu(self.each(channels_last(inputs.flatten(0, 1))))
        pooled = self.pooled(per_frame.unflatten(0, batch).mean(1))
        mixed = F.silu(self.mix(per_frame).unflatten(0, batch) + pooled[:, None])
        logits, log_noise = self.verdict(mixed.flatten(0, 1)).unflatten(0, batch).unbind(2)
        return logits + INITIAL_LOGIT, log_noise[:, :1].tanh()


class UNet(nn.Module):
    """The three levels that both models' U-Nets share, from half the frame's size to an eighth."""

    def __init__(self, width: int, maps: int) -> None:
        super().__init__()
        widths = width, 2 * width, 3 * width
        self.maps = nn.Conv2d(maps, widths[2], 1)
        self.gains = nn.Conv2d(maps, widths[1], 1)
        self.encode = nn.ModuleList(ResidualBlock(w) for w in widths)
        self.decode = ResidualBlock(width)
        self.mix = nn.Conv2d(widths[1], widths[1], 3, padding=1, bias=False)
        self.down = nn.ModuleList(nn.Conv2d(widths[k], widths[k + 1], 2, 2) for k in range(2))
        self.up = nn.ModuleList(nn.Conv2d(widths[k + 1], 4 * widths[k], 1) for k in range(2))

    def features(self, fine: Tensor, maps: Tensor, earlier: Tensor | None) -> tuple[Tensor, Tensor]:
        """Those at half size, and those for each cell. `fine` is overwritten.

        Args:
            fine: The input, `(N, width, H / 2, W / 2)`.
            maps: For each cell.
            earlier: The features at half size of the stage before, if any.
        """
        if earlier is not None:
            fine = fine.add_(earlier, alpha=SKIP_WEIGHT)
        fine = self.encode[0](fine)
        fine, coarse = self._with_coarser(fine, channels_last(maps.to(self.maps.weight.dtype)))
        return self.decode(fine), coarse

    def _with_coarser(self, fine: Tensor, maps: Tensor) -> tuple[Tensor, Tensor]:
        """The two lower levels, whose temporaries are freed before the last block takes its own."""
        gains = F.interpolate(2 * self.gains(maps).sigmoid(), scale_factor=2, mode="bilinear")
        middle = self.encode[1](self.down[0](fine) * gains)
        coarse = self.encode[2](self.down[1](middle) + self.maps(maps))
        middle = middle + F.pixel_shuffle(self.up[1](coarse), 2)
        middle = middle + self.mix(F.silu(middle))
        return fine + F.pixel_shuffle(self.up[0](middle), 2), coarse


class RefinementUNet(UNet):
    """Keeps what a step restored, and takes back its ringing."""

    def __init__(self, width: int, last: bool, outliers: bool) -> None:
        super().__init__(width, maps=_CELL_MAPS + outliers * _OUTLIER_CELL_MAPS)
        changes = _CHANGES + outliers * _OUTLIER_PIXEL_MAPS
        self.head = nn.Conv2d(3, width, 6, stride=2, bias=False)
        self.changes = nn.Conv2d(changes, width, 2, stride=2, bias=False)
        self.tail = ZeroConv(width, 16, 3, padding=1, bias=False)
        self.notes = None if last else nn.Conv2d(3 * width, _SUMMARY_CHANNELS, 1)  # the summary

    def forward(
        self,
        x: Tensor,
        frame: Tensor,
        step: Tensor,
        differences: list[Tensor],
        maps: Tensor,
        state: StageState | None,
    ) -> tuple[Tensor, StageState]:
        """The correction `residual + share · (x - frame)`, from its `residual` and `share`.

        Args:
            x: The estimate, `(N, 3, H, W)`.
            frame: The blurred frame, likewise.
            step: What FSD just added to the luma, `(N, 1, H, W)`.
            differences: One tensor, the weighted neighbours less the frame, `(N, 4, H, W)`; or
                that and `OutlierMaps.pixels`.
            maps: `(N, 11, h, w)`, for each cell, and then any `OutlierMaps.cells`.
            state: From the stage before.
        """
        H, W = x.shape[-2:]
        dtype = self.head.weight.dtype
        right = -W % CELL
        bottom = -H % CELL
        change = x - frame
        changes = torch.cat([change, step, *differences], 1)
        if right or bottom:
            changes = F.pad(changes, (0, right, 0, bottom))
        padded = F.pad(x, (2, right + 2, 2, bottom + 2), mode="replicate")
        fine = zero_mean_conv(padded, self.head).to(dtype)
        fine = self.changes(channels_last(changes.to(dtype))).add_(fine).div_(TYPICAL_DIFFERENCE)
        fine, coarse = self.features(fine, maps, None if state is None else state.features)
        output = F.pixel_shuffle(self.tail(fine), 2)[..., :H, :W].to(x.dtype)
        residual = TYPICAL_DIFFERENCE * output[:, :3]
        share = (ROLLBACK_GAIN * output[:, 3:]).tanh()
        summary = coarse if self.notes is None else self.notes(coarse)
        return torch.addcmul(residual, change, share), StageState(fine, summary)
