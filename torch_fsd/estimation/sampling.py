"""Which frames of a clip, and which part of them, the estimators look at."""

from collections.abc import Sequence

from torch import Tensor

# Enough to average over noise and content, at a cost near that of restoring two frames.
_MAX_KERNEL_FRAMES = 6
_MAX_KERNEL_PIXELS = 13_000_000  # in all of them: one photograph from a phone
_MAX_SIZE = (1088, 1920)  # the middle of a larger frame tells as much
_MAX_MOTION_FRAMES = 4
_NEIGHBOURS = 2  # on each side of a frame whose motion is measured


def evenly_spaced(length: int, count: int) -> list[int]:
    """The middles of `count` equal parts of `range(length)`."""
    return [(2 * k + 1) * length // (2 * count) for k in range(count)]


def frames_for_kernel(length: int, pixels: int) -> list[int]:
    """For estimating one kernel, in a clip of `length` frames of so many pixels."""
    count = min(length, _MAX_KERNEL_FRAMES, max(1, _MAX_KERNEL_PIXELS // pixels))
    return evenly_spaced(length, count)


def frames_for_motion(length: int, changes: Sequence[float] | None = None) -> list[int]:
    """For estimating the shutter. The ends are left out, since they lack neighbours.

    Given how much each frame changes, it takes the one that changes most in each equal part.
    """
    skipped = min(_NEIGHBOURS, (length - 1) // 2)
    inner = range(skipped, length - skipped)
    count = min(_MAX_MOTION_FRAMES, (len(inner) + 1) // 2)
    if changes is None:
        return [inner[t] for t in evenly_spaced(len(inner), count)]
    parts = (inner[k * len(inner) // count : (k + 1) * len(inner) // count] for k in range(count))
    return [max(part, key=changes.__getitem__) for part in parts]


def middle(frames: Tensor) -> Tensor:
    """A view of `(..., H, W)` frames, no larger than 1080p."""
    sides = zip(frames.shape[-2:], _MAX_SIZE, strict=True)
    rows, columns = (slice(max(n - most, 0) // 2, (n + most) // 2) for n, most in sides)
    return frames[..., rows, columns]
