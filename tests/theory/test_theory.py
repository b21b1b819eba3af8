import itertools
import math

import numpy as np
import pytest
import torch
from reference import circulant, fsd_iterates, randn, system

import torch_fsd as fsd

theory = fsd.theory


def nearly_orthogonal(n, blur=0.01):
    Q = torch.linalg.qr(randn(40, 3 * n)).Q.reshape(40, 3, n)
    A, X = Q + blur * randn(40, 3, n), randn(3, 2, n)
    return A, fsd.tprod(A, X), X


def errors(A, B, X, step, count, block_size=1):
    iterates = fsd_iterates(A, B, [step] * count, block_size)
    return torch.cat([X.norm()[None], (iterates - X).flatten(1).norm(dim=1)])


@pytest.mark.parametrize("block_size", [1, 2, 3])
def test_kappa_and_mu_match_block_circulant_matrices(block_size):
    A = randn(8, 3, 5)
    masks = [torch.arange(5) // block_size == i for i in range(math.ceil(5 / block_size))]
    blocks = [circulant(A * mask) for mask in masks]
    kappa = max(np.linalg.norm(np.eye(15) - 0.02 * M.T @ M, 2) for M in blocks)
    mu = max(np.linalg.norm(M.T @ N, 2) for M, N in itertools.permutations(blocks, 2))
    assert theory.kappa(A, 0.02, block_size) == pytest.approx(kappa, rel=1e-12)
    assert theory.mu(A, block_size) == pytest.approx(mu, rel=1e-12)


@pytest.mark.parametrize("block_size", [1, 2])
def test_certified_steps_meet_the_condition_exactly_and_converge(block_size):
    A, B, X = nearly_orthogonal(4)
    low, high = theory.certified_steps(A, block_size)
    coupling = theory.mu(A, block_size) * (4 // block_size - 1)
    assert low == 0
    assert theory.kappa(A, high, block_size) + high * coupling == pytest.approx(1)
    assert high <= theory.max_stable_step(A, block_size)
    assert errors(A, B, X, 0.95 * high, 400, block_size)[-1] < 1e-6


def test_the_two_slice_rate_bounds_a_run():
    A, B, X = nearly_orthogonal(2, 0.03)
    rate = theory.two_block_rate(A, 0.3)
    pairs = errors(A, B, X, 0.3, 39).view(-1, 2).amax(1)
    assert (pairs[1:] / pairs[:-1]).max() <= rate < 1


@pytest.mark.parametrize("scales", [(1.0, 0.6), (0.6, 1.0)])
def test_the_two_slice_rate_has_the_papers_formula(scales):
    A = randn(8, 3, 2) * torch.tensor(scales)
    first, second = (
        np.linalg.norm(np.eye(3) - 0.3 * M.T @ M, 2) for M in A.permute(2, 0, 1).numpy()
    )
    cross = 0.3 * np.linalg.norm(A[..., 0].T @ A[..., 1], 2)
    expected = max(second + cross, first * second + (1 + first) * cross)
    assert theory.two_block_rate(A, 0.3) == pytest.approx(expected)


def test_the_noise_horizon_holds_where_the_printed_one_fails():
    A, B, X = nearly_orthogonal(3)
    noise = 0.01 * fsd.tprod(A, randn(3, 2, 3))
    step, size = 0.05, float(noise.norm())
    reached = errors(A, B + noise, X, step, 600)[-30:].max()
    printed = step * size * max(float(torch.linalg.matrix_norm(A[..., i], 2)) for i in range(3))
    assert printed < reached <= theory.noise_horizon(A, step, size)
    slack = 1 - theory.kappa(A, step) - 2 * step * theory.mu(A)
    assert theory.noise_horizon(A, step, size) == pytest.approx(printed / slack)
    assert theory.noise_horizon(randn(20, 10, 10), step, size) == math.inf


@pytest.mark.parametrize(("n", "block_size"), [(1, 1), (2, 1), (5, 1), (6, 1), (5, 2), (4, 4)])
@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_runs_converge_below_the_limit_and_diverge_above_it(n, block_size, shift, device):
    A, _, X = system(20, 3, 2, n, device)
    A = A + shift
    B, limit = fsd.tprod(A, X), theory.max_stable_step(A, block_size)
    assert fsd.solve(A, B, step=0.95 * limit, block_size=block_size).status == "converged"
    with pytest.raises(fsd.DivergenceError):
        fsd.solve(A, B, step=1.05 * limit, block_size=block_size)


def test_the_spectral_radius_is_the_rate_of_a_run():
    A, B, X = system()
    sweeps = errors(A, B, X, 0.001, 1000)[::5]
    measured = float(sweeps[200] / sweeps[150]) ** (1 / 50)
    assert theory.spectral_radius(A, 0.001) == pytest.approx(measured, rel=3e-3)


@pytest.mark.parametrize("steps", [[0.0005, 0.002, 0.0005], [0.002, 0.0002, 0.001, 0.0005, 0.001]])
def test_the_spectral_radius_of_a_schedule_is_the_rate_of_its_run(steps):
    A, B, X = system()
    sizes = (fsd_iterates(A, B, steps * 400)[:1050] - X).flatten(1).norm(dim=1)
    measured = float(sizes[1049] / sizes[749]) ** (1 / 60)
    assert theory.spectral_radius(A, torch.tensor(steps)) == pytest.approx(measured, rel=3e-3)
    with pytest.raises(ValueError, match="one number"):
        theory.kappa(A, steps)


def test_a_blur_gives_what_its_tensor_gives():
    blur = fsd.Blur(torch.rand(3, 3, dtype=torch.float64), (5, 6))
    dense = fsd.Dense(blur.dense(), support=blur.support)
    for function in (theory.kappa, theory.spectral_radius):
        assert function(blur, 0.05) == pytest.approx(function(dense, 0.05))
    assert theory.mu(blur) == pytest.approx(theory.mu(dense))
