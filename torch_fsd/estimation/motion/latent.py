"""The one sharp tile that best explains its aligned, differently blurred copies.

The model, at each frequency, is `Y_f = K_f X + error_f`. The latent spectrum `X` and the errors are
Gaussian, and the variance of `X` is a power law whose level is fitted to the tile.
"""

from typing import NamedTuple

from torch import Tensor

from torch_fsd.imaging import tiles
from torch_fsd.operators.convolution import abs_squared

_MIN_FREQUENCY = 1.5 / tiles.SIDE  # cycles a pixel; below it the window hides the blur

# These were set on the training pairs.
_POWER_LAW_EXPONENT = -1.1  # on the squared frequency
# Even the right kernels leave an error, whose variance is SHARE · var(X) · (FLOOR + mean |K|²).
_ERROR_SHARE = 0.02
_ERROR_FLOOR = 0.3
_MIN_ERROR_VARIANCE = 1e-6
_REWEIGHTING_OFFSET = 0.5  # a frame that fits exactly gets 1 / this times its weight


class LatentFit(NamedTuple):
    """Each broadcasts to `(..., F, frequencies)`."""

    latent: Tensor  # X
    residual: Tensor  # Y - K X
    frame_weight: Tensor  # w, after reweighting
    ridge: Tensor  # var(error) / var(X)
    denominator: Tensor  # Σ_f w_f |K_f|² + ridge
    precision: Tensor  # 1 / var(error), and 0 outside the band that is fitted


def fit_latent_spectrum(
    observed: Tensor, otf: Tensor, frame_weight: Tensor, radius: Tensor
) -> LatentFit:
    """The multi-frame Wiener estimate, reweighted once against frames that do not fit.

        X = Σ_f w_f conj(K_f) Y_f / (Σ_f w_f |K_f|² + var(error) / var(X))

    Args:
        observed: The spectra Y, `(..., F, frequencies)`.
        otf: The transfer functions K, of the same shape.
        frame_weight: The confidence in each frame, `(..., F, 1)`.
        radius: `|f|` in cycles a pixel, `(frequencies,)`. They fill a square, and those in its
            inscribed circle are fitted.
    """
    band = (radius > _MIN_FREQUENCY) & (radius <= radius.amax() / 2**0.5)
    power_law = (radius**2 + _MIN_FREQUENCY**2) ** _POWER_LAW_EXPONENT
    kernel_power = abs_squared(otf)
    whitened = (frame_weight * abs_squared(observed) * band / power_law).sum((-2, -1), keepdim=True)
    transmitted = (frame_weight * kernel_power * band).sum((-2, -1), keepdim=True)
    latent_variance = power_law * (whitened + 1e-12) / (transmitted + 1e-6)

    total_weight = frame_weight.sum(-2, keepdim=True)
    mean_power = (frame_weight * kernel_power).sum(-2, keepdim=True) / total_weight
    error_variance = _ERROR_SHARE * latent_variance * (_ERROR_FLOOR + mean_power)
    error_variance = error_variance + _MIN_ERROR_VARIANCE
    precision = band / error_variance
    ridge = error_variance / latent_variance

    def wiener(weight: Tensor) -> LatentFit:
        denominator = (weight * kernel_power).sum(-2, keepdim=True) + ridge
        latent = (weight * otf.conj() * observed).sum(-2, keepdim=True) / denominator
        return LatentFit(latent, observed - otf * latent, weight, ridge, denominator, precision)

    residual = wiener(frame_weight).residual
    reduced_chi_squared = (abs_squared(residual) * precision).sum(-1, keepdim=True) / band.sum()
    return wiener(frame_weight / (_REWEIGHTING_OFFSET + reduced_chi_squared))
