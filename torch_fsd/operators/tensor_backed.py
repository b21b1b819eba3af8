"""Operators that hold one tensor. They read their layout from it, so it can be replaced."""

import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_fsd._tensors import register_tensor
from torch_fsd.operators.protocol import Operator, SplitOperator, checked_support, flat_shape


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
    """Kernels on frames `(..., H, frames, W)`, or volumes. A kernel column is a slice.

    `_GRID_AXES` axes lie between the batch and each kernel's own.
    """

    _GRID_AXES = 0
    _any_dtype = True

    def __init__(self, kernels: Tensor, size: tuple[int, ...]) -> None:
        super().__init__(kernels)
        self.size = size

    @property
    def tube_dims(self) -> int:  # type: ignore[override]
        return len(self.size) - 1

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        batch = getattr(self, self._TENSOR_NAME).shape[: -len(self.size) - self._GRID_AXES]
        return (*batch, self.size[0], *self.size)

    @property
    def support(self) -> tuple[int, ...]:  # type: ignore[override]
        taps = getattr(self, self._TENSOR_NAME).shape[-self.tube_dims :]
        slices = [0]
        for w, n in zip(taps, self.size[1:], strict=True):
            slices = [before * n + (j - w // 2) % n for before in slices for j in range(w)]
        return checked_support(flat_shape(self), slices)


def checked_size(size: int | Sequence[int], may_be_volume: bool = False) -> tuple[int, ...]:
    given: Any = size
    sides = tuple(given) if hasattr(size, "__len__") else (size, size)
    ranks, forms = ((2, 3), "(H, W) or (D, H, W)") if may_be_volume else ((2,), "(H, W)")
    if len(sides) not in ranks or any(_fractional(side) or side < 1 for side in sides):
        raise ValueError(f"size must be {forms}, each whole and 1 or more, not {size}")
    return sides


def _fractional(side: object) -> bool:
    return isinstance(side, numbers.Real) and not isinstance(side, numbers.Integral)
