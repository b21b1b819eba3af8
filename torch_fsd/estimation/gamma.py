"""The curve under which a known blur happened.

A blur leaves its weakest frequencies empty only in light. Any other curve fills them in.
"""

import torch
from torch import Tensor

from torch_fsd.estimation.curves import Curve
from torch_fsd.estimation.spectrum import Sample

_GAMMAS = (1.3, 1.6, 1.9, 2.5, 2.8)
_LEAST_DEPTH = 0.16  # a kernel with less has no zeros to tell by, like a Gaussian
_RINGS = 0.015  # in cycles a pixel
# Standard errors and depth to gain. Nearly all footage has no curve or a camera's, so any other
# needs far more.
_USUAL = (1.5, 0.004)
_UNUSUAL = (3.0, 0.03)


def find_gamma(
    sample: Sample, kernel: Tensor, fallback: float | str, rival: float | str
) -> float | str:
    """The gamma that empties them best, or `fallback` where the frames cannot tell."""
    weights, level = _weights(sample, kernel)
    if float((weights * level).sum()) < _LEAST_DEPTH:
        return fallback
    scores = {g: _depths(sample, weights, Curve(g)) for g in (fallback, rival, *_GAMMAS)}

    def beats(gamma: float | str, other: float | str, margin: tuple[float, float]) -> bool:
        gains = scores[gamma] - scores[other]
        error = float(gains.std()) / len(gains) ** 0.5 if len(gains) > 1 else torch.inf
        return float(gains.mean()) > max(margin[0] * error, margin[1])

    usual = rival if beats(rival, fallback, _USUAL) else fallback
    best = max(scores, key=lambda g: float(scores[g].mean()))
    return best if beats(best, usual, _UNUSUAL) else usual


def depths(sample: Sample, kernel: Tensor, curve: Curve) -> Tensor:
    """For each patch, how much less log power it has where the kernel is weak."""
    return _depths(sample, _weights(sample, kernel)[0], curve)


def _depths(sample: Sample, weights: Tensor, curve: Curve) -> Tensor:
    return (sample.powers(curve).add(1e-12).log() * weights).sum((1, 2))


def _weights(sample: Sample, kernel: Tensor) -> tuple[Tensor, Tensor]:
    """Strong frequencies against weak ones of the same ring, so that mere softness counts for 0.

    A camera denoises, shrinks and compresses after its curve, which softens the coded values.
    Returns those weights, and the log power that the kernel leaves.
    """
    passed = sample.passed(kernel.to(sample.window))
    # Under this floor, which rises as a scene's power falls, noise hides the depth of a zero.
    level = (passed + 0.02 * sample.radius**2 + 1e-4).log()
    rings = torch.arange(0, 0.45, _RINGS, dtype=level.dtype, device=level.device)[:, None, None]
    member = (1 - (sample.radius - rings).abs() / _RINGS).clamp(min=0) * sample.band
    means = (member * level).sum((1, 2), keepdim=True) / (member.sum((1, 2), keepdim=True) + 1e-9)
    weights = (level - (member * means).sum(0)) * sample.band / (0.05 + sample.radius)
    return weights / (
        weights.abs().sum() + 0.2 * (sample.band / (0.05 + sample.radius)).sum()
    ), level
