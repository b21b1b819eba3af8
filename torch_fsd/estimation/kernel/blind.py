"""One kernel and one gamma for some frames, or the reason why there is none.

The model is `linear(y) = k * x + noise`, with one `k` for every pixel and frame.

1. `shake.py` searches for a kernel of any shape.
2. `gamma.py` finds the curve, from the best kernel so far.
3. `families.py` fits the parametric kernels, and all are ranked by `spectrum.py`'s misfit.
4. The first that the picture supports, and that `checks.py` does not refute, is the estimate.
"""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._tensors import compute_dtype, full_precision
from torch_fsd.estimation.arguments import check_video
from torch_fsd.estimation.kernel import families
from torch_fsd.estimation.kernel.checks import mean_undershoot, sharp_share
from torch_fsd.estimation.kernel.families import FAMILIES, Candidate, DescribedKernel
from torch_fsd.estimation.kernel.shake import estimate_shake, kernel_extent, polish_shake
from torch_fsd.estimation.kernel.spectrum import SpectrumModel
from torch_fsd.estimation.patches import PatchSpectra
from torch_fsd.estimation.photometry.bars import find_picture
from torch_fsd.estimation.photometry.gamma import estimate_gamma, other_usual_gamma, zero_depths
from torch_fsd.estimation.photometry.outliers import inlier_mask, is_drawn, without_glow
from torch_fsd.estimation.sampling import frames_for_kernel
from torch_fsd.imaging.curves import CAMERA_GAMMA, UNDECIDED_GAMMA, TransferCurve, checked_gamma

MIN_SIDE = 40  # pixels; a smaller picture has too few frequencies to fit

# Misfit in nats that a family must save, since its freedom also fits what belongs to the scene.
_COMPLEXITY_PENALTY = {"gaussian": 0.0, "disk": 0.02, "motion": 0.03, "shake": 0.045}
_POLISH_TOLERANCE = 0.005  # nats; a polish that costs more has grown a haze around highlights

# These lie between the values of sharp and of blurred validation photographs.
_SOFT_VARIANCE = 1.0  # pixels² of Gaussian blur, from which a picture looks soft
_MIN_EVIDENCE = 0.012  # the misfit saved times the depth of the zeros, each in nats
_DEPTH_QUANTILE = 0.2  # that depth must show in four patches of five
_MAX_SHARP_SHARE = 0.05
_MAX_UNDERSHOOT = 0.03
_GAMMA_STEP = 0.3  # by which the gamma is lowered until the undershoot is within that

# Night pictures, on which the search for a shake often fails.
_NIGHT_OUTLIER_SHARE = 0.08  # of the pixels
_NIGHT_MIN_DEPTH = 0.45  # nats that a shake's zeros must then show
_NIGHT_MAX_MEDIAN = 0.25  # in a brighter picture, what is clipped is more likely sky or paper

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
    """

    kernel: Tensor | None
    gamma: float | str
    description: str
    family: str | None = None
    warning: str | None = None
    advice: str = "give --kernel if you know the blur"
    factor: int = 1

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


def estimate_kernel(video: Tensor, family: str = "auto", *, gamma: float | str = "auto") -> Tensor:
    """The one kernel that blurred a photograph, or a clip whose blur holds still.

    It finds camera shake of up to 100 pixels, defocus, softness or a streak, from the most
    detailed parts of a few frames. Bars, captions and clipped highlights are passed over.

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
    H, W = video.shape[-2:]
    frames = video[frames_for_kernel(len(video), H * W)].detach().to(compute_dtype(video.dtype))
    frames = frames[(..., *find_picture(frames))]
    estimate = estimate_blind(frames, family, None if gamma == "auto" else checked_gamma(gamma))
    if estimate.warning:
        warnings.warn(estimate.warning, stacklevel=2)
    return frames.new_ones(1, 1) if estimate.kernel is None else estimate.kernel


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
    frames: Tensor, family: str, gamma: float | str | None, tagged_gamma: float | str | None = None
) -> KernelEstimate:
    """Run the four steps above.

    Args:
        frames: `(T, C, H, W)`, without bars.
        family: One of `FAMILIES`, or `"auto"`.
        gamma: The user's, or None to estimate it.
        tagged_gamma: The curve that the file names, if any.
    """
    default_gamma = gamma or tagged_gamma or CAMERA_GAMMA
    if min(frames.shape[-2:]) < MIN_SIDE:
        warning = f"a picture under {MIN_SIDE} pixels a side is too small to show its blur"
        return KernelEstimate(None, default_gamma, "no blur that can be told", warning=warning)
    with full_precision(frames.device):
        if is_drawn(frames) or not frames.diff().any():
            return KernelEstimate(None, default_gamma, "no blur")
        fits = _fit_families(frames, family, gamma, default_gamma)
        for candidate in fits.ranked:
            if not _is_supported(candidate, fits):
                continue
            kernel = families.with_lens_blur(candidate).to(frames)
            if _median_sharp_share(frames, kernel, fits) < _MAX_SHARP_SHARE:
                gamma = gamma or _gamma_without_ringing(fits, kernel)
                return KernelEstimate(kernel, gamma, candidate.description, candidate.family)
    return _without_kernel(frames, fits, family, default_gamma)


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
        width, height = kernel_extent(shake)
        option = DescribedKernel(shake, f"camera shake ({width} x {height} px)")
        candidates.append(families.best_candidate(model, "shake", [option]))
    return sorted(candidates, key=lambda one: one.misfit + _COMPLEXITY_PENALTY[one.family])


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
    if fits.has_many_outliers and float(frames.flatten().median()) < _NIGHT_MAX_MEDIAN:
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
