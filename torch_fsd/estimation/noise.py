"""How much noise a blurred frame holds, compression included."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._tensors import full_precision, safe_divisor
from torch_fsd.estimation.arguments import flatten_arguments, flatten_gamma
from torch_fsd.estimation.curves import Curve, Gamma
from torch_fsd.estimation.outliers import clipped, overlays
from torch_fsd.operators.convolution import power as _power
from torch_fsd.operators.convolution import transfer

ESTIMATE_NOISE = 0.004  # what the errors of an estimated kernel count as
_PATCH = 128
_ENCODER_NOISE = 0.007  # typical of H.264 at ordinary settings
_FEW_CLIPPED = 20  # pixels in a patch, which add about as much false noise as rounding does
_RAW = (0.0017, 0.0024)  # fine noise in colour: the most that JPEG leaves, and clearly more
_SAFETY = 3.0  # how far a real picture's spectrum may stand above the fitted power law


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
    clips, kernels, _, _ = flatten_arguments(video, kernel, None, None)
    if clips.numel() == 0:
        return video.new_zeros(video.shape[:-3])
    levels = noise_levels(clips, kernels, flatten_gamma(gamma, video), outliers=True)
    return levels.reshape(video.shape[:-3]).to(video.dtype)


def noise_levels(
    clips: Tensor, kernels: Tensor, gamma: Gamma = 1.0, outliers: bool = False
) -> Tensor:
    """`estimate_noise` for checked `(N, T, C, H, W)` clips.

    Without `outliers` it is the estimate that models of format 1 were given.
    """
    N, T, C, H, W = clips.shape
    if min(H, W) < 4:
        return kernels.new_zeros(N, T)
    rows = min(H, _PATCH)
    columns = min(W, _PATCH)
    patches = [
        clips[..., top : top + rows, left : left + columns]
        for top in _spread(H, rows)
        for left in _spread(W, columns)
    ]
    pixels = torch.stack(patches, 2).detach().to(kernels.dtype)
    luma = pixels.sum(3) / C**0.5
    with full_precision(clips.device):
        trust = _trust(pixels, kernels) if outliers else torch.ones_like(luma[..., 0, 0])
        power, signal = _spectra(_in_light(pixels, gamma), kernels.detach(), trust)
        # Gather frequencies by how much signal they should hold, in steps of a factor of 2.
        position = (signal + 1e-9).log2().unsqueeze(-2)
        centres = torch.arange(-30, -6, device=clips.device).unsqueeze(-1)
        member = (1 - (position - centres).abs() / 2).clamp(min=0)
        count = member.sum(-1)
        excess = (member * (power - _SAFETY * signal).unsqueeze(-2)).sum(-1)
        # A small group can be high by chance, so it counts for less.
        unexplained = (excess / (count + 2 * count.sqrt() + 10)).amax(-1)
        unexplained = unexplained * trust.amax(-1)
        quiet = (signal.amin(-1, keepdim=True) + 1e-9) / (signal + 1e-9)
        quiet = quiet.clamp(max=0.1).square()
        detail = _detail(luma)
        white = torch.minimum(_typical(detail), (quiet * power).sum(-1) / quiet.sum(-1))
        plain = torch.minimum(white, 1.2 * _calmest(detail))
        # Only part of an encoder's error falls where it can be told from the picture.
        variance = plain + 3 * (unexplained - 1.2 * white).clamp(min=0)
        if C == 3:
            # Colour with less fine noise than brightness has been through an encoder, whose
            # errors a mild or a shaky blur hides altogether.
            chroma = (pixels[:, :, :, 0] - pixels[:, :, :, 2]) / 2**0.5
            tint = _typical(_detail(chroma))
            encoded = (1 - 2 * tint / (white + 5e-7)).clamp(min=0)
            if outliers:
                # But colour that has kept its fine noise has not, and there no texture hides it.
                raw = ((tint.sqrt() - _RAW[0]) / (_RAW[1] - _RAW[0])).clamp(0, 1)
                texture = (plain - torch.maximum(tint, unexplained)).clamp(min=0)
                variance = variance - raw * texture
                encoded = encoded * (1 - raw)
            coloured = (1e3 * chroma.abs().mean((2, 3, 4))).clamp(max=1)
            hidden = (16 * torch.maximum(white, unexplained)).clamp(max=_ENCODER_NOISE**2)
            # Sharp texture looks the same, so the guess fades out with the blur.
            blurred = (1 - kernels.detach().square().sum((-2, -1))).clamp(min=0) ** 3
            variance = variance + encoded * coloured * blurred * hidden
        return variance.sqrt()


def _in_light(pixels: Tensor, gamma: Gamma) -> Tensor:
    """The luma of each patch's light, scaled so that its noise is as strong as in the file."""
    curve = Curve(gamma[..., None, None, None, None] if isinstance(gamma, Tensor) else gamma)
    luma = curve.to_light(pixels).sum(3) / pixels.shape[3] ** 0.5
    if curve.straight:
        return luma
    slopes = curve.slope(pixels[..., ::4, ::4])
    return luma / slopes.square().mean((3, 4, 5)).sqrt()[..., None, None]


