"""What all operators that are made of others share."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torch_fsd._tensors import are_broadcastable, complex_dtype, compute_dtype, real_dtype
from torch_fsd.algebra.transforms import FourierTransform
from torch_fsd.operators.checks import acts_as_t_product
from torch_fsd.operators.layouts import Layout
from torch_fsd.operators.protocol import (
    Operator,
    SplitOperator,
    blocks_of,
    flat_shape,
    layouts_of,
    mixes_laterals,
    transform_for,
)
from torch_fsd.operators.splitting import Splitting


class Combination(SplitOperator):
    """It reads its layout from its `parts`, so that it follows when they are moved or changed.

    Its slices are numbered from 0, and are slices of its parts or whole parts. A subclass gives
    `_layouts`, `_slices` and `splitting`.
    """

    _takes_complex = True

    def __init__(self, parts: Sequence[Operator]) -> None:
        super(Operator, self).__init__()
        self.parts: Sequence[Operator] = nn.ModuleList(parts)  # type: ignore[assignment]
        for k, part in enumerate(parts):
            for earlier in parts[:k]:
                _check_together(earlier, part)
        self._layouts()  # refuses shapes that do not fit

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        x, b = self._layouts()
        batch = torch.broadcast_shapes(*(flat_shape(part)[:-3] for part in self.parts))
        tubes = (1,) if x.is_fixed else x.sizes[2:]
        return (*batch, b.rows, x.rows, *tubes)  # type: ignore[arg-type]

    @property
    def support(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(range(self._slices()))

    @property
    def tube_dims(self) -> int:  # type: ignore[override]
        x = self._layouts().x
        return 1 if x.is_fixed else len(x.sizes) - 2

    @property
    def dtype(self) -> torch.dtype:
        strict = [part for part in self.parts if not part._any_dtype]
        dtype = (strict or self.parts)[0].dtype
        return complex_dtype(dtype) if any(part.dtype.is_complex for part in self.parts) else dtype

    @property
    def device(self) -> torch.device:
        return self.parts[0].device

    @property
    def is_t_product(self) -> bool:  # type: ignore[override]
        return all(
            acts_as_t_product(part)
            and isinstance(transform_for(part, compute_dtype(part.dtype)), FourierTransform)
            for part in self.parts
        )

    @property
    def can_fuse(self) -> bool:  # type: ignore[override]
        return all(part.can_fuse for part in self.parts)

    @property
    def _any_dtype(self) -> bool:  # type: ignore[override]
        return all(part._any_dtype for part in self.parts)

    @property
    def _mixes_laterals(self) -> bool:  # type: ignore[override]
        return any(mixes_laterals(part) for part in self.parts)

    def _slices(self) -> int:
        raise NotImplementedError

    def _spectral_bound(self, rough: bool) -> Tensor:
        if not self.can_fuse:
            return super()._spectral_bound(rough)
        (spectrum,) = self.block_spectra(blocks_of(self), compute_dtype(self.dtype))
        return spectrum.abs().amax((-3, -2, -1))


class Part:
    """A part's products in one call, on tensors that are shaped as the user has them.

    Args:
        operator: The part.
        blocks: Runs of places in its support, counted from 0; by default all of it.
        dtype: Of the tensors. A part that takes only real ones gets their two halves in turn.
        grad: As for `Operator.splitting`.
    """

    def __init__(
        self, operator: Operator, blocks: Sequence[range] | None, dtype: torch.dtype, grad: bool
    ) -> None:
        self.x_layout, self.b_layout = layouts_of(operator)
        support = operator.support
        runs = [range(len(support))] if blocks is None else blocks
        slices = [range(support[run.start], support[run.stop - 1] + 1) for run in runs]
        self.split: Splitting
        if dtype.is_complex and not (operator._takes_complex or operator.dtype.is_complex):
            self.split = _Halves(operator.splitting(slices, real_dtype(dtype), grad))
        else:
            self.split = operator.splitting(slices, dtype, grad)

    def apply(self, i: int, X: Tensor) -> Tensor:
        return self.unpacked_rows(self.split.apply(i, self.split.pack(self.x_layout.flatten(X))))

    def adjoint(self, i: int, R: Tensor) -> Tensor:
        return self.x_layout.unflatten(
            self.split.unpack(self.split.adjoint(i, self.packed_rows(R)))
        )

    def packed_rows(self, R: Tensor) -> Tensor:
        return self.split.pack(self.b_layout.flatten(R))

    def unpacked_rows(self, packed: Tensor) -> Tensor:
        return self.b_layout.unflatten(self.split.unpack(packed))


class _Halves(Splitting):
    """A real splitting on complex tensors."""

    def __init__(self, inner: Splitting) -> None:
        self.inner = inner

    def apply(self, i: int, x: Tensor) -> Tensor:
        return self._each(self.inner.apply, i, x)

    def adjoint(self, i: int, r: Tensor) -> Tensor:
        return self._each(self.inner.adjoint, i, r)

    def _each(self, product: Callable[[int, Tensor], Tensor], i: int, value: Tensor) -> Tensor:
        real, imaginary = (product(i, self.inner.pack(half)) for half in (value.real, value.imag))
        return torch.complex(self.inner.unpack(real), self.inner.unpack(imaginary))


def common_layout(layouts: Sequence[Layout], parts: Sequence[Operator], problem: str) -> Layout:
    """The one that fits all `layouts`, which belong to those `parts` in turn."""
    for k, layout in enumerate(layouts):
        for j, earlier in enumerate(layouts[:k]):
            if not earlier.fits(layout.sizes):
                raise ValueError(f"{problem}: {described(parts[j])}, and {described(parts[k])}")
    sizes = next((one for one in layouts if one.is_fixed), layouts[0]).sizes
    return Layout(sizes, any(one.has_laterals for one in layouts))


def described(operator: Operator) -> str:
    return (
        f"{type(operator).__name__} of shape {tuple(operator.shape)} takes {layouts_of(operator)}"
    )


def total(terms: Sequence[Tensor]) -> Tensor:
    return functools.reduce(torch.add, terms)


def _check_together(first: Operator, second: Operator) -> None:
    if first.device != second.device:
        problem = f"operators on {first.device} and {second.device} cannot be combined"
    elif not are_broadcastable(flat_shape(first)[:-3], flat_shape(second)[:-3]):
        problem = "the batch axes do not broadcast"
    elif (
        first._any_dtype or second._any_dtype or real_dtype(first.dtype) == real_dtype(second.dtype)
    ):
        return
    else:
        raise TypeError(f"operators of {first.dtype} and {second.dtype} cannot be combined")
    raise ValueError(f"{problem}: {described(first)}, and {described(second)}")
