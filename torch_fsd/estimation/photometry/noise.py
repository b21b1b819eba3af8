"""How much noise a blurred frame holds, compression included.

The model of a patch's power spectrum is `P(f) = c |K(f)|² / |f|² + noise(f)`: a natural scene
under the kernel, plus noise. A scene of points has `c |K(f)|²` instead.
The variance is the sum of three parts.

1. White noise, from second differences (Immerkær 1996) and from where the model leaves no scene.
2. Power above the model at other frequencies, where an encoder leaves its errors.
3. A guess at the errors that the blur hides, where the colour shows that there was an encoder.

The shipped models were trained on this estimate, so a change to it calls for training them again.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._tensors import full_precision, is_eager_cpu, safe_divisor
from torch_fsd.estimation.arguments import flatten_arguments, gamma_per_frame
from torch_fsd.estimation.patches import with_leakage
from torch_fsd.estimation.photometry.outliers import is_clipped, overlay_mask
from torch_fsd.imaging.curves import Gamma, TransferCurve
from torch_fsd.imaging.pyramids import downsample, upsample
from torch_fsd.operators.convolution import abs_squared, psf_to_otf

KERNEL_ERROR_NOISE = 0.004  # the standard deviation that an estimated shake's errors count as

# The patches.
_PATCH_SIDE = 128
_MAX_PATCHES_PER_AXIS = 4
_MIN_SIDE = 4  # a smaller frame has no second differences to speak of
_CLIPPED_PIXELS = 20  # in a patch; these add about as much false noise as rounding does

# The scene's contrast c is fitted between these, where it stands well above the noise.
_CONTRAST_MIN_CYCLES = 2.5  # a patch; below this the window's leakage rules
_CONTRAST_BANDWIDTH = 0.1  # cycles a pixel
_MIN_POWER = 1e-9  # far under the noise of rounding to 8 bits, 1.3e-6

# Stars and beads have a flat spectrum. Photographs are less skewed than the first of these.
_SPARSE_SKEWNESS = (2.0, 3.5)
_GROUND_CELL = 8  # samples, two pixels apart, over which the ground's level is taken

# Part 1.
_NORMAL_MAD = 0.6745  # the median of |x| for a standard normal x
_QUIET_SHARE = 0.1  # frequencies with up to 10 times the least scene power count in full
_CALM_QUANTILE = 5  # the calmest fifth of the cells has the least texture
_CALM_BIAS = 0.69  # that quantile, for pure noise of variance 1

# Part 2.
_SCENE_MARGIN = 3.0  # how far a real scene's spectrum may stand above the fitted power law
_LOG2_POWER_BINS = (-30, -6)  # frequencies are pooled by the scene's power, in octaves
_PRIOR_COUNT = 10  # of frequencies with no excess in each bin, since a small bin is high by chance
_TOLERANCE = 1.2  # one estimate of a variance may exceed another by this without meaning anything
_EXCESS_GAIN = 3  # about a third of an encoder's error falls where it can be told from the scene

# Part 3.
_ENCODER_NOISE = 0.007  # a standard deviation typical of H.264 at ordinary settings
_HIDDEN_GAIN = 16  # the hidden variance is at most this many times the visible
_ENCODED_CHROMA_RATIO = 0.5  # chroma with less of luma's fine noise than this has been encoded
_JPEG_CHROMA_NOISE = 0.0017  # the most fine noise that JPEG leaves in chroma
_RAW_CHROMA_NOISE = 0.0024  # clearly more than that
_MIN_WHITE_VARIANCE = 5e-7  # so that a frame with no noise at all counts as encoded
_GREY_CHROMA = 1e-3  # a picture with less mean chroma is grey, and its chroma tells nothing


def estimate_noise(video: Tensor, kernel: Tensor, *, gamma: Gamma = 1.0) -> Tensor:
    """The standard deviation of each frame's noise, shaped `(..., T)`.

    An encoder strips the finest detail, where plain estimators look, and leaves its errors at
    middle frequencies. So this also takes the power that the kernel cannot have let through.
    A wrong kernel raises the estimate in the same way. It carries no gradient.

    Args:
        video: `(..., T, C, H, W)`.
        kernel: `(h, w)`, or `(..., T, h, w)`.
        gamma: As for `Deblurrer`. The result is in the units of `video` all the same.
    """
    given = flatten_arguments(video, kernel, None, None)
    if given.clips.numel() == 0:
        return video.new_zeros(video.shape[:-3])
    levels = noise_levels(given.clips, given.kernels, gamma_per_frame(gamma, video), outliers=True)
    return levels.reshape(video.shape[:-3]).to(video.dtype)


def noise_levels(
    clips: Tensor, kernels: Tensor, gamma: Gamma = 1.0, outliers: bool = False
) -> Tensor:
    """`estimate_noise` for checked arguments, as `(N, T)`.

    Args:
        clips: `(N, T, C, H, W)`.
        kernels: `(N or 1, T or 1, h, w)`.
        gamma: A tensor is `(N or 1, T or 1)`.
        outliers: As for `Deblurrer`: pass over patches with captions or clipping, and tell texture
            from noise by the chroma.
    """
    N, T, C, H, W = clips.shape
    if min(H, W) < _MIN_SIDE:
        return kernels.new_zeros(N, T)
    patches = _grid_of_patches(clips).detach().to(kernels.dtype)
    kernels = kernels.detach()
    luma = patches.sum(3) / C**0.5
    with full_precision(clips.device):
        weights = (
            _inlier_weights(patches, kernels) if outliers else torch.ones_like(luma[..., 0, 0])
        )
        spectrum = _fit_spectrum(_linear_luma(patches, gamma), kernels, weights)
        excess = _excess_power(spectrum) * weights.amax(-1)
        differences = _squared_second_differences(luma)
        white = torch.minimum(_median_variance(differences), _quiet_power(spectrum))
        calm = torch.minimum(white, _TOLERANCE * _calm_variance(differences))
        variance = calm + _EXCESS_GAIN * (excess - _TOLERANCE * white).clamp(min=0)
        if C == 3:
            parts = _LumaVariances(white, calm, excess)
            variance = _corrected_by_chroma(variance, parts, patches, kernels, outliers)
        return variance.sqrt()


class _Spectrum(NamedTuple):
    """Each is `(N, T, frequencies)`."""

    observed: Tensor  # the patches' mean periodogram
    scene: Tensor  # c |K|² / |f|²


class _LumaVariances(NamedTuple):
    """Each is `(N, T)`."""

    white: Tensor  # of white noise, with any texture that looks like it
    calm: Tensor  # the same, but no more than the calmest cells show
    excess: Tensor  # the power above the model


def _grid_of_patches(clips: Tensor) -> Tensor:
    """`(N, T, patches, C, h, w)`, evenly spaced from edge to edge."""
    H, W = clips.shape[-2:]
    h = min(H, _PATCH_SIDE)
    w = min(W, _PATCH_SIDE)

    def starts(size: int, side: int) -> list[int]:
        count = min(_MAX_PATCHES_PER_AXIS, -(-2 * size // side) - 1)  # they overlap by about half
        return [(size - side) * k // max(1, count - 1) for k in range(count)]

    patches = [clips[..., y : y + h, x : x + w] for y in starts(H, h) for x in starts(W, w)]
    return torch.stack(patches, 2)


def _inlier_weights(patches: Tensor, kernels: Tensor) -> Tensor:
    """`(N, T, patches)`: near 0 for those with outliers, whose edges would pass for noise."""
    batch = patches.shape[:3]
    if kernels.shape[:2].numel() > 1:
        kernels = kernels[:, :, None].expand(*batch, -1, -1)
    overlays = overlay_mask(patches.flatten(0, 2), kernels.flatten(0, -3))
    overlay_pixels = overlays.sum((1, 2, 3)).view(batch)
    clipped_pixels = is_clipped(patches).sum((3, 4, 5)) / patches.shape[3]
    return 1 / (1 + overlay_pixels.square() + clipped_pixels / _CLIPPED_PIXELS)


def _linear_luma(patches: Tensor, gamma: Gamma) -> Tensor:
    """Each patch's luma in linear intensity, scaled so that its noise is as in the file."""
    if isinstance(gamma, Tensor):
        gamma = gamma[..., None, None, None, None]
    curve = TransferCurve(gamma)
    luma = curve.to_linear(patches).sum(3) / patches.shape[3] ** 0.5
    if curve.is_identity:
        return luma
    slopes = curve.slope(patches[..., ::4, ::4])
    return luma / slopes.square().mean((3, 4, 5)).sqrt()[..., None, None]


