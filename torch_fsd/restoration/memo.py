"""What holds for a clip or a frame, computed once. A model keeps nothing; a job lends this."""

import contextlib
import functools
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import TypeVar

import torch
from torch import Tensor

from torch_fsd._tensors import is_eager

Value = TypeVar("Value", Tensor, tuple[Tensor, ...])
_BYTES = 1 << 27
_LEVELS = 16  # to a factor of 2, so that rounding moves a noise level by 2% at most
_lent: ContextVar["Memo | None"] = ContextVar("memo", default=None)


class Memo:
    """For one model and one kernel, without gradients.

    Args:
        by_noise: Also keep what depends on the noise level.
        rounds: Round that level, so that frames share it.
        ceiling: The brightest value that the file can hold, with white as 1.
    """

    def __init__(self, by_noise: bool = False, rounds: bool = False, ceiling: float = 1.0) -> None:
        self.by_noise = by_noise
        self.rounds = rounds
        self.ceiling = ceiling
        self.kept: OrderedDict[Hashable, Tensor | tuple[Tensor, ...]] = OrderedDict()
        self.first = 0
        self.of_frames = dict[tuple[int, Hashable], tuple[Tensor, ...]]()

    @contextlib.contextmanager
    def lent(self, first: int = 0) -> Iterator[None]:
        """`first` is where the model's video starts in the clip. Earlier frames are forgotten."""
        self.first = first
        self.of_frames = {key: value for key, value in self.of_frames.items() if key[0] >= first}
        token = _lent.set(self)
        try:
            yield
        finally:
            _lent.reset(token)

    def clear(self) -> None:
        self.kept.clear()
        self.of_frames.clear()

    def trim(self) -> None:
        def size(value: Tensor | tuple[Tensor, ...]) -> int:
            return value.nbytes if isinstance(value, Tensor) else sum(one.nbytes for one in value)

        while sum(map(size, self.kept.values())) > _BYTES:
            self.kept.popitem(last=False)


def recalled(make: Callable[[], Value], *key: Hashable, noise: Tensor | None = None) -> Value:
    """`make()`, which depends only on the kernel, on `key` and on `noise`. Never change it."""
    memo = _lent.get() if is_eager() else None
    if memo is None:
        return make()
    if noise is not None:
        # Reading the level would stall any other device, which makes these for a whole batch.
        if not (memo.by_noise and noise.is_cpu and noise.numel() == 1):
            return make()
        key = (*key, float(noise))
    value = memo.kept[key] = memo.kept.pop(key) if key in memo.kept else make()
    memo.trim()
    return value  # type: ignore[return-value]


def recalled_at(
    t: int, make: Callable[[], tuple[Tensor, ...]], key: Hashable
) -> tuple[Tensor, ...]:
    """`make()`, which depends only on `key` and on which of the clip's frames `t` is."""
    memo = _lent.get() if is_eager() else None
    if memo is None:
        return make()
    if (place := (memo.first + t, key)) not in memo.of_frames:
        memo.of_frames[place] = make()
    return memo.of_frames[place]


def for_frames(
    make: Callable[[Tensor], tuple[Tensor, ...]], clips: Tensor, frames: slice
) -> tuple[Tensor, ...]:
    """`make(clips[:, frames])`, where each frame's part depends on that frame alone."""
    if not is_eager() or _lent.get() is None:
        return make(clips[:, frames])
    each = [
        recalled_at(t, functools.partial(make, clips[:, t : t + 1]), (make, clips.shape[2:]))
        for t in range(frames.start, frames.stop)
    ]
    return tuple(torch.cat(parts, 1) for parts in zip(*each, strict=True))


def ceiling() -> float:
    memo = _lent.get() if is_eager() else None
    return 1.0 if memo is None else memo.ceiling


def shared_level(noise: Tensor) -> Tensor:
    memo = _lent.get() if is_eager() else None
    if memo is None or not memo.rounds:
        return noise
    return torch.exp2((noise.log2() * _LEVELS).round() / _LEVELS)
