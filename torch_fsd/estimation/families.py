"""The best Gaussian, disk or streak for a spectrum."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation.spectrum import Spectrum
from torch_fsd.operators import kernels
from torch_fsd.operators.convolution import blur_inside

FAMILIES = ("gaussian", "disk", "motion", "shake")
# Variances in pixels squared: the softness of a sharp photograph, and of the softest ordinary one.
_OWN_SOFTNESS = 0.25
_MOST_OWN_SOFTNESS = 0.9
_SUBPIXELS = 8


@dataclass(frozen=True)
class Candidate:
    family: str
    kernel: Tensor
    words: str
    misfit: float
    softness: float


def candidate(spectrum: Spectrum, family: str, options: list[tuple[Tensor, str]]) -> Candidate:
    """The best of some kernels, each with the words that describe it."""
    fit = spectrum.fit([kernel for kernel, _ in options])
    best = int(fit.misfit.argmin())
    return Candidate(family, *options[best], float(fit.misfit[best]), float(fit.softness[best]))


def fit_gaussian(spectrum: Spectrum) -> Candidate:
    plain = candidate(spectrum, "gaussian", [(torch.ones(1, 1), "")])
    sigma = math.sqrt(
        min(max(plain.softness - _OWN_SOFTNESS, 0.01), (spectrum.sample.side / 7) ** 2)
    )
    words = f"softness (a Gaussian of {sigma:.1f} px)"
    return Candidate("gaussian", kernels.gaussian(sigma), words, plain.misfit, plain.softness)


def fit_disk(spectrum: Spectrum) -> Candidate:
    steps = int(math.log(max(spectrum.sample.side / 5, 2) / 1.4, 1.07))
    radii = [1.4 * 1.07**k for k in range(steps + 1)]
    radius = radii[int(spectrum.fit([_aperture(r) for r in radii]).misfit.argmin())]
    radii = [radius * 1.012**k for k in range(-4, 5)]
    options = [(_aperture(r), f"defocus (a disk of radius {r:.1f} px)") for r in radii]
    if radius < 9:  # `kernels.disk` has a stepped rim, which shows in a small one
        for square in range(max(1, int((radius - 0.5) ** 2)), int((radius + 0.5) ** 2) + 1):
            words = f"defocus (a disk of radius {square**0.5:.1f} px)"
            options.append((kernels.disk(square**0.5 + 1e-6), words))
    return candidate(spectrum, "disk", options)


def fit_motion(spectrum: Spectrum) -> Candidate:
    def best(places: list[tuple[float, float]]) -> tuple[float, float]:
        streaks = [_streak(*place)[0] for place in places]
        return places[int(spectrum.fit(streaks).misfit.argmin())]

    short = [(3 * math.cos(k * math.pi / 6), 3 * math.sin(k * math.pi / 6)) for k in range(6)]
    x, y = best(_echoes(spectrum) + short)
    for step in (0.6, 0.4, 0.2, 0.1):
        x, y = best([(x + i * step, y + j * step) for i in (-1, 0, 1) for j in (-1, 0, 1)])
    return candidate(spectrum, "motion", [_streak(x, y)])


def with_lens(found: Candidate) -> Tensor:
    """The kernel, with any softness beyond a sharp scene's that the fit has left over."""
    if found.family not in ("disk", "motion") or found.softness < _MOST_OWN_SOFTNESS:
        return found.kernel
    lens = kernels.gaussian(min(found.softness - _MOST_OWN_SOFTNESS / 2, 25) ** 0.5)
    return blur_inside(F.pad(found.kernel, [len(lens) - 1] * 4), lens).clamp(min=0)


def _aperture(radius: float) -> Tensor:
    """A disk whose rim pixels have the share that it covers of them."""
    side = (2 * math.ceil(radius - 0.5) + 1) * _SUBPIXELS
    offsets = (torch.arange(side) - (side - 1) / 2) / _SUBPIXELS
    cover = F.avg_pool2d(
        (offsets[:, None] ** 2 + offsets**2 <= radius**2).float()[None], _SUBPIXELS
    )
    return cover[0] / cover.sum()


def _streak(x: float, y: float) -> tuple[Tensor, str]:
    length = max(math.hypot(x, y), 1)
    angle = math.degrees(math.atan2(y, x)) % 180
    return kernels.motion(
        length, angle
    ), f"a streak ({length:.1f} px at {round(angle) % 180} degrees)"


def _echoes(spectrum: Spectrum, count: int = 8) -> list[tuple[float, float]]:
    """A streak's evenly spaced zeros make a dip in the cepstrum, at its own length and angle."""
    side = spectrum.sample.side
    reach = side // 2 - 1
    cepstrum = torch.fft.irfft2(spectrum.power.log() * (spectrum.sample.radius < 0.4), (side, side))
    dips = -cepstrum.roll((reach, reach), (0, 1))[: 2 * reach + 1, : 2 * reach + 1].cpu()
    offsets = torch.arange(-reach, reach + 1, device="cpu")
    distance = (offsets[:, None] ** 2 + offsets**2).sqrt()
    peaks = dips == F.max_pool2d(dips[None], 3, 1, 1)[0]
    dips = dips * peaks * (distance > 2.5) * distance.sqrt() * (offsets[:, None] <= 0)
    places = dips.flatten().topk(count).indices.tolist()
    return [(k % len(dips) - reach, reach - k // len(dips)) for k in places]
