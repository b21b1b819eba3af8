import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import circulant, randn, same, stacked, unstacked

import torch_fsd as fsd

sizes = st.integers(1, 6)


@pytest.mark.parametrize("n", [1, 2, 5, 6])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_product_is_the_block_circulant_one(n, dtype, device):
    A, X = (torch.randn(*shape, n, dtype=dtype, device=device) for shape in ((4, 3), (3, 2)))
    same(fsd.tprod(A, X), unstacked(circulant(A) @ stacked(X), A))
    assert (fsd.bcirc(A).cpu().numpy() == circulant(A)).all()
    assert (fsd.unfold(X).cpu().numpy() == stacked(X)).all()
    assert (circulant(fsd.ttranspose(A)) == circulant(A).conj().T).all()


@given(sizes, sizes, sizes, sizes)
def test_algebraic_laws(n1, n2, n3, n):
    A, B, C = randn(n1, n2, n), randn(n2, n3, n), randn(n3, 2, n)
    same(fsd.tprod(fsd.tprod(A, B), C), fsd.tprod(A, fsd.tprod(B, C)))
    same(fsd.ttranspose(fsd.tprod(A, B)), fsd.tprod(fsd.ttranspose(B), fsd.ttranspose(A)))
    same(fsd.tprod(fsd.teye(n1, n, dtype=A.dtype), A), A)
    assert torch.equal(fsd.fold(fsd.unfold(A), n), A)


def test_batch_axes_broadcast(device):
    A, X = randn(2, 1, 4, 3, 5, device=device), randn(3, 3, 2, 5, device=device)
    same(fsd.tprod(A, X)[1, 2], fsd.tprod(A[1, 0], X[2]))


def test_first_and_second_derivatives():
    inputs = randn(3, 2, 4, grad=True), randn(2, 2, 4, grad=True)
    assert torch.autograd.gradcheck(fsd.tprod, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(fsd.tprod, inputs)


@pytest.mark.parametrize(
    ("X", "error", "words"),
    [
        (torch.ones(4, 2, 5), ValueError, r"\(2, 4, 3, 5\) and X has shape \(4, 2, 5\)"),
        (torch.ones(3, 2, 4), ValueError, r"X has shape \(3, 2, 4\)"),
        (torch.ones(3, 3, 2, 5), ValueError, "do not broadcast"),
        (torch.ones(3, 2, 5).double(), TypeError, "float32 but X has torch.float64"),
        (torch.ones(3, 2, 5).long(), TypeError, "X of shape .* floating-point"),
        (torch.ones(3, 2, 5, device="meta"), ValueError, "X is on meta"),
        (torch.ones(3, 5), ValueError, "X must have shape"),
        ([1.0], TypeError, "X must be a torch.Tensor"),
    ],
)
def test_bad_arguments_are_named(X, error, words):
    with pytest.raises(error, match=words):
        fsd.tprod(torch.ones(2, 4, 3, 5), X)
