"""One kernel and one gamma for some frames, or the reason why there is none."""

import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_fsd._tensors import compute_dtype, full_precision
from torch_fsd.estimation import families
from torch_fsd.estimation.arguments import check_video
from torch_fsd.estimation.bars import find_picture
from torch_fsd.estimation.curves import CAMERA_GAMMA, UNDECIDED_GAMMA, Curve, checked_gamma
from torch_fsd.estimation.families import FAMILIES, Candidate
from torch_fsd.estimation.gamma import depths, find_gamma
from torch_fsd.estimation.outliers import overlays
from torch_fsd.estimation.patches import away_from_lights, usable
from torch_fsd.estimation.shake import extent, find_shake, polish
from torch_fsd.estimation.sharpness import negative_light, sharp_share
from torch_fsd.estimation.spectrum import Sample, Spectrum

SMALLEST = 40  # pixels a side
_FRAMES = 6
_PIXELS = 13_000_000  # the most that are looked at
# Misfit that a family must save to earn its freedom, which also fits what belongs to the scene.
_COSTS = {"gaussian": 0.0, "disk": 0.02, "motion": 0.03, "shake": 0.045}
# These limits lie between the values of sharp and of blurred validation photographs.
_SOFT = 1.0  # the variance, in pixels squared, from which a picture looks soft
_EVIDENCE = 0.012  # misfit saved, times the depth of the zeros in four patches of five
_SHARP_SHARE = 0.05
_NEGATIVE = 0.03
_HAZE = 0.005  # of misfit
# With this share of the picture clipped the search often fails, so it must show deep zeros.
_NIGHT_SHARE = 0.08
_NIGHT_DEPTH = 0.45
_DARK = 0.25  # a median value; above it, what is clipped is more likely sky or paper
DRAWN_SHARE = 0.2  # more hard edges than captions have


@dataclass(frozen=True)
class Finding:
    kernel: Tensor | None
    gamma: float | str
    words: str
    family: str | None = None
    doubt: str | None = None  # why there is no kernel, unless the frames are simply sharp

    def to(self, device: torch.device) -> "Finding":
        return self if self.kernel is None else replace(self, kernel=self.kernel.to(device))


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
    frames = frames.to(compute_dtype(video.dtype))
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
        sample = Sample(frames, usable(frames), _patch_side(frames, [kernel]))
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
    with full_precision(frames.device):
        if float(overlays(frames, None).mean()) > DRAWN_SHARE or not frames.diff().any():
            return Finding(None, usual, "no blur")
        mask = usable(frames)
        first = gamma or (1.0 if tagged == 1 else UNDECIDED_GAMMA)
        shakes = []
        seen = mask
        if family in ("auto", "shake"):
            shake, seen = _search(frames, mask, first)
            shakes = [shake]
        sample = Sample(frames, mask, _patch_side(frames, shakes))
        chosen = gamma
        if chosen is None:
            rough = _fit(Spectrum(sample, Curve(first)), family, shakes)[0].kernel
            chosen = find_gamma(sample, rough, usual, CAMERA_GAMMA if usual == 1 else 1.0)
        curve = Curve(chosen)
        polished = [polish(_light(frames, chosen), seen, shake) for shake in shakes]
        spectrum = Spectrum(sample, curve)
        # Around highlights, polishing can grow a haze. Elsewhere it is the better of the two.
        if shakes and float(spectrum.fit(polished + shakes).misfit.diff()) < -_HAZE:
            polished = shakes
        options = _fit(spectrum, family, polished)
        plain = families.fit_gaussian(spectrum)
        night = 1 - float(mask.mean()) > _NIGHT_SHARE
        for found in options:
            # A sharp scene yields a kernel too, shaped like its boldest lines. A blur is all over.
            depth = float(depths(sample, found.kernel, curve).quantile(0.2))
            saved = max(plain.misfit - found.misfit, 0)
            # In a picture that looks sharp, a kernel must also earn its freedom.
            earned = plain.softness > _SOFT or saved > _COSTS[found.family]
            evident = earned and saved * depth > _EVIDENCE
            soft = plain.softness > _SOFT and found is options[0]
            if not (evident or soft) or (
                night and found.family == "shake" and depth < _NIGHT_DEPTH
            ):
                continue
            kernel = families.with_lens(found).to(frames)
            shares = [sharp_share(*pair, kernel, curve) for pair in zip(frames, mask, strict=True)]
            if sorted(shares)[len(shares) // 2] < _SHARP_SHARE:
                chosen = gamma or _safe_gamma(sample, kernel, chosen)
                return Finding(kernel, chosen, found.words, found.family)
    if night and float(frames.flatten().median()) < _DARK:
        doubt = "clipped lights hide whether this dark picture is blurred"
        return Finding(None, usual, "no blur that can be told", doubt=doubt)
    if plain.softness < _SOFT and options[0].family == "gaussian":
        return Finding(None, usual, "no blur")
    kind = "single" if family == "auto" else family
    doubt = f"no {kind} kernel explains the picture, which may be sharp, or blurred only in places"
    return Finding(None, usual, "no blur that holds throughout", doubt=doubt)


def _search(frames: Tensor, mask: Tensor, gamma: float | str) -> tuple[Tensor, Tensor]:
    """The better of two tries at a shake, and its mask. The second is for lights at night."""
    masks = mask, away_from_lights(frames, mask)
    tries = [find_shake(_light(frames, g), m) for g, m in zip((gamma, 1.0), masks, strict=True)]
    sample = Sample(frames, mask, _patch_side(frames, tries))
    fit = Spectrum(sample, Curve(gamma)).fit(tries)
    best = int(fit.misfit.argmin())
    return tries[best], masks[best]


def _safe_gamma(sample: Sample, kernel: Tensor, gamma: float | str) -> float | str:
    """A steep curve turns a kernel's errors into ripples in the shadows: ease it if so."""
    while not isinstance(gamma, str) and gamma > 1:
        if negative_light(sample.pixels, kernel, Curve(gamma)) < _NEGATIVE:
            break
        gamma = max(1.0, round(gamma - 0.3, 1))
    return gamma


def _fit(spectrum: Spectrum, family: str, shakes: list[Tensor]) -> list[Candidate]:
    """The best of each family, likeliest first."""
    fits = {
        "gaussian": families.fit_gaussian,
        "disk": families.fit_disk,
        "motion": families.fit_motion,
    }
    found = [fit(spectrum) for name, fit in fits.items() if family in ("auto", name)]
    for shake in shakes:
        words = "camera shake ({} x {} px)".format(*extent(shake))
        found.append(families.candidate(spectrum, "shake", [(shake, words)]))
    return sorted(found, key=lambda option: option.misfit + _COSTS[option.family])


def _light(frames: Tensor, gamma: float | str) -> Tensor:
    return Curve(gamma).to_light(frames).mean(1, keepdim=True)


def _patch_side(frames: Tensor, kernels: list[Tensor]) -> int:
    """Wide enough to resolve the kernels' zeros; a large picture may hide a large blur."""
    least = 256 if min(frames.shape[-2:]) > 1000 else 128
    return min(max([least] + [3 * max(extent(k)) // 32 * 32 + 32 for k in kernels]), 384)
