"""What a job knows of a clip, and hands to its model with each call. Models keep nothing."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_fsd._graphs import Graphs

Value = TypeVar("Value")
_FILTER_CACHE_BYTES = 1 << 27  # the filters for a few sizes of tile
_NOISE_STEPS_PER_OCTAVE = 16  # so that rounding moves a noise level by 2% at most


class FilterCache:
    """Filters that depend on a kernel and not on the frames. The least recently used go first.

    It changes no result. It is for a model whose weights stay as they are, without gradients.
    Threads may share it.

    Args:
        per_noise_level: Also keep the filters that depend on the noise level. That pays only if
            frames share their level.
    """

    def __init__(self, per_noise_level: bool) -> None:
        self.per_noise_level = per_noise_level
        self.entries: OrderedDict[Hashable, Tensor | tuple[Tensor | None, ...]] = OrderedDict()
        self.lock = threading.RLock()  # one filter may be computed from another

    def get(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        with self.lock:
            value = self.entries.pop(key) if key in self.entries else compute()
            self.entries[key] = value
            while sum(map(_bytes, self.entries.values())) > _FILTER_CACHE_BYTES:
                self.entries.popitem(last=False)
        return value


@dataclass(frozen=True)
class KernelFilters:
    """The part of a `FilterCache` that belongs to one kernel. Without a cache it keeps nothing.

    `kernel_key` holds the caller's kernel tensor, which is compared by identity.
    """

    cache: FilterCache | None = None
    kernel_key: Hashable = None

    def get(
        self, key: Hashable, compute: Callable[[], Value], noise: Tensor | None = None
    ) -> Value:
        """`compute()`, which depends only on the kernel, `key` and `noise`. Do not change it."""
        if self.cache is None:
            return compute()
        # Reading the level would stall any other device, which computes filters for a whole batch.
        is_readable = noise is None or (noise.is_cpu and noise.numel() == 1)
        if noise is not None and not (is_readable and self.cache.per_noise_level):
            return compute()
        level = None if noise is None else float(noise)
        value: Value = self.cache.get((self.kernel_key, key, level), compute)
        return value


NO_CACHE = KernelFilters()


class FrameCache:
    """What was measured on each frame of one clip, while a window slides over it."""

    def __init__(self) -> None:
        self.entries: dict[tuple[int, Hashable], Any] = {}

    def get(self, frame: int, key: Hashable, compute: Callable[[], Value]) -> Value:
        """`compute()`, which depends only on `key` and on the clip around that frame."""
        if (frame, key) not in self.entries:
            self.entries[frame, key] = compute()
        value: Value = self.entries[frame, key]
        return value

    def get_all(
        self, frames: range, key: Hashable, compute: Callable[[range], Sequence[Value]]
    ) -> list[Value]:
        """As `get` for each. One call of `compute` gives all that are missing, as one batch."""
        missing = [frame for frame in frames if (frame, key) not in self.entries]
        if missing:
            batch = range(missing[0], missing[-1] + 1)
            for frame, value in zip(batch, compute(batch), strict=True):
                self.entries[frame, key] = value
        return [self.entries[frame, key] for frame in frames]

    def forget_before(self, frame: int) -> None:
        self.entries = {key: value for key, value in self.entries.items() if key[0] >= frame}


@dataclass(frozen=True)
class ClipContext:
    """The defaults are those of a model that is called on its own.

    Attributes:
        white_level: The result is clamped to this, the brightest value that the output can hold.
        round_noise: Round each noise level, so that frames share their filters.
        filter_cache: For a `Deblurrer`.
        frame_cache: For a `HandheldDeblurrer`.
        graphs: For a recurrent `HandheldDeblurrer`, whose step they replay.
        first_frame: Where the model's `video` starts in the clip, which `frame_cache` counts by.
    """

    white_level: float = 1.0
    round_noise: bool = False
    filter_cache: FilterCache | None = None
    frame_cache: FrameCache | None = None
    graphs: Graphs | None = None
    first_frame: int = 0

    def noise_level(self, noise: Tensor) -> Tensor:
        if not self.round_noise:
            return noise
        return torch.exp2(
            (noise.log2() * _NOISE_STEPS_PER_OCTAVE).round() / _NOISE_STEPS_PER_OCTAVE
        )

    def filters_for(self, kernel: Tensor, dtype: torch.dtype) -> KernelFilters:
        """Only a kernel that all frames share has its filters kept."""
        if self.filter_cache is None or kernel.ndim != 2:
            return NO_CACHE
        return KernelFilters(self.filter_cache, (kernel, dtype))

    def for_frame(self, t: int, key: Hashable, compute: Callable[[], Value]) -> Value:
        """`FrameCache.get`, for frame `t` of the model's `video`."""
        if self.frame_cache is None:
            return compute()
        return self.frame_cache.get(self.first_frame + t, key, compute)

    def for_frames(
        self, frames: range, key: Hashable, compute: Callable[[range], Sequence[Value]]
    ) -> Sequence[Value]:
        """`FrameCache.get_all`, likewise."""
        if self.frame_cache is None:
            return compute(frames)

        def shifted(numbers: range, offset: int) -> range:
            return range(numbers.start + offset, numbers.stop + offset)

        first = self.first_frame
        return self.frame_cache.get_all(
            shifted(frames, first), key, lambda numbers: compute(shifted(numbers, -first))
        )


NO_CONTEXT = ClipContext()


def _bytes(value: Tensor | tuple[Tensor | None, ...]) -> int:
    parts = [value] if isinstance(value, Tensor) else value
    return sum(part.nbytes for part in parts if part is not None)
