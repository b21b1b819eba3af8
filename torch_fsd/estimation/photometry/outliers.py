"""Pixels that break the model `y = k * x + noise`.

A clipped highlight is only a lower bound on `k * x` (Cho, Wang and Lee 2011). An overlay, such as
a caption, was drawn after the blur, and is found by being sharper than `k` allows.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._tensors import is_eager_cpu, none_if_all_zero
from torch_fsd.imaging.filters import dilate, erode

_WHITE = 0.98  # noise and compression move a clipped pixel about this far down
_NEVER_CLIPPED = 1.3  # no decoder overshoots this far, so such a frame was not clipped at 1
_BRIGHT = 0.9  # a pixel above this may be in a lamp's glow

# Overlays are found by hysteresis on second differences. Each threshold is a constant plus a
# multiple of the kernel's own second difference, which is what a blurred point leaves.
_STRONG = 0.3  # lettering
_STRONG_PER_KERNEL = 0.5
_WEAK = 0.08  # its faint strokes, or its box
_WEAK_PER_KERNEL = 0.3
_NOISE_MARGIN = 14  # times σ: three standard deviations of the filtered noise
_DEFAULT_KERNEL_RESPONSE = 0.2  # without a kernel, that of a moderate defocus
_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))  # (dy, dx)
_DIRECTION_EXPONENT = 4  # how strongly the filter favours directions that the kernel smooths
_DIRECTION_FLOOR = 1e-3

# Distances in cells of 2 pixels.
_WEAK_RADIUS = 8  # a weak edge counts this near a strong one
_CLOSING_RADIUS = 4  # closes the gaps between strokes, and from them to a box
# Distances in pixels that the estimators keep from each kind of outlier.
_CLIPPED_MARGIN = 2
_OVERLAY_MARGIN = 3
_GLOW_MARGIN = 8

_DRAWN_SHARE = 0.2  # of a frame; captions cover less
_DARK_MEDIAN = 0.25  # in a brighter picture, what is clipped is more likely sky or paper


def is_clipped(frames: Tensor) -> Tensor:
    """For each channel of each pixel of `(..., C, H, W)`, whether it is only a lower bound."""
    peak = frames.amax((-3, -2, -1), keepdim=True)
    return frames >= torch.full_like(peak, torch.inf).masked_fill(peak < _NEVER_CLIPPED, _WHITE)


def clipped_mask(frames: Tensor) -> Tensor | None:
    """`is_clipped` as 0 and 1; or None, if that can be seen to be all 0."""
    if is_eager_cpu(frames) and frames.amax() < _WHITE:
        return None
    return none_if_all_zero(is_clipped(frames).to(frames.dtype))


def inlier_mask(frames: Tensor) -> Tensor:
    """`(T, 1, H, W)`: 0 on and beside the clipped pixels and overlays of `(T, C, H, W)`."""
    clipped = is_clipped(frames).any(1, keepdim=True).to(frames.dtype)
    near_clipped = dilate(clipped, _CLIPPED_MARGIN)
    near_overlay = dilate(overlay_mask(frames, None), _OVERLAY_MARGIN)
    return 1 - torch.maximum(near_clipped, near_overlay)


def without_glow(frames: Tensor, mask: Tensor) -> Tensor:
    """`mask` without the surroundings of highlights, whose unknown brightness dwarfs the rest."""
    bright = (frames > _BRIGHT).any(1, keepdim=True).to(mask.dtype)
    return mask * (1 - dilate(bright, _GLOW_MARGIN))


def is_dark(frames: Tensor) -> bool:
    """Whether `(T, C, H, W)` may be a night scene."""
    return float(frames.flatten().median()) < _DARK_MEDIAN


def is_drawn(frames: Tensor) -> bool:
    """Whether `(T, C, H, W)` is full of hard edges, as a cartoon or a screen recording is."""
    return float(overlay_mask(frames, None).mean()) > _DRAWN_SHARE


def overlay_mask(frames: Tensor, kernel: Tensor | None, noise: Tensor | float = 0.0) -> Tensor:
    """1 on and around what is too sharp to have been blurred, as `(N, 1, H, W)`.

    Args:
        frames: `(N, C, H, W)`.
        kernel: `(N or 1, h, w)`, if it is known.
        noise: The noise's standard deviation.
    """
    H, W = frames.shape[-2:]
    detector = _LAPLACIAN if kernel is None else _detector_for(kernel)
    strong_threshold = _STRONG + _STRONG_PER_KERNEL * detector.kernel_response
    weak_threshold = _WEAK + _WEAK_PER_KERNEL * detector.kernel_response

    # Green stands in for luma, and blue shows yellow subtitles on a bright scene.
    planes = F.pad(frames.detach()[:, -2:], [1] * 4, mode="replicate")
    response = _second_difference(planes, detector.weights)
    if is_eager_cpu(response):
        peak = response.amax((1, 2, 3), keepdim=True)
        if not (peak > strong_threshold).any():
            return torch.zeros_like(frames[:, :1])
    # A drawn edge bends sharply both ways, and the rim of a clipped light only at its top.
    convex = dilate(_pool_2x2(response, torch.maximum), 1)
    concave = dilate(-_pool_2x2(response, torch.minimum), 1)
    sharpness = torch.minimum(convex, concave).amax(1, keepdim=True) - _NOISE_MARGIN * noise
    strong = none_if_all_zero((sharpness > strong_threshold).to(frames.dtype))
    if strong is None:
        return torch.zeros_like(frames[:, :1])
    mask = dilate(strong, _WEAK_RADIUS) * (sharpness > weak_threshold)
    mask = erode(dilate(mask, _CLOSING_RADIUS), _CLOSING_RADIUS)
    return F.interpolate(mask, scale_factor=2)[..., :H, :W]


class _Detector(NamedTuple):
    weights: Sequence[Tensor | float]  # of the second difference in each direction; they sum to 2
    kernel_response: Tensor | float  # the 2-norm of that filter's response to the kernel


_LAPLACIAN = _Detector([1.0, 1.0, 0.0, 0.0], _DEFAULT_KERNEL_RESPONSE)


def _detector_for(kernel: Tensor) -> _Detector:
    """The mix of directions in which `kernel` leaves the least of a scene's edges."""
    padded = F.pad(kernel.detach()[:, None], [2] * 4)
    ahead = torch.stack([_shifted(padded, dy, dx) for dy, dx in _DIRECTIONS])
    behind = torch.stack([_shifted(padded, -dy, -dx) for dy, dx in _DIRECTIONS])
    responses = (ahead + behind).sub(_shifted(padded, 0, 0), alpha=2)
    norms = torch.linalg.vector_norm(responses, dim=(-2, -1), keepdim=True)
    preference = norms.add(_DIRECTION_FLOOR) ** -_DIRECTION_EXPONENT
    weights = 2 * preference / preference.sum(0)
    mixed = torch.linalg.vector_norm((weights * responses).sum(0), dim=(-2, -1), keepdim=True)
    return _Detector(weights.unbind(), mixed)


