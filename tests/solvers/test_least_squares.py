"""Systems without an exact solution, mixed sweeps, and the automatic choice."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import Rolled, circulant, randn, ridge, same, stacked, system
from scipy.sparse.linalg import lsqr

import torch_fsd as fsd

pytestmark = pytest.mark.filterwarnings("error::torch_fsd.ConvergenceWarning")
EXACT = [{"method": name} for name in ("cgls", "gd", "trgs", "auto")] + [{"accelerate": True}]
ALL = [*EXACT, {"method": "trk"}, {}, {"block_size": 2}, {"order": "uniform"}]
TOLERANCE = {torch.float64: 1e-5, torch.float32: 2e-4}


@pytest.mark.parametrize("options", EXACT, ids=str)
@pytest.mark.parametrize("dtype", TOLERANCE)
def test_least_squares_is_a_success(options, dtype, device):
    A, B, _ = system(device=device)
    B = torch.stack([B, B + randn(*B.shape, device=device)])
    run = fsd.solve(A.to(dtype), B.to(dtype), **options)
    assert run.status == "least_squares"
    same(run.x.double(), torch.stack([ridge(A, b, 0) for b in B]), TOLERANCE[dtype])


@pytest.mark.parametrize("options", ALL, ids=str)
@pytest.mark.parametrize("shape", [(20, 6), (6, 12)])
@pytest.mark.parametrize("dtype", TOLERANCE)
def test_damping_gives_the_ridge_solution(options, shape, dtype, device):
    A, B = randn(*shape, 5, device=device), randn(shape[0], 2, 5, device=device)
    run, expected = fsd.solve(A.to(dtype), B.to(dtype), damp=4.0, **options), ridge(A, B, 4.0)
    assert run.status == "least_squares"
    assert (run.x - expected).norm() < TOLERANCE[dtype] * expected.norm()
    true = (B - fsd.tprod(A, expected)).norm() / B.norm()
    assert float(run.residuals[-1]) == pytest.approx(float(true), rel=1e-4)


@given(st.integers(1, 8), st.integers(1, 8), st.integers(1, 5), st.floats(-3, 2), st.floats(-9, 9))
def test_damp_means_what_it_does_in_scipy(n1, n2, n, size, scale):
    A, B, damp = randn(n1, n2, n), randn(n1, 1, n), 10**size
    expected = lsqr(circulant(A), stacked(B)[:, 0], damp, 1e-14, 1e-14, 1e15, 1000)[0]
    x = fsd.solve(10**scale * A, B, "cgls", damp=10**scale * damp, rtol=1e-10).x
    assert stacked(10**scale * x)[:, 0] == pytest.approx(expected, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("options", [*EXACT, {}], ids=str)
def test_damping_pulls_to_zero_and_not_to_the_start(options):
    A, B, X = system()
    run = fsd.solve(A, B, x0=X, damp=torch.tensor([3.0, 9.0]), **options)
    same(run.x, torch.stack([ridge(A, B, 3.0), ridge(A, B, 9.0)]), 1e-5)


def test_damped_trk_refuses_a_start():
    A, B, X = system()
    with pytest.raises(ValueError, match="leave out x0"):
        fsd.solve(A, B, "trk", x0=X, damp=1.0)


def test_an_ill_conditioned_system_is_not_given_up_for_least_squares():
    A = fsd.teye(3, 2).double() * torch.tensor([1, 1e-4, 1e-8])[:, None, None]
    assert fsd.solve(A, randn(3, 1, 2), "cgls").status == "converged"


def test_cgls_reports_true_residuals_down_to_rounding():
    A, B, _ = (tensor.float() for tensor in system())

    def check(t, x, residual):
        true = float((B - fsd.tprod(A, x)).norm() / B.norm())
        assert residual == pytest.approx(true, rel=0.01 if true > 1e-5 else 0.8)

    with pytest.warns(fsd.ConvergenceWarning):
        assert fsd.solve(A, B, "cgls", max_iter=60, rtol=0, callback=check).iterations == 60


@pytest.mark.parametrize(
    "options", [{}, {"block_size": 4}, {"order": "shuffled"}, {"method": "gd"}, {"step": 1e-3}]
)
def test_mixing_solves_a_hard_system_in_few_sweeps(options):
    A, X = torch.rand(40, 6, 6).double(), randn(6, 2, 6)
    B = fsd.tprod(A, X)
    run = fsd.solve(A, B, accelerate=True, **options)
    same(run.x, X, 1e-3)
    assert (run.residuals.diff() <= 0).all()
    with pytest.warns(fsd.ConvergenceWarning, match="ran out"):
        fsd.solve(A, B, max_iter=5 * run.iterations, **options)


def test_mixing_remembers_sweeps_so_that_uneven_columns_cost_few():
    A, X = randn(30, 3, 4) * torch.tensor([1, 0.1, 0.02])[:, None], randn(3, 1, 4)
    same(fsd.solve(A, fsd.tprod(A, X), accelerate=True, max_iter=400).x, X, 1e-3)


def test_mixing_reads_one_slice_at_a_time_and_twice_a_sweep():
    A, B, X = system()
    read = []
    lazy = fsd.OnDisk(lambda j: read.append(j) or A[..., j], A.shape, dtype=A.dtype)
    lazy.norm = lambda: fsd.spectral_norm(A)
    run = fsd.solve(lazy, B, accelerate=True)
    same(run.x, X, 1e-4)
    assert len(read) <= 2 * run.iterations + 20


def unbalanced(axis):
    A, X = randn(80 if axis else 12, 30, 4), randn(30, 1, 4)
    scales = torch.logspace(0, -5 + 2 * axis, A.shape[axis]).double()
    A = (A.movedim(axis, -1) * scales).movedim(-1, axis)
    return A, fsd.tprod(A, X)


@pytest.mark.parametrize(("axis", "rival"), [(0, "trk"), (1, "trgs")])
def test_auto_switches_when_cgls_is_slow(axis, rival):
    A, B = unbalanced(axis)
    run = fsd.solve(A, B, "auto", rtol=1e-11)
    assert run.methods == ("cgls", rival)
    same(run.x, ridge(A, B, 0), 1e-4)
    assert len(run.residuals) < fsd.solve(A, B, "cgls", rtol=1e-11).iterations / 2
    assert torch.equal(fsd.solve(A, B, "auto", rtol=1e-11).x, run.x)


def test_auto_returns_to_cgls_when_noise_stops_its_rival():
    A, B = unbalanced(1)
    B = B + 1e-8 * randn(*B.shape)
    run = fsd.solve(A, B, "auto", rtol=1e-10)
    assert (run.methods[:3], run.status) == (("cgls", "trgs", "cgls"), "least_squares")
    same(run.x, ridge(A, B, 0), 1e-4)


def test_auto_stays_with_cgls_on_an_easy_system_and_on_an_operator():
    A, B = unbalanced(0)
    assert fsd.solve(Rolled(A), B, "auto").methods == ("cgls",)
    easy = fsd.solve(*system()[:2], "auto")
    assert (easy.methods, easy.tuning_iterations) == (("cgls",), 0)


def test_auto_tries_no_rival_once_only_noise_is_left():
    A = torch.randn(100, 20, 10).double()
    B = fsd.tprod(A, torch.randn(20, 10, 10).double()) + 0.1 * torch.randn(100, 10, 10)
    run = fsd.solve(A, B, "auto")
    assert (run.status, run.methods, run.tuning_iterations) == ("least_squares", ("cgls",), 0)


def test_a_tensor_that_is_transformed_in_bands_is_solved_as_a_whole():
    A, X = randn(2, 1301, 90, 5), randn(90, 2, 5)
    same(fsd.solve(A, fsd.tprod(A, X), "cgls", rtol=1e-11).x, X.expand(2, -1, -1, -1), 1e-9)


@pytest.mark.parametrize("damp", [0.0, 0.7])
def test_cgls_takes_the_same_steps_alone_as_in_a_batch(damp):
    A, B = randn(2, 12, 7, 5), randn(2, 12, 3, 5)
    options = {"damp": damp, "callback": lambda done, *_: done == 4}
    together = fsd.solve(A, B, "cgls", **options).x
    for a, b, x in zip(A, B, together, strict=True):
        same(fsd.solve(a, b, "cgls", **options).x, x)
