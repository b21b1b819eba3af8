"""How long the shutter was open, from how well the motion foretells each tile's spectrum.

Two things are correlated with what a shutter would do. One is how the spectrum changes from frame
to frame, in which the scene cancels. The other, for steady motion, is its stripes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation import paths, tiles, tracking
from torch_fsd.estimation.curves import Curve
from torch_fsd.estimation.jerks import lowest, tile_spectra
from torch_fsd.estimation.motion import Sighting
from torch_fsd.operators.convolution import power

_LEAST = 0.075
_RATIO = 1.185
_TRIES = 17  # the shutters that are tried, up to 1.13
_TILES = 24
_REACH = 36  # from each window, and cycles a tile
_GAMMA = 1.6  # between none and a camera's
_LEAK = 0.01  # the power that the taper and errors of the path leave in a zero
# On validation clips, the two correlations sum to under this for sharp and for defocused footage.
_EVIDENT = 0.25
_SLOPES = (0.55, 1.1)
# Footage that passes for sharp has a trace of blur too, so a brief shutter needs longer streaks.
_BRIEF = 0.18
_STREAKS = (4.0, 1.2)


class Exposure(NamedTuple):
    """For each clip: the shutter in frames, and whether it left a blur that is worth removing."""

    shutter: Tensor
    blurred: Tensor


def check_shutter(shutter: float) -> float:
    if not 0 <= shutter <= 1:
        raise ValueError(
            f"shutter is the exposure as a share of the time between frames, from 0 to 1, not "
            f"{shutter}: 180 degrees, or 1/50 s at 25 frames a second, is 0.5"
        )
    return shutter


def find_shutter(sightings: Sequence[Sighting]) -> Exposure:
    """Pool several windows of the same clips."""
    both, foretold, seen = torch.stack([_measured(one) for one in sightings]).sum(0).unbind(-1)
    # All short blurs have one shape, so only the slope tells them apart. Compression lowers it.
    slope = (both / (foretold + 1e-12)).clamp(min=1e-6)
    plausible = torch.minimum(slope / _SLOPES[0], _SLOPES[1] / slope).clamp(max=1).sqrt()
    scores = (plausible * both / (foretold * seen + 1e-12).sqrt()).sum(-1)
    best = scores[:, 1:-1].argmax(1, keepdim=True)
    before, peak, after = (scores.gather(1, best + k)[:, 0] for k in range(3))
    between = (after - before) / (2 * (2 * peak - before - after).clamp(min=1e-6))
    shutter = (_LEAST * _RATIO ** (best[:, 0] + 1 + between.clamp(-1, 1))).clamp(max=1)
    long = shutter * top_speed(sightings) > torch.where(shutter < _BRIEF, *_STREAKS)
    return Exposure(shutter, long & (peak > _EVIDENT))


def top_speed(sightings: Sequence[Sighting]) -> Tensor:
    """In pixels a frame, of the faster tiles in the fastest window."""
    speeds = []
    for one in sightings:
        numbers = paths.telling(one.texture, one.trust, _TILES)
        shifts, trust = (tiles.picked(part[:, 1:3], numbers) for part in (one.shifts, one.trust))
        each = shifts.norm(dim=-1) / one.window.times[:, None, 2:4].abs()
        ranked = ((each * trust).sum(-1) / (trust.sum(-1) + 0.05)).sort().values
        speeds.append(ranked[:, -1 - ranked.shape[1] // 8])
    return torch.stack(speeds).amax(0)


def _measured(sighting: Sighting) -> Tensor:
    """The inner products of the two correlations, `(N, tries, 2, 3)`."""
    numbers = paths.telling(sighting.texture, sighting.trust, _TILES)
    lumas = tracking.aligned_lumas(sighting.window.lumas(), sighting.flow)
    powers = power(tile_spectra(Curve(_GAMMA).to_light(lumas), numbers, tiles.STRIDE))
    noise = powers[..., 48:80, 40:].mean((-2, -1)).amin(-1)[..., None, None] + 1e-9
    seen = (_binned(lowest(powers, _REACH)) + 1e-9).log()
    shifts, trust = (tiles.picked(part, numbers) for part in (sighting.shifts, sighting.trust))
    # The outer frames have a neighbour on one side only, so their paths are less sure.
    say = torch.cat([torch.ones_like(trust[..., :1]), trust], -1)
    say = say / sighting.window.times.square().clamp(min=1)[:, None]
    near = trust[..., 1:3].mean(-1, keepdim=True)
    split = _Split((say * near).unsqueeze(-1) + 1e-6)
    parts = split(seen)
    sums = []
    scale = split.dot(parts, parts).sum(-1, keepdim=True).add(1e-6).rsqrt()
    for k in range(_TRIES):
        shutter = seen.new_full(seen.shape[:1], _LEAST * _RATIO**k)
        tried = paths.likeliest(
            shifts.transpose(1, 2)[:, :, None], trust.mT[:, :, None], sighting.window.times, shutter
        )
        rows, columns = paths.waves(tried[:, :, 0].transpose(1, 2), *split.frequencies)
        passed = _binned(power(rows @ columns).flatten(-2)) + _LEAK
        foretold = split((passed + noise / split.radial(seen - passed.log()).exp()).log())
        products = [split.dot(*pair) for pair in ((parts, foretold), (foretold,) * 2, (parts,) * 2)]
        sums.append((torch.stack(products, -1) * scale.unsqueeze(-1)).sum(1))
    return torch.stack(sums, 1)


def _binned(values: Tensor) -> Tensor:
    """Two by two, which is about the width of the taper's own spectrum."""
    squares = F.avg_pool2d(values.reshape(-1, 1, 2 * _REACH, _REACH), 2)
    return squares.reshape(*values.shape[:-1], -1)