def _trust(pixels: Tensor, kernels: Tensor) -> Tensor:
    """Near 0 for patches with outliers, whose sharp edges would pass for strong noise."""
    taps = (
        kernels[:, :, None].expand(*pixels.shape[:3], -1, -1)
        if kernels[..., 0, 0].numel() > 1
        else kernels[None]
    )
    drawn = overlays(pixels.flatten(0, 2), taps.flatten(0, 2)).sum((1, 2, 3)).view(pixels.shape[:3])
    white = clipped(pixels).sum((3, 4, 5)) / pixels.shape[3]
    return 1 / (1 + drawn.square() + white / _FEW_CLIPPED)


def _detail(patches: Tensor) -> Tensor:
    """Squared second differences along both axes, whose mean is the variance of white noise."""
    return patches.diff(2, -1)[..., ::3].diff(2, -2)[..., ::2, :].square() / 36


def _typical(detail: Tensor) -> Tensor:
    values = detail.flatten(2)
    if values.is_cpu and not torch.are_deterministic_algorithms_enabled():
        return values.median(-1).values / 0.6745**2
    # The same, since CUDA has no deterministic median along an axis.
    return values.sort().values[..., (values.shape[-1] - 1) // 2] / 0.6745**2


def _calmest(detail: Tensor) -> Tensor:
    """The variance as the calmest fifth of the picture shows it, where texture is least."""
    cells = F.avg_pool2d(detail.flatten(0, 1), 4, ceil_mode=True).flatten(1)
    cells = torch.where(cells < 1e-9, 1, cells)  # black bars and clipped skies hold no noise
    return cells.sort().values[:, cells.shape[1] // 5].view(detail.shape[:2]) / 0.69


def _spread(size: int, side: int) -> list[int]:
    count = min(4, -(-2 * size // side) - 1)
    return [(size - side) * k // max(1, count - 1) for k in range(count)]


def _spectra(luma: Tensor, kernels: Tensor, trust: Tensor) -> tuple[Tensor, Tensor]:
    """The patches' mean power, and what a natural picture under the kernel would give."""
    size = luma.shape[-2:]
    options: dict[str, Any] = {"dtype": luma.dtype, "device": luma.device}
    down, across = (torch.hann_window(side + 1, **options)[1:] for side in size)
    window = down[:, None] * across
    window = window / window.square().sum().sqrt()
    centred = luma - luma.mean((-2, -1), keepdim=True)
    shares = (trust / trust.sum(-1, keepdim=True))[..., None, None]
    power = (_power(torch.fft.rfft2(centred * window)) * shares).sum(2)

    fy = torch.fft.fftfreq(size[0], **options)
    fx = torch.fft.rfftfreq(size[1], **options)
    radius = (fy[:, None].square() + fx.square()).sqrt().clamp(min=1 / max(size))
    shape = _power(transfer(kernels, (size[0], size[1]))) * radius**-2
    # The window smears the spectrum, which fills in the kernel's zeros.
    taper = torch.fft.irfft2(_power(torch.fft.rfft2(window)), size)
    smeared = torch.fft.rfft2(torch.fft.irfft2(shape, size) * taper).real
    shape = smeared.clamp(min=0).flatten(-2)
    power = power.flatten(-2)
    radius = radius.flatten()
    # Low frequencies stand well above the noise, and fix the picture's contrast.
    strong = shape * radius**2 * (radius > 2.5 / min(size)) * torch.exp(-((radius / 0.1) ** 2))
    contrast = (strong * radius**2 * power).sum(-1) / safe_divisor(
        (strong * radius**2 * shape).sum(-1)
    )
    return power, contrast.unsqueeze(-1) * shape
