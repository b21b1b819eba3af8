"""One kernel and one gamma for some frames, or the reason why there is none."""

import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_fsd._tensors import full_precision, wide
from torch_fsd.estimation import families
from torch_fsd.estimation.arguments import check_video
from torch_fsd.estimation.bars import find_picture
from torch_fsd.estimation.curves import CAMERA_GAMMA, Curve, checked_gamma
from torch_fsd.estimation.families import FAMILIES, Candidate
from torch_fsd.estimation.gamma import depths, find_gamma
from torch_fsd.estimation.patches import drawn, usable
from torch_fsd.estimation.shake import extent, find_shake, polish
from torch_fsd.estimation.sharpness import sharp_share
from torch_fsd.estimation.spectrum import Sample, Spectrum

SMALLEST = 40  # pixels a side
_FRAMES, _PIXELS = 6, 13_000_000  # the most that are looked at
_UNDECIDED_GAMMA = 1.6  # between none and a camera's, so that the kernel favours neither
# Misfit that a family must save to earn its freedom, which also fits what belongs to the scene.
_COSTS = {"gaussian": 0.0, "disk": 0.02, "motion": 0.03, "shake": 0.045}
# These limits lie between the values of sharp and of blurred validation photographs.
_SOFT = 1.0  # the variance, in pixels squared, from which a picture looks soft
_EVIDENCE = 0.012  # misfit saved, times the depth of the zeros in four patches of five
_SHARP_SHARE = 0.05
DRAWN_SHARE = 0.2  # more hard edges than captions have


@dataclass(frozen=True)
class Finding:
    kernel: Tensor | None
    gamma: float | str
    words: str
    family: str | None = None
    doubt: str | None = None  # why there is no kernel, unless the frames are simply sharp


def estimate_kernel(video: Tensor, family: str = "auto", *, gamma: float | str = "auto") -> Tensor:
    """The one kernel that blurred a photograph, or a clip whose blur holds still.

    It finds camera shake of up to 100 pixels, defocus, softness or a streak, from the most
    telling parts of a few frames. Bars, captions and clipped highlights are passed over.

    Args:
        video: `(T, C, H, W)`, or `(C, H, W)` for a photograph, in [0, 1].
        family: `"gaussian"`, `"disk"`, `"motion"` or `"shake"`, to fit only that kind.
        gamma: As for `Deblurrer`. By default it is found too.

    Returns:
        A kernel that sums to 1, on the device of `video`. It is 1x1 for sharp footage and, with
        a warning, where no kernel explains the frames.

    Examples:
        >>> fsd.estimate_kernel(fsd.demo_footage(1))
        tensor([[1.]])
    """
    if isinstance(video, Tensor) and video.ndim == 3:
        video = video[None]
    check_video(video)
    if video.ndim > 4 or len(video) == 0:
        raise ValueError(f"video must be one clip, (T, C, H, W), not {tuple(video.shape)}")
    if family != "auto" and family not in FAMILIES:
        raise ValueError(f"family must be auto, {', '.join(FAMILIES)}, not {family!r}")
    frames = video[spread(len(video), video.shape[-2] * video.shape[-1])].detach()
    frames = frames.to(wide(video.dtype))
    frames = frames[(..., *find_picture(frames))]
    found = find_blur(frames, family, None if gamma == "auto" else checked_gamma(gamma))
    if found.doubt:
        warnings.warn(found.doubt, stacklevel=2)
    return frames.new_ones(1, 1) if found.kernel is None else found.kernel


