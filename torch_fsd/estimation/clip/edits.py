"""Where a shot ends: at a cut, or at a fade, a dissolve or a flash.

The frames of those three are *edited*: they are not what the camera saw, so their motion does not
explain them. A run of edited frames is a shot of its own, which is left as it is.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from torch_fsd.estimation.clip import cuts
from torch_fsd.estimation.clip.cuts import NO_TRANSITION, Signature, Transition

_REPEATS = 3  # transitions on each side of a cut, since a frame may be shown three times
# Automatic exposure changes the brightness by a few percent a frame, and a flash by far more.
_BRIGHTNESS_JUMP = 1.25
_BLACK_LEVEL = 0.05  # is added to each brightness, so that noise in the dark makes no jump
# A dissolve's middle frame is compared with those at these distances, which find one of up to
# about 60 frames.
_LAGS = (1, 2, 3, 4, 6, 8, 12, 16, 24)
# An even mix of two unrelated pictures has half their variance, and correlates with each at 0.71.
# These leave room for motion.
_MAX_MIX_VARIANCE = 0.7
_MIN_MIX_SIMILARITY = 0.45
REACH = 2 * _LAGS[-1] + _REPEATS + 1  # the frames on each side on which an answer depends


class Look(NamedTuple):
    transition: Transition  # from the frame before
    signature: Signature


class Edits:
    """For one clip. `look_at` gives that frame's `Look`, or None if the clip has no such frame."""

    def __init__(self, look_at: Callable[[int], Look | None]) -> None:
        self.look_at = look_at
        self.dissolve_lag = functools.lru_cache(8 * REACH)(self._dissolve_lag)
        self.is_edited = functools.lru_cache(8 * REACH)(self._is_edited)

    def starts_shot(self, t: int) -> bool:
        """For a frame after the first."""
        if self.is_edited(t - 1) or self.is_edited(t):
            return self.is_edited(t - 1) != self.is_edited(t)
        return self._is_cut(t) or self._is_jump(t)

    def _is_edited(self, t: int) -> bool:
        """Whether it lies in a dissolve, or alone after or before a jump of brightness."""
        ends = t, t + 1
        is_alone = all(self._is_jump(end) or self._is_cut(end) for end in ends)
        if is_alone and any(map(self._is_jump, ends)):
            return True
        middles = range(t - _LAGS[-1] + 1, t + _LAGS[-1])
        return any(abs(t - middle) < self.dissolve_lag(middle) for middle in middles)

    def _is_cut(self, t: int) -> bool:
        """The clip's start and its end count too."""
        if self.look_at(t - 1) is None or self.look_at(t) is None:
            return True
        earlier, later = (
            [self._transition(t + sign * k) for k in range(1, _REPEATS + 1)] for sign in (-1, 1)
        )
        return cuts.is_cut(self._transition(t), earlier, later)

    def _is_jump(self, t: int) -> bool:
        """Whether the scene stays, and all of it is suddenly brighter or darker."""
        before, after = self.look_at(t - 1), self.look_at(t)
        if before is None or after is None:
            return False
        old, new = (look.signature.quartiles + _BLACK_LEVEL for look in (before, after))
        ratio = max(float((new / old).amin()), float((old / new).amin()))
        return ratio >= _BRIGHTNESS_JUMP and not self._is_cut(t)

    def _dissolve_lag(self, middle: int) -> int:
        """How far off the two scenes are that this frame mixes evenly; or 0 if it does not."""
        for lag in _LAGS:
            looks = [self.look_at(middle + offset) for offset in (-lag, 0, lag)]
            signatures = [look.signature for look in looks if look is not None]
            if len(signatures) < len(looks):
                break
            if _is_mix(*signatures):
                between = range(middle - lag + 1, middle + lag + 1)
                return 0 if any(map(self._is_cut, between)) else lag
        return 0

    def _transition(self, t: int) -> Transition:
        look = self.look_at(t)
        return NO_TRANSITION if look is None else look.transition


def _is_mix(first: Signature, middle: Signature, last: Signature) -> bool:
    return (
        middle.contrast**2 < _MAX_MIX_VARIANCE * (first.contrast**2 + last.contrast**2) / 2
        and cuts.similarity(first, last) < cuts.SAME_SCENE_SIMILARITY
        and min(cuts.similarity(middle, end) for end in (first, last)) > _MIN_MIX_SIMILARITY
    )
