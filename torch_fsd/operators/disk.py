"""A tensor too large for memory, read one frontal slice at a time."""

import itertools
import os
from collections import OrderedDict
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_fsd.operators.protocol import SplitOperator
from torch_fsd.operators.splitting import GemmSplitting, Splitting

_GROUP_BYTES = 192 << 20  # of interleaved slices that one pass over the file reads
_MAP_BYTES = 32 << 20  # of the file that is mapped at once


class OnDisk(SplitOperator):
    """An operator that reads each frontal slice when it is needed, and the next one meanwhile.

    Args:
        source: A `.npy` file of shape `(n1, n2, n)`, or a function from `j` to slice `j` as an
            `(n1, n2)` tensor or array. The function runs in a background thread.
        shape: `(n1, n2, n)`; needed for a function.
        slices_first: The file has shape `(n, n1, n2)`. That, or Fortran order, keeps each slice
            in one piece. In a plain `(n1, n2, n)` file they interleave, and reading any group
            of them passes over the whole file.
        support: The slices that are not zero.
        dtype: By default the file's, or that of the function's first slice.
        device: Where slices go once read.

    Examples:
        >>> A = torch.randn(30, 4, 5)
        >>> X = torch.randn(4, 2, 5)
        >>> lazy = fsd.OnDisk(lambda j: A[:, :, j], shape=A.shape)
        >>> torch.allclose(lazy(X), fsd.tprod(A, X), atol=1e-5)
        True
    """

    def __init__(
        self,
        source: str | os.PathLike[str] | Callable[[int], Tensor | np.ndarray],
        shape: Sequence[int] | None = None,
        *,
        slices_first: bool = False,
        support: Sequence[int] | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        reader: _File | _Function
        if callable(source):
            if shape is None or len(shape) != 3:
                raise ValueError(f"a function needs shape=(n1, n2, n), not {shape}")
            reader = _Function(source, tuple(shape))
            stored = dtype or reader.read(min(support or [0]))[0].dtype
        else:
            reader = _File(Path(source), slices_first)
            if shape is not None and tuple(shape) != reader.shape:
                raise ValueError(f"{source} holds shape {reader.shape}, not {tuple(shape)}")
            stored = torch.from_numpy(np.empty(0, reader.dtype)).dtype
        dtype = dtype or (stored if stored.is_floating_point else torch.get_default_dtype())
        super().__init__(reader.shape, support=support, dtype=dtype, device=device)
        self._reader = reader

    def splitting(
        self, blocks: Sequence[range], dtype: torch.dtype, grad: bool = True
    ) -> Splitting:
        wanted = set(self.support)
        runs = [[j for j in block if j in wanted] or [block.start] for block in blocks]
        return _DiskSplitting(self._reader, runs, dtype, self.device, not grad)


class _Function:
    group = 1

    def __init__(self, function: Callable[[int], Tensor | np.ndarray], shape: tuple[int, ...]):
        self.function = function
        self.shape = shape

    def read(self, j: int) -> Tensor:
        value = self.function(j)
        # A copy, since the function may fill one buffer over and over.
        matrix = value.clone() if isinstance(value, Tensor) else torch.tensor(np.array(value))
        if matrix.shape != self.shape[:2] or matrix.is_complex():
            raise ValueError(
                f"slice {j} is {matrix.dtype} of shape {tuple(matrix.shape)}, but A of shape "
                f"{self.shape} needs real {self.shape[:2]}"
            )
        return matrix[None]


class _File:
    def __init__(self, path: Path, slices_first: bool) -> None:
        self.path = path.absolute()
        self.slices_first = slices_first
        # Only here is the header parsed: Python 3.11's `ast`, which NumPy uses, is not thread-safe.
        stored = _opened(self.path)
        order = "C" if stored.flags.c_contiguous else "F"
        self.layout: dict[str, Any] = {"dtype": stored.dtype, "shape": stored.shape, "order": order}
        self.header = self._first_bytes(stored.offset)
        array = self._map()
        n, n1, n2 = array.shape
        self.shape = (n1, n2, n)
        self.dtype = array.dtype.newbyteorder("=")
        self.outer = int(np.argmax(np.array(array.strides) * (np.array(array.shape) > 1)))
        together = max(1, _GROUP_BYTES // max(1, n1 * n2 * array.itemsize))
        self.group = 1 if self.outer == 0 else together

    def _map(self) -> Any:
        """The file as `(n, n1, n2)`."""
        if self._first_bytes(len(self.header)) != self.header:
            raise ValueError(f"{self.path} has changed its shape or dtype since it was opened")
        try:
            array = np.memmap(self.path, mode="r", offset=len(self.header), **self.layout)
        except ValueError:
            raise ValueError(f"{self.path} has been cut short since it was opened") from None
        return array if self.slices_first else np.moveaxis(array, -1, 0)

    def _first_bytes(self, count: int) -> bytes:
        with self.path.open("rb") as file:
            return file.read(count)

    def read(self, group: int) -> Tensor:
        part = slice(group * self.group, (group + 1) * self.group)
        array = self._map()
        if self.outer == 0:
            offset = array.offset + group * array[0].nbytes
            flat = np.fromfile(self.path, array.dtype, array[0].size, offset=offset)
            matrix = flat.reshape(array[0].shape, order="C" if array[0].flags.c_contiguous else "F")
            return torch.from_numpy(matrix.astype(self.dtype, copy=False))[None]
        out = np.empty(array[part].shape, self.dtype)
        # Mapped pages count as our memory until unmapped, so each band gets its own map.
        band = max(1, _MAP_BYTES // array.strides[self.outer])
        for start in range(0, array.shape[self.outer], band):
            index = (slice(None),) * self.outer + (slice(start, start + band),)
            out[index] = self._map()[part][index]
        return torch.from_numpy(out)


def _opened(path: Path) -> np.memmap:
    try:
        array: np.memmap = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is not a whole .npy file of numbers: {error}") from None
    if array.ndim != 3 or array.dtype.kind not in "biuf":
        raise ValueError(
            f"{path} must hold real numbers on three axes, not {array.dtype} of shape {array.shape}"
        )
    return array


class _DiskSplitting(GemmSplitting):
    def __init__(
        self,
        reader: _File | _Function,
        blocks: list[list[int]],
        dtype: torch.dtype,
        device: torch.device,
        in_place: bool,
    ) -> None:
        super().__init__((), blocks, reader.shape, in_place)
        self.reader = reader
        self.dtype = dtype
        self.device = device
        self.pool = ThreadPoolExecutor(1)  # its thread ends when this object is collected
        self.loaded: OrderedDict[int, Future[Tensor]] = OrderedDict()
        # A block is used twice in a row, so it is kept whole if it is small.
        each = reader.shape[0] * reader.shape[1] * dtype.itemsize * reader.group
        self.capacity = max(2, min(len(blocks[0]) + 1, 2 * _GROUP_BYTES // each))
        self.following = {j: k for block in blocks for j, k in itertools.pairwise(block)}
        self.upcoming = blocks[0][0]

    def prefetch(self, i: int) -> None:
        self.upcoming = self.blocks[i][0]

    def matrix(self, j: int) -> Tensor:
        group, place = divmod(j, self.reader.group)
        current = self._request(group)
        ahead = self.following.get(j, self.upcoming) // self.reader.group
        if ahead == group and self.reader.group > 1:
            ahead = (group + 1) % -(-self.n // self.reader.group)
        self._request(ahead)
        return current.result()[place].to(self.device, self.dtype)

    def _request(self, group: int) -> Future[Tensor]:
        if group not in self.loaded:
            if len(self.loaded) >= self.capacity:
                self.loaded.popitem(last=False)
            self.loaded[group] = self.pool.submit(self.reader.read, group)
        self.loaded.move_to_end(group)
        return self.loaded[group]
