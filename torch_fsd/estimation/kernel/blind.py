"""One kernel and one gamma for some frames, or the reason why there is none.

The model is `linear(y) = k * x + noise`, with one `k` for every pixel and frame.

1. `shake.py` searches for a kernel of any shape.
2. `gamma.py` finds the curve, from the best kernel so far.
3. `families.py` fits the parametric kernels, and all are ranked by `spectrum.py`'s misfit.
4. The first that the picture supports, and that `checks.py` does not refute, is the estimate.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._tensors import full_precision
from torch_fsd.estimation.kernel import families
from torch_fsd.estimation.kernel.checks import mean_undershoot, sharp_share
from torch_fsd.estimation.kernel.families import Candidate, DescribedKernel
from torch_fsd.estimation.kernel.shake import estimate_shake, kernel_extent, polish_shake
from torch_fsd.estimation.kernel.spectrum import SpectrumModel
from torch_fsd.estimation.patches import PatchSpectra
from torch_fsd.estimation.photometry.gamma import estimate_gamma, other_usual_gamma, zero_depths
from torch_fsd.estimation.photometry.outliers import inlier_mask, is_dark, is_drawn, without_glow
from torch_fsd.imaging.curves import CAMERA_GAMMA, UNDECIDED_GAMMA, TransferCurve

MIN_SIDE = 40  # pixels; a smaller picture has too few frequencies to fit

# Misfit in nats that a family must save, since its freedom also fits what belongs to the scene.
_COMPLEXITY_PENALTY = {"gaussian": 0.0, "disk": 0.02, "motion": 0.03, "shake": 0.045}
_POLISH_TOLERANCE = 0.005  # nats; a polish that costs more has grown a haze around highlights

# These lie between the values of sharp and of blurred validation photographs.
_SOFT_VARIANCE = 1.0  # pixels² of Gaussian blur, from which a picture looks soft
_MIN_EVIDENCE = 0.012  # the misfit saved times the depth of the zeros, each in nats
_DEPTH_QUANTILE = 0.2  # that depth must show in four patches of five
_MAX_SHARP_SHARE = 0.05
_MIN_STREAK = 6  # pixels; a search that has failed returns a blob smaller than this
_MAX_UNDERSHOOT = 0.03
_GAMMA_STEP = 0.3  # by which the gamma is lowered until the undershoot is within that

# Night pictures, on which the search for a shake often fails.
_NIGHT_OUTLIER_SHARE = 0.08  # of the pixels
_NIGHT_MIN_DEPTH = 0.45  # nats that a shake's zeros must then show

# The side of the patches, in pixels.
_PATCH_SIDE = 128
_LARGE_PICTURE = 1000  # a picture with longer sides may hide a large blur, and gets twice that
_PATCH_KERNELS = 3  # a patch this many kernels wide resolves their zeros
_PATCH_MULTIPLE = 32  # keeps the FFTs quick
_MAX_PATCH_SIDE = 384


@dataclass(frozen=True)
class KernelEstimate:
    """A blur that is the same in every frame.

    Attributes:
        kernel: `(h, w)`, or None if the frames are to be left as they are.
        gamma: The transfer curve under which it blurred.
        description: For the user.
        family: One of `FAMILIES` if the kernel was estimated; None if it was given.
        warning: Why there is no kernel, unless the frames are simply sharp.
        advice: What the user of the command can then do.
        factor: By how much the frames were reduced. `kernel` is in their pixels.
        guess: If there is no kernel, but the frames look shaken: the shake that fits best.
        is_checked: False for a guess, which is applied even to frames that it does not fit.
    """

    kernel: Tensor | None
    gamma: float | str
    description: str
    family: str | None = None
    warning: str | None = None
    advice: str = "if you know the kernel itself, such as disk:3 or a file, --kernel takes it"
    factor: int = 1
    guess: "Guess | None" = None
    is_checked: bool = True

    @property
    def full_size_kernel(self) -> Tensor | None:
        if self.kernel is None or self.factor == 1:
            return self.kernel
        size = [(side - 1) * self.factor + 1 for side in self.kernel.shape]
        large = F.interpolate(self.kernel[None, None], size, mode="bilinear", align_corners=True)
        kernel: Tensor = large[0, 0] / large.sum()
        return kernel

    def to(self, device: torch.device) -> "KernelEstimate":
        return self if self.kernel is None else replace(self, kernel=self.kernel.to(device))


class Guess(NamedTuple):
    estimate: KernelEstimate
    sharp_share: float  # of the picture, that is too sharp for its kernel


@torch.no_grad()
def gamma_for_kernel(
    frames: Tensor, kernel: Tensor, tagged_gamma: float | str | None = None
) -> float | str:
    """The gamma of `(T, C, H, W)` frames whose kernel is known; 1 where they cannot tell."""
    if min(frames.shape[-2:]) < MIN_SIDE:
        return 1.0
    alternative = CAMERA_GAMMA if tagged_gamma in (None, 1) else tagged_gamma
    with full_precision(frames.device):
        spectra = _spectra_for([kernel], frames, inlier_mask(frames))
        return estimate_gamma(spectra, kernel, 1.0, alternative)


@torch.no_grad()
def estimate_blind(
    frames: Tensor,
    family: str,
    gamma: float | str | None,
    tagged_gamma: float | str | None = None,
    is_streaked: bool = False,
    factor: int = 1,
) -> KernelEstimate:
    """Run the four steps above.

    Args:
        frames: `(T, C, H, W)`, without bars.
        family: One of `FAMILIES`, or `"auto"`.
        gamma: The user's, or None to estimate it.
        tagged_gamma: The curve that the file names, if any.
        is_streaked: Whether they are known to look shaken. A shake then needs no other support,
            which noise often hides, and softness is not taken in its place.
        factor: By how much they were reduced.
    """
    default_gamma = gamma or tagged_gamma or CAMERA_GAMMA
    if min(frames.shape[-2:]) < MIN_SIDE:
        warning = f"a picture under {MIN_SIDE} pixels a side is too small to show its blur"
        return KernelEstimate(None, default_gamma, "no blur that can be told", warning=warning)
    with full_precision(frames.device):
        if (is_drawn(frames) and not is_streaked) or not frames.diff().any():
            return KernelEstimate(None, default_gamma, "no blur")
        fits = _fit_families(frames, family, gamma, default_gamma)
        guess = None
        for candidate in fits.ranked:
            is_expected = is_streaked and candidate.family == "shake"
            if is_streaked and not _can_streak(candidate):
                continue
            if not (is_expected or _is_supported(candidate, fits)):
                continue
            kernel = families.with_lens_blur(candidate).to(frames)
            share = _median_sharp_share(frames, kernel, fits)
            if share >= _MAX_SHARP_SHARE and not is_expected:
                continue
            curve = gamma or _gamma_without_ringing(fits, kernel)
            description = _shake_description(candidate.kernel, factor)
            description = description if candidate.family == "shake" else candidate.description
            estimate = KernelEstimate(kernel, curve, description, candidate.family, factor=factor)
            if share < _MAX_SHARP_SHARE:
                return estimate
            guess = Guess(replace(estimate, is_checked=False), share)
    return replace(_without_kernel(frames, fits, family, default_gamma), guess=guess)


@dataclass(frozen=True)
class _Fits:
    """What steps 1 to 3 found."""

    mask: Tensor  # (T, 1, H, W), 0 at outliers
    spectra: PatchSpectra
    gamma: float | str
    ranked: list[Candidate]  # the best of each family, likeliest first
    baseline: Candidate  # the fit with no kernel

    @property
    def has_many_outliers(self) -> bool:
        return 1 - float(self.mask.mean()) > _NIGHT_OUTLIER_SHARE


class _Shake(NamedTuple):
    kernel: Tensor
    mask: Tensor  # the pixels that it was found from


def _fit_families(
    frames: Tensor, family: str, gamma: float | str | None, default_gamma: float | str
) -> _Fits:
    mask = inlier_mask(frames)
    first_gamma = gamma or (1.0 if default_gamma == 1 else UNDECIDED_GAMMA)
    search = _search_for_shake(frames, mask, first_gamma) if family in ("auto", "shake") else None
    shake = None if search is None else search.kernel
    spectra = _spectra_for([] if shake is None else [shake], frames, mask)
    if gamma is None:
        best = _rank(SpectrumModel(spectra, TransferCurve(first_gamma)), family, shake)[0]
        gamma = estimate_gamma(
            spectra, best.kernel, default_gamma, other_usual_gamma(default_gamma)
        )
    model = SpectrumModel(spectra, TransferCurve(gamma))
    if search is not None:
        polished = polish_shake(_linear_luma(frames, gamma), search.mask, search.kernel)
        after, before = model.fit([polished, search.kernel]).misfit
        shake = search.kernel if float(after - before) > _POLISH_TOLERANCE else polished
    return _Fits(mask, spectra, gamma, _rank(model, family, shake), families.fit_gaussian(model))


def _search_for_shake(frames: Tensor, mask: Tensor, gamma: float | str) -> _Shake:
    """The better of two tries. The second keeps away from lamps, which mislead the first."""
    night_mask = without_glow(frames, mask)
    tries = [
        _Shake(estimate_shake(_linear_luma(frames, gamma), mask), mask),
        _Shake(estimate_shake(_linear_luma(frames, 1.0), night_mask), night_mask),
    ]
    kernels = [shake.kernel for shake in tries]
    model = SpectrumModel(_spectra_for(kernels, frames, mask), TransferCurve(gamma))
    return tries[int(model.fit(kernels).misfit.argmin())]


def _rank(model: SpectrumModel, family: str, shake: Tensor | None) -> list[Candidate]:
    """The best kernel of each allowed family, by penalised misfit."""
    fits = {
        "gaussian": families.fit_gaussian,
        "disk": families.fit_disk,
        "motion": families.fit_motion,
    }
    candidates = [fit(model) for name, fit in fits.items() if family in ("auto", name)]
    if shake is not None:
        option = DescribedKernel(shake, _shake_description(shake, 1))
        candidates.append(families.best_candidate(model, "shake", [option]))
    return sorted(candidates, key=lambda one: one.misfit + _COMPLEXITY_PENALTY[one.family])


def _shake_description(kernel: Tensor, factor: int) -> str:
    width, height = kernel_extent(kernel)
    return f"camera shake ({factor * width} x {factor * height} px)"


def _can_streak(candidate: Candidate) -> bool:
    return candidate.family != "gaussian" and max(kernel_extent(candidate.kernel)) >= _MIN_STREAK


def _is_supported(candidate: Candidate, fits: _Fits) -> bool:
    """Whether its zeros show in most patches, or it is the best fit to a soft picture.

    A sharp scene yields a kernel too, shaped like its boldest lines, but only a blur is everywhere.
    """
    depths = zero_depths(fits.spectra, candidate.kernel, TransferCurve(fits.gamma))
    depth = float(depths.quantile(_DEPTH_QUANTILE))
    if candidate.family == "shake" and fits.has_many_outliers and depth < _NIGHT_MIN_DEPTH:
        return False
    saved = max(fits.baseline.misfit - candidate.misfit, 0)
    has_evidence = saved * depth > _MIN_EVIDENCE
    if fits.baseline.blur_variance > _SOFT_VARIANCE:
        return has_evidence or candidate is fits.ranked[0]
    return has_evidence and saved > _COMPLEXITY_PENALTY[candidate.family]


def _median_sharp_share(frames: Tensor, kernel: Tensor, fits: _Fits) -> float:
    curve = TransferCurve(fits.gamma)
    shares = [sharp_share(*pair, kernel, curve) for pair in zip(frames, fits.mask, strict=True)]
    return sorted(shares)[len(shares) // 2]


def _gamma_without_ringing(fits: _Fits, kernel: Tensor) -> float | str:
    """A steep curve turns a kernel's errors into ripples in the shadows, so lower it if need be."""
    gamma = fits.gamma
    while not isinstance(gamma, str) and gamma > 1:
        if mean_undershoot(fits.spectra.pixels, kernel, TransferCurve(gamma)) < _MAX_UNDERSHOOT:
            break
        gamma = max(1.0, round(gamma - _GAMMA_STEP, 1))
    return gamma


