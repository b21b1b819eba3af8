"""Blind deconvolution: a kernel of any shape, from blurred frames alone.

The model is `y = k * x + noise` in linear intensity, with a sparse image gradient. Coarse to fine,
it alternates the two steps of Xu, Zheng and Jia (2013):

    x = argmin ‖k * x - y‖² + λ ‖∇x‖₀
    k = argmin ‖k * ∇x - ∇y‖² + a smoothness term + a reweighted L1 term,   k ≥ 0

The kernel's support follows what was found at each scale.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from torch_fsd.estimation.patches import select_patches
from torch_fsd.imaging.filters import dilate
from torch_fsd.operators.convolution import abs_squared, fast_size, laplacian_spectrum, psf_to_otf

# The pyramid. Lengths are in pixels of the level at hand, unless stated.
_SCALE_RATIO = 2**0.5
_MAX_LEVEL = 8  # a 16th of the size, where a shake of 100 pixels spans 7
_MIN_LEVEL_SIDE = 40
_MAX_RADIUS = 80  # at full size, about the centre of mass, which lies nearer one end of a path
_IMAGE_RADII = 5  # a kernel must fit this many of its radii into the image
_GROWTH = 3  # what a kernel may gain on each side at each level
_ALTERNATIONS = 6  # at each level
_POLISH_GROWTH = 2
_POLISH_ALTERNATIONS = 8

# The patches of one level.
_LEVEL_PIXELS = 130_000  # in all of them, which bounds the time
_MIN_PATCH_SIDE = 176
_PATCH_KERNELS = 5  # a patch is at least this many kernels wide
_CONTRAST = 0.2  # each is scaled to this standard deviation, for which λ was tuned
_CONTRAST_POOLING = 0.2  # of all patches' contrast, so that a flat one's noise is not blown up
_BOUNDARY_UPDATES = 2  # alternations in which the pixels beyond a patch are estimated again

# The x step. λ falls as the kernel improves, so that at first only the boldest edges count.
_FIRST_LAMBDA = 1e-2
_LAST_LAMBDA = 3e-4
_LAMBDA_DECAY = 1.1
_BETA_GROWTH = 2.5  # of the half-quadratic penalty
_MAX_BETA = 30  # by then ∇x follows its sparse copy to within rounding

# The k step. The two weights are shares of the mean of `|FFT(∇x)|²`.
_RIDGE_WEIGHT = 1e-3
_SMOOTHNESS_WEIGHT = 0.05  # with less, the taps break up into a chequerboard
_L1_RELIEF = 10  # near the kernel's peak, the L1 weight is lower by 1 + this
_KERNEL_ITERATIONS = 40
_MIN_COMPONENT_MASS = 0.04  # a separate part with less of the kernel's sum is noise
_EXTENT_THRESHOLD = 0.03  # of the peak
_EPS = 1e-9


@dataclass(frozen=True)
class _Sparsity:
    """With too little a kernel swells into a haze, and with too much it shrinks to a point."""

    l1_weight: float  # a share of the strongest correlation between ∇x and ∇y
    threshold: float  # taps under this share of the peak are dropped


_SEARCH = _Sparsity(l1_weight=0.02, threshold=0.03)
# Once the shape is found, less gives the faint parts of the path their weight back.
_POLISH = _Sparsity(l1_weight=0.005, threshold=0.02)


def estimate_shake(linear: Tensor, mask: Tensor) -> Tensor:
    """An odd, square kernel that sums to 1. `polish_shake` should follow.

    Args:
        linear: Lumas in linear intensity, `(T, 1, H, W)`.
        mask: The same shape, 1 where a pixel is usable.
    """
    H, W = linear.shape[-2:]
    coarsest = min(_MAX_LEVEL, max(0, int(math.log(min(H, W) / _MIN_LEVEL_SIDE, _SCALE_RATIO))))
    kernel = _binomial_blur(F.pad(linear.new_ones(1, 1), [1] * 4)).square()
    next_lambda = _FIRST_LAMBDA
    for level in range(coarsest, -1, -1):
        scale = _SCALE_RATIO**level
        size = round(H / scale), round(W / scale)
        images = F.interpolate(linear, size, mode="bilinear", antialias=True)
        level_mask = F.interpolate(mask, size, mode="bilinear", antialias=True)
        if level < coarsest:
            kernel = _upsample_kernel(kernel)
        max_radius = max(2, min(min(size) // _IMAGE_RADII, math.ceil(_MAX_RADIUS / scale)))
        kernel = F.pad(kernel, [min(_GROWTH, max_radius - len(kernel) // 2)] * 4)
        lambdas = [max(next_lambda / _LAMBDA_DECAY**k, _LAST_LAMBDA) for k in range(_ALTERNATIONS)]
        kernel = _alternate(images, level_mask, kernel, lambdas, _SEARCH)
        next_lambda = lambdas[-1] / _LAMBDA_DECAY
    return kernel


def polish_shake(linear: Tensor, mask: Tensor, kernel: Tensor) -> Tensor:
    """More alternations at full size, with a weaker sparsity prior."""
    kernel = F.pad(kernel, [_POLISH_GROWTH] * 4)
    return _alternate(linear, mask, kernel, [_LAST_LAMBDA] * _POLISH_ALTERNATIONS, _POLISH)


def kernel_extent(kernel: Tensor) -> tuple[int, int]:
    """The width and height of all but a kernel's faintest taps."""
    sizes = kernel.abs()
    rows, columns = (sizes >= _EXTENT_THRESHOLD * sizes.max()).nonzero().unbind(1)
    return int(columns.max() - columns.min()) + 1, int(rows.max() - rows.min()) + 1


