"""The tall system that a frame and its neighbours pose, and the stage that descends on it."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fsd._tensors import full_precision
from torch_fsd.estimation import paths, tiles
from torch_fsd.estimation.curves import Curve
from torch_fsd.estimation.flow import enlarge, gradients, local_mean, shrink
from torch_fsd.estimation.motion import Evidence
from torch_fsd.estimation.tracking import CELL
from torch_fsd.nn.fusing import one_block_gain
from torch_fsd.nn.plan import Plan
from torch_fsd.operators.convolution import power, roughness
from torch_fsd.restoration.stage import NoiseCurve, NoiseSteps
from torch_fsd.restoration.trust import Carried, Gate, Mender

_CELLS = tiles.STRIDE // CELL
_MISFIT = 0.02  # in the file's values; a neighbour that misfits by this starts with half a say
_NOISE = 0.003  # where the steps start; the gate moves each tile's level from there
_DEEPEST = 0.2  # the least share of its light that a step leaves a pixel
_STILL = 0.7  # pixels; under a much shorter streak a frame is left as it is


class TallSystem:
    """`A_f x = y_f` for every frame `f`, on luma in light. `A_f` is a blur for each tile."""

    def __init__(self, evidence: Evidence) -> None:
        gamma = evidence.gamma
        frames = evidence.frames
        self.curve = Curve(gamma.reshape(-1, 1, 1, 1) if isinstance(gamma, Tensor) else gamma)
        self.frame = frames[:, 0].expand(-1, 3, -1, -1)
        self.match = evidence.match
        self.lumas = frames.mean(2)
        self.y = self._each(lambda f: self._light(frames[:, f]))
        self.K = paths.symbols(evidence.paths)
        self.passed = self._each(lambda f: power(self.K[:, f]))
        brightness = shrink(self.lumas[:, :1], CELL)
        self.slope = local_mean(self.curve.slope(brightness).square(), 3) + 0.02
        lengths = tiles.spread(paths.lengths(evidence.paths), _CELLS, self.match)
        longest = torch.maximum(lengths[:, :1], evidence.streaks[:, :1])
        self.blurred = enlarge(1 - torch.exp(-((longest / _STILL) ** 2)), CELL, self.y)
        dx, dy = gradients(self.y[:, :1])
        inside = local_mean(F.pad(torch.ones_like(brightness), [3] * 4), 7)[..., 3:-3, 3:-3]
        sizes = torch.cat([lengths[:, :1], evidence.streaks], 1).log1p() / 2
        contrast = _level(self.energy(dx) + self.energy(dy))
        self.cues = torch.cat([sizes, contrast, brightness, inside], 1)
        self.lengths = lengths.log1p() / 2
        self.first_residual = self.residual(self.y[:, :1])
        crossed = self._each(self._crossed, 1)
        best = (crossed + (_MISFIT * (1 - self.match[:, 1:])) ** 2).amin(1, keepdim=True)
        self.misfit = torch.cat([best, crossed], 1)

    def _each(self, part: Callable[[slice], Tensor], start: int = 0) -> Tensor:
        return torch.cat([part(f) for f in tiles.in_turn(self.lumas, start)], 1)

    def _light(self, frames: Tensor) -> Tensor:
        return self.curve.to_light(frames.flatten(1, 2)).view_as(frames).mean(2)

    def _crossed(self, f: slice) -> Tensor:
        """Each frame under the other's blur: the two agree wherever both blurs are right."""
        twice = tiles.merged(self.K[:, :1] * tiles.spectra(self.y[:, f], "replicate"), self.y)
        return self.energy(twice - self.y[:, f] + self.first_residual[:, f])

    def energy(self, light: Tensor) -> Tensor:
        """The mean square of each cell, as the file's values would show it."""
        return shrink(light.square(), CELL) / self.slope

    def luma(self, x: Tensor) -> Tensor:
        return self.curve.to_light(x).mean(1, keepdim=True)

    def residual(self, luma: Tensor) -> Tensor:
        X = tiles.spectra(luma, "replicate")
        return self._each(lambda f: self.y[:, f] - tiles.merged(self.K[:, f] * X, self.y))

    def pulled(self, r: Tensor) -> Tensor:
        """The spectra of `Aᵀ r`."""
        parts = ((self.K[:, f].conj() * tiles.spectra(r[:, f])).sum(1) for f in tiles.in_turn(r))
        return functools.reduce(torch.add, parts)

    def coded(self, luma: Tensor, change: Tensor) -> Tensor:
        """What a change of light does to the file's values."""
        after = torch.maximum(luma + change, _DEEPEST * luma)
        return self.curve.to_values(after) - self.curve.to_values(luma)


