"""The trajectory of each tile while the shutter was open, by Gaussian process regression.

The model of a tile's position `p(t)`, along each axis, is a Gaussian process with a Matérn 5/2
term for the shake and a linear term for a steady pan (Rasmussen and Williams 2006, chapters 2, 4):

    cov(p(s), p(t)) = (1 + r + r² / 3) exp(-r) + PAN_VARIANCE · s t,   r = √5 |s - t| / length

A frame shows the tile at the mean of `p` over its exposure. So a shift from the reference frame to
a neighbour is a noisy measurement of a difference of two such means.

Trajectories are `(N, F, rows, columns, POINTS, 2)`. Variances are in units of the shake's.
"""

import torch
from torch import Tensor

POINTS = 24  # on each trajectory; with fewer, a streak of 50 pixels would break into dots

# These were set on the training pairs.
_LENGTH_SCALE = 1.5  # frame intervals over which a hand's motion holds
_PAN_VARIANCE = 8.0  # for each squared frame interval
# The variance of a shift that has the confidence c is MIN + LOST (1 - c)⁴ / (c + FLOOR).
_MIN_SHIFT_VARIANCE = 1e-4
_LOST_SHIFT_VARIANCE = 30.0
_CONFIDENCE_FLOOR = 0.02

_TRUST_IN_ORDER = 0.5  # better than 0 and 1 on the validation clips, simulated and real


def exposure_phases(like: Tensor) -> Tensor:
    """When each point of a trajectory is reached, from -1/2 to 1/2 of the exposure."""
    return (torch.arange(POINTS, dtype=like.dtype, device=like.device) + 0.5) / POINTS - 0.5


def position_covariance(times: Tensor, shutter: Tensor) -> Tensor:
    """Of `p` at all points of all exposures, `(N, F, POINTS, F, POINTS)`.

    Args:
        times: `(N, F)`, the middle of each exposure, with 0 for the reference frame.
        shutter: `(N,)`, the length of an exposure.
    """
    frames = times.shape[1]
    t = (times[..., None] + shutter[:, None, None] * exposure_phases(times)).flatten(1)
    r = (t[:, :, None] - t[:, None]).abs() * (5**0.5 / _LENGTH_SCALE)
    shake = (1 + r + r * r / 3) * torch.exp(-r)
    pan = _PAN_VARIANCE * t[:, :, None] * t[:, None]
    return (shake + pan).reshape(-1, frames, POINTS, frames, POINTS)


def shift_covariance(positions: Tensor, confidence: Tensor) -> Tensor:
    """Of each tile's measured shifts, `(N, tiles, F - 1, F - 1)`.

    Args:
        positions: From `position_covariance`.
        confidence: `(N, tiles, F - 1)`.
    """
    means = positions.mean((2, 4))
    shifts_with_means = means[:, 1:] - means[:, :1]
    shifts = shifts_with_means[..., 1:] - shifts_with_means[..., :1]
    lost = _LOST_SHIFT_VARIANCE * (1 - confidence) ** 4 / (confidence + _CONFIDENCE_FLOOR)
    return shifts[:, None] + (_MIN_SHIFT_VARIANCE + lost).diag_embed()


def cross_covariance(positions: Tensor) -> Tensor:
    """Of each point, less its trajectory's mean, with each shift: `(N, F, POINTS, F - 1)`."""
    with_means = positions.mean(-1)
    with_shifts = with_means[..., 1:] - with_means[..., :1]
    return with_shifts - with_shifts.mean(2, keepdim=True)


def posterior_mean(shifts: Tensor, confidence: Tensor, times: Tensor, shutter: Tensor) -> Tensor:
    """`cross_covariance · shift_covariance⁻¹ · shifts`: the trajectories, each less its mean.

    `shifts` and `confidence` are as in `WindowFlow`, and the rest as in `position_covariance`.
    """
    positions = position_covariance(times, shutter)
    covariance = shift_covariance(positions, confidence.flatten(2).mT)
    weights = torch.linalg.solve_ex(covariance, shifts.flatten(2, 3).transpose(1, 2)).result
    paths = torch.einsum("nfpg,ntgd->nftpd", cross_covariance(positions), weights)
    return paths.unflatten(2, confidence.shape[-2:])


def corrected(paths: Tensor, correction: Tensor) -> Tensor:
    """Their sum, shifted so that the sharp picture is the reference frame's at mid-exposure.

    A blur shows where the camera was, but hardly in which order. So the correction is trusted only
    in part on how far its middle lies from its mean.
    """

    def middle(path: Tensor) -> Tensor:
        return path[:, :1, ..., POINTS // 2 - 1 : POINTS // 2 + 1, :].mean(-2, keepdim=True)

    mean = correction[:, :1].mean(-2, keepdim=True)
    origin = middle(paths) + mean.lerp(middle(correction), _TRUST_IN_ORDER)
    return paths + correction - origin
