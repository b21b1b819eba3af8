"""The system that `solve` works on: checked, and rescaled so that squared norms fit float32."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torch_fsd._tensors import check_values, compute_dtype, safe_divisor
from torch_fsd.operators.dense import Dense
from torch_fsd.operators.protocol import Operator, rough_norm, unsplit
from torch_fsd.operators.splitting import Splitting

_MAX_LOG2_SCALE = 10  # an `A` whose largest entry is nearer 1 than this is spared a scaled copy


class System:
    """`A / a_scale`, `B / b_scale` and `X / x_scale`. The scales are powers of two, and so exact.

    `shape` is that of `X`, and `damp` is λ.
    """

    def __init__(
        self,
        operator: Operator,
        B: Tensor,
        shape: tuple[int, ...],
        x0: Tensor | None = None,
        damp: Tensor | None = None,
    ) -> None:
        self.dtype = B.dtype
        B = operator.clear_missing(B).to(compute_dtype(B.dtype))
        _peak("B", B)
        _peak("x0", x0)
        peaks = [_peak("A", held) for held in operator.state_dict().values()]
        self.a_scale = 1.0
        self.b_scale = binary_scale(B)
        if (
            isinstance(operator, Dense)
            and peaks[0] > 0
            and abs(math.log2(peaks[0])) > _MAX_LOG2_SCALE
        ):
            self.a_scale = 2.0 ** round(math.log2(peaks[0]))
            operator = Dense(operator.tensor.to(B.dtype) / self.a_scale, support=operator.support)
        self.operator = operator
        self.x_scale = self.b_scale / self.a_scale
        self.b = (B / self.b_scale).expand(*shape[:-3], *B.shape[-3:])
        self.from_zero = x0 is None
        self.x0 = B.new_zeros(shape) if x0 is None else (x0.to(B) / self.x_scale).expand(shape)
        self.damp = damp.to(B) / self.a_scale if damp is not None and damp.any() else None

    @cached_property
    def whole(self) -> Splitting:
        return unsplit(self.operator, self.b.dtype, grad=False)

    @cached_property
    def norm(self) -> Tensor:
        """Roughly that of `A` with `λI` under it, for each batch item; never 0."""
        norm = rough_norm(self.operator).to(self.b.dtype)
        return safe_divisor(norm if self.damp is None else torch.hypot(norm, self.damp))

    def to_caller_units(self, x: Tensor) -> Tensor:
        """An iterate in the caller's scale and dtype."""
        return (x * self.x_scale).to(self.dtype).contiguous()


def checked_damp(damp: float | Tensor) -> Tensor | None:
    """λ as a tensor of the batch shape, or None for the number 0."""
    if isinstance(damp, Tensor):
        if not damp.is_floating_point():
            raise TypeError(f"damp must have a real floating-point dtype, not {damp.dtype}")
        # Training may carry a parameter past 0, which is harmless since only its square counts.
        check_values(damp.isfinite(), "damp must be finite")
        return damp
    if not 0 <= damp < math.inf:
        raise ValueError(f"damp must be finite and not negative, not {damp}")
    return torch.tensor(float(damp), dtype=torch.float64) if damp else None


def per_item(damp: Tensor) -> Tensor:
    """A single value adds no batch axis, whatever its shape."""
    return damp.reshape(()) if damp.numel() == 1 else damp


def binary_scale(B: Tensor) -> Tensor:
    """For each batch item, the largest power of two that does not exceed its largest entry."""
    peak = safe_divisor(B.abs().amax((-3, -2, -1), keepdim=True))
    return torch.ldexp(torch.ones_like(peak), torch.frexp(peak).exponent - 1)


def _peak(name: str, value: object) -> float:
    """The largest magnitude in a dense tensor, which must be finite; 0 for anything else."""
    if not isinstance(value, Tensor) or value.layout != torch.strided or value.numel() == 0:
        return 0.0
    real = torch.view_as_real(value.resolve_conj()) if value.is_complex() else value
    low, high = (float(end) for end in real.aminmax())
    if not math.isfinite(low) or not math.isfinite(high):
        raise ValueError(f"{name} holds NaN or infinity")
    return max(-low, high)
