"""Checking what `solve` and the layers are given, and bringing it to one form."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd._tensors import (
    are_broadcastable,
    check_alike,
    check_values,
    complex_dtype,
    compute_dtype,
    describe_pair,
    is_eager,
    real_dtype,
    warn_if_ambiguous,
)
from torch_fsd.operators.protocol import (
    Operator,
    check_operand,
    flat_shape,
    layouts_of,
)


class Operands(NamedTuple):
    """A system. Its tensors have flat tubes and the dtype to compute in.

    Attributes:
        operator: `A`.
        b: `B`, after `clear_missing`.
        shape: That of `X`.
        dtype: That of the result.
        x0: The start, if one was given.
        prior: `Z`, towards which the damping draws `X`, if it is not 0.
    """

    operator: Operator
    b: Tensor
    shape: tuple[int, ...]
    dtype: torch.dtype
    x0: Tensor | None = None
    prior: Tensor | None = None

    def with_batch(self, name: str, batch: Sequence[int]) -> "Operands":
        """For an argument of that name, which has one value for each system of `batch`."""
        if not batch:
            return self
        own = self.shape[:-3]
        whole = broadcast_batch(own, name, batch)
        if math.prod(whole) <= math.prod(own) or 0 in own:
            warn_if_ambiguous(name, batch, own)
        elif own or len(batch) > 1:
            raise ValueError(
                f"{name} is for a batch of shape {tuple(batch)}, not {own}: give one value for "
                "each system, or expand B to solve each with several"
            )
        elif is_eager():  # version 0.2 took this for a search over the values
            message = f"{name} has {batch[0]} values for one system, so the result has that many X"
            warnings.warn(f"{message}: expand B if that is meant", stacklevel=2)
        return self._replace(shape=(*whole, *self.shape[-3:]))

    def as_result(self, x: Tensor) -> Tensor:
        """With the caller's shape and dtype."""
        return layouts_of(self.operator).x.unflatten(x).to(self.dtype)


def checked_operands(
    operator: Operator, B: Tensor, x0: Tensor | None, prior: Tensor | None
) -> Operands:
    shape = solution_shape(operator, B, x0, prior)
    is_complex = any(one is not None and one.dtype.is_complex for one in (operator, B, x0, prior))
    dtype = complex_dtype(B.dtype) if is_complex else B.dtype

    wide = compute_dtype(dtype)
    x_layout, b_layout = layouts_of(operator)
    b = b_layout.flatten(operator.clear_missing(B.to(wide))).to(wide)
    x0, prior = (None if one is None else x_layout.flatten(one).to(wide) for one in (x0, prior))
    return Operands(operator, b, shape, dtype, x0, prior)


def solution_shape(
    operator: Operator, B: Tensor, x0: Tensor | None, prior: Tensor | None = None
) -> tuple[int, ...]:
    """Check that the arguments form a system, and return the flat shape of `X`."""
    batch = check_operand(operator, "B", B, -3)
    is_fixed = layouts_of(operator).x.is_fixed

    def laterals_of(tensor: Tensor) -> int:
        return 1 if is_fixed else tensor.shape[-1 - operator.tube_dims]

    laterals = laterals_of(B)
    for name, value in (("x0", x0), ("prior", prior)):
        if value is None:
            continue
        other = check_operand(operator, name, value, -2)
        check_alike(("B", name), B, value)
        if laterals_of(value) != laterals or not are_broadcastable(batch, other):
            raise ValueError(
                f"{name} must match B in n3 and broadcast with its batch, but "
                + describe_pair(("B", name), B, value)
            )
        batch = tuple(torch.broadcast_shapes(batch, other))
    *_, n2, n = flat_shape(operator)
    return (*batch, n2, laterals, n)


def broadcast_batch(own: Sequence[int], name: str, batch: Sequence[int]) -> tuple[int, ...]:
    if not are_broadcastable(own, batch):
        raise ValueError(f"{name} is for a batch of shape {tuple(batch)}, not {tuple(own)}")
    return tuple(torch.broadcast_shapes(own, batch))


def checked_damp(damp: float | Tensor) -> Tensor | None:
    """λ as a tensor of the batch shape, or None for the number 0."""
    if isinstance(damp, Tensor):
        if not damp.is_floating_point():
            raise TypeError(f"damp must have a real floating-point dtype, not {damp.dtype}")
        # Training may carry a parameter past 0, which is harmless since only its square counts.
        check_values(damp.isfinite(), "damp must be finite")
        return damp
    _check_number(damp)
    return torch.tensor(float(damp), dtype=torch.float64) if damp else None


def damp_for_call(
    given: float | Tensor | None, own: Tensor | None, dtype: torch.dtype, device: torch.device
) -> Tensor | None:
    """λ for a system of that dtype: the one given to the call, or else the module's own."""
    if given is not None and not isinstance(given, Tensor):
        _check_number(given)
        return torch.full((), given, dtype=real_dtype(dtype), device=device) if given else None
    damp = own if given is None else checked_damp(given)
    if damp is None:
        return None
    # A single value adds no batch axis, whatever its shape.
    return (damp.reshape(()) if damp.numel() == 1 else damp).to(device, real_dtype(dtype))


def _check_number(damp: float) -> None:
    if not 0 <= damp < math.inf:
        raise ValueError(f"damp must be finite and not negative, not {damp}")
