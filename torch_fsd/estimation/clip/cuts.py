"""Cuts, and how fast the camera moves, from thumbnails of consecutive frames."""

from collections.abc import Sequence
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
_REPEAT_SIMILARITY = 0.99  # of a frame that is shown again, even after compression
_SUDDEN_FALL = 0.6  # a share of the similarity before and after; captions keep it from falling more


class Transition(NamedTuple):
    """From one frame to the next."""

    similarity: float  # as the function of that name gives it
    speed: float  # of the camera, as a share of the frame's longer side
    change: float  # the mean absolute difference


class Signature(NamedTuple):
    """What is kept of a frame, to compare it with others."""

    spectrum: Tensor  # of its coarse detail, padded so that a correlation does not wrap round
    contrast: float  # the standard deviation of that detail
    quartiles: Tensor  # of its brightness


class Thumbnail(NamedTuple):
    luma: Tensor  # (1, 1, h, w)
    signature: Signature


NO_TRANSITION = Transition(similarity=1.0, speed=0.0, change=0.0)  # before a clip's first frame


def thumbnail(luma: Tensor) -> Thumbnail:
    """Of `(1, 1, H, W)`."""
    factor = max(max(luma.shape[-2:]) // _THUMBNAIL_SIDE, 1)
    small = downsample(luma, factor)
    return Thumbnail(small, _signature(small))


def _signature(small: Tensor) -> Signature:
    side = _CORRELATED_SIDE
    coarse = F.adaptive_avg_pool2d(small, side)
    detail = high_pass(coarse, 9)[0, 0]
    spectrum = torch.fft.rfft2(detail, (2 * side, 2 * side))
    quartiles = coarse.quantile(coarse.new_tensor([0.25, 0.5, 0.75]))
    return Signature(spectrum, float(torch.linalg.vector_norm(detail)) / side, quartiles)


def similarity(first: Signature, second: Signature) -> float:
    """The greatest correlation at any shift. A flat frame is like flat frames, and no others."""
    is_flat = [one.contrast < _FLAT_CONTRAST for one in (first, second)]
    if any(is_flat):
        return float(all(is_flat))
    peak = torch.fft.irfft2(first.spectrum * second.spectrum.conj()).amax()
    return float(peak) / (first.contrast * second.contrast * _CORRELATED_SIDE**2)


def transition(before: Thumbnail, after: Thumbnail) -> Transition:
    speed = float(global_shift(before.luma, after.luma).norm()) / max(before.luma.shape[-2:])
    change = float((after.luma - before.luma).abs().mean())
    return Transition(similarity(before.signature, after.signature), speed, change)


def is_cut(this: Transition, earlier: Sequence[Transition], later: Sequence[Transition]) -> bool:
    """`earlier` and `later` are a few transitions on each side, the nearest first.

    Those to a repeated frame are passed over, since they do not show how fast the scene changes.
    """
    usual = min(
        next((one.similarity for one in side if one.similarity < _REPEAT_SIMILARITY), 1.0)
        for side in (earlier, later)
    )
    return this.similarity < max(SAME_SCENE_SIMILARITY, _SUDDEN_FALL * usual)