def _alternate(
    linear: Tensor, mask: Tensor, kernel: Tensor, lambdas: list[float], sparsity: _Sparsity
) -> Tensor:
    level = _Level(linear, mask, len(kernel))
    for iteration, l0_weight in enumerate(lambdas):
        kernel = kernel / kernel.sum()
        edges = level.solve_for_edges(kernel, l0_weight, iteration < _BOUNDARY_UPDATES)
        kernel = level.solve_for_kernel(edges, kernel, sparsity)
    return _centred(_without_small_components(kernel, sparsity.threshold))


class _Level:
    """The best patches at one scale, each padded to be periodic so that FFTs apply.

    Attributes:
        y: The padded patches, `(count, *size)`.
        is_patch: 1 on a patch, and 0 on its padding.
        is_usable: 1 where a gradient of `y` was observed and is no outlier, `(count, 1, *size)`.
    """

    def __init__(self, images: Tensor, mask: Tensor, kernel_side: int) -> None:
        H, W = images.shape[-2:]
        side = max(_MIN_PATCH_SIDE, _PATCH_KERNELS * kernel_side)
        h, w = (H, W) if H * W <= _LEVEL_PIXELS else (min(H, side), min(W, side))
        available = len(images) * math.ceil(H * W / (h * w))
        count = min(max(1, round(_LEVEL_PIXELS / (h * w))), available)
        patches = select_patches(images, mask, (h, w), count)

        y = patches.pixels[:, 0]
        contrast = y.std((1, 2), keepdim=True) + _CONTRAST_POOLING * y.std() + _EPS
        y = y * (_CONTRAST / contrast * (1 + _CONTRAST_POOLING))
        self.size = fast_size(h + kernel_side), fast_size(w + kernel_side)
        bottom = self.size[0] - h
        right = self.size[1] - w
        self.is_patch = F.pad(torch.ones_like(y[:1]), (0, right, 0, bottom))
        self.is_usable = F.pad(patches.mask[..., :-1, :-1], (0, right + 1, 0, bottom + 1))
        self.y = _pad_periodic(y, self.size)
        self.y_gradient = _circular_gradient(self.y)
        self.laplacian = laplacian_spectrum(self.y)

    def solve_for_edges(self, kernel: Tensor, l0_weight: float, update_padding: bool) -> Tensor:
        """The x step, by half-quadratic splitting. Returns `∇x`, `(count, 2, *size)`.

        For a rising β it alternates

            g = ∇x where |∇x|² > λ / β, and 0 elsewhere
            X = (conj(K) Y + β FFT(∇ᵀg)) / (|K|² + β |FFT(∇)|²)
        """
        otf = psf_to_otf(kernel, self.size)
        kernel_power = abs_squared(otf)
        back_projection = otf.conj() * rfft2(self.y)
        x = self.y
        beta = 2 * l0_weight
        while beta < _MAX_BETA:
            g = _circular_gradient(x)
            g *= torch.addcmul(g[:, :1].square(), g[:, 1:], g[:, 1:]) > l0_weight / beta
            gx, gy = g.unbind(1)
            adjoint_of_g = gx.roll(1, -1).add_(gy.roll(1, -2)).sub_(gx).sub_(gy)
            spectrum = torch.add(back_projection, rfft2(adjoint_of_g), alpha=beta)
            denominator = kernel_power.add(self.laplacian, alpha=beta)
            torch.view_as_real(spectrum).div_(denominator[..., None])  # spares a complex division
            x = irfft2(spectrum, self.size)
            beta = _BETA_GROWTH * beta
        if update_padding:  # from linear ramps to the blur of some scene
            self.y = irfft2(spectrum * otf, self.size).lerp(self.y, self.is_patch)
        return _circular_gradient(x)

    def solve_for_kernel(self, edges: Tensor, kernel: Tensor, sparsity: _Sparsity) -> Tensor:
        """The k step: `min kᵀ G k / 2 - bᵀ k` over `k ≥ 0`, from the present `kernel`.

        `G` is the autocorrelation of the edges, regularised. `b` is their correlation with `∇y`,
        less the L1 weights. Where `∇y` is not usable, the present model stands in for it.
        """
        side = len(kernel)
        edge_spectra = rfft2(edges * self.is_usable)
        predicted = irfft2(edge_spectra * psf_to_otf(kernel, self.size), self.size)
        target = predicted.lerp(self.y_gradient, self.is_usable)
        cross_power = (edge_spectra.conj() * rfft2(target)).sum((0, 1))
        correlation = self._central_lags(cross_power, side // 2)
        if not correlation.max() > 0:  # no edge is left
            return kernel

        power = abs_squared(edge_spectra).sum((0, 1))
        power = power + (_RIDGE_WEIGHT + _SMOOTHNESS_WEIGHT * self.laplacian) * power.mean()
        # Weight costs more where the kernel has little, which keeps a haze from growing.
        envelope = _binomial_blur(kernel)
        relief = 1 + _L1_RELIEF * envelope / envelope.max()
        correlation = correlation - sparsity.l1_weight * correlation.max() / relief
        taps = _solve_nonnegative(self._central_lags(power, side - 1), correlation, kernel)
        if not taps.any():
            return kernel
        envelope = _binomial_blur(taps)
        return taps * (envelope > sparsity.threshold * envelope.max())

    def _central_lags(self, spectrum: Tensor, radius: int) -> Tensor:
        """The correlation that has this spectrum, at lags from `-radius` to `radius`."""
        lags: Tensor = irfft2(spectrum, self.size).roll((radius, radius), (0, 1))
        return lags[: 2 * radius + 1, : 2 * radius + 1]


def _solve_nonnegative(autocorrelation: Tensor, correlation: Tensor, start: Tensor) -> Tensor:
    """FISTA (Beck and Teboulle 2009) on `autocorrelation * k = correlation`, with `k ≥ 0`."""
    side = len(start)
    grid = (fast_size(2 * side),) * 2
    gram = psf_to_otf(autocorrelation, grid).real
    step = 1 / gram.max()
    contraction = 1 - step * gram
    offset = step * correlation
    taps = extrapolated = start
    for k in range(_KERNEL_ITERATIONS):
        previous = taps
        taps = irfft2(rfft2(extrapolated, grid) * contraction, grid)[:side, :side]
        taps = taps.add_(offset).clamp_(min=0)
        extrapolated = previous.lerp(taps, 1 + k / (k + 3))
    return taps


def _without_small_components(kernel: Tensor, threshold: float) -> Tensor:
    """Keep the connected components that hold enough of the sum, and normalise."""
    side = len(kernel)
    support = dilate((kernel > threshold * kernel.max())[None, None].to(kernel.dtype), 1)
    labels = support * torch.arange(1, side * side + 1, device=kernel.device).view(side, side)
    while not torch.equal(labels, grown := dilate(labels, 1) * support):
        labels = grown
    index = labels.flatten().long().cpu()
    mass = torch.bincount(index, kernel.flatten().cpu(), side * side + 1)
    mass[0] = 0  # the background
    keep = mass >= min(_MIN_COMPONENT_MASS * mass.sum(), mass.max())
    kernel = kernel * keep[index].view(side, side).to(kernel.device)
    return kernel / kernel.sum()


def _centred(kernel: Tensor) -> Tensor:
    """In the smallest square about its centre of mass."""
    radius = len(kernel) // 2
    offsets = torch.arange(len(kernel), dtype=kernel.dtype, device=kernel.device) - radius
    y = round(float((kernel.sum(1) * offsets).sum()))
    x = round(float((kernel.sum(0) * offsets).sum()))
    distance = torch.maximum((offsets[:, None] - y).abs(), (offsets - x).abs())
    extra = int((distance * (kernel > 0)).max()) - radius
    return F.pad(kernel, (extra - x, extra + x, extra - y, extra + y))


def _pad_periodic(images: Tensor, size: tuple[int, int]) -> Tensor:
    """Pad `(N, h, w)` to `size`, with linear ramps from each last line back to the first."""
    for axis in (-2, -1):
        gap = size[axis] - images.shape[axis]
        ramp = torch.arange(1, gap + 1, dtype=images.dtype, device=images.device) / (gap + 1)
        ramp = ramp[:, None] if axis == -2 else ramp
        padding = images.narrow(axis, -1, 1).lerp(images.narrow(axis, 0, 1), ramp)
        images = torch.cat([images, padding], axis)
    return images


def _circular_gradient(images: Tensor) -> Tensor:
    """Forward differences of `(N, H, W)` along x and y, as `(N, 2, H, W)`."""
    return torch.stack([images.roll(-1, -1), images.roll(-1, -2)], 1).sub_(images[:, None])


def _binomial_blur(kernel: Tensor) -> Tensor:
    """By `[1 2 1] / 4` along both axes."""
    padded = F.pad(kernel, [1] * 4)
    rows = padded[:-2] + 2 * padded[1:-1] + padded[2:]
    return (rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:]) / 16


def _upsample_kernel(kernel: Tensor) -> Tensor:
    """To the next finer level, by linear interpolation about its centre."""
    radius = len(kernel) // 2
    old, new = (
        torch.arange(-r, r + 1, dtype=kernel.dtype, device=kernel.device)
        for r in (radius, math.ceil(radius * _SCALE_RATIO))
    )
    weights = (1 - (new[:, None] / _SCALE_RATIO - old).abs()).clamp(min=0)
    return weights @ kernel @ weights.T
