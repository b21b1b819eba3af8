"""Keeping the share of each result that the critic trusts, smoothly in space and time."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation.motion.critic import REGION, gather_evidence, half_luma, shares_to_keep
from torch_fsd.estimation.motion.estimate import FrameMotion
from torch_fsd.imaging.filters import box_filter, ramp
from torch_fsd.imaging.pyramids import downsample, upsample

_WEIGHTS = (1.0, 0.7, 0.4)  # of the shares of this frame and the two before it
HISTORY = len(_WEIGHTS)  # the earlier results that a frame's check depends on
# The critic sees no flicker in these frames, so their shares count for less.
_FIRST_FRAME_WEIGHT = 0.3
_REPEAT_WEIGHT = 0.03  # less still, since its first showing has been judged in full
# Averaging draws the shares towards the middle, so these two are mapped to 0 and 1. On validation
# clips a right result then loses less to the check, and a third fewer wrong ones do harm.
_SHARE_RAMP = (0.1, 0.9)


class _Judged(NamedTuple):
    result: Tensor  # from `half_luma`, before the check
    shares: Tensor
    weight: Tensor


class ResultCheck:
    """For the frames of one job, in order. A frame may be checked again, and the last time counts.

    Attributes:
        energies: For each frame: the squared change that was held back, and all that was proposed.
    """

    def __init__(self) -> None:
        self.judged: dict[int, _Judged] = {}
        self.energies: dict[int, Tensor] = {}

    def forget_before(self, number: int) -> None:
        self.judged = {t: one for t, one in self.judged.items() if t >= number}
        self.energies = {t: one for t, one in self.energies.items() if t >= number}

    def __call__(self, number: int, motion: FrameMotion, blurred: Tensor, result: Tensor) -> Tensor:
        """`blurred + s (result - blurred)`, for `(1, C, H, W)`."""
        luma = half_luma(result)
        last = self.judged.get(number - 1)
        evidence = gather_evidence(motion, luma, last and _like(last.result, luma))
        own = shares_to_keep(evidence)
        least = _FIRST_FRAME_WEIGHT if last is None else _REPEAT_WEIGHT
        self.judged[number] = _Judged(luma, own, motion.follows.clamp(min=least))

        total, weights = torch.zeros_like(own), own.new_zeros(1)
        for age, decay in enumerate(_WEIGHTS):
            if earlier := self.judged.get(number - age):
                weight = decay * earlier.weight.to(own.device)
                total, weights = total + weight * _like(earlier.shares, own), weights + weight
        shares = ramp(box_filter(total / weights, 3), *_SHARE_RAMP)
        energy = downsample((luma - motion.lumas[:, :1]).square(), REGION // 2)
        self.energies[number] = torch.stack([((1 - shares) * energy).sum(), energy.sum()])
        return blurred.lerp(result, upsample(shares, REGION, blurred))


def _like(planes: Tensor, other: Tensor) -> Tensor:
    """With its device and size, since an earlier frame may have been reduced by another factor."""
    planes = planes.to(other.device)
    if planes.shape == other.shape:
        return planes
    resized: Tensor = F.interpolate(planes, other.shape[-2:], mode="bilinear", antialias=True)
    return resized
