"""One kernel, found at the scale that suits it.

A long shake is found more surely in a reduced picture, and so is one in the dark, since reducing
averages the noise away. `sharpness.py` says at which scales a picture looks shaken.
"""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torch_fsd._tensors import compute_dtype
from torch_fsd.estimation.arguments import check_video
from torch_fsd.estimation.clip.sharpness import (
    SHARP_PIXELS,
    Sharpness,
    estimate_sharpness,
    radius_grid,
)
from torch_fsd.estimation.kernel.blind import MIN_SIDE, KernelEstimate, estimate_blind
from torch_fsd.estimation.kernel.families import FAMILIES
from torch_fsd.estimation.kernel.shake import kernel_extent
from torch_fsd.estimation.networks import peak_value
from torch_fsd.estimation.photometry.bars import find_picture
from torch_fsd.estimation.photometry.outliers import is_dark, is_drawn
from torch_fsd.estimation.sampling import frames_for_kernel
from torch_fsd.imaging.curves import checked_gamma
from torch_fsd.imaging.scaling import factor_for, reduced

_FACTORS = (2, 4, 8)
_MIN_REDUCED_SIDE = 200  # pixels; the search needs a patch of about this size
_MAX_EXTENT = 45  # pixels of shake, a little over what the models were trained for
_PART_RATIO = 1.5  # two scales agree on the same shake far better than this
# Probabilities. These were set on validation photographs under simulated shakes, by day and night.
_SURELY_STREAKED = 0.85
_SURELY_BLURRED = 0.8


def estimate_kernel(video: Tensor, family: str = "auto", *, gamma: float | str = "auto") -> Tensor:
    """The one kernel that blurred a photograph, or a clip whose blur holds still.

    It finds camera shake, defocus, softness or a streak, from the most detailed parts of a few
    frames. Bars, captions and clipped highlights are passed over.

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
    stated_gamma = None if gamma == "auto" else checked_gamma(gamma)
    estimate = estimate_at_scales(frames, family, stated_gamma, prefers_full_size=True)
    if estimate.warning:
        warnings.warn(estimate.warning, stacklevel=2)
    kernel = estimate.full_size_kernel
    return frames.new_ones(1, 1) if kernel is None else kernel


@torch.no_grad()
def estimate_at_scales(
    frames: Tensor,
    family: str,
    gamma: float | str | None,
    tagged_gamma: float | str | None = None,
    prefers_full_size: bool = False,
) -> KernelEstimate:
    """As `estimate_blind`. `prefers_full_size` keeps a shake that is found without reducing."""
    if family not in ("auto", "shake") or min(frames.shape[-2:]) < MIN_SIDE:
        return estimate_blind(frames, family, gamma, tagged_gamma)
    # A shake is taken on its looks only in a photograph: the frames of a video rarely share one.
    is_photograph = len(frames) == 1
    is_night_shake = is_photograph and is_dark(frames) and _is_streaked(frames)
    if is_drawn(frames) and not is_night_shake:  # a field of lamps looks drawn too
        return estimate_blind(frames, family, gamma, tagged_gamma)
    first = estimate_blind(frames, family, gamma, tagged_gamma, is_night_shake)
    if first.family in ("disk", "motion"):
        return first
    attempts = [first]
    best = first if first.family == "shake" else None
    for factor in _FACTORS:
        is_too_small = min(frames.shape[-2:]) < factor * _MIN_REDUCED_SIDE
        if is_too_small or not _is_streaked(small := reduced(frames, factor)):
            continue
        # A shake that was found gives way only to one whose own zeros show.
        is_expected = is_photograph and best is None
        attempt = estimate_blind(small, "shake", gamma, tagged_gamma, is_expected, factor)
        attempts.append(attempt)
        if attempt.kernel is not None and (
            best is None or _is_better(attempt, best, prefers_full_size)
        ):
            best = attempt
    if best is not None:
        return best
    return first if first.kernel is not None else _unexplained(frames, family, attempts)


def _is_better(coarse: KernelEstimate, fine: KernelEstimate, prefers_full_size: bool) -> bool:
    """At too fine a scale the search finds a part of the shake, or more than the models can use."""
    is_part = _extent(coarse) > _PART_RATIO * _extent(fine)
    return is_part or (not prefers_full_size and _extent(fine) > _MAX_EXTENT * fine.factor)


def _extent(estimate: KernelEstimate) -> int:
    """In pixels of the full size."""
    assert estimate.kernel is not None
    return estimate.factor * max(kernel_extent(estimate.kernel))


def _unexplained(frames: Tensor, family: str, attempts: list[KernelEstimate]) -> KernelEstimate:
    """No kernel passed the checks. Unless the picture is sharp, say what the user can try."""
    first = attempts[0]
    guesses = [attempt.guess for attempt in attempts if attempt.guess is not None]
    if guesses and family == "shake":
        return min(guesses, key=lambda guess: guess.sharp_share).estimate
    if guesses:
        return replace(
            first,
            description="no blur that can be told",
            warning="the picture looks shaken, but no kernel fits it well",
            advice="--kernel shake applies the best one all the same",
        )
    factor = factor_for(frames.shape[-2:], SHARP_PIXELS)
    sharpness = _sharpness(reduced(frames, factor))
    if 1 - sharpness.focus[0] < _SURELY_BLURRED:
        return first
    radius = factor * float(peak_value(sharpness.focus[1:], radius_grid(sharpness.focus)))
    return replace(
        first,
        description="no blur that can be told",
        warning=first.warning or "the picture looks out of focus, but no kernel fits it well",
        advice=f"--kernel disk:{radius:.1f} is the likeliest defocus",
    )


def _is_streaked(frames: Tensor) -> bool:
    return bool(_sharpness(frames).streaked > _SURELY_STREAKED)


def _sharpness(frames: Tensor) -> Sharpness:
    """The mean over the frames."""
    each = estimate_sharpness(frames.mean(1, keepdim=True))
    return Sharpness(each.focus.mean(0), each.streaked.mean())
