"""The t-product, and the block-circulant matrix that defines it."""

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
from torch_fsd.algebra.fourier import from_slices, to_slices


def tprod(A: Tensor, X: Tensor) -> Tensor:
    """The t-product `A * X = fold(bcirc(A) @ unfold(X))`, computed by FFT.

    Args:
        A: Shape `(..., n1, n2, n)`.
        X: Shape `(..., n2, n3, n)`. Batch axes broadcast.

    Returns:
        Shape `(..., n1, n3, n)`, in the inputs' dtype, under autocast too.

    Examples:
        >>> X = torch.randn(3, 2, 5)
        >>> torch.allclose(fsd.tprod(fsd.teye(3, 5), X), X, atol=1e-6)
        True
    """
    names = ("A", "X")
    check_tensor("A", A, "n1, n2, n", real=False)
    check_tensor("X", X, "n2, n3, n", real=False)
    if A.shape[-2] != X.shape[-3] or A.shape[-1] != X.shape[-1]:
        raise ValueError(
            "A (..., n1, n2, n) needs X of shape (..., n2, n3, n), but "
            + describe_pair(names, A, X)
        )
    check_alike(names, A, X)
    batch_shape(names, A, X)
    dtype = torch.promote_types(A.dtype, X.dtype)
    with full_precision(A.device):
        return from_slices(to_slices(A.to(dtype)) @ to_slices(X.to(dtype)), A.shape[-1], dtype)


def ttranspose(A: Tensor) -> Tensor:
    """The (conjugate) transpose: `bcirc(ttranspose(A))` is `bcirc(A).mH`."""
    check_tensor("A", A, "n1, n2, n", real=False)
    return A.conj().transpose(-3, -2).flip(-1).roll(1, -1)


def teye(
    size: int, n: int, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
) -> Tensor:
    """The identity of shape `(size, size, n)`: an identity matrix, then zero slices."""
    check_count("size", size)
    check_count("n", n)
    first = torch.eye(size, dtype=dtype, device=device)
    return torch.nn.functional.pad(first[..., None], (0, n - 1))


def unfold(A: Tensor) -> Tensor:
    """Stack the frontal slices: `(..., n1, n2, n)` to `(..., n * n1, n2)`."""
    check_tensor("A", A, "n1, n2, n", real=False)
    return A.movedim(-1, -3).flatten(-3, -2)


def fold(M: Tensor, n: int) -> Tensor:
    """Undo `unfold`: `(..., n * n1, n2)` to `(..., n1, n2, n)`."""
    check_tensor("M", M, "n * n1, n2", real=False)
    check_count("n", n)
    if M.shape[-2] % n:
        raise ValueError(f"M has shape {tuple(M.shape)}, whose rows do not split into n={n} slices")
    return M.unflatten(-2, (n, M.shape[-2] // n)).movedim(-3, -1)


def bcirc(A: Tensor) -> Tensor:
    """The `(..., n * n1, n * n2)` matrix whose block `(i, j)` is slice `(i - j) mod n`."""
    check_tensor("A", A, "n1, n2, n", real=False)
    return torch.cat([unfold(A.roll(j, -1)) for j in range(A.shape[-1])], -1)
