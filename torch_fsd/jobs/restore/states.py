"""Carrying a model's state from frame to frame, so that no result depends on where a job starts.

The state restarts at fixed frame numbers. Each new state first runs beside the old one for the
model's `warm_up` frames, whose results are dropped, so that no seam shows.
"""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from torch_fsd.restoration.calling import Inputs, call_model

_PERIOD = 96  # frames; as many as a preview may have to restore before its first
_MAX_WARM_UP_SHARE = 0.25  # of a period, since those frames are restored twice


def last_restart(number: int, warm_up: int) -> int:
    """The last frame, up to that one, whose result is the first of a new state."""
    period = _PERIOD * max(math.ceil(warm_up / (_MAX_WARM_UP_SHARE * _PERIOD)), 1)
    return number - number % period


class States:
    """Those of one job. A state is lost where a frame is skipped, or its size or device changes."""

    def __init__(self) -> None:
        self.after: dict[int, dict[Hashable, Any]] = {}  # by the frame that they have last seen

    def clear(self) -> None:
        self.after = {}

    def advance(
        self, model: nn.Module, video: Tensor, inputs: Inputs, number: int, warm_up: int
    ) -> Tensor:
        """Restore the frame with that number. After a failure, the same call may be repeated."""
        before = self.after.get(number - 1, {})
        after: dict[Hashable, Any] = {}
        results = []
        for restart in sorted({last_restart(t, warm_up) for t in (number, number + warm_up)}):
            key = restart, model, video.shape[-3:], video.device
            restored, after[key] = call_model(model, video, replace(inputs, state=before.get(key)))
            results.append(restored)
        self.after = {number - 1: before, number: after}
        return results[0]
