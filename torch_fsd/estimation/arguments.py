"""Checks on a clip, its kernel, its noise level and its gamma."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_fsd._tensors import check_alike, check_tensor, check_values, compute_dtype, describe_pair
from torch_fsd.estimation.curves import Gamma, checked_gamma, plausible


def flatten_arguments(
    video: Tensor, kernel: Tensor, noise: float | Tensor | None, frames: slice | None
) -> tuple[Tensor, Tensor, Tensor | None, range]:
    """Return clips `(N, T, C, H, W)`, kernels `(N, T, h, w)`, levels `(N, T)` and the frames.

    Kernels and levels keep a size of 1 along an axis that shares them.
    """
    check_video(video)
    check_tensor("kernel", kernel, "h, w")
    check_alike(("video", "kernel"), video, kernel, dtype=False)
    dtype = compute_dtype(video.dtype)
    kernels = _spread("kernel", kernel, 2, video).to(dtype)
    total = kernels.sum((-2, -1), keepdim=True)
    check_values(total.isfinite() & (total > 0), "kernel must be finite, with a positive sum")
    levels = None
    if isinstance(noise, Tensor):
        check_alike(("video", "noise"), video, noise, dtype=False)
        levels = _spread("noise", noise, 0, video).to(dtype)
        check_values(levels.isfinite() & (levels >= 0), "noise must be finite and not negative")
    elif noise is not None:
        if not 0 <= noise < math.inf:
            raise ValueError(f"noise must be finite and not negative, not {noise}")
        levels = torch.ones(1, 1, dtype=dtype, device=video.device) * noise
    clips = video.reshape(math.prod(video.shape[:-4]), *video.shape[-4:])
    return clips, kernels / total, levels, frame_numbers(video, frames)


def frame_numbers(video: Tensor, frames: slice | None) -> range:
    start, stop, stride = (frames or slice(None)).indices(video.shape[-4])
    if stride != 1:
        raise ValueError(f"frames must be consecutive, not {frames}")
    return range(start, stop)


def frame_groups(frames: range, size: int) -> list[range]:
    size = max(size, 1)
    return [range(t, min(t + size, frames.stop)) for t in range(frames.start, frames.stop, size)]


def per_clip(
    name: str, value: Tensor, video: Tensor, holds: Callable[[Tensor], Tensor], rule: str
) -> Tensor:
    """`value`, which broadcasts to the batch axes of `video`, as `(N,)`."""
    check_alike(("video", name), video, value, dtype=False)
    check_values(holds(value), f"{name} must be {rule}")
    batch = video.shape[:-4]
    pairs = zip(value.shape[::-1], batch[::-1], strict=False)
    if value.ndim > len(batch) or any(i != j and i != 1 for i, j in pairs):
        raise ValueError(
            f"{name} must have one value for each clip, but "
            + describe_pair(("video", name), video, value)
        )
    return value.expand(batch).reshape(-1).to(compute_dtype(video.dtype))


def timestamps(times: Tensor, video: Tensor) -> Tensor:
    """As `(N or 1, T)`, from 0."""
    check_alike(("video", "times"), video, times, dtype=False)
    if times.shape[-1:] != video.shape[-4:-3]:
        raise ValueError(
            "times must have one value for each frame, but "
            + describe_pair(("video", "times"), video, times)
        )
    check_values(times.isfinite().all() & (times.diff() > 0).all(), "times must be finite and rise")
    return _spread("times", times - times[..., :1], 0, video).to(compute_dtype(video.dtype))


def check_video(video: Tensor) -> None:
    check_tensor("video", video, "T, C, H, W")
    if video.shape[-3] not in (1, 3) or min(video.shape[-2:]) < 1:
        raise ValueError(
            "video must have shape (..., T, C, H, W), with C of 1 or 3 and at least one pixel, "
            f"not {tuple(video.shape)}"
        )
    totals = video.sum((-2, -1), dtype=compute_dtype(video.dtype))
    check_values(totals.isfinite(), "video holds NaN or infinity")


def flatten_gamma(gamma: Gamma, video: Tensor) -> Gamma:
    """A number or a name as it is, and a tensor as `(N, T)`, with 1 along a shared axis."""
    if not isinstance(gamma, Tensor):
        return checked_gamma(gamma)
    check_alike(("video", "gamma"), video, gamma, dtype=False)
    check_values(plausible(gamma), "gamma must be from 0.2 to 5")
    return _spread("gamma", gamma, 0, video).to(compute_dtype(video.dtype))


def _spread(name: str, value: Tensor, rank: int, video: Tensor) -> Tensor:
    """Line `value` up with the clip and frame axes; its last `rank` axes are its own."""
    lead = value.shape[: value.ndim - rank]
    own = value.shape[value.ndim - rank :]
    target = video.shape[:-3]
    pairs = zip(lead[::-1], target[::-1], strict=False)
    if len(lead) > len(target) or any(i != j and i != 1 for i, j in pairs):
        raise ValueError(
            f"{name} must broadcast to the (..., T) axes of video, but "
            + describe_pair(("video", name), video, value)
        )
    length = lead[-1] if lead else 1
    if math.prod(lead[:-1]) == 1:
        return value.reshape(1, length, *own)
    return value.expand(*target[:-1], length, *own).reshape(math.prod(target[:-1]), length, *own)
