"""Carrying a model's state from frame to frame, so that no result depends on where a job starts.

The state restarts at fixed frame numbers. Each new state first runs beside the old one for the
model's `warm_up` frames, whose results are dropped, so that no seam shows.
"""

import itertools
import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_fsd.restoration.calling import Inputs, call_model
from torch_fsd.restoration.contract import Needs

_PERIOD = 96  # frames; as many as a preview may have to restore before its first
_MAX_WARM_UP_SHARE = 0.25  # of a period, since those frames are restored twice


def last_restart(number: int, warm_up: int) -> int:
    """The last frame, up to that one, whose result is the first of a new state."""
    period = _PERIOD * max(math.ceil(warm_up / (_MAX_WARM_UP_SHARE * _PERIOD)), 1)
    return number - number % period


def takes_single_frames(needs: Needs) -> bool:
    """Whether a call advances its state by one frame only. Ours, which take a context, do more."""
    return needs.warm_up is not None and "context" not in needs.keywords


class States:
    """Those of one job. A state is lost where a frame is skipped, or its size or device changes."""

    def __init__(self) -> None:
        self.after: dict[int, dict[Hashable, Any]] = {}  # by the frame that they have last seen

    def clear(self) -> None:
        self.after = {}

    def advance(
        self, model: nn.Module, video: Tensor, inputs: Inputs, number: int, warm_up: int
    ) -> Tensor:
        """Restore `inputs.frames`, from that number on. A call that failed may be repeated."""
        before = states = self.after.get(number - 1, {})
        offset = number - inputs.frames.start
        numbers = range(number, inputs.frames.stop + offset)
        results = []
        for restarts, group in itertools.groupby(numbers, lambda t: _restarts(t, warm_up)):
            run = list(group)
            part = replace(inputs, frames=slice(run[0] - offset, run[-1] + 1 - offset))
            keys = [(restart, model, video.shape[-3:], video.device) for restart in restarts]
            each = [call_model(model, video, replace(part, state=states.get(key))) for key in keys]
            results.append(each[0][0])
            states = {key: state for key, (_, state) in zip(keys, each, strict=True)}
        self.after = {number - 1: before, numbers[-1]: states}
        return results[0] if len(results) == 1 else torch.cat(results, -4)


def _restarts(number: int, warm_up: int) -> list[int]:
    """Of the state that restores that frame, and then of any that warms up beside it."""
    return sorted({last_restart(t, warm_up) for t in (number, number + warm_up)})
