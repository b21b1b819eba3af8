import re

import numpy as np
import pytest
import torch
from reference import Rolled, circulant, fsd_iterates, randn, same, stacked, system, unstacked

import torch_fsd as fsd
from torch_fsd.solvers import recurrence

pytestmark = pytest.mark.filterwarnings("error::torch_fsd.ConvergenceWarning")
methods = pytest.mark.parametrize("method", ["fsd", "gd", "trk", "trgs", "cgls", "auto"])


def residual(A, B, X):
    return float((B - fsd.tprod(A, X)).norm() / B.norm())


@methods
@pytest.mark.parametrize("order", ["cyclic", "shuffled", "uniform", "leverage"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_method_finds_the_solution(method, order, dtype, device):
    A, B, X = (tensor.to(dtype) for tensor in system(device=device))
    runs = [
        fsd.solve(A, B, method, order=order, generator=torch.Generator().manual_seed(3))
        for _ in range(2)
    ]
    assert runs[0].status == "converged"
    same(runs[0].x, X, 1e-3)
    assert torch.equal(runs[0].x, runs[1].x)
    assert float(runs[0].residuals[-1]) == pytest.approx(residual(A, B, runs[0].x), abs=2e-7)


@pytest.mark.parametrize("block_size", [1, 2, 3, 5])
def test_a_fixed_step_follows_the_recurrence(block_size):
    A, B, X = system()
    with pytest.warns(fsd.ConvergenceWarning, match="max_iter"):
        run = fsd.solve(A, B, step=0.002, block_size=block_size, x0=X / 2, max_iter=13, rtol=0)
    assert (run.status, run.iterations) == ("max_iter", 13)
    same(run.x, fsd_iterates(A, B, [0.002] * 13, block_size, x0=X / 2)[-1])


@methods
def test_degenerate_systems_give_no_nan(method):
    A, B, X = system()
    assert not fsd.solve(A, 0 * B, method).x.any()
    assert fsd.solve(A, B, method, x0=X).iterations == 0
    assert fsd.solve(A, 0 * B, method, x0=X).x.norm() < 1e-4
    same(fsd.solve(fsd.teye(6, 5, dtype=A.dtype), X, method).x, X, 1e-4)
    nothing = fsd.solve(0 * A, B, method)
    assert (nothing.status, bool(nothing.x.any())) == ("least_squares", False)


@methods
def test_a_batch_converges_item_by_item(method):
    A, B, X = system()
    scales = torch.tensor([1.0, 1e6, 0.0], dtype=A.dtype)[:, None, None, None]
    same(fsd.solve(A, scales * B, method, rtol=1e-9).x[0], X, 1e-6)
    same(fsd.solve(torch.stack([A, 50 * A]), B, method, rtol=1e-9).x[1], X / 50, 1e-6)


@pytest.mark.parametrize("draw", [torch.randn, torch.rand])
@pytest.mark.parametrize(("n", "scale"), [(2, 1e-15), (7, 1.0), (16, 1e15)])
def test_the_automatic_step_is_near_the_best_at_any_scale(draw, n, scale):
    A = draw(40, 4, n)
    B = fsd.tprod(A, torch.randn(4, 2, n))
    auto = fsd.solve(scale * A, B, rtol=1e-3)
    assert residual(scale * A, B, auto.x) <= 1.01e-3
    assert auto.tuning_iterations == 10 * n
    unit = float(fsd.spectral_norm(A)) ** -2
    for step in (unit * 1.3**k for k in range(14)):
        with pytest.raises((fsd.DivergenceError, fsd.ConvergenceWarning)):
            fsd.solve(A, B, step=step, rtol=1e-3, max_iter=auto.iterations // 2 - 1)


def test_a_wide_system_and_a_blur_converge():
    A, B, _ = system(5, 20)
    assert residual(A, B, fsd.solve(A, B).x) <= 1e-6
    blur = fsd.Blur(fsd.kernels.disk(2), (24, 24))
    B = blur(fsd.demo_footage(1, (24, 24))[0].transpose(0, 1))
    assert residual(blur.dense(), B, fsd.solve(blur, B, rtol=3e-3).x) <= 3e-3


def test_an_unstable_automatic_step_is_cut_back(monkeypatch):
    A, B, X = system()
    monkeypatch.setattr("torch_fsd.solvers.driver.choose_step", lambda *_: (A.new_tensor(0.5), 0))
    run = fsd.solve(A, B)
    assert run.step < 0.05
    same(run.x, X, 1e-4)


def test_a_system_too_large_to_race_on_still_converges():
    A, X = torch.randn(8, 4, 1024), torch.randn(4, 1, 1024)
    run = fsd.solve(A, fsd.tprod(A, X), rtol=0.1)
    assert (run.status, run.tuning_iterations) == ("converged", 0)


def test_divergence_names_a_step_that_works():
    A, B, X = system()
    with pytest.raises(fsd.DivergenceError) as caught:
        fsd.solve(A, B, step=0.2)
    step = float(re.search(r"try step=([\d.e-]+)", str(caught.value))[1])
    same(fsd.solve(A, B, step=step).x, X, 1e-4)


@pytest.mark.parametrize(
    ("options", "gap"),
    [({"step": 0.002}, 0.3), ({}, 0.05), ({"order": "uniform"}, 0.1)],
)
def test_noise_ends_in_a_stall_near_least_squares(options, gap):
    A, B, _ = system()
    B = B + randn(*B.shape)
    with pytest.warns(fsd.ConvergenceWarning, match="stalled"):
        run = fsd.solve(A, B, **options)
    assert run.status == "stalled"
    assert run.iterations < 10_000
    same(run.x, fsd.tlstsq(A, B), gap)


def test_callback_and_progress(capsys):
    A, B, _ = system()
    calls = []

    def callback(iteration, x, value):
        calls.append(iteration)
        assert value == pytest.approx(residual(A, B, x))
        return iteration >= 15

    assert fsd.solve(A, B, callback=callback, progress=True).status == "stopped"
    assert calls == [5, 10, 15]
    assert "residual" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("answer", "status"),
    [
        (torch.tensor(True), "stopped"),
        (np.True_, "stopped"),
        (torch.tensor([True, False]), "converged"),
        (torch.tensor(3.0), "converged"),
        (17, "converged"),
    ],
)
def test_only_a_true_answer_stops_a_run(answer, status):
    assert fsd.solve(*system()[:2], callback=lambda *_: answer).status == status


@pytest.mark.parametrize("block_size", [1, 2, 5])
def test_a_schedule_repeats(block_size):
    A, B, _ = system()
    layer = fsd.UnrolledFSD(7, [0.5, 1.0, 2.0, 0.3, 1.0, 1.5, 0.7], block_size, relative=True)
    steps = layer.step_sizes(A)
    with pytest.warns(fsd.ConvergenceWarning):
        run = fsd.solve(A, B, step=steps, block_size=block_size, max_iter=18, rtol=0)
    same(run.x, fsd_iterates(A, B, (steps.tolist() * 3)[:18], block_size)[-1])


def test_long_steps_within_a_schedule_are_no_divergence():
    A, B, X = system()
    unit = float(fsd.spectral_norm(A)) ** -2
    steps = [unit * step for step in sorted(fsd.schedules.chebyshev(24, 0.05), reverse=True)]
    run = fsd.solve(A, B, "gd", step=steps)
    assert run.residuals.max() > 1e4
    same(run.x, X, 1e-4)


@pytest.mark.parametrize("relaxation", [0.5, 1.0])
def test_kaczmarz_takes_its_share_of_each_projection(relaxation):
    A, B, _ = system()
    for method in ("trk", "trgs"):
        with pytest.warns(fsd.ConvergenceWarning):
            x = fsd.solve(A, B, method, relaxation, max_iter=1).x
        part, b = (A[:1], B[:1]) if method == "trk" else (A[:, :1], B)
        expected = unstacked(np.linalg.pinv(circulant(part)) @ stacked(b), A)
        same(x[: len(expected)], relaxation * expected)


@pytest.mark.parametrize("method", ["trk", "trgs"])
def test_kaczmarz_leverage_draws_by_squared_norm(method):
    A, B = torch.tensor([1.0, 3.0]).diag()[..., None], torch.ones(2, 1, 1)
    with pytest.warns(fsd.ConvergenceWarning):
        runs = [fsd.solve(A, B, method, order="leverage", max_iter=1).x for _ in range(200)]
    assert float((torch.stack(runs)[:, 1] != 0).float().mean()) == pytest.approx(0.9, abs=0.06)


def test_advice_fits_the_run():
    A, B, _ = system()

    def advice(*args, **options):
        with pytest.warns(fsd.ConvergenceWarning) as caught:
            fsd.solve(*args, **options)
        assert caught[0].filename == __file__
        return str(caught[0].message)

    assert not re.search("cgls|block_size", advice(A, B, "cgls", max_iter=4))
    assert "accelerate" not in advice(A, B, accelerate=True, max_iter=4)
    assert "step is too small" in advice(A, B, step=1e-10)
    assert "step is too small" in advice(A, B, "trk", step=1e-10)
    assert "finer than" in advice(A.float(), B.float(), "cgls", rtol=1e-12)
    A = A * torch.logspace(0, -3, 30).double()[:, None, None]
    B = fsd.tprod(A, randn(6, 3, 5)) + 1e-3 * randn(*B.shape)
    assert "max_iter" in advice(A, B, "trk", x0=fsd.tlstsq(A, B), max_iter=300)


@pytest.mark.parametrize(
    ("dtype", "small", "large"), [(torch.float16, 1e-3, 100.0), (torch.float32, 1e-20, 1e30)]
)
def test_a_solution_that_overflows_has_not_converged(dtype, small, large):
    A, B = fsd.teye(2, 3, dtype=dtype) * small, torch.full((2, 1, 3), large, dtype=dtype)
    with pytest.warns(fsd.ConvergenceWarning, match="too large for"):
        run = fsd.solve(A, B, "cgls")
    assert (run.status, float(run.residuals[-1])) == ("stalled", float("inf"))


def test_residuals_describe_the_rounded_result():
    A, B = (tensor.bfloat16() for tensor in system()[:2])
    B = fsd.tprod(A[:6].double(), randn(6, 2, 5)).bfloat16()
    A = A[:6] + 8 * fsd.teye(6, 5).bfloat16()
    run = fsd.solve(A, B, "cgls")
    true = residual(A.double(), B.double(), run.x.double())
    assert (run.status, float(run.residuals[-1])) == ("converged", pytest.approx(true, rel=1e-2))
    with pytest.warns(fsd.ConvergenceWarning, match="rounded by torch.bfloat16"):
        assert fsd.solve(A, B, "cgls", rtol=1e-5).status == "stalled"


def test_an_operator_may_hold_any_kind_of_buffer():
    A, B, X = system()
    operator = Rolled(A)
    for name, value in {"spectrum": torch.fft.fft(A).conj(), "flags": A > 0}.items():
        operator.register_buffer(name, value)
    same(fsd.solve(operator, B, "cgls").x, X, 1e-4)


def test_normalised_rows_keep_the_solution():
    A, B, X = system()
    A[0], B[0] = 0, 0
    A, B = fsd.normalize_rows(A, B)
    same(A[1:].flatten(1).norm(dim=1), A.new_ones(29))
    same(fsd.solve(A, B).x, X, 1e-4)


def test_a_history_that_cannot_fit_names_a_block_size_that_does(monkeypatch):
    A, B = torch.randn(1, 100, 1000), torch.randn(1, 1, 1000)
    monkeypatch.setattr(recurrence, "_free_bytes", lambda device: 104 * 400_000)
    for call in (fsd.solve, fsd.UnrolledFSD(2000, 0.1)):
        with pytest.raises(MemoryError, match="block_size=10 or more"):
            call(A, B)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "x"},
        {"step": -1},
        {"order": "x"},
        {"order": [0, 1]},
        {"block_size": 0},
        {"rtol": -1},
        {"damp": -1},
        {"damp": torch.tensor(torch.nan)},
        {"accelerate": True, "method": "trk"},
        {"step": [1, 1], "method": "trk"},
        {"step": 1, "method": "auto"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fsd.solve(*system()[:2], **options)


def test_nan_is_refused():
    A, B, _ = system()
    A[0, 0, 0] = torch.nan
    with pytest.raises(ValueError, match="A holds NaN"):
        fsd.solve(A, B)
