"""One stage of the Deblurrer: FSD steps and a smoothness weight, both set by the noise level."""

import math

import torch
from torch import Tensor, nn

from torch_fsd._tensors import full_precision
from torch_fsd.nn.schedules import interleave
from torch_fsd.nn.unrolled import UnrolledFSD
from torch_fsd.restoration.memo import recalled
from torch_fsd.restoration.shot import Shot

_KNOTS = (math.log(0.0005), math.log(0.08), 6)


class NoiseCurve(nn.Module):
    """`count` learned functions of the noise level σ, piecewise linear in log σ.

    Each starts as `offset + slope · log σ`. `pace` scales how far an optimiser step moves it.
    """

    def __init__(
        self, count: int, offset: float = 0.0, slope: float = 0.0, pace: float = 1.0
    ) -> None:
        super().__init__()
        self.offset = offset
        self.slope = slope
        self.pace = pace
        self.table = nn.Parameter(torch.zeros(_KNOTS[2], count))

    def forward(self, noise: Tensor) -> Tensor:
        return self.at(*_placed(noise))

    def at(self, level: Tensor, hats: Tensor) -> Tensor:
        learned = (hats * self.table).sum(-2)
        return learned.mul(self.pace).add(level, alpha=self.slope) + self.offset


def _placed(noise: Tensor) -> tuple[Tensor, Tensor]:
    """log σ, and the weight of each knot."""
    low, high, knots = _KNOTS
    level = noise.log().clamp(low, high).unsqueeze(-1)
    position = (level - low) * ((knots - 1) / (high - low))
    hats = (1 - (position - torch.arange(knots, device=noise.device)).abs()).clamp(min=0)
    return level, hats.unsqueeze(-1)


class NoiseSteps(nn.Module):
    """Steps in units of `1 / ‖A‖²`, for a context of noise levels.

    With one block they start as Chebyshev steps of the fourth kind, whose residual falls off
    as a Wiener filter's does. Delayed residuals would diverge on those, so several blocks
    start from a constant.
    """

    roots: Tensor

    def __init__(self, iterations: int, one_block: bool) -> None:
        super().__init__()
        angles = [(k + 1) * math.pi / (2 * iterations + 1) for k in range(iterations)]
        roots = interleave(angles) if one_block else [0.5] * iterations
        self.register_buffer("roots", torch.tensor(roots))
        self.lower = NoiseCurve(1, offset=5.5, slope=1.9, pace=6.0)
        self.damping = NoiseCurve(1, offset=-5.0, pace=6.0)
        self.gain = NoiseCurve(iterations, pace=0.1 if one_block else 3.0)

    def forward(self, visits: list[int], noise: Tensor) -> Tensor:
        place = _placed(noise)
        lower = self.lower.at(*place).sigmoid()
        gain = self.gain.at(*place).exp() * (-self.damping.at(*place)).sigmoid()
        return (gain / (lower + (1 - lower) * self.roots)).movedim(-1, 0)


class Stage(nn.Module):
    """The linear half of a stage, which acts on spectra."""

    def __init__(self, iterations: int, block_size: int | None) -> None:
        super().__init__()
        steps = NoiseSteps(iterations, one_block=block_size is None)
        self.fsd = UnrolledFSD(iterations, steps, block_size or 1 << 20, relative=True)
        self.fsd.exact_unit = None  # stored Deblurrers have their steps in the rough unit
        self.weights = NoiseCurve(4, offset=2.5, slope=1.0, pace=6.0)

    def forward(
        self, x: Tensor | None, shot: Shot, held: tuple[Tensor, Tensor] | None = None
    ) -> Tensor:
        """`S(x + G(r - W(d r)))` for the residual `r = y - A x`.

        `G` is the fused FSD layer and `S` the smoothing. `held` is the doubt `d` and the filter
        `W` of `Caution`. Without `x` it starts from the blurred frame, guessed pixels included.
        """
        with full_precision(shot.y.device):
            if x is None:  # where the residual is (1 - A) x, and one filter does all the rest
                x = torch.fft.rfft2(shot.filled)
                whole, kept = self._from_frame(shot, held)
                if held is None:
                    return x * whole
                picture = torch.fft.irfft2(x * (1 - shot.A), shot.canvas.size)
                return torch.addcmul(x * whole, kept, torch.fft.rfft2(held[0] * picture), value=-1)
            picture = shot.residual(x)
            r = torch.fft.rfft2(picture)
            if held is not None:
                d, W = held
                r = r - W * torch.fft.rfft2(d * picture)
            G, S = self._filters(shot)
            return torch.addcmul(x, G, r) * S

    def _filters(self, shot: Shot) -> tuple[Tensor, Tensor]:
        return shot.response(self.fsd), self.smoothing(shot.noise, shot.roughness).to(shot.y.dtype)

    def _from_frame(self, shot: Shot, held: tuple[Tensor, Tensor] | None) -> tuple[Tensor, Tensor]:
        """`S(1 + G(1 - A))`, and with `held` also `S G W`."""

        def make() -> tuple[Tensor, ...]:
            G, S = self._filters(shot)
            whole = (1 + G * (1 - shot.A)) * S
            return (whole,) if held is None else (whole, G * held[1] * S)

        key = self, shot.canvas.size, held is None
        filters = recalled(make, "from frame", key, noise=shot.noise)
        return filters[0], filters[-1]

    def smoothing(self, noise: Tensor, roughness: Tensor) -> Tensor:
        """The prox of a penalty on first and second differences, for luma and two chromas."""
        first, second = self.weights(noise).exp().unflatten(-1, (2, 2, 1, 1)).unbind(-3)
        one = torch.ones_like(first)
        both = torch.addcmul(one, torch.addcmul(first, second, roughness), roughness).reciprocal()
        return torch.cat([both, both[..., 1:, :, :]], -3)
