"""The algebra under each transform, with one or two tube axes, on real and complex tensors."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.fft
import torch
from reference import columns, dense_matrix, randn, same, tube_matrix

import torch_fsd as fsd


@dataclass
class Form:
    transform: object
    tubes: tuple
    dtype: torch.dtype

    @property
    def options(self):
        return {"transform": self.transform, "tube_dims": len(self.tubes)}

    def randn(self, *shape):
        return torch.randn(*shape, *self.tubes, dtype=self.dtype)

    def slices(self, A):
        M = tube_matrix(self.transform, self.tubes)
        return torch.einsum("kt,...ijt->...kij", M, A.flatten(-len(self.tubes)).to(M.dtype))

    def matrix(self, A):
        return dense_matrix(A, self.transform, len(self.tubes))

    def columns(self, X):
        return columns(X, len(self.tubes))


@pytest.fixture(params=["fft", "dct", "real matrix", "complex matrix"])
def transform(request):
    if "matrix" not in request.param:
        return request.param
    dtype = torch.complex128 if "complex" in request.param else torch.float64
    return torch.eye(4) + 0.25 * torch.randn(4, 4, dtype=dtype)


@pytest.fixture(params=["1 real", "2 real", "1 complex", "2 complex"])
def form(request, transform):
    dims, field = request.param.split()
    is_matrix = torch.is_tensor(transform)
    is_complex = field == "complex" or (is_matrix and transform.is_complex())
    tubes = ((4, 4) if is_matrix else (3, 4))[-int(dims) :]
    return Form(transform, tubes, torch.complex128 if is_complex else torch.float64)


def test_the_dct_product_is_scipys():
    A, X = randn(3, 4, 5, 6), randn(4, 2, 5, 6)
    a, x = (scipy.fft.dctn(t.numpy(), axes=(2, 3), norm="ortho") for t in (A, X))
    expected = scipy.fft.idctn(np.einsum("ijmn,jkmn->ikmn", a, x), axes=(2, 3), norm="ortho")
    same(fsd.tprod(A, X, transform="dct", tube_dims=2), torch.from_numpy(expected))


def test_products_and_their_gradients(form):
    leaves = [form.randn(2, 3, 2), form.randn(2, 3), form.transform]
    leaves = [leaf.requires_grad_() for leaf in leaves if torch.is_tensor(leaf)]
    A, X = leaves[:2]
    expected = form.matrix(A) @ form.columns(X)
    direction = torch.randn_like(expected)

    def with_gradients(value):
        loss = (value * direction).real.sum()
        return value, *torch.autograd.grad(loss, leaves, retain_graph=True)

    for product in (fsd.tprod(A, X, **form.options), fsd.Dense(A, **form.options)(X)):
        same(with_gradients(form.columns(product)), with_gradients(expected), 1e-9)
    same(fsd.bcirc(A, **form.options), form.matrix(A), 1e-10)


def test_the_adjoint_is_the_matrixs_conjugate_transpose(form):
    A, R = form.randn(3, 2), form.randn(3, 2)
    operator = fsd.Dense(A, **form.options)
    same(form.columns(operator.adjoint(R)), form.matrix(A).mH @ form.columns(R), 1e-10)
    fsd.check_adjoint(operator)
    assert 1 - 1e-9 < operator.norm() / torch.linalg.matrix_norm(form.matrix(A), 2) < 1.03


def test_identity_transpose_and_inverses(form):
    A, tall = form.randn(3, 3), form.randn(5, 3)
    identity = fsd.teye(3, form.tubes, dtype=form.dtype, **form.options)
    same(fsd.tprod(identity, A, **form.options), A, 1e-10)
    same(fsd.tprod(fsd.tinv(A, **form.options), A, **form.options), identity, 1e-9)
    same(form.slices(fsd.ttranspose(tall, **form.options)), form.slices(tall).mH, 1e-10)
    same(form.slices(fsd.tpinv(tall, **form.options)), form.slices(tall).pinverse(), 1e-9)
    dims = len(form.tubes)
    same(fsd.fold(fsd.unfold(tall, tube_dims=dims), form.tubes), tall, 0)


def test_least_squares(form):
    A, B = form.randn(6, 3), form.randn(6, 2)
    expected = torch.linalg.lstsq(form.matrix(A), form.columns(B)).solution
    same(form.columns(fsd.tlstsq(A, B, **form.options)), expected, 1e-8)


def test_factorisations(form):
    A = form.randn(5, 3)
    U, S, V = fsd.tsvd(A, **form.options)
    Q, R = fsd.tqr(A, **form.options)
    assert {factor.dtype for factor in (U, S, V, Q, R)} == {form.dtype}
    a, u, s, v, q, r = map(form.slices, (A, U, S, V, Q, R))
    same(u @ s @ v.mH, a, 1e-9)
    same(s, torch.linalg.svdvals(a).diag_embed().to(s.dtype), 1e-9)
    same(q @ r.triu(), a, 1e-9)
    for factor in (u, v, q):
        same(factor.mH @ factor, torch.eye(3, dtype=a.dtype).expand(len(a), 3, 3), 1e-9)


def test_norms_rank_and_thresholding(form):
    A = fsd.tprod(form.randn(5, 2), form.randn(2, 4), **form.options)
    U, S, Vh = torch.linalg.svd(form.slices(A), full_matrices=False)
    gain = tube_matrix(form.transform, form.tubes).abs().square().sum() / len(S)
    assert fsd.tubal_rank(A, 1e-9, **form.options) == 2
    same(fsd.spectral_norm(A, **form.options), S.max(), 1e-9)
    same(fsd.nuclear_norm(A, **form.options), S.sum() / gain, 1e-9)
    shrunk = (U * (S - 1.5).relu()[:, None]) @ Vh
    same(form.slices(fsd.nuclear_prox(A, 1.5, **form.options)), shrunk, 1e-9)


def test_fsd_visits_the_slices_as_they_are_given(form):
    A, B = form.randn(6, 2), form.randn(6, 1)
    flat = A.flatten(-len(form.tubes))
    owner = torch.arange(flat.shape[-1]) // 3
    blocks = [form.matrix((flat * (owner == i)).view_as(A)) for i in owner.unique()]
    x = torch.zeros(blocks[0].shape[1], 1, dtype=form.dtype)
    seen = [x] * len(blocks)
    for t in range(9):
        i = t % len(blocks)
        seen[i] = x
        residual = form.columns(B) - sum(M @ v for M, v in zip(blocks, seen, strict=True))
        x = x + 0.001 * blocks[i].mH @ residual
    layer = fsd.UnrolledFSD(9, 0.001, block_size=3).double()
    same(form.columns(layer(fsd.Dense(A, **form.options), B)), x, 1e-10)


def test_the_gradient_of_thresholding_reaches_a_learned_transform():
    def shrink(A, M):
        return fsd.nuclear_prox(A, 0.7, transform=M)

    M = (torch.eye(3) + 0.2 * randn(3, 3)).requires_grad_()
    assert torch.autograd.gradcheck(shrink, (randn(3, 2, 3, grad=True), M))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"transform": "haar"}, '"fft", "dct"'),
        ({"transform": torch.eye(3)}, r"must be \(n, n\)"),
        ({"transform": torch.ones(4, 4)}, "invertible"),
        ({"transform": torch.full((4, 4), torch.nan)}, "not finite"),
        ({"tube_dims": 0}, "tube_dims"),
        ({"tube_dims": 2}, "m1, m2"),
    ],
)
def test_bad_arguments_are_named(options, words):
    A = torch.randn(2, 2, 4)
    with pytest.raises(ValueError, match=words):
        fsd.tprod(A, A, **options)
    with pytest.raises(ValueError, match=words):
        fsd.Dense(A, **options)
