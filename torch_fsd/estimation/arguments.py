"""Checks on a clip and on what is given with it, and their reduction to one batch axis `N`."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd._tensors import (
    broadcasts_to,
    check_alike,
    check_tensor,
    check_values,
    compute_dtype,
    describe_pair,
)
from torch_fsd.imaging.curves import MAX_GAMMA, MIN_GAMMA, Gamma, checked_gamma

MAX_FOCUS = 25  # pixels; a wider disk would not fit a tile


class KernelArguments(NamedTuple):
    """`kernels` and `noise` keep a size of 1 along an axis that shares them."""

    clips: Tensor  # (N, T, C, H, W)
    kernels: Tensor  # (N, T, h, w), each summing to 1
    noise: Tensor | None  # (N, T) standard deviations, or None if they are to be estimated
    frames: range  # those that were asked for


def flatten_arguments(
    video: Tensor, kernel: Tensor, noise: float | Tensor | None, frames: slice | None
) -> KernelArguments:
    """Check the arguments of a `Deblurrer`, and merge their batch axes."""
    check_video(video)
    check_tensor("kernel", kernel, "h, w")
    check_alike(("video", "kernel"), video, kernel, dtype=False)
    kernels = _per_frame("kernel", kernel, 2, video)
    total = kernels.sum((-2, -1), keepdim=True)
    check_values(total.isfinite() & (total > 0), "kernel must be finite, with a positive sum")
    levels = None if noise is None else _flatten_noise(noise, video)
    return KernelArguments(
        flatten_clips(video), kernels / total, levels, frame_range(video, frames)
    )


def check_video(video: Tensor) -> None:
    check_tensor("video", video, "T, C, H, W")
    if video.shape[-3] not in (1, 3) or min(video.shape[-2:]) < 1:
        raise ValueError(
            "video must have shape (..., T, C, H, W), with C of 1 or 3 and at least one pixel, "
            f"not {tuple(video.shape)}"
        )
    totals = video.sum((-2, -1), dtype=compute_dtype(video.dtype))
    check_values(totals.isfinite(), "video holds NaN or infinity")


def flatten_clips(video: Tensor) -> Tensor:
    """`(..., T, C, H, W)` as `(N, T, C, H, W)`."""
    return video.reshape(math.prod(video.shape[:-4]), *video.shape[-4:])


def frame_range(video: Tensor, frames: slice | None) -> range:
    wanted = range(video.shape[-4])[frames or slice(None)]
    if wanted.step != 1:
        raise ValueError(f"frames must be consecutive, not {frames}")
    return wanted


def gamma_per_frame(gamma: Gamma, video: Tensor) -> Gamma:
    """A number or a name as it is, and a tensor as `(N or 1, T or 1)`."""
    if not isinstance(gamma, Tensor):
        return checked_gamma(gamma)
    _check_range("gamma", gamma, video, MIN_GAMMA, MAX_GAMMA)
    return _per_frame("gamma", gamma, 0, video)


def gamma_per_clip(gamma: Gamma, video: Tensor) -> Gamma:
    """A number or a name as it is, and a tensor as `(N,)`."""
    if not isinstance(gamma, Tensor):
        return checked_gamma(gamma)
    return per_clip("gamma", gamma, video, MIN_GAMMA, MAX_GAMMA)


def per_clip(name: str, value: Tensor, video: Tensor, low: float, high: float) -> Tensor:
    """`value`, which lies from `low` to `high` and broadcasts to the batch axes, as `(N,)`."""
    _check_range(name, value, video, low, high)
    batch = video.shape[:-4]
    if not broadcasts_to(value.shape, batch):
        raise ValueError(
            f"{name} must have one value for each clip, but "
            + describe_pair(("video", name), video, value)
        )
    return value.expand(batch).reshape(-1).to(compute_dtype(video.dtype))


def flatten_times(times: Tensor, video: Tensor) -> Tensor:
    """Timestamps as `(N or 1, T)`, from 0."""
    check_alike(("video", "times"), video, times, dtype=False)
    if times.shape[-1:] != video.shape[-4:-3]:
        raise ValueError(
            "times must have one value for each frame, but "
            + describe_pair(("video", "times"), video, times)
        )
    check_values(times.isfinite().all() & (times.diff() > 0).all(), "times must be finite and rise")
    return _per_frame("times", times - times[..., :1], 0, video)


def flatten_focus(focus: Tensor, video: Tensor) -> Tensor:
    """Radii of defocus as `(N, T)`."""
    check_tensor("focus", focus, "T")
    _check_range("focus", focus, video, 0, MAX_FOCUS)
    return _per_frame("focus", focus, 0, video).expand(flatten_clips(video).shape[:2])


def _flatten_noise(noise: float | Tensor, video: Tensor) -> Tensor:
    if isinstance(noise, Tensor):
        check_alike(("video", "noise"), video, noise, dtype=False)
        levels = _per_frame("noise", noise, 0, video)
        check_values(levels.isfinite() & (levels >= 0), "noise must be finite and not negative")
        return levels
    if not 0 <= noise < math.inf:
        raise ValueError(f"noise must be finite and not negative, not {noise}")
    return torch.ones(1, 1, dtype=compute_dtype(video.dtype), device=video.device) * noise


def _check_range(name: str, value: Tensor, video: Tensor, low: float, high: float) -> None:
    check_alike(("video", name), video, value, dtype=False)
    check_values((value >= low) & (value <= high), f"{name} must be from {low:g} to {high:g}")


def _per_frame(name: str, value: Tensor, own_axes: int, video: Tensor) -> Tensor:
    """`(..., T, *own)` as `(N or 1, T or 1, *own)`, in the dtype to compute in."""
    leading = value.shape[: value.ndim - own_axes]
    own = value.shape[value.ndim - own_axes :]
    if not broadcasts_to(leading, video.shape[:-3]):
        raise ValueError(
            f"{name} must broadcast to the (..., T) axes of video, but "
            + describe_pair(("video", name), video, value)
        )
    value = value.to(compute_dtype(video.dtype))
    batch = video.shape[:-4]
    length = leading[-1] if leading else 1
    if math.prod(leading[:-1]) == 1:
        return value.reshape(1, length, *own)
    return value.expand(*batch, length, *own).reshape(math.prod(batch), length, *own)
