"""Cuts, and how fast the camera moves, from thumbnails of consecutive frames."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation.motion.tracking import global_shift
from torch_fsd.imaging.filters import high_pass
from torch_fsd.imaging.pyramids import downsample

_THUMBNAIL_SIDE = 160  # its longer side, which gives a speed to within 1% of the frame's
_CORRELATED_SIDE = 48  # so small that blur, parallax and roll hardly show
_FLAT_CONTRAST = 0.003  # a standard deviation
# 99% of pairs of training photographs correlate below 0.26, and all neighbouring frames above 0.6.
SAME_SCENE_SIMILARITY = 0.35
_SUDDEN_FALL = 0.6  # a share of the similarity before and after; captions keep it from falling more


class Transition(NamedTuple):
    """From one frame to the next."""

    similarity: float  # the greatest correlation at any shift; flat frames count as alike
    speed: float  # of the camera, as a share of the frame's longer side
    change: float  # the mean absolute difference


NO_TRANSITION = Transition(similarity=1.0, speed=0.0, change=0.0)  # before a clip's first frame


def thumbnail(luma: Tensor) -> Tensor:
    """Of `(1, 1, H, W)`."""
    factor = max(max(luma.shape[-2:]) // _THUMBNAIL_SIDE, 1)
    return downsample(luma, factor)


def transition(before: Tensor, after: Tensor) -> Transition:
    """Between two results of `thumbnail`."""
    speed = float(global_shift(before, after).norm()) / max(before.shape[-2:])
    return Transition(_similarity(before, after), speed, float((after - before).abs().mean()))


def is_cut(previous: Transition, this: Transition, following: Transition) -> bool:
    usual = min(previous.similarity, following.similarity)
    return this.similarity < max(SAME_SCENE_SIMILARITY, _SUDDEN_FALL * usual)


def _similarity(before: Tensor, after: Tensor) -> float:
    side = _CORRELATED_SIDE
    pair = high_pass(F.adaptive_avg_pool2d(torch.cat([before, after]), side), 9)[:, 0]
    norms = torch.linalg.vector_norm(pair, dim=(-2, -1))
    if norms.amin() < _FLAT_CONTRAST * side:
        return 1.0
    first, second = torch.fft.rfft2(pair, (2 * side, 2 * side))
    return float(torch.fft.irfft2(first * second.conj()).amax() / norms.prod())
