"""The patches of some frames that show their blur best, and those patches' power spectra."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from torch_fsd.imaging.curves import TransferCurve
from torch_fsd.imaging.filters import box_filter, erode, forward_differences, gradients
from torch_fsd.imaging.pyramids import downsample
from torch_fsd.operators.convolution import abs_squared, psf_to_otf

# Choosing patches. The values were set on the validation photographs under simulated blurs.
_POSITIONS_PER_SIDE = 4  # candidates lie a quarter of a patch apart
_MASK_EXPONENT = 4  # on a patch's usable share, so that a nearly whole one wins
_MIN_SCORE = 1e-3  # of the best patch's; below it a patch is flat
# How far a chosen patch lowers the score of one that it wholly overlaps.
_SUPPRESSION_OTHER_FRAMES = 0.5  # they mostly show the same thing
_SUPPRESSION_SAME_FRAME = 1.6  # so that patches overlap by five eighths at most

# Their spectra.
_SPECTRUM_PIXELS = 600_000  # in all the patches, which bounds the time
_MIN_PATCHES = 4
_WINDOW_EXPONENT = 0.75  # on a Hann window: a narrower main lobe, for a little more leakage
_MASK_MARGIN = 4  # pixels, over which a mask fades, since a hard edge would smear the spectrum
_MIN_FREQUENCY = 0.02  # cycles a pixel; above the window's main lobe
_MAX_FREQUENCY = 0.42  # and below what codecs discard
_MIN_KERNEL_POWER = 1e-7  # about the rounding of a float32 FFT


class Patches(NamedTuple):
    pixels: Tensor  # (count, C, h, w)
    mask: Tensor  # (count, 1, h, w)


def select_patches(images: Tensor, mask: Tensor, size: tuple[int, int], count: int) -> Patches:
    """Up to `count` patches with strong edges in every direction, by greedy suppression.

    Args:
        images: `(T, C, H, W)`.
        mask: `(T, 1, H, W)`, 1 where a pixel is usable.
        size: The height and width of a patch.
        count: The most to return. There is always one.
    """
    H, W = images.shape[-2:]
    h, w = size
    cell = max(1, min(h, w) // _POSITIONS_PER_SIDE)
    span = h // cell, w // cell  # of a patch, in cells
    each = [_corner_scores(*pair, cell, span) for pair in zip(images, mask, strict=True)]
    scores = torch.cat(each).cpu()
    rows, columns = (torch.arange(n, device="cpu") for n in scores.shape[1:])
    least_score = _MIN_SCORE * float(scores.max())
    corners: list[tuple[int, int, int]] = []
    while len(corners) < count and (not corners or float(scores.max()) > least_score):
        t, row, column = (int(k) for k in torch.unravel_index(scores.argmax(), scores.shape))
        corners.append((t, min(row * cell, H - h), min(column * cell, W - w)))
        overlap_y = (1 - (rows - row).abs() / span[0]).clamp(min=0)
        overlap_x = (1 - (columns - column).abs() / span[1]).clamp(min=0)
        overlap = overlap_y[:, None] * overlap_x
        scores *= 1 - _SUPPRESSION_OTHER_FRAMES * overlap
        scores[t] *= (1 - _SUPPRESSION_SAME_FRAME * overlap).clamp(min=0)

    def crop(frames: Tensor) -> Tensor:
        return torch.stack([frames[t, :, y : y + h, x : x + w] for t, y, x in corners])

    return Patches(crop(images), crop(mask))


def _corner_scores(image: Tensor, mask: Tensor, cell: int, span: tuple[int, int]) -> Tensor:
    """`(1, rows, columns)`: for each candidate, `√(2 λ_min)` of its structure tensor.

    That is the corner measure of Shi and Tomasi (1994). A straight edge scores 0, since it shows
    the blur in one direction only.
    """
    dx, dy = (derivative * mask for derivative in gradients(image.mean(0)[None, None]))
    products = torch.cat([downsample(a * b, cell) for a, b in ((dx, dx), (dx, dy), (dy, dy))], 1)
    xx, xy, yy = F.avg_pool2d(products, span, stride=1).unbind(1)
    least_eigenvalue = (xx + yy - torch.hypot(xx - yy, 2 * xy)).clamp(min=0)
    usable_share = F.avg_pool2d(downsample(mask[None], cell), span, stride=1)[0]
    return least_eigenvalue.sqrt() * usable_share**_MASK_EXPONENT


class PatchSpectra:
    """Periodograms of the best square patches of `(T, C, H, W)` frames, where `mask` is 1.

    Attributes:
        pixels: The patches, `(count, C, side + 1, side + 1)`, as encoded values.
        fy: The vertical frequencies, `(side, 1)`, in cycles a pixel.
        fx: The horizontal ones, `(side // 2 + 1,)`.
        radius: `|f|`, on that half spectrum.
        band: Whether each frequency is fit to use.
    """

    def __init__(self, frames: Tensor, mask: Tensor, side: int) -> None:
        side = min(side, min(frames.shape[-2:]) - 1)
        count = max(_MIN_PATCHES, _SPECTRUM_PIXELS // side**2)
        patches = select_patches(frames, mask, (side + 1, side + 1), count)
        self.side = side
        self.pixels = patches.pixels

        hann = torch.hann_window(side + 1, dtype=frames.dtype, device=frames.device)[1:]
        taper = hann**_WINDOW_EXPONENT
        self.window = taper[:, None] * taper / taper.square().sum()
        soft_mask = erode(patches.mask, _MASK_MARGIN)
        soft_mask = box_filter(box_filter(soft_mask, _MASK_MARGIN + 1), _MASK_MARGIN + 1)
        self.masked_window = self.window * soft_mask[..., 1:, 1:]

        self.fy = torch.fft.fftfreq(side, dtype=frames.dtype, device=frames.device)[:, None]
        self.fx = torch.fft.rfftfreq(side, dtype=frames.dtype, device=frames.device)
        self.radius = torch.hypot(self.fy, self.fx)
        self.band = (self.radius > max(_MIN_FREQUENCY, 2 / side)) & (self.radius < _MAX_FREQUENCY)

    def periodograms(self, curve: TransferCurve) -> Tensor:
        """`|FFT(window · ∇ linear)|² / mean(slope²)`, as `(count, side, side // 2 + 1)`.

        The gradient flattens a scene's spectrum, which keeps the window's leakage low. Dividing
        by the curve's slope gives the file's noise the same power under any curve.
        """
        differences = forward_differences(curve.to_linear(self.pixels).mean(1, keepdim=True))
        noise_gain = curve.slope(self.pixels[..., ::4, ::4]).square().mean((1, 2, 3))
        power = abs_squared(rfft2(differences * self.masked_window)).sum(1)
        return power / noise_gain[:, None, None]

    def kernel_power(self, kernel: Tensor) -> Tensor:
        """`|K|²` as a periodogram shows it, `(side, side // 2 + 1)`."""
        otf = psf_to_otf(kernel, (self.side, self.side))
        return with_leakage(abs_squared(otf), self.window).clamp(min=_MIN_KERNEL_POWER)


def with_leakage(power: Tensor, window: Tensor) -> Tensor:
    """The expected periodogram of a signal with this half power spectrum, under `window`.

    That is `power` convolved with `|FFT(window)|²`, which partly fills in a kernel's zeros.
    """
    size = window.shape
    window_autocorrelation = irfft2(abs_squared(rfft2(window)), size)
    spectrum: Tensor = rfft2(irfft2(power, size) * window_autocorrelation)
    return spectrum.real