def spread(length: int, pixels: int) -> list[int]:
    """The numbers of the frames to look at, in a clip of frames with that many pixels."""
    count = min(length, _FRAMES, max(1, _PIXELS // pixels))
    return [(2 * k + 1) * length // (2 * count) for k in range(count)]


@torch.no_grad()
def gamma_under(frames: Tensor, kernel: Tensor, tagged: float | str | None = None) -> float | str:
    """The gamma of `(T, C, H, W)` frames whose kernel is known; 1 where they cannot tell."""
    if min(frames.shape[-2:]) < SMALLEST:
        return 1.0
    with full_precision(frames.device):
        sample = Sample(frames, usable(frames), _patch_side(frames, kernel))
        return find_gamma(sample, kernel, 1.0, CAMERA_GAMMA if tagged in (None, 1) else tagged)


@torch.no_grad()
def find_blur(
    frames: Tensor, family: str, gamma: float | str | None, tagged: float | str | None = None
) -> Finding:
    """`gamma` is the user's, and `tagged` is the curve that the file names."""
    usual = gamma or tagged or CAMERA_GAMMA
    if min(frames.shape[-2:]) < SMALLEST:
        doubt = f"a picture under {SMALLEST} pixels a side is too small to show its blur"
        return Finding(None, usual, "no blur that can be told", doubt=doubt)
    sharp = Finding(None, usual, "no blur")
    with full_precision(frames.device):
        if float(drawn(frames).mean()) > DRAWN_SHARE or not frames.diff().any():
            return sharp
        mask = usable(frames)
        first = gamma or (1.0 if tagged == 1 else _UNDECIDED_GAMMA)
        shake = None
        if family in ("auto", "shake"):
            shake = find_shake(_light(frames, first), mask)
        sample = Sample(frames, mask, _patch_side(frames, shake))
        options = _fit(Spectrum(sample, Curve(first)), family, shake)
        if gamma is None:
            gamma = find_gamma(
                sample, options[0].kernel, usual, CAMERA_GAMMA if usual == 1 else 1.0
            )
        if shake is not None:
            shake = polish(_light(frames, gamma), mask, shake)
        spectrum = Spectrum(sample, Curve(gamma))
        plain = families.fit_gaussian(spectrum)
        for found in _fit(spectrum, family, shake):
            if _is_evident(found, plain, sample, Curve(gamma)):
                kernel = families.with_lens(found).to(frames)
                shares = [
                    sharp_share(*pair, kernel, Curve(gamma))
                    for pair in zip(frames, mask, strict=True)
                ]
                if sorted(shares)[len(shares) // 2] < _SHARP_SHARE:
                    return Finding(kernel, gamma, found.words, found.family)
    if plain.softness < _SOFT and family == "auto" and options[0].family == "gaussian":
        return sharp
    kind = "single" if family == "auto" else family
    doubt = f"no {kind} kernel explains the picture: it may be sharp, or blurred only in places"
    return replace(sharp, words="no blur that holds throughout", doubt=doubt)


def _fit(spectrum: Spectrum, family: str, shake: Tensor | None) -> list[Candidate]:
    """The best of each family, likeliest first."""
    fits = {
        "gaussian": families.fit_gaussian,
        "disk": families.fit_disk,
        "motion": families.fit_motion,
    }
    found = [fit(spectrum) for name, fit in fits.items() if family in ("auto", name)]
    if shake is not None:
        words = "camera shake ({} x {} px)".format(*extent(shake))
        found.append(families.candidate(spectrum, "shake", [(shake, words)]))
    return sorted(found, key=lambda option: option.misfit + _COSTS[option.family])


def _is_evident(found: Candidate, plain: Candidate, sample: Sample, curve: Curve) -> bool:
    """A sharp scene yields a kernel too, shaped like its boldest lines. Only a blur is all over."""
    if plain.softness > _SOFT:
        return True
    depth = float(depths(sample, found.kernel, curve).quantile(0.2))
    return max(plain.misfit - found.misfit, 0) * depth > _EVIDENCE


def _light(frames: Tensor, gamma: float | str) -> Tensor:
    return Curve(gamma).to_light(frames).mean(1, keepdim=True)


def _patch_side(frames: Tensor, kernel: Tensor | None) -> int:
    """Wide enough to resolve the kernel's zeros; a large picture may hide a large blur."""
    side = 256 if min(frames.shape[-2:]) > 1000 else 128
    return side if kernel is None else min(max(side, 3 * max(extent(kernel)) // 32 * 32 + 32), 384)
