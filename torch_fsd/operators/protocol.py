"""The interface that the recurrence is written against.

Only what users pass and get back has the shapes of an operator's `Layouts`, which may have several
tube axes or none. Everywhere else tensors are flat, and shapes are `(..., rows, columns, n)`.
"""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._compat.subclasses import OwnAttributeT, own_t
from torch_fsd._tensors import (
    are_broadcastable,
    check_alike,
    check_count,
    check_tensor,
    complex_dtype,
    compute_dtype,
    describe_pair,
    empty_result,
    full_precision,
    real_dtype,
    warn_if_ambiguous,
)
from torch_fsd.algebra.transforms import FourierTransform, Transform, tube_names
from torch_fsd.operators.convolution import CircularGrid
from torch_fsd.operators.layouts import Layout, Layouts
from torch_fsd.operators.norms import iterated_norm
from torch_fsd.operators.splitting import Splitting

# The classes behind an operator's arithmetic. They are operators too, so `combining/` adds them.
ARITHMETIC: dict[str, Callable[..., "Operator"]] = {}


class Operator(OwnAttributeT, ABC):
    """A tensor `A` known only by what its blocks of frontal slices do.

    Subclass it with `apply_block` and `adjoint_block`, then run `check_adjoint`. The other
    methods have defaults. `op(X)` is `A * X`. It is a module, so `.to()` moves it and its
    parameters train.

    Operators combine: `A @ B` applies `B` and then `A`, and there are `A + B`, `A - B`, a number
    times `A`, and the adjoint `A.T`. See `Stack` and `LinearMap` too.

    Args:
        shape: `(..., n1, n2, n)`.
        support: The frontal slices that may be non-zero; all by default. Solvers visit, and
            keep history for, only these.
        dtype: Of the tensors that it acts on, real or complex.
        device: Of the same.

    Attributes:
        is_t_product: Whether it treats all lateral slices alike, and commutes with rolling the
            tubes. `theory`, `freeze` and the Kaczmarz methods need that, and test the claim.
        can_fuse: Whether it commutes with rolling the rows too, as a circular convolution does.
            A linear layer then costs one FFT pair at any depth.
        tube_dims: How many of the last axes of `shape` are tubes. It is 1, except for a `Dense`
            that is given more and for a 3-D `Blur`.
    """

    is_t_product = True
    can_fuse = False
    tube_dims = 1
    _any_dtype = False  # whether it acts on tensors of another precision than its own
    _takes_complex = False  # whether it acts on complex tensors even if it is real
    _mixes_laterals: bool | None = None  # unless `is_t_product` says
    _is_per_image = False  # whether its batch axes are likelier meant for images than for channels
    _like: Tensor
    __array_ufunc__ = None  # so that a NumPy number leaves its product with an operator to this

    def __init__(
        self,
        shape: Sequence[int],
        *,
        support: Sequence[int] | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__()
        self.shape = tuple(shape)
        self.support = checked_support(shape, support)
        self.register_buffer("_like", torch.empty(0, dtype=dtype, device=device), persistent=False)

    @property
    def dtype(self) -> torch.dtype:
        return self._like.dtype

    @property
    def device(self) -> torch.device:
        return self._like.device

    @abstractmethod
    def apply_block(self, X: Tensor, block: range) -> Tensor:
        """`Ã * X`, where `Ã` is `A` with the slices outside `block` set to zero."""

    @abstractmethod
    def adjoint_block(self, R: Tensor, block: range) -> Tensor:
        """`Ãᵀ * R`, for the same `Ã`. If it is complex, that is the conjugate transpose."""

    def forward(self, X: Tensor) -> Tensor:
        """`A * X`, for `X` of shape `(..., n2, n3, n)`."""
        return _checked_product(self, "X", X, adjoint=False)

    def adjoint(self, R: Tensor) -> Tensor:
        """`Aᵀ * R`, for `R` of shape `(..., n1, n3, n)`."""
        return _checked_product(self, "R", R, adjoint=True)

    @property
    def T(self) -> "Operator":
        """The adjoint, as an operator. If `A` is complex, that is the conjugate transpose."""
        return own_t(self, otherwise=lambda: ARITHMETIC["T"](self))

    def __matmul__(self, other: "Operator") -> "Operator":
        return ARITHMETIC["@"](self, _checked_partner(other, "@"))

    def __add__(self, other: "Operator") -> "Operator":
        return ARITHMETIC["+"](self, _checked_partner(other, "+"))

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -_checked_partner(other, "-")

    def __neg__(self) -> "Operator":
        return self * -1

    def __mul__(self, factor: complex | Tensor) -> "Operator":
        if isinstance(factor, numbers.Complex):
            factor = float(factor) if isinstance(factor, numbers.Real) else complex(factor)
        elif not isinstance(factor, Tensor):
            raise TypeError(
                f"* takes a number, not a {type(factor).__name__}: @ composes operators"
            )
        return ARITHMETIC["*"](self, factor)

    __rmul__ = __mul__

    def norm(self) -> Tensor:
        """The spectral norm or up to 2% more, for each batch item. Sets the default step.

        By default it takes some 25 Lanczos steps, and has first derivatives only. Override it if
        you know the norm. It is the norm on one lateral slice; where those mix, layers and solvers
        estimate it on as many as `B` has.
        """
        with full_precision(self.device):
            return self._spectral_bound(rough=False)

    def block_norms(self, blocks: Sequence[range]) -> Tensor:
        """Frobenius norms of the blocks, up to a common factor. By default from one probe."""
        split = self.splitting(blocks, compute_dtype(self.dtype))
        x = split.pack(probe(self))
        return torch.stack([split.norm(split.apply(i, x)).norm() for i in range(len(blocks))])

    def block_spectra(self, blocks: Sequence[range], dtype: torch.dtype) -> list[Tensor]:
        """If it `can_fuse`, the `rfft2` of each block's response to an impulse.

        Each is shaped `(..., 1, n1, n // 2 + 1)`. For a complex `dtype` it is the whole `fft2`.
        """
        *batch, _, n2, n = flat_shape(self)
        one = torch.ones(*batch, 1, 1, 1, dtype=dtype, device=self.device)
        split = self.splitting(blocks, dtype)
        impulse = split.pack(F.pad(one, (0, n - 1, 0, 0, 0, n2 - 1)))
        responses = (split.unpack(split.apply(i, impulse)) for i in range(len(blocks)))
        grid = grid_of(self, dtype)
        return [grid.spectrum(response.transpose(-3, -2)) for response in responses]

    def clear_missing(self, B: Tensor) -> Tensor:
        """`B`, with zeros in any entries that the operator does not measure, and any weights."""
        return B

    def splitting(
        self, blocks: Sequence[range], dtype: torch.dtype, grad: bool = True
    ) -> Splitting:
        """Prepare `blocks` for one call, in `dtype`. Without `grad` it may work in place.

        Override it to do once what every iteration would repeat, such as an FFT of `A`.
        """
        return _MethodSplitting(self, blocks)

    def _spectral_bound(self, rough: bool) -> Tensor:
        return iterated_norm(unsplit(self, compute_dtype(self.dtype)), probe(self), rough)

    def _transform(self, dtype: torch.dtype) -> Transform:
        return FourierTransform(tube_sizes(self))

    def _layouts(self) -> Layouts:
        n1, n2, *tubes = self.shape[-2 - self.tube_dims :]
        return Layouts(Layout((n2, None, *tubes)), Layout((n1, None, *tubes)))


class SplitOperator(Operator):
    """A built-in operator, which defines `splitting` and gets its block methods from it."""

    _mixes_laterals: bool | None = False

    def apply_block(self, X: Tensor, block: range) -> Tensor:
        x, b = self._layouts()
        X = x.flatten(X).to(result_dtype(self, X.dtype))
        split = self.splitting([block], X.dtype)
        return b.unflatten(split.unpack(split.apply(0, split.pack(X))))

    def adjoint_block(self, R: Tensor, block: range) -> Tensor:
        x, b = self._layouts()
        R = b.flatten(R).to(result_dtype(self, R.dtype))
        split = self.splitting([block], R.dtype)
        return x.unflatten(split.unpack(split.adjoint(0, split.pack(R))))


class _MethodSplitting(Splitting):
    def __init__(self, operator: Operator, blocks: Sequence[range]) -> None:
        self.operator = operator
        self.blocks = blocks

    def apply(self, i: int, x: Tensor) -> Tensor:
        return self.operator.apply_block(x.to(self.operator.dtype), self.blocks[i]).to(x.dtype)

    def adjoint(self, i: int, r: Tensor) -> Tensor:
        return self.operator.adjoint_block(r.to(self.operator.dtype), self.blocks[i]).to(r.dtype)


def layouts_of(operator: Operator) -> Layouts:
    return operator._layouts()


def tube_sizes(operator: Operator) -> tuple[int, ...]:
    return operator.shape[-operator.tube_dims :]


def flat_shape(operator: Operator) -> tuple[int, ...]:
    """`(..., n1, n2, n)`."""
    shape = operator.shape
    dims = operator.tube_dims
    return shape if dims == 1 else (*shape[:-dims], math.prod(shape[-dims:]))


def flatten_tubes(operator: Operator, tensor: Tensor) -> Tensor:
    return tensor.flatten(-operator.tube_dims)


def unflatten_tubes(operator: Operator, tensor: Tensor) -> Tensor:
    return tensor if operator.tube_dims == 1 else tensor.unflatten(-1, tube_sizes(operator))


def clear_missing(operator: Operator, B: Tensor) -> Tensor:
    """The method of that name, for a flat `B`."""
    layout = layouts_of(operator).b
    return layout.flatten(operator.clear_missing(layout.unflatten(B)))


def transform_for(operator: Operator, dtype: torch.dtype) -> Transform:
    return operator._transform(dtype)


def grid_of(operator: Operator, dtype: torch.dtype) -> CircularGrid:
    """For an operator that `can_fuse`."""
    return CircularGrid(operator.shape[-1 - operator.tube_dims :], dtype)


def result_dtype(operator: Operator, dtype: torch.dtype) -> torch.dtype:
    """Of its product with a tensor of that dtype."""
    return complex_dtype(dtype) if operator.dtype.is_complex else dtype


def checked_support(shape: Sequence[int], support: Sequence[int] | None) -> tuple[int, ...]:
    if len(shape) < 3 or min(shape[-3:]) < 1:
        raise ValueError(f"A must have shape (..., n1, n2, n), none 0, not {tuple(shape)}")
    n = shape[-1]
    slices = tuple(range(n) if support is None else sorted(set(support)))
    if not slices or slices[0] < 0 or slices[-1] >= n:
        raise ValueError(f"support must name slices from 0 to {n - 1}, not {support}")
    return slices


def blocks_of(operator: Operator, block_size: int | None = None) -> list[range]:
    """Consecutive runs of the support; the last may be shorter. By default there is one."""
    support = operator.support
    size = len(support) if block_size is None else block_size
    check_count("block_size", size)
    runs = [support[i : i + size] for i in range(0, len(support), size)]
    return [range(run[0], run[-1] + 1) for run in runs]


def unsplit(operator: Operator, dtype: torch.dtype, grad: bool = True) -> Splitting:
    """All of the operator, as block 0."""
    return operator.splitting(blocks_of(operator), dtype, grad)


def product(operator: Operator, value: Tensor, adjoint: bool = False) -> Tensor:
    """Unchecked, and in the dtype of `value`, which may be wider than the operator's."""
    split = unsplit(operator, value.dtype)
    packed = split.pack(value)
    return split.unpack(split.adjoint(0, packed) if adjoint else split.apply(0, packed))


def exact_norm(operator: Operator, laterals: int) -> Tensor:
    """`operator.norm()`, on that many lateral slices."""
    if _has_own_norm(operator) or not mixes_laterals(operator):
        return operator.norm()
    return _norm_on(operator, laterals, rough=False)


def rough_norm(operator: Operator, laterals: int = 1) -> Tensor:
    """As `norms` describes it; or the operator's own `norm`, if it has one."""
    if _has_own_norm(operator):
        return operator.norm()
    if mixes_laterals(operator):
        return _norm_on(operator, laterals, rough=True)
    return operator._spectral_bound(rough=True)


def mixes_laterals(operator: Operator) -> bool:
    """Whether one lateral slice of the product may depend on another of `X`."""
    known = operator._mixes_laterals
    return not operator.is_t_product if known is None else known


def _has_own_norm(operator: Operator) -> bool:
    return type(operator).norm is not Operator.norm or "norm" in operator.__dict__


def _norm_on(operator: Operator, laterals: int, rough: bool) -> Tensor:
    split = unsplit(operator, compute_dtype(operator.dtype))
    return iterated_norm(split, probe(operator, laterals), rough)


def probe(operator: Operator, laterals: int = 1) -> Tensor:
    """A scrambled `X`, made on the device without touching any random state."""
    *batch, _, n2, n = flat_shape(operator)
    dtype = compute_dtype(operator.dtype)
    k = torch.arange(n2 * laterals * n, dtype=real_dtype(dtype), device=operator.device)
    scrambled = (1e4 * (k + 1).sin()).remainder(1) - 0.4
    return scrambled.to(dtype).reshape(n2, laterals, n).expand(*batch, n2, laterals, n)


def check_operand(operator: Operator, name: str, value: Tensor, axis: int) -> tuple[int, ...]:
    """Require `value` to match axis -3 or -2 of a flat `A`, and return the common batch shape."""
    names = ("A", name)
    rows = "n1" if axis == -3 else "n2"
    x, b = layouts_of(operator)
    layout = b if axis == -3 else x
    n = tube_names(operator.tube_dims)
    axes = str(layout)[6:-1] if layout.is_fixed else f"{rows}, n3, {n}"
    takes_complex = operator._takes_complex or operator.dtype.is_complex
    check_tensor(name, value, axes, real=not takes_complex)
    rank = len(layout.sizes)
    if not layout.fits(tuple(value.shape[-rank:])):
        kind = type(operator).__name__ if layout.is_fixed else f"(..., n1, n2, {n})"
        raise ValueError(
            f"A {kind} needs {name} of shape (..., {axes}), but "
            + describe_pair(names, operator, value)
        )
    check_alike(names, operator, value, dtype=not operator._any_dtype)
    own, given = flat_shape(operator)[:-3], tuple(value.shape[:-rank])
    if not are_broadcastable(own, given):
        raise ValueError(
            "the batch axes do not broadcast: " + describe_pair(names, operator, value)
        )
    if operator._is_per_image:
        warn_if_ambiguous(type(operator).__name__, own, given)
    if not (own and given):  # torch takes as long over this as over a small FFT
        return (*own, *given)
    return tuple(torch.broadcast_shapes(own, given))


def _checked_partner(other: Operator, sign: str) -> Operator:
    if not isinstance(other, Operator):
        raise TypeError(
            f"{sign} takes two operators, not a {type(other).__name__}: A(X) applies one to a "
            "tensor, and Dense makes one of a tensor"
        )
    return other


def _checked_product(operator: Operator, name: str, value: Tensor, adjoint: bool) -> Tensor:
    batch = check_operand(operator, name, value, -3 if adjoint else -2)
    x, b = layouts_of(operator)
    given, wanted = (b, x) if adjoint else (x, b)
    value = given.flatten(value).to(result_dtype(operator, value.dtype))
    if 0 in batch or value.numel() == 0:
        result = empty_result((*batch, wanted.rows, *value.shape[-2:]), value)
    else:
        with full_precision(value.device):
            result = product(operator, value.to(compute_dtype(value.dtype)), adjoint)
    return wanted.unflatten(result.to(value.dtype))