def _second_difference(image: Tensor, weights: Sequence[Tensor | float]) -> Tensor:
    """`Σ_d w_d (image[p + d] - 2 image[p] + image[p - d])`, one pixel smaller on each side."""
    total = _shifted(image, 0, 0) * -4
    for (dy, dx), weight in zip(_DIRECTIONS, weights, strict=True):
        if not isinstance(weight, Tensor) and weight == 0:
            continue
        pair = _shifted(image, dy, dx) + _shifted(image, -dy, -dx)
        if isinstance(weight, Tensor):
            total = torch.addcmul(total, pair, weight)
        else:
            total = total.add(pair, alpha=weight)
    return total


def _shifted(image: Tensor, dy: int, dx: int) -> Tensor:
    H, W = image.shape[-2:]
    return image[..., 1 + dy : H - 1 + dy, 1 + dx : W - 1 + dx]


def _pool_2x2(image: Tensor, extreme: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """The maximum or minimum of each 2x2 cell; max_pool2d is several times slower on a CPU."""
    H, W = image.shape[-2:]
    image = F.pad(image, (0, W % 2, 0, H % 2)) if H % 2 or W % 2 else image
    rows = extreme(image[..., ::2, :], image[..., 1::2, :])
    return extreme(rows[..., ::2], rows[..., 1::2])
