"""The Gaussian, disk or streak that fits a spectrum best, by searching `SpectrumModel`'s misfit."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation.kernel.spectrum import SpectrumModel
from torch_fsd.operators import kernels
from torch_fsd.operators.convolution import convolve_valid

FAMILIES = ("gaussian", "disk", "motion", "shake")

# Variances of a Gaussian blur, in pixels².
_SHARP_SCENE_VARIANCE = 0.25  # what a sharp photograph reads
_SOFT_SCENE_VARIANCE = 0.9  # and the softest ordinary one
_MIN_VARIANCE = 0.01
_MAX_LENS_VARIANCE = 25
_PATCH_SIGMAS = 7  # a Gaussian must fit this many of its σ into a patch

# Disks. The coarse grid is as wide as the misfit's dip allows, and the fine one fills one step.
_MIN_RADIUS = 1.4  # pixels; a smaller disk has no zero in the band
_PATCH_RADII = 5  # a disk must fit this many of its radii into a patch
_COARSE_RATIO = 1.07
_FINE_RATIO = 1.012
_FINE_STEPS = 4  # on each side
_MAX_STEPPED_RADIUS = 9  # under this, the stepped rim of `kernels.disk` shows

# Streaks, in pixels.
_CEPSTRAL_DIPS = 8  # how many serve as starts
_CEPSTRUM_BAND = 0.4  # cycles a pixel
_MIN_DIP_DISTANCE = 2.5  # nearer the origin, the scene's own spectrum rules
_SHORT_LENGTH = 3  # so short streaks are tried directly
_SHORT_ANGLES = 6
_SEARCH_STEPS = (0.6, 0.4, 0.2, 0.1)


class DescribedKernel(NamedTuple):
    kernel: Tensor
    description: str  # for the user


@dataclass(frozen=True)
class Candidate:
    """The best kernel of a family. `misfit` and `blur_variance` are as in `SpectrumFit`."""

    family: str
    kernel: Tensor
    description: str
    misfit: float
    blur_variance: float


def best_candidate(model: SpectrumModel, family: str, options: list[DescribedKernel]) -> Candidate:
    fit = model.fit([option.kernel for option in options])
    best = int(fit.misfit.argmin())
    return Candidate(
        family, *options[best], float(fit.misfit[best]), float(fit.blur_variance[best])
    )


def fit_gaussian(model: SpectrumModel) -> Candidate:
    """The model has a Gaussian blur of its own, so this is its fit with no kernel."""
    fit = model.fit([torch.ones(1, 1)])
    blur_variance = float(fit.blur_variance)
    variance = max(blur_variance - _SHARP_SCENE_VARIANCE, _MIN_VARIANCE)
    sigma = math.sqrt(min(variance, (model.spectra.side / _PATCH_SIGMAS) ** 2))
    description = f"softness (a Gaussian of {sigma:.1f} px)"
    misfit = float(fit.misfit)
    return Candidate("gaussian", kernels.gaussian(sigma), description, misfit, blur_variance)


def fit_disk(model: SpectrumModel) -> Candidate:
    """A search over the radius, on a coarse and then a fine geometric grid."""
    largest = max(model.spectra.side / _PATCH_RADII, 2)
    steps = int(math.log(largest / _MIN_RADIUS, _COARSE_RATIO))
    coarse = [_MIN_RADIUS * _COARSE_RATIO**k for k in range(steps + 1)]
    radius = coarse[int(model.fit([kernels.antialiased_disk(r) for r in coarse]).misfit.argmin())]

    fine = [radius * _FINE_RATIO**k for k in range(-_FINE_STEPS, _FINE_STEPS + 1)]
    disks = [(kernels.antialiased_disk(r), r) for r in fine]
    if radius < _MAX_STEPPED_RADIUS:  # a stepped disk changes only at whole squared radii
        squares = range(max(1, int((radius - 0.5) ** 2)), int((radius + 0.5) ** 2) + 1)
        disks += [(kernels.disk(square**0.5 + 1e-6), square**0.5) for square in squares]
    options = [DescribedKernel(disk, f"defocus (a disk of radius {r:.1f} px)") for disk, r in disks]
    return best_candidate(model, "disk", options)


def fit_motion(model: SpectrumModel) -> Candidate:
    """A pattern search over the streak's vector `(x, y)`, from the cepstrum's dips."""

    def best_of(vectors: list[tuple[float, float]]) -> tuple[float, float]:
        streaks = [_streak(x, y).kernel for x, y in vectors]
        return vectors[int(model.fit(streaks).misfit.argmin())]

    angles = [k * math.pi / _SHORT_ANGLES for k in range(_SHORT_ANGLES)]
    short = [(_SHORT_LENGTH * math.cos(angle), _SHORT_LENGTH * math.sin(angle)) for angle in angles]
    x, y = best_of(_cepstral_dips(model) + short)
    for step in _SEARCH_STEPS:
        x, y = best_of([(x + i * step, y + j * step) for i in (-1, 0, 1) for j in (-1, 0, 1)])
    return best_candidate(model, "motion", [_streak(x, y)])


def with_lens_blur(candidate: Candidate) -> Tensor:
    """A disk or a streak, convolved with whatever Gaussian blur the scene alone cannot explain."""
    if candidate.family not in ("disk", "motion") or candidate.blur_variance < _SOFT_SCENE_VARIANCE:
        return candidate.kernel
    variance = min(candidate.blur_variance - _SOFT_SCENE_VARIANCE / 2, _MAX_LENS_VARIANCE)
    lens = kernels.gaussian(variance**0.5)
    return convolve_valid(F.pad(candidate.kernel, [len(lens) - 1] * 4), lens).clamp(min=0)


def _streak(x: float, y: float) -> DescribedKernel:
    length = max(math.hypot(x, y), 1)
    angle = math.degrees(math.atan2(y, x)) % 180
    description = f"a streak ({length:.1f} px at {round(angle) % 180} degrees)"
    return DescribedKernel(kernels.motion(length, angle), description)


def _cepstral_dips(model: SpectrumModel) -> list[tuple[float, float]]:
    """The deepest local minima `(x, y)` of the cepstrum, with y upwards.

    A streak's evenly spaced zeros make a dip at its own length and angle (Cannon 1976).
    """
    side = model.spectra.side
    radius = side // 2 - 1
    width = 2 * radius + 1
    log_power = model.periodogram.log() * (model.spectra.radius < _CEPSTRUM_BAND)
    cepstrum = torch.fft.irfft2(log_power, (side, side))
    depth = -cepstrum.roll((radius, radius), (0, 1))[:width, :width].cpu()

    offsets = torch.arange(-radius, radius + 1, device="cpu")
    distance = (offsets[:, None] ** 2 + offsets**2).sqrt()
    is_local_extreme = depth == F.max_pool2d(depth[None], 3, 1, 1)[0]
    is_upper_half = offsets[:, None] <= 0  # the cepstrum is symmetric
    eligible = is_local_extreme & is_upper_half & (distance > _MIN_DIP_DISTANCE)
    scores = depth * eligible * distance.sqrt()  # a longer streak's dip is shallower
    best = scores.flatten().topk(_CEPSTRAL_DIPS).indices.tolist()
    return [(k % width - radius, radius - k // width) for k in best]
