"""The theory of whole layers: their spectral radius, their worst case and a safe continuation."""

import math

import pytest
import torch
from reference import error, randn, same, system

import torch_fsd as fsd
from torch_fsd import theory

LAYERS = {
    "plain": lambda: fsd.UnrolledFSD(3, [0.5, 1.0, 1.5], relative=True),
    "momentum": lambda: fsd.UnrolledFSD(3, rules=fsd.rules.Momentum(0.3)),
    "too much momentum": lambda: fsd.UnrolledFSD(3, rules=fsd.rules.Momentum(0.97)),
    "nesterov": lambda: fsd.UnrolledFSD(2, None, 3, rules=fsd.rules.Momentum(0.2, nesterov=True)),
    "damping": lambda: fsd.UnrolledFSD(3, 0.3, relative=True, damp=1.5),
    "both": lambda: fsd.UnrolledFSD(4, None, 2, damp=1.0, rules=fsd.rules.Momentum([0.1, 0.5])),
}


@torch.no_grad()
@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("options", [{}, {"transform": "dct"}], ids=["fft", "dct"])
def test_a_layers_radius_is_the_rate_of_its_long_run(name, options):
    A, layer = fsd.Dense(randn(7, 4, 3), **options), LAYERS[name]().double()
    blocks, sweeps = math.ceil(3 / layer.block_size), 240
    run = layer.resized(sweeps * blocks)
    iterates = run(A, torch.zeros(7, 3, 3).double(), randn(4, 3, 3), return_iterates=True)
    sizes = iterates[blocks - 1 :: blocks].flatten(1).norm(dim=1)
    rate = float(sizes[84:108].norm() / sizes[60:84].norm()) ** (1 / 24)
    assert theory.spectral_radius(A, layer) == pytest.approx(rate, rel=0.02)


def test_what_the_theory_does_not_cover_is_named():
    A = randn(6, 3, 4)
    with pytest.raises(ValueError, match="transform"):
        theory.spectral_radius(fsd.Dense(A, transform=torch.eye(4) + 0.3 * randn(4, 4)), 0.01)
    with pytest.raises(ValueError, match="linear"):
        theory.spectral_radius(A, fsd.UnrolledFSD(3, prox=torch.relu))
    with pytest.raises(ValueError, match="lower"):
        theory.worst_case([1.0], 2.0, 1.0)


def test_the_worst_case_of_chebyshev_steps_has_a_closed_form():
    expected = 1 / math.cosh(12 * math.acosh(1.05 / 0.95))
    steps = fsd.schedules.chebyshev(12, lower=0.05)
    assert theory.worst_case(steps, 0.05) == pytest.approx(expected, rel=1e-5)


@torch.no_grad()
@pytest.mark.parametrize("seed", range(4))
def test_the_worst_case_is_reached_and_never_passed(seed):
    torch.manual_seed(seed)
    rule = fsd.rules.Momentum((0.6 * torch.rand(7)).tolist()) if seed % 2 else None
    steps = (0.1 + torch.rand(7)).tolist()
    layer = fsd.UnrolledFSD(7, steps, damp=0.3 * (seed // 2), rules=rule).double()
    A = torch.linspace(0.2, 3, 20_001).double().sqrt().view(-1, 1, 1, 1)
    factors = layer(A, torch.zeros_like(A), torch.ones_like(A)).abs()
    assert 1 - 1e-9 < theory.worst_case(layer, 0.2, 3) / factors.max() < 1 + 1e-5


def test_a_safe_continuation_converges_where_repeating_diverges(tmp_path):
    A, B, X = system()
    rule = fsd.rules.Momentum(0.5)
    layer = fsd.UnrolledFSD(3, [1.0, 4.0, 6.0], 5, relative=True, rules=rule).double()
    safe = layer.resized(300, safe=True)
    same(safe(A, B, return_iterates=True)[2], layer(A, B))
    same(safe.step_sizes(A)[3:], fsd.spectral_norm(A).pow(-2).expand(297), 1e-4)
    assert error(safe(A, B), X) < 1e-6 < 1 < error(layer.resized(300)(A, B), X)
    safe.checkpoint = True
    safe.save(tmp_path / "layer.safetensors")
    loaded = fsd.UnrolledFSD.pretrained(tmp_path / "layer.safetensors")
    same(loaded.step_sizes(A), safe.step_sizes(A), 0)
    assert loaded.checkpoint
