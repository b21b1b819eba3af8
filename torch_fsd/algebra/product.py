"""The t-product, and the block-circulant matrix that defines it."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd._tensors import (
    batch_shape,
    check_alike,
    check_count,
    check_tensor,
    describe_pair,
    full_precision,
)
from torch_fsd.algebra.transforms import (
    FourierTransform,
    Transform,
    TransformName,
    check_tubes,
    make_transform,
    transform_of,
    tube_names,
)


def tprod(A: Tensor, X: Tensor, *, transform: TransformName = "fft", tube_dims: int = 1) -> Tensor:
    """The t-product `A * X = fold(bcirc(A) @ unfold(X))`.

    It transforms the tubes, multiplies each pair of frontal slices, and transforms back. The rest
    of the algebra, and `Dense`, take the same two keywords.

    Args:
        A: Shape `(..., n1, n2, n)`, real or complex.
        X: Shape `(..., n2, n3, n)`. Batch axes broadcast.
        transform: `"fft"`; `"dct"`, of type II and orthonormal; or an invertible `(n, n)` matrix
            that multiplies each tube. The matrix gets gradients, and a complex one gives a complex
            result.
        tube_dims: How many of the last axes are tubes, in place of the one `n`. The transform
            acts along each.

    Returns:
        Shape `(..., n1, n3, n)`, in the inputs' dtype, under autocast too.

    Examples:
        >>> X = torch.randn(3, 2, 5)
        >>> torch.allclose(fsd.tprod(fsd.teye(3, 5), X), X, atol=1e-6)
        True
    """
    tubes, dtype = check_pair(A, X, transform, tube_dims, is_solution=True)
    with full_precision(A.device):
        slices = tubes.to_slices(A.to(dtype)) @ tubes.to_slices(X.to(dtype))
        return tubes.from_slices(slices, dtype)


def ttranspose(A: Tensor, *, transform: TransformName = "fft", tube_dims: int = 1) -> Tensor:
    """The tensor whose transformed slices are the conjugate transposes of those of `A`.

    `bcirc(ttranspose(A))` is `bcirc(A).mH`, unless `transform` is a matrix that is not unitary.
    """
    return transform_of(A, transform, tube_dims).transpose(A)


def teye(
    size: int,
    n: int | Sequence[int],
    *,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    transform: TransformName = "fft",
    tube_dims: int | None = None,
) -> Tensor:
    """The identity, `(size, size, n)`. Under the FFT it is an identity matrix, then zero slices.

    For several tube axes, `n` lists their lengths. A matrix `transform` gives the default dtype
    and device.
    """
    check_count("size", size)
    sizes = _tube_sizes(n, tube_dims)
    if isinstance(transform, Tensor):
        dtype = dtype or transform.dtype
        device = device or transform.device
    like = torch.empty(0, dtype=dtype, device=device)
    tubes = make_transform(transform, sizes, like.dtype, like.device)
    return tubes.identity(size, like.dtype, like.device)


def unfold(A: Tensor, *, tube_dims: int = 1) -> Tensor:
    """Stack the frontal slices: `(..., n1, n2, n)` to `(..., n * n1, n2)`."""
    check_tubes("A", A, "n1, n2", tube_dims)
    return A.flatten(-tube_dims).movedim(-1, -3).flatten(-3, -2)


def fold(M: Tensor, n: int | Sequence[int], *, tube_dims: int | None = None) -> Tensor:
    """Undo `unfold`: `(..., n * n1, n2)` to `(..., n1, n2, n)`. `n` is as in `teye`."""
    check_tensor("M", M, "n * n1, n2", real=False)
    sizes = _tube_sizes(n, tube_dims)
    count = math.prod(sizes)
    if M.shape[-2] % count:
        raise ValueError(f"M has shape {tuple(M.shape)}, whose rows do not split into n={n} slices")
    return M.unflatten(-2, (count, M.shape[-2] // count)).movedim(-3, -1).unflatten(-1, sizes)


def bcirc(A: Tensor, *, transform: TransformName = "fft", tube_dims: int = 1) -> Tensor:
    """The `(..., n * n1, n * n2)` matrix that takes `unfold(X)` to `unfold(A * X)`.

    Under the FFT it is block-circulant: its block `(i, j)` is slice `(i - j) mod n`.
    """
    tubes = transform_of(A, transform, tube_dims)
    sizes = tubes.sizes
    if isinstance(tubes, FourierTransform):
        axes = tuple(range(-tube_dims, 0))
        shifts = itertools.product(*[range(n) for n in sizes])
        return torch.cat([unfold(A.roll(shift, axes), tube_dims=tube_dims) for shift in shifts], -1)
    identity = torch.eye(math.prod(A.shape[-1 - tube_dims :]), dtype=A.dtype, device=A.device)
    columns = tprod(A, fold(identity, sizes), transform=transform, tube_dims=tube_dims)
    return unfold(columns, tube_dims=tube_dims)


class Pair(NamedTuple):
    """What two tensors have in common."""

    transform: Transform
    dtype: torch.dtype  # of a result


def check_pair(
    A: Tensor, other: Tensor, transform: TransformName, tube_dims: int, is_solution: bool
) -> Pair:
    """Require `other` to be an `X` for `A` if it `is_solution`, and otherwise a `B`."""
    name, rows = ("X", "n2") if is_solution else ("B", "n1")
    names = ("A", name)
    check_tubes("A", A, "n1, n2", tube_dims)
    check_tubes(name, other, f"{rows}, n3", tube_dims)
    sizes = A.shape[-tube_dims:]
    shared = A.shape[-tube_dims - (1 if is_solution else 2)]
    if other.shape[-tube_dims - 2] != shared or other.shape[-tube_dims:] != sizes:
        n = tube_names(tube_dims)
        raise ValueError(
            f"A (..., n1, n2, {n}) needs {name} of shape (..., {rows}, n3, {n}), but "
            + describe_pair(names, A, other)
        )
    check_alike(names, A, other)
    batch_shape(names, A, other, tube_dims)
    dtype = torch.promote_types(A.dtype, other.dtype)
    tubes = make_transform(transform, sizes, dtype, A.device)
    return Pair(tubes, tubes.result_dtype(dtype))


def _tube_sizes(n: int | Sequence[int], tube_dims: int | None) -> tuple[int, ...]:
    if tube_dims is not None:
        check_count("tube_dims", tube_dims)
    sizes = tuple(n) if isinstance(n, Sequence) else (n,) * (tube_dims or 1)
    for size in sizes:
        check_count("n", size)
    if not sizes or tube_dims not in (None, len(sizes)):
        raise ValueError(f"n must give a length for each of {tube_dims or 1} tube axes, not {n}")
    return sizes