def _without_kernel(frames: Tensor, fits: _Fits, family: str, gamma: float | str) -> KernelEstimate:
    """The estimate for frames on which every candidate failed, with the likeliest reason."""
    if fits.has_many_outliers and is_dark(frames):
        warning = "clipped lights hide whether this dark picture is blurred"
        return KernelEstimate(None, gamma, "no blur that can be told", warning=warning)
    if fits.baseline.blur_variance < _SOFT_VARIANCE and fits.ranked[0].family == "gaussian":
        return KernelEstimate(None, gamma, "no blur")
    kind = "single" if family == "auto" else family
    warning = (
        f"no {kind} kernel explains the picture, which may be sharp, or blurred only in places"
    )
    return KernelEstimate(None, gamma, "no blur that holds throughout", warning=warning)


def _linear_luma(frames: Tensor, gamma: float | str) -> Tensor:
    return TransferCurve(gamma).to_linear(frames).mean(1, keepdim=True)


def _spectra_for(kernels: list[Tensor], frames: Tensor, mask: Tensor) -> PatchSpectra:
    """On patches that are wide enough to resolve the zeros of these kernels."""
    side = 2 * _PATCH_SIDE if min(frames.shape[-2:]) > _LARGE_PICTURE else _PATCH_SIDE
    for kernel in kernels:
        needed = _PATCH_KERNELS * max(kernel_extent(kernel))
        side = max(side, (needed // _PATCH_MULTIPLE + 1) * _PATCH_MULTIPLE)
    return PatchSpectra(frames, mask, min(side, _MAX_PATCH_SIDE))