def _fit_spectrum(luma: Tensor, kernels: Tensor, weights: Tensor) -> _Spectrum:
    """Welch's estimate over `(N, T, patches, h, w)`, and the scene's part of the model."""
    h, w = luma.shape[-2:]
    options: dict[str, Any] = {"dtype": luma.dtype, "device": luma.device}
    hann_y, hann_x = (torch.hann_window(side + 1, **options)[1:] for side in (h, w))
    window = hann_y[:, None] * hann_x
    window = window / window.square().sum().sqrt()
    centred = luma - luma.mean((-2, -1), keepdim=True)
    shares = (weights / weights.sum(-1, keepdim=True))[..., None, None]
    observed = (abs_squared(torch.fft.rfft2(centred * window)) * shares).sum(2).flatten(-2)

    fy = ((torch.arange(h, **options) + h // 2) % h - h // 2) / h  # ONNX has no fftfreq
    fx = torch.arange(w // 2 + 1, **options) / w
    radius = (fy[:, None].square() + fx.square()).sqrt().clamp(min=1 / max(h, w))
    kernel_power = abs_squared(psf_to_otf(kernels, (h, w)))
    power_law = kernel_power * radius**-2
    shape = with_leakage(power_law, window).clamp(min=0).flatten(-2)
    radius = radius.flatten()

    above_leakage = radius > _CONTRAST_MIN_CYCLES / min(h, w)
    low_pass = torch.exp(-((radius / _CONTRAST_BANDWIDTH) ** 2))
    fit_weight = shape * radius**2 * above_leakage * low_pass * radius**2
    contrast = (fit_weight * observed).sum(-1) / safe_divisor((fit_weight * shape).sum(-1))
    flat = with_leakage(kernel_power, window).clamp(min=0).flatten(-2)
    flat_weight = flat * above_leakage * low_pass
    level = (flat_weight * observed).sum(-1) / safe_divisor((flat_weight * flat).sum(-1))
    points = (level * _sparseness(luma)).unsqueeze(-1) * flat
    return _Spectrum(observed, torch.maximum(contrast.unsqueeze(-1) * shape, points))


def _sparseness(luma: Tensor) -> Tensor:
    """`(N, T)`, from 0 to 1: whether the detail is spots on an even ground, by its skewness."""
    fine = luma[..., ::2, ::2].flatten(0, 1)
    ground = upsample(downsample(fine, _GROUND_CELL), _GROUND_CELL, fine)
    detail = (fine - ground).flatten(1)
    squares = detail.square()
    skewness = (squares * detail).mean(1).abs() / (squares.mean(1) + _MIN_POWER) ** 1.5
    low, high = _SPARSE_SKEWNESS
    return ((skewness - low) / (high - low)).clamp(0, 1).view(luma.shape[:2])


def _excess_power(spectrum: _Spectrum) -> Tensor:
    """The largest mean of `observed - margin · scene` over frequencies of like scene power."""
    log_scene = (spectrum.scene + _MIN_POWER).log2().unsqueeze(-2)
    centres = torch.arange(*_LOG2_POWER_BINS, device=log_scene.device).unsqueeze(-1)
    bins = (1 - (log_scene - centres).abs() / 2).clamp(min=0)
    count = bins.sum(-1)
    excess = (bins * (spectrum.observed - _SCENE_MARGIN * spectrum.scene).unsqueeze(-2)).sum(-1)
    return (excess / (count + 2 * count.sqrt() + _PRIOR_COUNT)).amax(-1)


def _quiet_power(spectrum: _Spectrum) -> Tensor:
    """The mean observed power at the frequencies where the model leaves the least of the scene."""
    least = spectrum.scene.amin(-1, keepdim=True)
    weight = (least + _MIN_POWER) / (spectrum.scene + _MIN_POWER)
    weight = weight.clamp(max=_QUIET_SHARE).square()
    return (weight * spectrum.observed).sum(-1) / weight.sum(-1)


def _squared_second_differences(patches: Tensor) -> Tensor:
    """Of `[1 -2 1]` along both axes, thinned out, and scaled to the variance of white noise."""
    return patches.diff(2, -1)[..., ::3].diff(2, -2)[..., ::2, :].square() / 36


def _median_variance(differences: Tensor) -> Tensor:
    """`(N, T)`, from the median absolute deviation."""
    values = differences.flatten(2)
    if is_eager_cpu(values) and not torch.are_deterministic_algorithms_enabled():
        median = values.median(-1).values
    else:  # CUDA has no deterministic median along an axis, and ONNX none at all
        median = values.sort().values[..., (values.shape[-1] - 1) // 2]
    return median / _NORMAL_MAD**2


def _calm_variance(differences: Tensor) -> Tensor:
    """`(N, T)`, from the cells with the least texture."""
    cells = F.avg_pool2d(differences.flatten(0, 1), 4, ceil_mode=True).flatten(1)
    cells = torch.where(cells < _MIN_POWER, 1, cells)  # black bars and clipped skies hold no noise
    quantile = cells.sort().values[:, cells.shape[1] // _CALM_QUANTILE]
    return quantile.view(differences.shape[:2]) / _CALM_BIAS


def _corrected_by_chroma(
    variance: Tensor, luma: _LumaVariances, patches: Tensor, kernels: Tensor, outliers: bool
) -> Tensor:
    """Add part 3. An encoder strips fine noise from chroma first, which gives it away."""
    chroma = (patches[:, :, :, 0] - patches[:, :, :, 2]) / 2**0.5
    chroma_variance = _median_variance(_squared_second_differences(chroma))
    ratio = chroma_variance / (luma.white + _MIN_WHITE_VARIANCE)
    encoded = (1 - ratio / _ENCODED_CHROMA_RATIO).clamp(min=0)  # this and `raw` go from 0 to 1
    if outliers:
        # Chroma that has kept its fine noise shows the true level, with no texture to hide it.
        raw = chroma_variance.sqrt() - _JPEG_CHROMA_NOISE
        raw = (raw / (_RAW_CHROMA_NOISE - _JPEG_CHROMA_NOISE)).clamp(0, 1)
        texture = (luma.calm - torch.maximum(chroma_variance, luma.excess)).clamp(min=0)
        variance = variance - raw * texture
        encoded = encoded * (1 - raw)
    coloured = (chroma.abs().mean((2, 3, 4)) * (1 / _GREY_CHROMA)).clamp(max=1)
    visible = torch.maximum(luma.white, luma.excess)
    hidden = (_HIDDEN_GAIN * visible).clamp(max=_ENCODER_NOISE**2)
    # Sharp texture looks the same, so the guess fades out as the kernel nears an impulse.
    blurred = (1 - kernels.square().sum((-2, -1))).clamp(min=0) ** 3
    return variance + encoded * coloured * blurred * hidden
