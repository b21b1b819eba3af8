import numpy as np
import pytest
import torch
from reference import circulant, randn, same, stacked, unstacked

import torch_fsd as fsd

T = fsd.ttranspose
shapes = pytest.mark.parametrize("shape", [(5, 3, 1), (5, 3, 2), (3, 5, 5), (4, 4, 6)])


@shapes
def test_inverses_and_norms_match_numpy(shape, device):
    A, B = randn(*shape, device=device), randn(shape[0], 2, shape[2], device=device)
    M = circulant(A)
    np.testing.assert_allclose(circulant(fsd.tpinv(A)), np.linalg.pinv(M), atol=1e-12)
    same(fsd.tlstsq(A, B), unstacked(np.linalg.lstsq(M, stacked(B))[0], A), 1e-11)
    assert float(fsd.spectral_norm(A)) == pytest.approx(np.linalg.norm(M, 2))
    assert float(fsd.nuclear_norm(A)) == pytest.approx(np.linalg.norm(M, "nuc") / shape[2])
    U, S, Vh = np.linalg.svd(M, full_matrices=False)
    shrunk = U * np.maximum(S - 1.5, 0) @ Vh
    np.testing.assert_allclose(circulant(fsd.nuclear_prox(A, 1.5)), shrunk, atol=1e-12)


@shapes
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_factors_rebuild_a_batch_and_are_orthogonal(shape, dtype, device):
    A = torch.randn(2, *shape, dtype=dtype, device=device)
    (U, S, V), (Q, R) = fsd.tsvd(A), fsd.tqr(A)
    same(fsd.tprod(U, fsd.tprod(S, T(V))), A)
    same(fsd.tprod(Q, R), A)
    identity = fsd.teye(min(shape[:2]), shape[2], dtype=dtype, device=device)
    for factor in (U, V, Q):
        same(fsd.tprod(T(factor), factor)[1], identity)
    assert R.movedim(-1, 0).tril(-1).abs().max() < 1e-12


def test_truncation_keeps_a_low_rank_tensor():
    A = fsd.tprod(randn(6, 2, 4), randn(2, 5, 4))
    U, S, V = fsd.tsvd(A, rank=2)
    assert S.shape == (2, 2, 4)
    same(fsd.tprod(U, fsd.tprod(S, T(V))), A)
    assert fsd.tubal_rank(torch.stack([A, 0 * A, randn(6, 5, 4)])).tolist() == [2, 0, 5]


def test_inverse_and_the_slice_that_is_only_rounding():
    A = randn(3, 3, 7)
    np.testing.assert_allclose(circulant(fsd.tinv(A)), np.linalg.inv(circulant(A)), atol=1e-11)
    singular = A - A.mean(-1, keepdim=True)
    with pytest.raises(torch.linalg.LinAlgError, match="singular"):
        fsd.tinv(singular)
    expected = np.linalg.pinv(circulant(singular), 1e-10)
    np.testing.assert_allclose(circulant(fsd.tpinv(singular)), expected, atol=1e-10)
    same(fsd.tlstsq(singular, A), unstacked(expected @ stacked(A), A), 1e-10)


def test_the_zeros_of_a_long_tube_are_cut_at_any_length():
    for n in range(3, 400, 3):
        A, B = torch.nn.functional.pad(torch.ones(1, 1, 3) / 3, (0, n - 3)), torch.randn(1, 1, n)
        spectrum = np.fft.fft(A.double())
        inverse = np.divide(1, spectrum, 0 * spectrum, where=abs(spectrum) > 1e-9)
        expected = torch.from_numpy(np.fft.ifft(inverse * np.fft.fft(B)).real).float()
        assert (fsd.tlstsq(A, B) - expected).norm() < 1e-3 * expected.norm(), n
        with pytest.raises(torch.linalg.LinAlgError):
            fsd.tinv(A)


def test_rtol_sets_the_cut():
    A, B = torch.tensor([1.0, 0.01]).diag()[..., None], torch.ones(2, 1, 1)
    assert (int(fsd.tubal_rank(A)), int(fsd.tubal_rank(A, 0.1))) == (2, 1)
    same(fsd.tpinv(A, 0.1), torch.tensor([1.0, 0.0]).diag()[..., None])
    same(fsd.tlstsq(A, B, 0.1).flatten(), torch.tensor([1.0, 0.0]))


def test_prox_takes_any_single_tau_and_works_under_torch_func():
    A, tau = randn(2, 4, 3, 4, grad=True), torch.nn.Parameter(torch.ones(1))
    expected = fsd.nuclear_prox(A, 1.0)
    same(fsd.nuclear_prox(A[0], tau), expected[0])
    same(torch.func.vmap(fsd.nuclear_prox, (0, None))(A, 1.0), expected)
    grad = torch.func.grad(lambda A: fsd.nuclear_prox(A, 1.0).sum())(A)
    same(grad, torch.autograd.grad(expected.sum(), A)[0])
    with pytest.raises(ValueError, match="tau must be one number"):
        fsd.nuclear_prox(A, torch.ones(3))


@pytest.mark.parametrize(
    "function",
    [
        lambda A: fsd.tinv(A[:3]),
        fsd.tpinv,
        lambda A: fsd.tlstsq(A, A.flip(0)),
        lambda A: fsd.tsvd(A)[1],
        lambda A: fsd.tprod((factors := fsd.tsvd(A, 1))[0], T(factors[2])),
        fsd.tqr,
        fsd.spectral_norm,
        fsd.nuclear_norm,
        lambda A: fsd.nuclear_prox(A, 2.0),
        lambda A: fsd.nuclear_prox(T(A), A[0, 0, 0].abs()),
    ],
)
def test_gradients_match_finite_differences(function):
    assert torch.autograd.gradcheck(function, randn(4, 3, 4, grad=True))


@pytest.mark.parametrize("A", [fsd.teye(3, 4), torch.zeros(3, 2, 4), torch.ones(3, 2, 4)])
def test_prox_has_gradients_at_repeated_singular_values(A):
    assert torch.autograd.gradcheck(lambda A: fsd.nuclear_prox(A, 0.5), A.double().requires_grad_())
