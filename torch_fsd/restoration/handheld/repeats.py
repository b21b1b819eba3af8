"""Frames that are shown again, as in footage that was converted to a higher rate.

A recurrent step would take such a frame for new data, and sharpen its own last result once more.
So the frame gets the change that its first showing got, and the rest of the state stays as it is.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd._tensors import is_eager_cpu
from torch_fsd.estimation.motion.windows import NEAREST_FRAMES, Window
from torch_fsd.restoration.handheld.aligned_frame import AlignedFrame, to_planes
from torch_fsd.restoration.handheld.recurrent_system import State

Step = Callable[[AlignedFrame, State], State]


class Repeat(NamedTuple):
    """What is needed to carry the last frame's change over to this one.

    Attributes:
        is_repeat: `(N, 1, 1, 1)`, whether this frame shows the last one again.
        luma: Of the last frame, as it came.
        chroma: Likewise.
    """

    is_repeat: Tensor
    luma: Tensor
    chroma: Tensor


def repeats_of(window: Window, count: int) -> list[Repeat | None]:
    """One for each of the window's `count` frames. On a CPU, all are None if no frame repeats.

    The frames of a still scene do not count as repeats, since each has noise of its own.
    """
    moves_nearby = window.present[:, NEAREST_FRAMES].amax(1) > 0
    is_repeat = (window.is_repeat & moves_nearby)[:, None, None, None]
    if is_eager_cpu(is_repeat) and not is_repeat.any():
        return [None] * count
    before = replace(window, indices=(window.indices - 1).clamp(min=0)).frame(0)
    fields = (field.chunk(count) for field in (is_repeat, *to_planes(before)))
    return [Repeat(*one) for one in zip(*fields, strict=True)]


def step_unless_repeated(
    step: Step, frame: AlignedFrame, state: State | None, repeat: Repeat | None
) -> State:
    """The state after `frame`. A `state` of None starts afresh."""
    if state is None:
        return step(frame, State.before(frame))
    if repeat is None:
        return step(frame, state)
    held = state._replace(
        luma=frame.luma + (state.luma - repeat.luma),
        chroma=frame.chroma + (state.chroma - repeat.chroma),
    )
    if is_eager_cpu(repeat.is_repeat) and repeat.is_repeat.all():
        return held

    def chosen(if_repeat: Tensor, otherwise: Tensor) -> Tensor:
        condition = repeat.is_repeat.view(-1, *[1] * (otherwise.ndim - 1))
        return torch.where(condition, if_repeat, otherwise)

    return State._make(map(chosen, held, step(frame, state)))
