"""A camera's transfer curve, between linear intensity and the encoded values that a file holds.

Optics blur linear intensity, so that is where a blur is a convolution.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd._tensors import prefers_fewer_launches

CAMERA_GAMMA = 2.2  # close to sRGB and to what video cameras apply
UNDECIDED_GAMMA = 1.6  # midway between none and a camera's, so that an estimate favours neither
MIN_GAMMA = 0.2
MAX_GAMMA = 5.0
Gamma = float | str | Tensor

# Outside these encoded values a power law goes on as a straight line through black.
_TOE = 0.02  # as in sRGB, so that the slope at black is finite
_SHOULDER = 8.0  # far past white, so that no input overflows
# The constants of ITU-R BT.2100.
_HLG_ABC = (0.17883277, 0.28466892, 0.55991073)
_PQ_M1_M2_C1_C2_C3 = (2610 / 16384, 2523 / 32, 3424 / 4096, 2413 / 128, 2392 / 128)


@dataclass(frozen=True)
class TransferCurve:
    """`linear = encoded ** gamma`, or the `"hlg"` or `"pq"` curve.

    Both directions are defined for any number, since a deconvolution overshoots. A tensor `gamma`
    must broadcast against the pixels.
    """

    gamma: Gamma = 1.0

    @staticmethod
    def for_batch(gamma: Gamma) -> "TransferCurve":
        """For `(N, C, H, W)` pixels, where a tensor holds one gamma for each of the `N`."""
        return TransferCurve(gamma.reshape(-1, 1, 1, 1) if isinstance(gamma, Tensor) else gamma)

    @property
    def is_identity(self) -> bool:
        return not isinstance(self.gamma, (Tensor, str)) and self.gamma == 1

    @property
    def exponent(self) -> float | Tensor:
        """The gamma; for a named curve, roughly that of its shadows."""
        return _NAMED[self.gamma].exponent if isinstance(self.gamma, str) else self.gamma

    def to_linear(self, encoded: Tensor) -> Tensor:
        if self.is_identity:
            return encoded
        if not isinstance(self.gamma, str):
            return encoded * _pow(encoded.clamp(_TOE, _SHOULDER), self.gamma - 1)
        curve = _NAMED[self.gamma]
        clamped = encoded.clamp(curve.toe, curve.shoulder)
        return encoded * (curve.decode(clamped) / clamped)

    def to_encoded(self, linear: Tensor) -> Tensor:
        if self.is_identity:
            return linear
        if not isinstance(self.gamma, str):
            clamped = linear.clamp(_TOE**self.gamma, _SHOULDER**self.gamma)
            return linear * _pow(clamped, 1 / self.gamma - 1)
        curve = _NAMED[self.gamma]
        toe = curve.decode(linear.new_full((), curve.toe))
        shoulder = curve.decode(linear.new_full((), curve.shoulder))
        clamped = linear.clamp(toe, shoulder)
        return linear * (curve.encode(clamped) / clamped)

    def slope(self, encoded: Tensor) -> Tensor:
        """`d linear / d encoded`, the factor by which decoding scales a file's noise."""
        step = _TOE / 2
        encoded = encoded.clamp(-_SHOULDER, _SHOULDER)  # or the difference would round to 0
        return (self.to_linear(encoded) - self.to_linear(encoded - step)) / step


def checked_gamma(gamma: float | str) -> float | str:
    """A number, also from text, or the name of a curve."""
    if isinstance(gamma, str) and gamma.lower() in _NAMED:
        return gamma.lower()
    try:
        number = float(gamma)
    except (TypeError, ValueError):
        number = math.nan
    if not MIN_GAMMA <= number <= MAX_GAMMA:
        raise ValueError(
            f"gamma must be a number from {MIN_GAMMA} to {MAX_GAMMA:g}, hlg or pq, not {gamma!r}"
        )
    return number


def _pow(base: Tensor, exponent: float | Tensor) -> Tensor:
    if prefers_fewer_launches(base):
        return base**exponent
    return (base.log() * (exponent / math.log(2))).exp2_()  # on a CPU, pow takes thrice as long


def _decode_hlg(encoded: Tensor) -> Tensor:
    a, b, c = _HLG_ABC
    return torch.where(encoded <= 0.5, encoded.square() / 3, (((encoded - c) / a).exp() + b) / 12)


def _encode_hlg(linear: Tensor) -> Tensor:
    a, b, c = _HLG_ABC
    upper = a * (12 * linear.clamp(min=1 / 12) - b).log() + c
    return torch.where(linear <= 1 / 12, (3 * linear).sqrt(), upper)


def _decode_pq(encoded: Tensor) -> Tensor:
    """In units of 1,000 cd/m², so that an ordinary scene is as far from 0 as under other curves."""
    m1, m2, c1, c2, c3 = _PQ_M1_M2_C1_C2_C3
    root = encoded ** (1 / m2)
    return 10 * ((root - c1) / (c2 - c3 * root)) ** (1 / m1)


def _encode_pq(linear: Tensor) -> Tensor:
    m1, m2, c1, c2, c3 = _PQ_M1_M2_C1_C2_C3
    root = (linear / 10) ** m1
    return ((c1 + c2 * root) / (1 + c3 * root)) ** m2


class _NamedCurve(NamedTuple):
    decode: Callable[[Tensor], Tensor]
    encode: Callable[[Tensor], Tensor]
    toe: float
    shoulder: float
    exponent: float


_NAMED = {
    "hlg": _NamedCurve(_decode_hlg, _encode_hlg, toe=_TOE, shoulder=1.5, exponent=2.0),
    # PQ's toe is higher, since its darkest values would be lost in a float32 FFT.
    "pq": _NamedCurve(_decode_pq, _encode_pq, toe=0.1, shoulder=1.1, exponent=4.0),
}
