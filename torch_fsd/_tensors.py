"""Argument checks and precision rules that every layer of the package shares."""

import contextlib
import numbers
import warnings
from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from torch_fsd._tf32 import exact_products

_REAL_DTYPES = {
    torch.complex32: torch.float16,
    torch.complex64: torch.float32,
    torch.complex128: torch.float64,
}


class Shaped(Protocol):
    """A tensor or an operator."""

    @property
    def shape(self) -> Sequence[int]: ...
    @property
    def dtype(self) -> torch.dtype: ...
    @property
    def device(self) -> torch.device: ...


def check_tensor(name: str, value: object, axes: str, *, real: bool = True) -> None:
    """Require a floating-point tensor that ends in the comma-separated `axes`."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, not {type(value).__name__}")
    shape = tuple(value.shape)
    rank = axes.count(",") + 1
    if not (value.is_floating_point() or (value.is_complex() and not real)):
        kind = "real floating-point" if real else "floating-point"
        raise TypeError(f"{name} of shape {shape} must have a {kind} dtype, not {value.dtype}")
    if value.ndim < rank:
        raise ValueError(f"{name} must have shape (..., {axes}), not {shape}")


def describe_pair(names: tuple[str, str], a: Shaped, b: Shaped) -> str:
    return f"{names[0]} has shape {tuple(a.shape)} and {names[1]} has shape {tuple(b.shape)}"


def check_alike(names: tuple[str, str], a: Shaped, b: Shaped, *, dtype: bool = True) -> None:
    """Require one device and, outside autocast, one precision. Real and complex may mix."""
    if a.device != b.device:
        raise ValueError(
            f"{names[0]} is on device {a.device} but {names[1]} is on {b.device}; "
            + describe_pair(names, a, b)
        )
    if dtype and real_dtype(a.dtype) != real_dtype(b.dtype) and not is_autocasting(a.device):
        raise TypeError(
            f"{names[0]} has dtype {a.dtype} but {names[1]} has {b.dtype}; "
            + describe_pair(names, a, b)
        )


def are_broadcastable(first: Sequence[int], second: Sequence[int]) -> bool:
    return not any(i != j and i != 1 and j != 1 for i, j in _last_axes(first, second))


def broadcasts_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    pairs = _last_axes(shape, target)
    return len(shape) <= len(target) and not any(i != j and i != 1 for i, j in pairs)


def _last_axes(first: Sequence[int], second: Sequence[int]) -> list[tuple[int, int]]:
    """The sizes that broadcasting pairs. PyTorch 2.9 compiles any `zip` as a strict one."""
    return [(first[-k], second[-k]) for k in range(1, min(len(first), len(second)) + 1)]


def warn_if_ambiguous(name: str, own: Sequence[int], batch: Sequence[int]) -> None:
    """Shapes broadcast from the right, so three values for three RGB images go to the channels."""
    is_ambiguous = len(own) < len(batch) and tuple(own) == tuple(batch[: len(own)])
    if is_ambiguous and any(size > 1 for size in own) and is_eager():
        ones = (1,) * (len(batch) - len(own))
        warnings.warn(
            f"{name} is for a batch of shape {tuple(own)}, which is matched with the last axes of "
            f"{tuple(batch)}, such as the channels: make it {(*own, *ones)} for the first axes, "
            f"or {(*ones, *own)} to keep this reading",
            stacklevel=2,
        )


def batch_shape(
    names: tuple[str, str], a: Shaped, b: Shaped, tube_dims: int = 1
) -> tuple[int, ...]:
    """Broadcast the axes before the rows, columns and tubes."""
    left = tuple(a.shape[: -2 - tube_dims])
    right = tuple(b.shape[: -2 - tube_dims])
    if not are_broadcastable(left, right):
        raise ValueError("the batch axes do not broadcast: " + describe_pair(names, a, b))
    if not (left and right):  # torch takes as long over this as over a small FFT
        return (*left, *right)
    return tuple(torch.broadcast_shapes(left, right))


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}")


def check_values(holds: Tensor, message: str) -> None:
    """Raise unless `holds` everywhere. Only on the CPU, where reading it stalls no device."""
    if is_eager_cpu(holds):
        try:
            torch._assert_async(holds.all(), message)
        except RuntimeError:
            raise ValueError(message) from None


def none_if_all_zero(mask: Tensor) -> Tensor | None:
    """None for a mask of zeros, so that callers skip it. Only where `is_eager_cpu` holds."""
    return None if is_eager_cpu(mask) and not (mask.numel() and mask.amax()) else mask


def is_eager_cpu(tensor: Tensor) -> bool:
    """Whether reading a value costs nothing: it neither stalls a device nor breaks a graph."""
    return tensor.device.type == "cpu" and is_eager()


def prefers_fewer_launches(tensor: Tensor) -> bool:
    """Whether one slow operator beats several quick ones, as anywhere but on a CPU."""
    return tensor.device.type != "cpu"


def is_eager() -> bool:
    """False under torch.compile, torch.export and torch.func."""
    return not (torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active())


def is_autocasting(device: torch.device) -> bool:
    return device.type != "meta" and torch.is_autocast_enabled(device.type)


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Turn autocast and TF32 off: the recurrence accumulates, and half FFTs need powers of two."""
    plain = torch.autocast(device.type, enabled=False) if is_autocasting(device) else None
    if torch.compiler.is_compiling():
        return plain or contextlib.nullcontext()
    return exact_products(plain or contextlib.nullcontext())


def compute_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype to compute in: float32 or wider."""
    return torch.promote_types(dtype, torch.float32)


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """As `dtype.to_real()`, which `torch.compile` cannot trace."""
    return _REAL_DTYPES.get(dtype, dtype)


def complex_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.complex64)


def safe_divisor(divisor: Tensor) -> Tensor:
    """Replace zeros with ones, for quotients whose numerator vanishes with the divisor."""
    return torch.where(divisor == 0, 1, divisor)


def register_tensor(module: torch.nn.Module, name: str, tensor: Tensor | None) -> None:
    """Keep an `nn.Parameter` as one, so that it trains, and any other tensor as a buffer."""
    if isinstance(tensor, torch.nn.Parameter):
        setattr(module, name, tensor)
    else:
        module.register_buffer(name, tensor)


def empty_result(shape: Sequence[int], like: Tensor, *sources: Tensor) -> Tensor:
    """Zeros tied to `sources` for autograd, since FFT backends refuse empty batches."""
    tie = sum(source.flatten()[:0].sum().real for source in (like, *sources))
    return (like.new_zeros(tuple(shape)) + tie).to(like.dtype)
