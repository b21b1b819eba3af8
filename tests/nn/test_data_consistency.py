"""Damping, priors and proximal steps. `test_combinations.py` checks where they converge."""

import pytest
import torch
from reference import circulant, error, randn, ridge, same, stacked, system, unstacked
from torch.nn import functional as F

import torch_fsd as fsd


@pytest.mark.parametrize("block_size", [1, 2, 5])
@pytest.mark.parametrize("warm", [False, True])
def test_the_iterates_become_the_undamped_ones(block_size, warm):
    A, B = randn(30, 6, 5), randn(30, 2, 5)
    x0 = randn(6, 2, 5) if warm else None
    layer = fsd.UnrolledFSD(60, 0.005, block_size).double()
    plain = layer(A, B, x0, return_iterates=True)
    gaps = [error(layer(A, B, x0, return_iterates=True, damp=d), plain) for d in (1e-3, 1e-6)]
    assert 0 < gaps[0] < 1e-3
    assert gaps[1] < 1e-9


@pytest.mark.parametrize("block_size", [1, 2, 5])
@pytest.mark.parametrize("damp", [0.01, 3.0])
def test_a_start_at_the_minimum_stays_there(block_size, damp):
    A, B, Z = randn(20, 6, 5), randn(20, 2, 5), randn(6, 2, 5)
    minimum = Z + ridge(A, B - fsd.tprod(A, Z), damp)
    layer = fsd.UnrolledFSD(7, None, block_size, rules=fsd.rules.Momentum(0.3))
    assert error(layer(A, B, minimum, damp=damp, prior=Z), minimum) < 1e-8


def test_the_calls_damping_replaces_the_layers():
    A, B, _ = system()
    for make in (lambda damp: fsd.UnrolledFSD(9, damp=damp), lambda d: fsd.ImplicitSolve(damp=d)):
        same(make(5.0)(A, B, damp=2.0), make(2.0)(A, B), 1e-10)
        same(make(5.0)(A, B, damp=0), make(0.0)(A, B), 1e-10)


def test_gradients_of_a_short_fused_layer():
    layer = fsd.UnrolledFSD(4).double()

    def step(kernel, B, damp, Z):
        return layer(fsd.Blur(kernel, (4, 5)), B, damp=damp, prior=Z)

    inputs = torch.rand(2, 3).double(), randn(2, 4, 1, 5), torch.rand(2).double(), randn(4, 1, 5)
    assert torch.autograd.gradcheck(step, [one.requires_grad_() for one in inputs])


def test_a_guess_saves_iterations():
    A, B, X = system(12, 8)
    with pytest.warns(fsd.ConvergenceWarning):
        cold = fsd.ImplicitSolve(max_iter=2)(A, B, damp=1.0)
    warm = fsd.ImplicitSolve(max_iter=2)(A, B, ridge(A, B, 1.0), damp=1.0)
    assert error(warm, ridge(A, B, 1.0)) < 1e-8 < 0.01 < error(cold, X)


@torch.no_grad()
def test_a_prox_with_the_step_solves_the_same_lasso_at_any_block_size():
    A, B, _ = system(24, 4, 1, 4)
    penalty = 15
    M, b = torch.from_numpy(circulant(A)), torch.from_numpy(stacked(B))
    step = 1 / float(torch.linalg.matrix_norm(M, 2)) ** 2
    x = torch.zeros(16, 1).double()
    for _ in range(300):  # ISTA
        x = F.softshrink(x + step * M.T @ (b - M @ x), step * penalty)
    rule = fsd.rules.Prox(lambda X, a: X - X.clamp(-a * penalty, a * penalty), with_step=True)
    for block_size, share, iterations, limit in [(4, 1, 300, 1e-6), (1, 0.1, 1600, 0.03)]:
        layer = fsd.UnrolledFSD(iterations, share * step, block_size, rules=rule)
        assert error(layer(A, B), unstacked(x.numpy(), A)) < limit


def test_thresholding_as_a_rule_takes_a_step_for_each_item():
    X, known = randn(2, 5, 5, 3), torch.rand(2, 5, 5, 3) > 0.3
    A = fsd.teye(5, 3).double() * torch.tensor([1.0, 3.0]).view(2, 1, 1, 1)
    layer = fsd.UnrolledFSD(4, None, 3, rules=fsd.rules.Prox(fsd.nuclear_prox, with_step=True))
    alone = [layer(fsd.Masked(A[k], known[k]), X[k]) for k in range(2)]
    same(layer(fsd.Masked(A, known), X), torch.stack(alone), 1e-6)


def test_the_default_step_is_safe_where_lateral_slices_mix():
    class Mean(fsd.Operator):
        """Each lateral slice becomes the sum of all, so the norm is their number."""

        is_t_product = False

        def apply_block(self, X, block):
            return X.sum(-2, keepdim=True).expand_as(X)

        adjoint_block = apply_block

    A, B = Mean((3, 3, 4), support=[0]), torch.rand(3, 1, 4).expand(3, 9, 4)
    layer = fsd.UnrolledFSD(10)
    assert layer.step_sizes(A, B)[0].item() == pytest.approx(1 / 81, rel=0.05)
    assert error(A(layer(A, B)), B) < 1e-4
