"""Signs that a kernel is wrong: detail that it would have removed, and negative intensity."""

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from torch_fsd.imaging.curves import TransferCurve
from torch_fsd.imaging.filters import box_filter, erode, forward_differences, sum_of
from torch_fsd.imaging.pyramids import downsample
from torch_fsd.operators.convolution import abs_squared, fast_size, laplacian_spectrum, psf_to_otf

_CELL = 8  # pixels to a side of the cells that are judged

# The bands, in terms of the Laplacian's spectrum L, which goes from 0 to 8.
_MAX_LAPLACIAN = 8
_MID_CUTOFF = 2.5  # about 0.3 cycles a pixel; codecs discard what is finer
_LOW_CUTOFF = 0.02  # about 0.02 cycles a pixel; shading is coarser
_NOISE_BAND_EXPONENT = 6  # confines the noise band to the spectrum's corner
_STOPBAND_POWER = 0.015  # |K|² under which a frequency counts as stopped

# The decision for each cell.
_ENCODER_NOISE = 0.005  # a standard deviation that the finest frequencies do not show
_NOISE_MARGIN = 4.0  # times the noise's power
_KERNEL_ERROR_RATIO = 0.015  # stopband over passband energy: more than a kernel's errors leave
_SHARP_SCENE_RATIO = 0.2  # what a sharp scene has
_PRIOR_BLURRED_SHARE = 0.03  # of all cells, so that a few sharp ones in a flat frame do not decide

_WIENER_WEIGHT = 0.03  # suits noise of 0.01
_BLACK = 0.003  # linear intensity that counts as none


def sharp_share(frame: Tensor, mask: Tensor, kernel: Tensor, curve: TransferCurve) -> float:
    """Of the cells with enough contrast to tell, the share that is too sharp for `kernel`.

    A cell is sharp if its gradients' energy in the kernel's stopband exceeds the noise floor plus
    a share of their energy in the passband.

    Args:
        frame: `(C, H, W)`, encoded.
        mask: `(1, H, W)`, 1 where a pixel is usable.
        kernel: `(h, w)`.
        curve: The frame's.
    """
    H, W = frame.shape[-2:]
    # Planes are taken one at a time, here and below, since a 4K job has little memory to spare.
    linear = sum_of([curve.to_linear(channel) for channel in frame]) / len(frame)
    usable = _usable_cells(mask.to(linear.dtype))
    if not usable.any():
        return 0.0
    size = fast_size(H + 2 * _CELL), fast_size(W + 2 * _CELL)
    spectra = [rfft2(slope, size) for slope in forward_differences(linear[None, None])[0]]

    def energy_in(band: Tensor) -> Tensor:
        squares = (irfft2(one * band.sqrt(), size)[:H, :W].square() for one in spectra)
        return sum_of([downsample(square[None, None], _CELL) for square in squares])

    laplacian = laplacian_spectrum(linear.new_empty(size))
    kernel_power = abs_squared(psf_to_otf(kernel.to(linear), size))
    low_pass = torch.exp(-((laplacian / _MID_CUTOFF) ** 2))
    stopband = low_pass / (1 + kernel_power / _STOPBAND_POWER) ** 2
    passband = low_pass * kernel_power * laplacian / (laplacian + _LOW_CUTOFF)
    noise_band = (laplacian / _MAX_LAPLACIAN) ** _NOISE_BAND_EXPONENT

    slopes = curve.slope(downsample(frame[None], _CELL))
    noise_gain = box_filter(slopes.square().mean(1, keepdim=True), 3)
    variance = (energy_in(noise_band) / noise_gain)[usable].median()
    variance = variance / (noise_band * laplacian).mean() + _ENCODER_NOISE**2

    # Each of these three is scaled to the contrast of a scene whose gradients are white.
    floor = _NOISE_MARGIN * noise_gain * variance * (stopband * laplacian).mean() / stopband.mean()
    stopped = box_filter(energy_in(stopband), 3) / stopband.mean()
    kernel_cells = max(3, max(kernel.shape) // _CELL | 1)
    contrast = box_filter(energy_in(passband), kernel_cells) / (passband * kernel_power).mean()

    sharp = usable & (stopped > floor + _KERNEL_ERROR_RATIO * contrast)
    decidable = sharp | (usable & (_SHARP_SCENE_RATIO * contrast > floor))
    return float(sharp.sum() / (decidable.sum() + _PRIOR_BLURRED_SHARE * usable.sum()))


def mean_undershoot(patches: Tensor, kernel: Tensor, curve: TransferCurve) -> float:
    """The mean of `clamp(-x / y, 0, 1)`, where `x` is a Wiener deconvolution of the linear `y`.

    No scene is darker than black, so this measures ringing. `patches` is `(N, C, h, w)`.
    """
    blurred = curve.to_linear(patches).mean(1)
    padding = max(kernel.shape)
    padded = F.pad(blurred, [padding] * 4, mode="replicate")
    size = padded.shape[-2], padded.shape[-1]
    otf = psf_to_otf(kernel.to(blurred), size)
    denominator = abs_squared(otf) + _WIENER_WEIGHT * laplacian_spectrum(padded)
    scene = irfft2(rfft2(padded) * otf.conj() / denominator, size)
    undershoot = -scene[:, padding:-padding, padding:-padding] / (blurred.clamp(min=0) + _BLACK)
    margin = min(padding, blurred.shape[-1] // 4)
    return float(undershoot[:, margin:-margin, margin:-margin].clamp(0, 1).mean())


def _usable_cells(mask: Tensor) -> Tensor:
    """`(1, 1, h, w)` booleans: away from outliers, and from the frame's edges, which ring."""
    whole = (downsample(mask[None], _CELL) >= 1).to(mask.dtype)
    return F.pad(erode(whole, 1)[..., 1:-2, 1:-2], (1, 2, 1, 2)) > 0
