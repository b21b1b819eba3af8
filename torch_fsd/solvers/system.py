"""The system that `solve` works on: shifted to its prior, and scaled so that norms fit float32."""

from functools import cached_property

import torch
from torch import Tensor

from torch_fsd._tensors import real_dtype, safe_divisor
from torch_fsd.operators.dense import Dense
from torch_fsd.operators.derived import divided
from torch_fsd.operators.protocol import Operator, product, rough_norm, unsplit
from torch_fsd.operators.splitting import Splitting
from torch_fsd.solvers.operands import Operands

# An `A` whose size is nearer 1 than 2 to these powers is not scaled.
_MAX_LOG2_ENTRY = 10
_MAX_LOG2_GAIN = 20  # wider, since an operator's gain on `B` also depends on `B`
_SYSTEM_AXES = (-3, -2, -1)


class System:
    """With `X = Z + x_scale · D`, it is `(A / a_scale) * D = (B - A * Z) / b_scale`.

    `Z` is the prior. Each batch item has its own scales, which are powers of two, and so exact.

    Attributes:
        operator: The scaled `A`.
        b: The right-hand side, with all batch axes.
        x0: Where `D` starts.
        damp: The scaled λ, or None if it is 0 throughout.
        a_scale: In float64 on the CPU, with the batch axes or none.
        b_norm: That of the scaled `B` itself, which tolerances refer to, for each batch item.
        prior_norm: That of the scaled `Z`, likewise.
        real_dtype: That of norms and steps.
    """

    def __init__(self, operands: Operands, damp: Tensor | None = None) -> None:
        operator, B, shape, _, x0, prior = self.operands = operands
        self.real_dtype = real_dtype(B.dtype)
        for name, value in (("B", B), ("x0", x0), ("prior", prior)):
            _check_finite(name, value)
        B = B.expand(*shape[:-3], *B.shape[-3:])
        shifted = B if prior is None else B - product(operator, prior)
        b_peak = _peaks(B) if prior is None else torch.maximum(_peaks(B), _peaks(shifted))
        self.b_scale = _power_of_two(b_peak)[..., None, None, None]
        self.b = shifted / self.b_scale
        self.b_norm = _norms(self.b if prior is None else B / self.b_scale)

        damp = damp if damp is not None and damp.any() else None
        scale = _scale_of(operator, self.b, damp)
        self.operator = operator if scale is None else divided(operator, scale)
        scale = self.b_norm.new_ones(()) if scale is None else scale
        self.a_scale = scale.to("cpu", torch.float64)
        self.x_scale = self.b_scale / scale[..., None, None, None]
        self.damp = None if damp is None else damp / scale

        self.from_zero = x0 is None
        self.x0 = B.new_zeros(shape) if x0 is None else self._to_own_units(x0).expand(shape)
        self.prior_norm = 0.0 if prior is None else _norms(prior / self.x_scale)

    @cached_property
    def whole(self) -> Splitting:
        return unsplit(self.operator, self.b.dtype, grad=False)

    @cached_property
    def norm(self) -> Tensor:
        """Roughly that of `A` with `λI` under it, for each batch item; never 0."""
        norm = rough_norm(self.operator, self.b.shape[-2]).to(self.real_dtype)
        return safe_divisor(norm if self.damp is None else torch.hypot(norm, self.damp))

    def to_caller_units(self, x: Tensor) -> Tensor:
        """An iterate as the caller gets it."""
        return self.operands.as_result(self._unscaled(x)).contiguous()

    def rounded(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """What is left of an iterate once the caller holds it in that dtype."""
        return self._to_own_units(self._unscaled(x).to(dtype).to(x.dtype))

    def _unscaled(self, x: Tensor) -> Tensor:
        prior = self.operands.prior
        return x * self.x_scale if prior is None else prior + x * self.x_scale

    def _to_own_units(self, x: Tensor) -> Tensor:
        prior = self.operands.prior
        return (x if prior is None else x - prior) / self.x_scale


def binary_scale(B: Tensor) -> Tensor:
    """For each batch item, the largest power of two that does not exceed its largest entry."""
    return _power_of_two(_peaks(B))[..., None, None, None]


def _scale_of(operator: Operator, b: Tensor, damp: Tensor | None) -> Tensor | None:
    """What to divide `A` and λ by, or None if all batch items are of moderate size."""
    if type(operator) is Dense:
        size = _peaks(operator.tensor, rank=2 + operator.tube_dims).to(real_dtype(b.dtype))
        limit = _MAX_LOG2_ENTRY
    else:
        for held in operator.state_dict().values():
            _check_finite("A", held)
        size = _peaks(product(operator, b, adjoint=True))
        limit = _MAX_LOG2_GAIN
    if not size.isfinite().all():
        raise ValueError("A holds NaN or infinity")
    size = safe_divisor(size if damp is None else torch.maximum(size, damp.abs()))
    return _power_of_two(size) if size.log2().abs().max() > limit else None


def _power_of_two(size: Tensor) -> Tensor:
    return torch.ldexp(torch.ones_like(size), torch.frexp(safe_divisor(size)).exponent - 1)


def _peaks(tensor: Tensor, rank: int = 3) -> Tensor:
    """Each batch item's largest real or imaginary part, without making a copy."""
    if tensor.is_complex():
        return _peaks(torch.view_as_real(tensor.resolve_conj()), rank + 1)
    axes = tuple(range(-rank, 0))
    return torch.maximum(-tensor.amin(axes), tensor.amax(axes))


def _norms(tensor: Tensor) -> Tensor:
    norms: Tensor = torch.linalg.vector_norm(tensor, dim=_SYSTEM_AXES)
    return norms.flatten()


def _check_finite(name: str, value: object) -> None:
    """Anything but a dense tensor passes."""
    if not isinstance(value, Tensor) or value.layout != torch.strided or value.numel() == 0:
        return
    is_float = value.is_floating_point() or value.is_complex()
    if is_float and not _peaks(value[None], value.ndim + 1).isfinite():
        raise ValueError(f"{name} holds NaN or infinity")
