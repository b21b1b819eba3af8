"""Calls that could go wrong without a word: shapes with two readings, uneven rows and settings."""

import warnings

import pytest
import torch
from reference import error, ridge, same

import torch_fsd as fsd

SOLVERS = [
    fsd.UnrolledFSD(4),
    fsd.ImplicitSolve(),
    lambda *args, **more: fsd.solve(*args, **more).x,
]


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_damp_that_would_enlarge_the_batch_is_refused(solver):
    A, B = torch.randn(5, 8, 3, 4), torch.randn(5, 8, 2, 4)
    for shape in ((5, 1, 1, 1), (5, 1)):
        with pytest.raises(ValueError, match=r"batch of shape \(5, 1.*not \(5,\)"):
            solver(A, B, damp=1 + torch.rand(shape))
    with pytest.warns(UserWarning, match="3 values for one system"):
        assert len(solver(A[0], B[0], damp=1 + torch.rand(3))) == 3


def test_three_values_for_three_rgb_images_go_to_the_channels_with_a_warning():
    images, damp, flow = torch.rand(3, 3, 8, 1, 9), torch.rand(3), torch.rand(3, 2, 8, 9)
    blur, layer = fsd.Blur(torch.rand(3, 3, 3), (8, 9)), fsd.UnrolledFSD(3)
    with pytest.warns(UserWarning, match=r"damp .* make it \(3, 1\)"):
        damped = layer(blur, images, damp=damp)
    with pytest.warns(UserWarning, match=r"MotionBlur .* make it \(3, 1\)"):
        streaked = fsd.MotionBlur(flow, 2)(images)
    with warnings.catch_warnings(action="error"):
        same(layer(blur, images, damp=damp[None]), damped, 0)
        same(fsd.MotionBlur(flow[None], 2)(images), streaked, 0)
        layer(blur, images[:2], damp=damp)


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("weight", [30, 1e3, 1e5])
@pytest.mark.parametrize("form", ["mask", "tensor", "stack"])
def test_one_heavy_row_does_not_hide_the_others(form, weight, noise):
    A, weights = torch.randn(20, 4, 4), torch.ones(20, 1, 1)
    B = fsd.tprod(A, torch.randn(4, 1, 4)) + noise * torch.randn(20, 1, 4)
    weights[0] = weight
    systems = {
        "mask": (fsd.Masked(A, weights), B),
        "tensor": (A * weights, B * weights),
        "stack": (fsd.Stack([weight * fsd.Dense(A[:1]), A[1:]]), B * weights),
    }
    expected = ridge((A * weights).double(), (B * weights).double(), 0)
    assert error(fsd.ImplicitSolve()(*systems[form]), expected) < 1e-3


@pytest.mark.parametrize("damp", [0, 1e-4, 0.3])
def test_a_blur_is_solved_in_closed_form(damp):
    box = torch.ones(1, 2).double() / 2  # it has a null space
    blur, (B, Z) = fsd.Blur(box, (5, 6)), torch.randn(2, 5, 2, 6).double()
    result = fsd.ImplicitSolve(max_iter=1)(blur, B, damp=damp, prior=Z)
    same(result, Z + ridge(blur.dense(), B - blur(Z), damp), 1e-7)
    on_meta = fsd.ImplicitSolve()(blur.to("meta"), B.to("meta"), damp=damp)
    assert on_meta.shape == B.shape


def test_the_closed_form_has_second_derivatives_and_refuses_nan():
    inputs = [torch.rand(shape).double().requires_grad_() for shape in ((2, 3), (4, 1, 5), (1,))]

    def solve(kernel, B, damp):
        return fsd.ImplicitSolve()(fsd.Blur(kernel, (4, 5)), B, damp=damp, prior=B.flip(0))

    assert torch.autograd.gradcheck(solve, inputs)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)
    for k in range(2):
        spoiled = [one.detach().clone() for one in inputs]
        spoiled[k].view(-1)[-1] = torch.nan
        with pytest.raises(ValueError, match="NaN"):
            solve(*spoiled)


@pytest.mark.parametrize("seed", range(4))
def test_relative_steps_give_nearly_equal_weights_the_right_gradient(seed):
    torch.manual_seed(seed)
    blur, B = fsd.Blur(fsd.kernels.gaussian(1.0).double(), 32), torch.rand(32, 3, 32).double()
    weights = (0.9 + 0.2 * torch.rand_like(B)).requires_grad_()

    def loss(weights):
        return fsd.UnrolledFSD(6).double()(fsd.Masked(blur, weights), B).square().sum()

    (gradient,) = torch.autograd.grad(loss(weights), weights)
    nudge = 1e-6 * gradient / gradient.norm()
    with torch.no_grad():
        slope = (loss(weights + nudge) - loss(weights - nudge)) / 2e-6
    assert float(gradient.norm() / slope) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    "name", ["tpinv", "tinv", "tsvd", "tqr", "spectral_norm", "nuclear_norm", "tubal_rank"]
)
def test_the_algebra_keeps_float32_under_autocast(name):
    A = torch.randn(4, 4, 8, requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = getattr(fsd, name)(A, transform="dct")
    same(mixed, getattr(fsd, name)(A, transform="dct"), 1e-5)


def test_each_backend_still_follows_the_global_precision_after_a_call():
    backends = torch.backends
    each = [backends.cuda.matmul, backends.mkldnn.matmul]
    for backend in each:
        backend.fp32_precision = "none"
    try:
        backends.fp32_precision = "tf32"
        fsd.tprod(torch.ones(2, 2, 2), torch.ones(2, 2, 2))
        backends.fp32_precision = "ieee"
        assert [backend.fp32_precision for backend in each] == ["ieee", "ieee"]
    finally:
        backends.fp32_precision = "none"
