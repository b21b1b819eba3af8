"""Learned numbers that depend on the noise level σ, among them FSD's steps."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_fsd._compat import pickles
from torch_fsd.nn import initial
from torch_fsd.nn.schedules import interleave

# The knots are evenly spaced in log σ, from below 8-bit rounding to above what was trained on.
_MIN_LOG_NOISE = math.log(0.0005)
_MAX_LOG_NOISE = math.log(0.08)
_KNOTS = 6

SCALAR_LR_MULTIPLIER = 6.0  # a lone number must travel further than a filter's weights
# Each step's own gain. Chebyshev steps are easily upset, and a constant has far to go.
_CHEBYSHEV_LR_MULTIPLIER = 0.1
_CONSTANT_LR_MULTIPLIER = 3.0


class KnotWeights(NamedTuple):
    log_noise: Tensor  # (..., 1), clamped to the knots
    weights: Tensor  # (..., knots, 1), for linear interpolation


def knot_weights(noise: Tensor) -> KnotWeights:
    log_noise = noise.log().clamp(_MIN_LOG_NOISE, _MAX_LOG_NOISE).unsqueeze(-1)
    position = (log_noise - _MIN_LOG_NOISE) * ((_KNOTS - 1) / (_MAX_LOG_NOISE - _MIN_LOG_NOISE))
    weights = (1 - (position - torch.arange(_KNOTS, device=noise.device)).abs()).clamp(min=0)
    return KnotWeights(log_noise, weights.unsqueeze(-1))


class NoiseCurve(nn.Module):
    """`count` learned functions of σ, from `(...)` to `(..., count)`:

    offset + slope · log σ + lr_multiplier · (`table`, interpolated linearly in log σ)
    """

    def __init__(
        self, count: int, offset: float = 0.0, slope: float = 0.0, lr_multiplier: float = 1.0
    ) -> None:
        super().__init__()
        self.offset = offset
        self.slope = slope
        self.lr_multiplier = lr_multiplier
        self.table = nn.Parameter(torch.zeros(_KNOTS, count))

    __setstate__ = pickles.set_noise_curve_state

    def reset_parameters(self) -> None:
        nn.init.zeros_(self.table)

    def forward(self, noise: Tensor) -> Tensor:
        return self.at(knot_weights(noise))

    def at(self, knots: KnotWeights) -> Tensor:
        learned = (knots.weights * self.table).sum(-2)
        if self.slope == self.offset == 0:
            return self.lr_multiplier * learned
        return learned.mul(self.lr_multiplier).add(knots.log_noise, alpha=self.slope) + self.offset


class NoiseSteps(nn.Module):
    """A step module whose context is σ. In units of `1 / ‖A‖²`,

        α_t = gain_t(σ) · (1 - damping(σ)) / (lower(σ) + (1 - lower(σ)) · root_t)

    With one block, `root_t` are the roots of a Chebyshev polynomial of the fourth kind, whose
    residual falls off as a Wiener filter's does. `lower` is the least eigenvalue that is restored.
    Delayed residuals would diverge on those steps, so several blocks start from a constant.
    """

    roots: Tensor

    def __init__(self, iterations: int, one_block: bool) -> None:
        super().__init__()
        angles = [(k + 1) * math.pi / (2 * iterations + 1) for k in range(iterations)]
        roots = interleave(angles) if one_block else [0.5] * iterations
        self.register_buffer("roots", torch.tensor(roots))
        initial.remember(self, "roots", torch.tensor(roots, device="cpu"))
        # Both are logits. `lower` starts near 245 σ^1.9, about the noise-to-signal ratio.
        self.lower = NoiseCurve(1, offset=5.5, slope=1.9, lr_multiplier=SCALAR_LR_MULTIPLIER)
        self.damping = NoiseCurve(1, offset=-5.0, lr_multiplier=SCALAR_LR_MULTIPLIER)
        multiplier = _CHEBYSHEV_LR_MULTIPLIER if one_block else _CONSTANT_LR_MULTIPLIER
        self.gain = NoiseCurve(iterations, lr_multiplier=multiplier)

    def reset_parameters(self) -> None:
        initial.restore(self)

    def forward(self, visits: list[int], noise: Tensor) -> Tensor:
        """`(iterations, *noise.shape)`."""
        knots = knot_weights(noise)
        lower = self.lower.at(knots).sigmoid()
        gain = self.gain.at(knots).exp() * (-self.damping.at(knots)).sigmoid()
        return (gain / (lower + (1 - lower) * self.roots)).movedim(-1, 0)
