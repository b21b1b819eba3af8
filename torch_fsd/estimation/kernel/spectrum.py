"""How well a kernel explains the power spectrum of blurred frames.

The model of the patches' mean periodogram is

    S(f) = scene(f) · |K(f)|² + noise(f)

where `log scene` and `log noise` are linear in a few coefficients θ. The scene is a power law that
may vary with direction, under a Gaussian blur of any width. So a kernel earns a lower misfit only
by its zeros and its shape, and not by being wide.

θ minimises Whittle's (1953) negative log-likelihood, with a ridge penalty, by Fisher scoring:

    misfit = mean_f (exp(e) - e - 1) + Σ_j precision_j θ_j² / 2,   e = log(periodogram / S)
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation.patches import PatchSpectra
from torch_fsd.imaging.curves import TransferCurve
from torch_fsd.operators.convolution import laplacian_spectrum

_FREQUENCIES = 2000  # enough for a fit, since neighbouring ones share the window's lobe
_MIN_POWER = 1e-12
_MAX_RESIDUAL = 1.5  # past this e the loss grows linearly, so that a pattern's peaks do not decide
_MIN_EXPONENT = -30  # exp of anything lower is slow to compute, and no different

# The basis. Frequencies are in cycles a pixel.
_REFERENCE_FREQUENCY = 0.1  # where the power law's slope does not change its level
_RIDGE_WIDTH = 1.5  # in frequency bins; walls and horizons put such a ridge along each axis
_NOISE_FALLOFF_UNIT = 10  # puts that coefficient on the scale of the others
# The positions of three coefficients in θ.
_SCENE_LEVEL = 0
_BLUR_VARIANCE = 1
_NOISE_LEVEL = 9
# How firmly each is held to 0, so that the slope is near that of photographs and the noise white.
_PRIOR_PRECISION = (
    *(0, 0),  # the scene's level and blur
    0.02,  # its slope
    *(0.01, 0.01, 0.01, 0.01),  # its harmonics in direction
    *(0.001, 0.001),  # its ridges
    *(0, 0.002),  # the noise's level and falloff
)
_MIN_PRECISION = 1e-6

# The optimiser.
_ITERATIONS = 9
_MARQUARDT_DAMPING = 1e-3  # a share of the diagonal
_START_VARIANCES = (0.2, 1, 2.5, 6, 15, 40)  # pixels²; a sharp scene has a false minimum
_START_QUANTILE = 0.1  # the lowest frequencies start the scene's level, and the highest the noise's


class SpectrumFit(NamedTuple):
    """Each has one value for each kernel that was tried."""

    misfit: Tensor  # nats for each frequency; 0 is a perfect fit
    blur_variance: Tensor  # of the Gaussian blur that is left, in pixels²


class _Evaluation(NamedTuple):
    misfit: Tensor  # (..., kernels)
    residual: Tensor  # e, (..., kernels, frequencies)
    scene_share: Tensor  # of S, likewise


class SpectrumModel:
    """The mean periodogram of some patches under one curve, ready to be fitted."""

    def __init__(self, spectra: PatchSpectra, curve: TransferCurve) -> None:
        self.spectra = spectra
        self.periodogram = spectra.periodograms(curve).mean(0) + _MIN_POWER
        self.indices = _thinned_band(spectra)
        self.log_observed = self._sampled(self.periodogram).log()
        # The periodogram is of gradients, so white noise has the Laplacian's spectrum.
        self.log_white = self._sampled(laplacian_spectrum(spectra.window)).log()

        radius = self._sampled(spectra.radius)
        angle = self._sampled(torch.atan2(spectra.fy, spectra.fx))
        self.scene_basis = _scene_basis(radius, angle, spectra.side)
        falloff = -_NOISE_FALLOFF_UNIT * radius**2
        self.noise_basis = torch.stack([torch.ones_like(radius), falloff], 1)
        self.precision = radius.new_tensor(_PRIOR_PRECISION) + _MIN_PRECISION
        self.is_low = radius < radius.quantile(_START_QUANTILE)
        self.is_high = radius > radius.quantile(1 - _START_QUANTILE)

    def fit(self, kernels: list[Tensor]) -> SpectrumFit:
        """Fit θ for each kernel, all at once. A step that does harm is undone and shortened."""
        powers = [self.spectra.kernel_power(kernel.to(self.periodogram)) for kernel in kernels]
        log_kernel = torch.stack([self._sampled(power) for power in powers]).log()
        theta = self._initial_theta(log_kernel)
        best = self._evaluate(log_kernel, theta)
        step_size = torch.ones_like(best.misfit)
        for _ in range(_ITERATIONS):
            trial_theta = theta + step_size[:, None] * self._scoring_step(theta, best)
            trial = self._evaluate(log_kernel, trial_theta)
            better = trial.misfit < best.misfit
            step_size = torch.where(better, 2 * step_size, step_size / 4).clamp(max=1)
            theta = torch.where(better[:, None], trial_theta, theta)
            best = _Evaluation(
                torch.where(better, trial.misfit, best.misfit),
                torch.where(better[:, None], trial.residual, best.residual),
                torch.where(better[:, None], trial.scene_share, best.scene_share),
            )
        return SpectrumFit(best.misfit, theta[:, _BLUR_VARIANCE])

    def _sampled(self, spectrum: Tensor) -> Tensor:
        return spectrum.flatten()[self.indices]

    def _scoring_step(self, theta: Tensor, at: _Evaluation) -> Tensor:
        """`-information⁻¹ gradient`, with the Fisher information `JᵀJ` for `J = ∂ log S / ∂θ`."""
        count = len(self.indices)
        share = at.scene_share[..., None]
        jacobian = torch.cat([share * self.scene_basis, (1 - share) * self.noise_basis], -1)
        information = jacobian.mT @ jacobian / count + self.precision.diag()
        information = information + _MARQUARDT_DAMPING * information.diagonal(0, 1, 2).diag_embed()
        score = (at.residual.clamp(max=_MAX_RESIDUAL).expm1()[:, None] @ jacobian)[:, 0] / count
        step: Tensor = torch.linalg.solve(information, score - self.precision * theta)
        return step

    def _initial_theta(self, log_kernel: Tensor) -> Tensor:
        """For each kernel, the best of a few widths of blur."""
        variances = log_kernel.new_tensor(_START_VARIANCES)[:, None]
        blurred_level = (self.log_observed - log_kernel)[:, self.is_low].mean(1)
        log_attenuation = variances * self.scene_basis[self.is_low, _BLUR_VARIANCE].mean()
        theta = log_kernel.new_zeros(len(variances), len(log_kernel), len(self.precision))
        theta[..., _SCENE_LEVEL] = blurred_level - log_attenuation
        theta[..., _BLUR_VARIANCE] = variances
        theta[..., _NOISE_LEVEL] = (self.log_observed - self.log_white)[self.is_high].mean()
        best = self._evaluate(log_kernel, theta).misfit.argmin(0)
        return theta.take_along_dim(best[None, :, None], 0)[0]

    def _evaluate(self, log_kernel: Tensor, theta: Tensor) -> _Evaluation:
        log_signal = log_kernel + theta[..., :_NOISE_LEVEL] @ self.scene_basis.T
        log_noise = self.log_white + theta[..., _NOISE_LEVEL:] @ self.noise_basis.T
        log_snr = (log_signal - log_noise).clamp(min=_MIN_EXPONENT)
        residual = self.log_observed - log_noise - F.softplus(log_snr)
        clamped = residual.clamp(_MIN_EXPONENT, _MAX_RESIDUAL)
        loss = clamped.expm1() * (1 + residual - clamped) - clamped
        penalty = (self.precision * theta**2).sum(-1) / 2
        return _Evaluation(loss.mean(-1) + penalty, residual, log_snr.sigmoid())


def _thinned_band(spectra: PatchSpectra) -> Tensor:
    """Flat indices into the band, with a density of `1 / |f|`: a wide blur shows only low down."""
    indices = spectra.band.flatten().nonzero()[:, 0]
    density = spectra.radius.flatten()[indices].reciprocal()
    density = (density * (_FREQUENCIES / density.sum())).clamp(max=1)
    taken = density.cumsum(0).floor().diff(prepend=density[:1] * 0) > 0
    return indices[taken]


def _scene_basis(radius: Tensor, angle: Tensor, side: int) -> Tensor:
    """`(frequencies, 9)`, in the order of `_PRIOR_PRECISION`."""
    gaussian_blur = -4 * torch.pi**2 * radius**2  # log |K|² for a variance of 1
    slope = (radius / _REFERENCE_FREQUENCY).log()
    harmonics = [wave(k * angle) for k in (2, 4) for wave in (torch.cos, torch.sin)]
    ridges = [
        torch.exp(-((radius * wave(angle) * side / _RIDGE_WIDTH) ** 2))
        for wave in (torch.cos, torch.sin)
    ]
    return torch.stack([torch.ones_like(radius), gaussian_blur, slope, *harmonics, *ridges], 1)
