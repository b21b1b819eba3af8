"""Operators that hold one tensor. They read their layout from it, so it can be replaced."""

import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_fsd._tensors import register_tensor
from torch_fsd.operators.protocol import Operator, SplitOperator, checked_support


class TensorOperator(SplitOperator):
    """`_TENSOR_NAME` names the tensor. A subclass gives `shape` and `support` as properties."""

    _TENSOR_NAME: str

    def __init__(self, tensor: Tensor) -> None:
        super(Operator, self).__init__()  # its layout is not stored
        register_tensor(self, self._TENSOR_NAME, tensor)

    @property
    def dtype(self) -> torch.dtype:
        tensor: Tensor = getattr(self, self._TENSOR_NAME)
        return tensor.dtype

    @property
    def device(self) -> torch.device:
        tensor: Tensor = getattr(self, self._TENSOR_NAME)
        return tensor.device


class KernelOperator(TensorOperator):
    """Kernels of `_RANK` axes, on frames `(..., H, frames, W)`. A kernel column is a slice."""

    _RANK: int
    _any_dtype = True

    def __init__(self, kernels: Tensor, size: int | Sequence[int]) -> None:
        super().__init__(kernels)
        self.size = checked_size(size)

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        H, W = self.size
        return (*getattr(self, self._TENSOR_NAME).shape[: -self._RANK], H, H, W)

    @property
    def support(self) -> tuple[int, ...]:  # type: ignore[override]
        w = getattr(self, self._TENSOR_NAME).shape[-1]
        return checked_support(self.shape, [(j - w // 2) % self.size[1] for j in range(w)])


def checked_size(size: int | Sequence[int]) -> tuple[int, int]:
    given: Any = size
    sides = tuple(given) if hasattr(size, "__len__") else (size, size)
    if len(sides) != 2 or any(_fractional(side) or side < 1 for side in sides):
        raise ValueError(f"size must be (H, W), both whole and 1 or more, not {size}")
    return sides


def _fractional(side: object) -> bool:
    return isinstance(side, numbers.Real) and not isinstance(side, numbers.Integral)
