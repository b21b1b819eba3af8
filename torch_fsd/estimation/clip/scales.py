"""The whole factors by which a stretch's frames are reduced, to be judged and to be restored."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation.motion.windows import RADIUS
from torch_fsd.imaging.scaling import factor_for

# Frames are reduced until they are within these limits.
_MAX_PIXELS = 1920 * 1088  # a larger frame's blur leaves nothing in its finest frequencies
_MAX_SPEED = 50  # pixels a frame, for judging the shutter: the streak at 360° then fits a tile
_MAX_STREAK = 40  # pixels, for restoring
_MAX_RADIUS = 8  # pixels of defocus, which is as far as the models were trained
# On the validation clips, real and simulated, a frame gains most with streaks under the first of
# these, as long as it keeps the second as its shorter side.
_BEST_STREAK = 20
_MIN_REDUCED_SIDE = 240


def factor_for_judging(speeds: Sequence[float], size: Sequence[int]) -> int:
    """`speeds` are the camera's at the frames that are judged, in pixels a frame."""
    median = sorted(speeds)[len(speeds) // 2] if speeds else 0
    return max(factor_for(size, _MAX_PIXELS), math.ceil(median / _MAX_SPEED))


def factors_for_restoring(streaks: Tensor, focus: Tensor, size: Sequence[int]) -> list[int]:
    """One for each frame.

    Args:
        streaks: `(T,)`, the camera's from each frame's predecessor to it, in pixels.
        focus: `(T,)`, the radii of defocus.
        size: `(H, W)` of a frame.
    """
    own = (streaks + torch.cat([streaks[1:], streaks[-1:]])) / 2
    needed = torch.maximum(own / _MAX_STREAK, focus / _MAX_RADIUS).ceil()
    # A frame is restored with its neighbours, so their streaks count too.
    nearby = F.avg_pool1d(
        streaks.square()[None], 2 * RADIUS + 1, 1, RADIUS, count_include_pad=False
    )
    best = (nearby[0].sqrt() / _BEST_STREAK).ceil().clamp(max=min(size) // _MIN_REDUCED_SIDE)
    return torch.maximum(best, needed).clamp(min=factor_for(size, _MAX_PIXELS)).int().tolist()
