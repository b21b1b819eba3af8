"""The transfer curve under which a known kernel blurred the scene.

The model is `encoded = curve⁻¹(k * linear)`. The zeros of `K` are zeros of the spectrum only in
linear intensity: any other curve makes harmonics that fill them in, the effect that Farid (2001)
also estimates gamma by. So each curve is scored by the depth of the zeros in the decoded patches,

    depth = Σ_f weight(f) · log periodogram(f)

where `weight` is positive where `|K|` is large and negative where it is small.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd.estimation.patches import PatchSpectra
from torch_fsd.imaging.curves import CAMERA_GAMMA, TransferCurve


class _Margin(NamedTuple):
    """By how much one curve's mean depth must beat another's. It must meet both."""

    standard_errors: float  # of the scatter between patches
    depth: float  # in nats


# Nearly all footage has no curve or a camera's, so any other needs far more.
_USUAL_MARGIN = _Margin(standard_errors=1.5, depth=0.004)
_UNUSUAL_MARGIN = _Margin(standard_errors=3.0, depth=0.03)
_UNUSUAL_GAMMAS = (1.3, 1.6, 1.9, 2.5, 2.8)
_MIN_KERNEL_DEPTH = 0.16  # nats; a kernel with less, such as a Gaussian, has no zeros to tell by

# The weights. Frequencies are in cycles a pixel.
_RING_SPACING = 0.015
_MAX_RING = 0.45
_EMPHASIS_KNEE = 0.05  # weights go as 1 / (this + |f|), so each ring counts about alike
_SHRINKAGE = 0.2  # nats; keeps the weights of a kernel without zeros small
# Noise hides the depth of a zero under a floor, which rises as a scene's power falls.
_FLOOR = 1e-4
_FLOOR_PER_SQUARED_FREQUENCY = 0.02
_MIN_POWER = 1e-12
_EPS = 1e-9


def estimate_gamma(
    spectra: PatchSpectra, kernel: Tensor, default: float | str, alternative: float | str
) -> float | str:
    """The curve with the deepest zeros, or `default` where the patches cannot tell.

    `alternative` is the other likely one, which needs less of a lead than the rest.
    """
    log_power = _log_kernel_power(spectra, kernel)
    weights = _contrast_weights(spectra, log_power)
    if float((weights * log_power).sum()) < _MIN_KERNEL_DEPTH:
        return default
    candidates = (default, alternative, *_UNUSUAL_GAMMAS)
    depths = {gamma: _depths(spectra, weights, TransferCurve(gamma)) for gamma in candidates}
    usual = alternative if _beats(depths[alternative], depths[default], _USUAL_MARGIN) else default
    best = max(depths, key=lambda gamma: float(depths[gamma].mean()))
    return best if _beats(depths[best], depths[usual], _UNUSUAL_MARGIN) else usual


def other_usual_gamma(gamma: float | str) -> float:
    """A camera's for linear footage, and linear for any other."""
    return CAMERA_GAMMA if gamma == 1 else 1.0


def zero_depths(spectra: PatchSpectra, kernel: Tensor, curve: TransferCurve) -> Tensor:
    """The depth of the kernel's zeros in each patch, `(count,)` in nats."""
    return _depths(spectra, _contrast_weights(spectra, _log_kernel_power(spectra, kernel)), curve)


def _beats(depths: Tensor, other: Tensor, margin: _Margin) -> bool:
    """A paired test over the patches."""
    gains = depths - other
    standard_error = float(gains.std()) / len(gains) ** 0.5 if len(gains) > 1 else torch.inf
    return float(gains.mean()) > max(margin.standard_errors * standard_error, margin.depth)


def _depths(spectra: PatchSpectra, weights: Tensor, curve: TransferCurve) -> Tensor:
    return (spectra.periodograms(curve).add(_MIN_POWER).log() * weights).sum((1, 2))


def _log_kernel_power(spectra: PatchSpectra, kernel: Tensor) -> Tensor:
    """`log(|K|² + floor)`, on the patches' half spectrum."""
    power = spectra.kernel_power(kernel.to(spectra.window))
    return (power + _FLOOR_PER_SQUARED_FREQUENCY * spectra.radius**2 + _FLOOR).log()


def _contrast_weights(spectra: PatchSpectra, log_power: Tensor) -> Tensor:
    """`log_power` less its mean on each ring of one radius, so that mere softness scores 0.

    A camera denoises, shrinks and compresses after its curve, which softens the encoded values.
    """
    radius = spectra.radius
    centres = torch.arange(0, _MAX_RING, _RING_SPACING, dtype=radius.dtype, device=radius.device)
    distance = (radius - centres[:, None, None]).abs()
    rings = (1 - distance / _RING_SPACING).clamp(min=0) * spectra.band
    ring_sizes = rings.sum((1, 2), keepdim=True) + _EPS
    ring_means = (rings * log_power).sum((1, 2), keepdim=True) / ring_sizes
    contrast = log_power - (rings * ring_means).sum(0)
    weights = contrast * spectra.band / (_EMPHASIS_KNEE + radius)
    total_emphasis = (spectra.band / (_EMPHASIS_KNEE + radius)).sum()
    return weights / (weights.abs().sum() + _SHRINKAGE * total_emphasis)