class _Split:
    """Takes from `(N, tiles, F, frequencies)` log powers what a scene could have made."""

    def __init__(self, say: Tensor) -> None:
        self.say = say
        self.frequencies = paths.frequencies(say, reach=_REACH)
        y, x = (
            _binned(axis.flatten()) for axis in torch.meshgrid(*self.frequencies, indexing="ij")
        )
        radius = torch.hypot(x, y)
        angle = torch.atan2(y, x)
        weight = ((radius > 2 / tiles.SIDE) & (radius < _REACH / tiles.SIDE)) / (radius + 0.02)
        self.weight = weight / weight.sum()
        terms = [torch.ones_like(radius), radius.log(), 5 * radius, 25 * radius**2]
        turns = [wave(k * angle) for k in (2, 4) for wave in (torch.cos, torch.sin)]
        ridges = [(axis.abs() < 1 / tiles.SIDE).to(x.dtype) for axis in (x, y)]  # walls, horizons
        self.rings, self.scene = (self._fitter(basis) for basis in (terms, terms + turns + ridges))

    def __call__(self, logs: Tensor) -> Tensor:
        """The stripes that all frames share, and each frame's change, along a new third axis."""
        mean = self._mean(logs)
        stripes = mean - mean @ self.scene[0] @ self.scene[1]
        change = logs - mean
        change = change - (change * self.weight).sum(-1, keepdim=True)
        return torch.stack([stripes.expand_as(change), change], 2)

    def radial(self, logs: Tensor) -> Tensor:
        return self._mean(logs) @ self.rings[0] @ self.rings[1]

    def dot(self, first: Tensor, second: Tensor) -> Tensor:
        return (first * second * self.weight * self.say.unsqueeze(2)).sum((-2, -1))

    def _mean(self, logs: Tensor) -> Tensor:
        return (logs * self.say).sum(2, keepdim=True) / self.say.sum(2, keepdim=True)

    def _fitter(self, terms: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Two factors of the projection onto `terms`, by Gram-Schmidt."""
        basis: list[Tensor] = []
        for term in terms:
            for other in basis:
                term = term - other * (term * other * self.weight).sum()
            basis.append(term / (term.square() * self.weight).sum().sqrt())
        rows = torch.stack(basis)
        return (rows * self.weight).T, rows
