"""The classical rules, the preconditioner and signed steps, against NumPy."""

import numpy as np
import pytest
import torch
from reference import circulant, error, same, stacked, system, unstacked

import torch_fsd as fsd

rules = fsd.rules


@pytest.mark.parametrize("damp", [0.0, 2.0])
@pytest.mark.parametrize("name", ["long", "short", "line search"])
def test_one_block_takes_the_textbooks_steps(name, damp):
    A, B, _ = system()
    M, b = circulant(A), stacked(B)
    H = M.T @ M + damp**2 * np.eye(M.shape[1])
    x, s = np.zeros((M.shape[1], b.shape[1])), None
    for _ in range(6):
        d = M.T @ b - H @ x
        step = 0.001
        if name == "line search":
            step = np.vdot(d, d) / np.vdot(d, H @ d)
        elif s is not None:
            y = H @ s
            step = (
                np.vdot(s, s) / np.vdot(s, y) if name == "long" else np.vdot(s, y) / np.vdot(y, y)
            )
        s = step * d
        x = x + s
    rule = (
        rules.LineSearch()
        if name == "line search"
        else rules.BarzilaiBorwein(short=name == "short")
    )
    same(fsd.UnrolledFSD(6, 0.001, 5, rules=rule, damp=damp).double()(A, B), unstacked(x, A), 1e-9)


@pytest.mark.parametrize("make", [fsd.Dense, lambda A: fsd.Stack(A.split(10))])
def test_line_search_over_several_blocks_leaves_no_slope_along_its_step(make):
    A, B, _ = system()
    iterates = fsd.UnrolledFSD(9, 5.0, rules=rules.LineSearch())(make(A), B, return_iterates=True)
    images = fsd.tprod(A, iterates)
    assert ((B - images[1:]) * images.diff(dim=0)).sum((1, 2, 3)).abs().max() < 1e-8
    assert error(images[-1], B) < 0.5 * error(images[0], B)


@pytest.mark.parametrize("rule", [rules.LineSearch(), rules.BarzilaiBorwein()])
def test_a_solved_or_empty_system_gives_no_nan(rule):
    A, X = torch.randn(30, 2, 3), torch.randn(2, 2, 1, 3) * torch.tensor([1, 0]).view(2, 1, 1, 1)
    B = fsd.tprod(A, X).requires_grad_()
    result = fsd.UnrolledFSD(60, block_size=3, rules=rule)(A, B)
    same(result, X, 1e-4)


def preconditioned(block_size, **options):
    rule = rules.Preconditioner((3, 5))
    torch.nn.init.normal_(rule.weight, std=0.5)
    return fsd.UnrolledFSD(
        5, 0.02, block_size, rules=[rule, rules.Momentum(0.2)], **options
    ).double()


@pytest.mark.parametrize("block_size", [1, 9])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_preconditioner_gives_the_same_fused_as_on_the_tensor(block_size, dtype):
    blur, B = fsd.Blur(torch.rand(3, 3).double(), (6, 7)), torch.randn(2, 6, 2, 7, dtype=dtype)
    layer = preconditioned(block_size, damp=0.5)
    fused = layer(blur, B, prior=B.flip(0))
    dense = fsd.Dense(blur.dense(), support=blur.support)
    same(layer(dense, B, prior=B.flip(0)), fused, 1e-10)
    same(layer(blur, B, prior=B.flip(0), return_iterates=True)[-1], fused, 1e-10)


def test_a_preconditioner_filters_by_the_exponential_of_its_weights():
    rule = rules.Preconditioner((1, 3)).double()
    rule.weight.data = 3**0.5 * torch.tensor([[0.2, 0.1, 0.4]], dtype=torch.float64)
    B = torch.randn(3, 4, 8).double()
    identity = fsd.LinearMap(torch.clone, (3, 4, 8), dtype=B.dtype)
    gain = np.exp(0.1 + 0.6 * np.cos(2 * np.pi * np.fft.fftfreq(8)))
    expected = torch.from_numpy(np.fft.ifft(gain * np.fft.fft(B)).real)
    same(fsd.UnrolledFSD(1, 1.0, rules=rule)(identity, B), expected)


def test_a_fused_preconditioner_transforms_the_frames_once_and_the_theory_refuses_it():
    layer, blur = preconditioned(1), fsd.Blur(torch.rand(3, 3).double(), (6, 7))
    with torch.profiler.profile(record_shapes=True) as profile:
        layer(blur, torch.rand(6, 11, 7).double())
    transforms = [one for one in profile.events() if one.name.startswith("aten::_fft")]
    assert sum(11 in one.input_shapes[0] for one in transforms) == 2
    with pytest.raises(ValueError, match="need not commute"):
        fsd.theory.worst_case(layer, 0.1)


def test_the_new_rules_and_negative_steps_save_and_load(tmp_path):
    A, B, _ = system()
    each = [rules.BarzilaiBorwein(short=True), *preconditioned(1).rules, rules.LineSearch()]
    steps = torch.nn.Parameter(torch.tensor([0.002, -0.001, 0.003]))
    layer = fsd.UnrolledFSD(3, steps, 5, rules=each)
    layer.save(tmp_path / "layer.safetensors")
    same(fsd.UnrolledFSD.pretrained(tmp_path / "layer.safetensors")(A, B), layer(A, B), 0)


def test_negative_steps_reach_the_solver_and_the_theory():
    A, B, X = system()
    steps = torch.tensor([1.0, -0.3, 1.2]).double()
    layer = fsd.UnrolledFSD(3, torch.nn.Parameter(steps), 5, relative=True)
    grid = torch.linspace(0.2, 1, 10001).double()
    expected = (1 - steps[:, None] * grid).prod(0).abs().max()
    for given in (layer, steps):
        assert fsd.theory.worst_case(given, 0.2) == pytest.approx(float(expected))
    assert error(fsd.solve(A, B, "gd", layer.step_sizes(A)).x, X) < 1e-5


def test_the_worst_case_has_no_floor():
    assert fsd.theory.worst_case([1.0] * 500, 0.1) / 0.9**500 == pytest.approx(1)


def test_the_worst_case_as_a_loss_has_the_right_gradient_and_finds_chebyshevs_steps():
    def bound(step):
        return fsd.theory.worst_case(step, 0.1, differentiable=True)

    assert torch.autograd.gradcheck(bound, torch.tensor([1.0, 9.0, 1.1]).double().requires_grad_())
    layer = fsd.UnrolledFSD(3, [1.0, 1.5, 2.0], relative=True)
    optimizer = torch.optim.Adam(layer.parameters(), 0.05)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, 150)
    for _ in range(150):
        optimizer.zero_grad()
        bound(layer).log().backward()
        optimizer.step()
        schedule.step()
    best = fsd.theory.worst_case(fsd.schedules.chebyshev(3, 0.1), 0.1)
    assert best <= fsd.theory.worst_case(layer, 0.1) < 1.03 * best
