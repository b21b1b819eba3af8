"""The transform along the tubes that defines a t-product (Kernfeld, Kilmer and Aeron 2015).

For an invertible `M`, the product multiplies the slices of `Â = M A` one by one:

    A * X = M⁻¹ (Â_k X̂_k)

With several tube axes, `M` acts along each. Their slices are numbered in row-major order.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._tensors import (
    check_count,
    check_tensor,
    check_values,
    complex_dtype,
    compute_dtype,
    full_precision,
    real_dtype,
)
from torch_fsd.algebra import fourier

TransformName = str | Tensor  # "fft", "dct", or the matrix M
_UNITARY_EPSILONS = 100  # by which `MᴴM` may differ from a multiple of the identity


class Transform(ABC):
    """From `(..., n1, n2, *sizes)` tensors to their `(..., slices, n1, n2)` matrices and back.

    Attributes:
        sizes: The lengths of the tube axes.
        is_unitary: Whether `M` is known to be a multiple of a unitary matrix, without reading it.
    """

    is_unitary = True

    def __init__(self, sizes: Sequence[int]) -> None:
        self.sizes = tuple(sizes)

    @property
    def dims(self) -> int:
        return len(self.sizes)

    @abstractmethod
    def to_slices(self, A: Tensor) -> Tensor:
        """In float32 or wider."""

    @abstractmethod
    def from_slices(self, slices: Tensor, dtype: torch.dtype) -> Tensor:
        """`dtype` is that of the tensor that they came from, after `result_dtype`."""

    @abstractmethod
    def weights(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        """The `w` in Parseval's `‖A‖² = Σ w_k ‖Â_k‖²`, for an `A` of that dtype."""

    @abstractmethod
    def transpose(self, A: Tensor) -> Tensor:
        """The tensor whose slices are `Â_kᴴ`."""

    @abstractmethod
    def identity(self, size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
        """The tensor whose slices are all the identity matrix of that size."""

    def result_dtype(self, dtype: torch.dtype) -> torch.dtype:
        return dtype

    def conjugates(self, dtype: torch.dtype) -> list[int | None] | None:
        """For each slice, the one that must stay its conjugate for `A` to be real, if any."""
        return None

    def preserves_norms(self) -> bool:
        """`is_unitary`, if need be by reading `M`."""
        return self.is_unitary

    def flatten(self, A: Tensor) -> Tensor:
        return A.flatten(-self.dims)

    def unflatten(self, A: Tensor) -> Tensor:
        return A if self.dims == 1 else A.unflatten(-1, self.sizes)


class FourierTransform(Transform):
    """The discrete Fourier transform. A real tensor keeps half of its last axis's frequencies."""

    def to_slices(self, A: Tensor) -> Tensor:
        return fourier.to_slices(A, self.dims)

    def from_slices(self, slices: Tensor, dtype: torch.dtype) -> Tensor:
        return fourier.from_slices(slices, self.sizes, dtype)

    def weights(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        return fourier.parseval_weights(self.sizes, dtype, device).flatten()

    def transpose(self, A: Tensor) -> Tensor:
        tubes = tuple(range(-self.dims, 0))
        return _transposed_slices(A, self.dims).flip(tubes).roll([1] * self.dims, tubes)

    def identity(self, size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
        first = torch.eye(size, dtype=dtype, device=device)[..., None]
        return self.unflatten(F.pad(first, (0, math.prod(self.sizes) - 1)))

    def conjugates(self, dtype: torch.dtype) -> list[int | None] | None:
        if dtype.is_complex:
            return None
        kept = itertools.product(*map(range, fourier.kept_sizes(self.sizes, dtype)))
        number = {frequency: k for k, frequency in enumerate(kept)}
        return [
            number.get(tuple(-f % n for f, n in zip(frequency, self.sizes, strict=True)))
            for frequency in number
        ]


class MatrixTransform(Transform):
    """Any invertible `M`. It holds `M` and `M⁻¹` for each tube axis."""

    def __init__(
        self, matrices: Sequence[Tensor], inverses: Sequence[Tensor], is_unitary: bool
    ) -> None:
        super().__init__([len(matrix) for matrix in matrices])
        self.matrices = matrices
        self.inverses = inverses
        self.is_unitary = is_unitary

    def to_slices(self, A: Tensor) -> Tensor:
        A = A.to(self.result_dtype(compute_dtype(A.dtype)))
        return self.flatten(_along_tubes(self.matrices, A)).movedim(-1, -3).contiguous()

    def from_slices(self, slices: Tensor, dtype: torch.dtype) -> Tensor:
        return _along_tubes(self.inverses, self.unflatten(slices.movedim(-3, -1))).to(dtype)

    def weights(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        """`1 / ℓ`, where `MᴴM = ℓ I`. For any other `M`, ℓ is the mean of that diagonal."""
        gains = torch.stack([matrix.abs().square().sum() / len(matrix) for matrix in self.matrices])
        return gains.prod().reciprocal().to(real_dtype(dtype)).expand(math.prod(self.sizes))

    def transpose(self, A: Tensor) -> Tensor:
        if not self.matrices[0].is_complex():
            return _transposed_slices(A, self.dims)
        return self.from_slices(self.to_slices(A).mH, self.result_dtype(A.dtype))

    def identity(self, size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
        ones = self.matrices[0].new_ones(math.prod(self.sizes), 1, 1)
        tube = self.from_slices(ones, self.result_dtype(dtype))
        return torch.eye(size, dtype=dtype, device=device).view(size, size, *[1] * self.dims) * tube

    def result_dtype(self, dtype: torch.dtype) -> torch.dtype:
        return complex_dtype(dtype) if self.matrices[0].is_complex() else dtype

    def preserves_norms(self) -> bool:
        matrix = self.matrices[0].detach()
        if self.is_unitary or matrix.is_meta:
            return True
        gram = matrix.mH @ matrix
        error = gram / gram.diagonal().mean() - torch.eye(len(gram), device=gram.device)
        return bool(error.abs().max() < _UNITARY_EPSILONS * torch.finfo(gram.dtype).eps)

    def dual(self) -> "MatrixTransform":
        """That of `M⁻ᴴ`, under which the slices `Â_kᴴ` give the adjoint of `X ↦ A * X`."""
        return MatrixTransform(
            [inverse.mH for inverse in self.inverses],
            [matrix.mH for matrix in self.matrices],
            self.is_unitary,
        )


def transform_of(A: Tensor, transform: TransformName, tube_dims: int) -> Transform:
    """Check a tensor and the two arguments that say what its tubes are."""
    check_tubes("A", A, "n1, n2", tube_dims)
    return make_transform(transform, A.shape[-tube_dims:], A.dtype, A.device)


def check_tubes(name: str, value: Tensor, axes: str, tube_dims: int) -> None:
    check_count("tube_dims", tube_dims)
    check_tensor(name, value, f"{axes}, {tube_names(tube_dims)}", real=False)


def tube_names(tube_dims: int) -> str:
    """For messages."""
    return "n" if tube_dims == 1 else ", ".join([f"m{k + 1}" for k in range(tube_dims)])


def make_transform(
    transform: TransformName, sizes: Sequence[int], dtype: torch.dtype, device: torch.device
) -> Transform:
    """For tensors of that dtype and device."""
    if isinstance(transform, str) and transform == "fft":
        return FourierTransform(sizes)
    precision = real_dtype(compute_dtype(dtype))
    if isinstance(transform, str) and transform == "dct":
        matrices = [_dct_matrix(n, precision, device) for n in sizes]
        return MatrixTransform(matrices, [matrix.mT for matrix in matrices], is_unitary=True)
    if not isinstance(transform, Tensor):
        raise ValueError(f'transform must be "fft", "dct" or an (n, n) tensor, not {transform!r}')
    _check_matrix(transform, sizes, device)
    matrix = transform.to(complex_dtype(precision) if transform.is_complex() else precision)
    return MatrixTransform([matrix] * len(sizes), [_inverse(matrix)] * len(sizes), is_unitary=False)


def _check_matrix(matrix: Tensor, sizes: Sequence[int], device: torch.device) -> None:
    check_tensor("transform", matrix, "n, n", real=False)
    if any(matrix.shape != (n, n) for n in sizes):
        raise ValueError(
            f"transform has shape {tuple(matrix.shape)}, but must be (n, n) for the length n of "
            f"each tube axis, and those are {tuple(sizes)}"
        )
    if matrix.device != device:
        raise ValueError(f"transform is on device {matrix.device} but the tensors are on {device}")


def _inverse(matrix: Tensor) -> Tensor:
    with full_precision(matrix.device):
        inverse: Tensor = torch.linalg.inv_ex(matrix).inverse
    condition = matrix.detach().abs().sum(-1).amax() * inverse.detach().abs().sum(-1).amax()
    check_values(
        condition * torch.finfo(matrix.dtype).eps < 1,
        "transform must be invertible, but is singular to working precision or not finite",
    )
    return inverse


def _dct_matrix(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The orthonormal DCT of type II: `M[k, j] = c_k cos(π k (2j + 1) / 2n)`."""
    index = torch.arange(n, device=device)
    phase = index[:, None] * (2 * index + 1) % (4 * n)  # reduced while it is still exact
    squared_scale = (index.clamp(max=1) + 1).to(dtype)[:, None] / n
    return squared_scale.sqrt() * torch.cos(phase.to(dtype) * (math.pi / (2 * n)))


def _along_tubes(matrices: Sequence[Tensor], A: Tensor) -> Tensor:
    with full_precision(A.device):
        for axis, matrix in enumerate(matrices, -len(matrices)):
            A = (A.movedim(axis, -1) @ matrix.to(A.dtype).mT).movedim(-1, axis)
    return A


def _transposed_slices(A: Tensor, dims: int) -> Tensor:
    return A.conj().transpose(-2 - dims, -1 - dims)
