"""Small optical flow between two frames under the same blur, by coarse-to-fine Lucas-Kanade.

The `Deblurrer` was trained on this flow, so a change to it calls for training again.
"""

import torch
from torch import Tensor

from torch_fsd.estimation.motion import lucas_kanade
from torch_fsd.imaging.filters import box_filter
from torch_fsd.imaging.pyramids import downsample, upsample
from torch_fsd.imaging.warping import warp

_LEVELS = 3
_DAMPING_SHARE = 0.01
_MIN_DAMPING = 1e-7  # a squared gradient; it matters only where there is no noise
_MAX_UPDATE = 2  # pixels; the linearisation does not hold further
_STILLNESS_GAIN = 8  # how sharply the flow is switched off where none fits better
_STILLNESS_NOISE = 4  # times the variance, so that noise alone does not switch it


def estimate_flow(frame: Tensor, other: Tensor, variance: Tensor) -> Tensor:
    """The `(N, 2, H, W)` flow that warps `other` onto `frame`.

    Both are `(N, 1, H, W)`, with noise of `variance`.
    """
    pyramid = [(frame, other)]
    for _ in range(_LEVELS - 1):
        target, source = pyramid[-1]
        pyramid.append((downsample(target, 2), downsample(source, 2)))
    target, source = pyramid.pop()
    flow = _refine(target, source, torch.zeros_like(target).expand(-1, 2, -1, -1), variance)
    for target, source in reversed(pyramid):
        flow = _refine(target, source, 2 * upsample(flow, 2, target), variance)
    flow = _refine(frame, other, flow, variance)

    # Flow bleeds from moving things into a still background, where no flow fits better.
    errors = torch.cat([other - frame, warp(other, flow) - frame], 1).square()
    still, moved = box_filter(errors, 3).split(1, 1)
    scale = still + moved + _STILLNESS_NOISE * variance
    return flow * torch.sigmoid(_STILLNESS_GAIN * (still - moved) / scale)


def _refine(frame: Tensor, other: Tensor, flow: Tensor, variance: Tensor) -> Tensor:
    """Add one increment, which is solved for at half resolution."""
    linear = lucas_kanade.linearise(frame, other, flow)
    moments = box_filter(downsample(linear.moments(linear.error), 2), 5)
    update = lucas_kanade.solve(moments, _DAMPING_SHARE, variance + _MIN_DAMPING)
    return flow + upsample(update.clamp(-_MAX_UPDATE, _MAX_UPDATE), 2, frame)
