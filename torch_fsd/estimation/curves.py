"""A camera's curve, between the light that was blurred and the values that a file holds."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

CAMERA_GAMMA = 2.2  # close to sRGB and to what video cameras apply
UNDECIDED_GAMMA = 1.6  # between none and a camera's, so that a kernel favours neither
Gamma = float | str | Tensor
_RANGE = (0.2, 5.0)
# Under this value a curve is a straight line to black, as sRGB is, so that it has a finite slope.
_TOE = 0.02
_SHOULDER = 8.0  # and over this one, far past white, so that no input overflows
_HLG = (0.17883277, 0.28466892, 0.55991073)  # a, b and c of ITU-R BT.2100
_PQ = (2610 / 16384, 2523 / 32, 3424 / 4096, 2413 / 128, 2392 / 128)  # its m1, m2, c1, c2, c3


@dataclass(frozen=True)
class Curve:
    """`light = value ** gamma`, or the `"hlg"` or `"pq"` curve. A tensor holds one for each frame.

    Both directions are defined for any number, since a deconvolution overshoots.
    """

    gamma: Gamma = 1.0

    @property
    def straight(self) -> bool:
        return not isinstance(self.gamma, Tensor | str) and self.gamma == 1

    @property
    def power(self) -> float | Tensor:
        """The gamma, or about what the curve's is in the shadows."""
        return {"hlg": 2.0, "pq": 4.0}[self.gamma] if isinstance(self.gamma, str) else self.gamma

    def to_light(self, values: Tensor) -> Tensor:
        if self.straight:
            return values
        if not isinstance(self.gamma, str):
            return values * _raised(values.clamp(_TOE, _SHOULDER), self.gamma - 1)
        decode, _, low, high = _NAMED[self.gamma]
        held = values.clamp(low, high)
        return values * (decode(held) / held)

    def to_values(self, light: Tensor) -> Tensor:
        if self.straight:
            return light
        if not isinstance(self.gamma, str):
            return light * _raised(
                light.clamp(_TOE**self.gamma, _SHOULDER**self.gamma), 1 / self.gamma - 1
            )
        decode, encode, low, high = _NAMED[self.gamma]
        held = light.clamp(decode(light.new_full((), low)), decode(light.new_full((), high)))
        return light * (encode(held) / held)

    def slope(self, values: Tensor) -> Tensor:
        """Light for each unit of value, which is what turns a file's noise into light."""
        values = values.clamp(-_SHOULDER, _SHOULDER)  # or the difference would round to 0
        return (self.to_light(values) - self.to_light(values - _TOE / 2)) / (_TOE / 2)


def checked_gamma(gamma: float | str) -> float | str:
    """A number, also from text, or the name of a curve."""
    if isinstance(gamma, str) and gamma.lower() in _NAMED:
        return gamma.lower()
    try:
        number = float(gamma)
    except (TypeError, ValueError):
        number = math.nan
    if not _RANGE[0] <= number <= _RANGE[1]:
        raise ValueError(
            f"gamma must be a number from {_RANGE[0]} to {_RANGE[1]:g}, hlg or pq, not {gamma!r}"
        )
    return number


def plausible(gamma: Tensor) -> Tensor:
    return (gamma >= _RANGE[0]) & (gamma <= _RANGE[1])


def _raised(base: Tensor, exponent: float | Tensor) -> Tensor:
    return (base.log() * (exponent / math.log(2))).exp2_()  # on a CPU, pow takes thrice as long


def _from_hlg(values: Tensor) -> Tensor:
    a, b, c = _HLG
    return torch.where(values <= 0.5, values.square() / 3, (((values - c) / a).exp() + b) / 12)


def _to_hlg(light: Tensor) -> Tensor:
    a, b, c = _HLG
    upper = a * (12 * light.clamp(min=1 / 12) - b).log() + c
    return torch.where(light <= 1 / 12, (3 * light).sqrt(), upper)


def _from_pq(values: Tensor) -> Tensor:
    """In units of 1,000 cd/m², so that ordinary light is as far from 0 as under other curves."""
    m1, m2, c1, c2, c3 = _PQ
    root = values ** (1 / m2)
    return 10 * ((root - c1) / (c2 - c3 * root)) ** (1 / m1)


def _to_pq(light: Tensor) -> Tensor:
    m1, m2, c1, c2, c3 = _PQ
    root = (light / 10) ** m1
    return ((c1 + c2 * root) / (1 + c3 * root)) ** m2


# Each way, and the values between which it is used. PQ's darks are past float32 in an FFT.
_Map = Callable[[Tensor], Tensor]
_NAMED: dict[str, tuple[_Map, _Map, float, float]] = {
    "hlg": (_from_hlg, _to_hlg, _TOE, 1.5),
    "pq": (_from_pq, _to_pq, 0.1, 1.1),
}
