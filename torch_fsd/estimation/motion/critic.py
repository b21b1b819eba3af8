"""A check on a restored frame: the share of its change to keep, in each part of the frame.

For a blurred frame `y` and its result `r`, the checked frame is `y + s (r - y)`. A small network
gives `s`. `training/fit_critic.py` fits it to minimise that frame's error, on results from right
and wrong estimates of the blur. It works on lumas at half size, and sees two signs of harm:

- flicker: a wrong result differs from the last one more than the blurred frames differ;
- echoes: too long a shutter repeats each edge at the length of the streak.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fsd._tensors import full_precision
from torch_fsd.estimation.motion.estimate import FrameMotion
from torch_fsd.estimation.networks import fitted
from torch_fsd.imaging.filters import gradients
from torch_fsd.imaging.opponent import channel_mean
from torch_fsd.imaging.pyramids import downsample, halve, upsample
from torch_fsd.imaging.tiles import CELL
from torch_fsd.imaging.warping import warp

REGION = 16  # pixels to a side of each share
_PLANES = 11
_MAPS = 9
_FILTERS = 24
_WIDTH = 32
_TYPICAL_DIFFERENCE = 0.02  # brings the planes to about unit size
_FLOOR = 0.02  # of that size; it is a tenth of a grey level
_OVERSHOOT = 0.05  # the sigmoid passes 0 and 1 by this much, so that a share can reach both


class Evidence(NamedTuple):
    """All that the critic sees of `N` frames.

    Attributes:
        lumas: `(N, 5, H / 2, W / 2)`: the blurred frame and its result. Then, warped onto it and
            less this frame's: the last result, the last blurred frame and the next one.
        travel: `(N, 2, h, w)`, each cell's streak as a vector.
        maps: `(N, maps, h, w)`, for each cell.
    """

    lumas: Tensor
    travel: Tensor
    maps: Tensor


def half_luma(frames: Tensor) -> Tensor:
    """`(N, 1, H / 2, W / 2)`, of `(N, C, H, W)`."""
    return halve(channel_mean(frames)[:, None])


def gather_evidence(motion: FrameMotion, result: Tensor, last_result: Tensor | None) -> Evidence:
    """Both results are from `half_luma`. `last_result` is of the frame before, if there is one."""
    y, before, after = motion.lumas.split(1, 1)
    back, forward = (upsample(flow / 2, CELL // 2, y) for flow in motion.flow.unbind(1))
    has_last = motion.follows[:, None, None, None] * (last_result is not None)
    earlier = torch.cat([result if last_result is None else last_result, before], 1)
    flicker = (warp(earlier, back) - torch.cat([result, y], 1)) * has_last
    lumas = torch.cat([y, result, flicker, warp(after, forward) - y], 1)

    brightness = downsample(y, CELL // 2)
    constants = [
        has_last,
        motion.shutter[:, None, None, None],
        motion.focus[:, None, None, None] / 4,
    ]
    maps = [
        motion.streaks.log1p() - 1,
        motion.match,
        brightness,
        (downsample((result - y).square(), CELL // 2) / _TYPICAL_DIFFERENCE**2).log1p(),
        *(constant.expand_as(brightness) for constant in constants),
    ]
    return Evidence(lumas, motion.travel, torch.cat(maps, 1))


def shares_to_keep(evidence: Evidence) -> Tensor:
    """From 0 to 1 for each `REGION`, `(N, 1, rows, columns)`."""
    with full_precision(evidence.lumas.device):
        shares: Tensor = fitted(Critic, "critic", evidence.lumas)(evidence)
    return shares.clamp(0, 1)


class Critic(nn.Module):
    """From `Evidence` to a share for each `REGION`, `(N, 1, rows, columns)`, before its clamp.

    Its first layer is linear, and is pooled as `log mean |f|` and `log mean f²`. These hold the
    correlations between the planes, and how sparse each is, whatever the scene's contrast. A wrong
    shutter harms the whole frame, so each region also sees a weighted mean of all.
    """

    def __init__(self) -> None:
        super().__init__()
        self.filters = nn.Conv2d(_PLANES, _FILTERS, 3, stride=2, padding=1, bias=False)
        self.first = nn.Conv2d(2 * (_PLANES + _FILTERS) + _MAPS, _WIDTH, 1)
        self.near = nn.Conv2d(_WIDTH, _WIDTH, 3, padding=1, padding_mode="replicate")
        self.attention = nn.Conv2d(_WIDTH, 1, 1)
        self.whole = nn.Conv2d(_WIDTH, _WIDTH, 1)
        self.wide = nn.Conv2d(_WIDTH, _WIDTH, 3, padding=2, dilation=2, padding_mode="replicate")
        self.output = nn.Conv2d(_WIDTH, 1, 1)

    def forward(self, evidence: Evidence) -> Tensor:
        planes = _planes(evidence).contiguous(memory_format=torch.channels_last)
        moments = torch.cat(
            [_log_moments(planes, REGION // 2), _log_moments(self.filters(planes), REGION // 4)], 2
        )
        level = moments.mean((1, 2), keepdim=True)
        features = [
            (3 * moments - 2.5 * level).flatten(1, 2),
            _pooled(evidence.maps, REGION // CELL),
        ]
        hidden = F.silu(self.first(torch.cat(features, 1)))
        hidden = hidden + F.silu(self.near(hidden))
        weight = self.attention(hidden).flatten(2).softmax(2).view_as(hidden[:, :1])
        whole = self.whole((weight * hidden).sum((2, 3), keepdim=True))
        logits: Tensor = self.output(F.silu(self.wide(hidden) + whole))
        return (1 + 2 * _OVERSHOOT) * logits.sigmoid() - _OVERSHOOT


def _planes(evidence: Evidence) -> Tensor:
    """The change, the flicker, and slopes along and across each streak and a streak further on."""
    pair, differences = evidence.lumas.split([2, 3], 1)
    travel = upsample(evidence.travel / 2, CELL // 2, pair)
    cos, sin = (travel / (travel.square().sum(1, keepdim=True) + 0.01).sqrt()).split(1, 1)
    dx, dy = gradients(pair)
    along = cos * dx + sin * dy
    # Without a streak, as under defocus, these become the slopes along x and y.
    still = 1 - cos * cos - sin * sin
    along, across = along + still * dx, (cos + still) * dy - sin * dx
    echoes = [warp(along, travel), warp(along[:, 1:], travel / 2)]
    planes = [pair.diff(dim=1), differences, along, across, *echoes]
    return torch.cat(planes, 1) / _TYPICAL_DIFFERENCE


def _log_moments(planes: Tensor, side: int) -> Tensor:
    """The logs of the mean magnitude and the root mean square, `(N, 2, C, rows, columns)`."""
    magnitude = (_pooled(planes.abs(), side) + _FLOOR).log()
    return torch.stack([magnitude, (_pooled(planes.square(), side) + _FLOOR**2).log() / 2], 1)


def _pooled(planes: Tensor, side: int) -> Tensor:
    return F.avg_pool2d(planes, side, ceil_mode=True)