class TallStage(nn.Module):
    """`x += g(AᵀTA) AᵀT (y - A x)`, and then a network's correction.

    `T` is a gate's trust in each pixel of each frame, and `g` is FSD with one block, fused. Without
    `iterations` there is no FSD, and the network sees the trusted neighbours alone.
    """

    def __init__(self, iterations: int, width: int, first: bool, last: bool) -> None:
        super().__init__()
        self.gate = Gate()
        self.mender = Mender(width, last)
        self.steps = NoiseSteps(iterations, one_block=True) if iterations else None
        self.smoothness = NoiseCurve(2, pace=6.0) if iterations else None
        self.chroma = nn.Parameter(torch.zeros(2)) if iterations and first else None

    def forward(
        self, x: Tensor, system: TallSystem, carried: Carried | None
    ) -> tuple[Tensor, Carried]:
        with full_precision(x.device):
            luma = system.luma(x)
            r = system.first_residual if carried is None else system.residual(luma)
            cues = self._cues(system, r)
        logits, doubt = (part.to(x.dtype) for part in self.gate(cues, carried))
        with full_precision(x.device):
            prior = 1 / (1 + local_mean(system.misfit[:, 1:], 3) / _MISFIT**2)
            trust = system.match * logits.sigmoid() * F.pad(prior, (0, 0, 0, 0, 1, 0), value=1.0)
            dense = enlarge(trust, CELL, x)
            step = torch.zeros_like(luma)
            if self.steps is not None:
                noise = _NOISE * (2 * _tile_mean(doubt)).exp()[:, 0]
                step = system.coded(luma, self._descend(system, dense * r, trust, noise))
                x = x + step if self.chroma is None else x + step + self._colour(system, noise)
            others = dense[:, 1:] * (system.lumas[:, 1:] - system.lumas[:, :1])
            cells = [system.cues, trust[:, :1], trust[:, 1:].mean(1, keepdim=True), doubt]
            maps = torch.cat([*cells, _level(system.misfit[:, :1]), cues[:, 0, :1]], 1)
        correction, carried = self.mender(x, system.frame, step, others, maps, carried)
        return x + correction, carried

    def _cues(self, system: TallSystem, r: Tensor) -> Tensor:
        """For each frame, `(N, F, cues, h, w)`."""
        left = _level(system.energy(r))
        own = torch.zeros_like(system.match)
        own = F.pad(own[:, 1:], (0, 0, 0, 0, 1, 0), value=1.0)
        each = [left, left[:, :1].expand_as(left), _level(system.misfit), system.lengths]
        shared = system.cues[:, None].expand(-1, r.shape[1], -1, -1, -1)
        return torch.cat([torch.stack([*each, system.match, own], 2), shared], 2)

    def _descend(self, system: TallSystem, r: Tensor, trust: Tensor, noise: Tensor) -> Tensor:
        assert self.steps is not None
        assert self.smoothness is not None
        # Nearer a tile's greatest trust than its mean, so that no part of it overshoots.
        say = tiles.means(trust.square(), _CELLS) / (tiles.means(trust, _CELLS) + 1e-4)
        total = say.sum(1)[..., None, None] + 0.05
        # Shrinking the fine frequencies of A leaves them for later, as a smoothness prior does.
        first, second = self.smoothness(noise).exp()[..., None, None].unbind(-3)
        rough = roughness(tiles.taper(r))
        scale = 1 / (total * (1 + torch.addcmul(first, 0.3 * second, rough) * rough))
        gram = (say[..., None, None] * system.passed).sum(1) * scale
        steps = self.steps([], noise).to(r.dtype)
        gain = one_block_gain(Plan([0] * len(steps), steps), gram.unsqueeze(-3)).squeeze(-3) * scale
        return tiles.merged((system.pulled(r) * gain)[:, None], r)

    def _colour(self, system: TallSystem, noise: Tensor) -> Tensor:
        """Video keeps little chroma, so the frame's own is enough, through a Wiener filter."""
        assert self.chroma is not None
        flat, rising = (6 * self.chroma).exp().to(noise.dtype)
        damping = (0.02 * flat + 0.4 * rising * roughness(tiles.taper(noise))) * (
            noise[..., None, None] / _NOISE
        ).sqrt()
        K = system.K[:, 0]
        ends = system.frame[:, ::2] - system.lumas[:, :1]
        gain = K.conj() * (1 - K) / (system.passed[:, 0] + damping)
        red, blue = tiles.merged(gain[:, None] * tiles.spectra(ends, "replicate"), ends).unbind(1)
        return torch.stack([red, -red - blue, blue], 1)


def _tile_mean(cells: Tensor) -> Tensor:
    return tiles.means(cells, _CELLS) / (tiles.means(torch.ones_like(cells), _CELLS) + 1e-6)


def _level(energy: Tensor) -> Tensor:
    """About 0 for a difference of 0.01, and -1 for none."""
    return (energy * 1e4 + 0.02).log() / 4
