import numpy as np
import pytest
import scipy.ndimage
import torch
from reference import error, same
from torch.nn import functional as F

import torch_fsd as fsd


@pytest.mark.parametrize("block_size", [1, 2])
@pytest.mark.parametrize("order", ["cyclic", (1, 0, 0)])
def test_the_layer_on_a_stack_is_the_method_of_ordered_subsets(block_size, order):
    tensors = [torch.randn(rows, 3, 4).double() for rows in (2, 5, 3)]
    each = [torch.randn(2, rows, 2, 4).double() for rows in (2, 5, 3)]
    X = start = torch.randn(3, 2, 4).double()
    blocks = torch.arange(3).split(block_size)
    visits = range(len(blocks)) if order == "cyclic" else order
    for t in range(7):
        residuals = {k: each[k] - fsd.tprod(tensors[k], X) for k in blocks[visits[t % len(visits)]]}
        X = X + 0.02 * sum(fsd.tprod(fsd.ttranspose(tensors[k]), r) for k, r in residuals.items())
    layer = fsd.UnrolledFSD(7, 0.02, block_size, order).double()
    same(layer(fsd.Stack(tensors), torch.cat(each, -3), start), X)


def test_a_step_calls_only_its_own_operator():
    calls = []

    def counted(k):
        return fsd.LinearMap(
            lambda x: calls.append(k) or x[:, k::3],
            (6,),
            lambda r: calls.append(k) or r.repeat(1, 3),
        )

    A = fsd.Stack(counted(k) for k in range(3))
    calls.clear()
    fsd.UnrolledFSD(4, 0.5)(A, torch.rand(6))
    assert calls == [0, 0, 1, 1, 2, 2, 0, 0]


def test_plain_fsd_solves_a_stack_whose_rows_are_missing_weighted_or_batched():
    tensors = torch.randn(9, 3, 4), torch.randn(2, 8, 3, 4), torch.randn(7, 3, 4)
    X = torch.randn(3, 2, 4)
    B = fsd.Stack(tensors)(X)
    B[:, :9][:, known := torch.rand(9, 2, 4) < 0.3] = torch.nan
    A = fsd.Stack(
        [fsd.Masked(tensors[0], ~known), tensors[1], fsd.Masked(tensors[2], 2 + X[:1].abs())]
    )
    solution = fsd.solve(A, B)
    assert solution.status == "converged"
    assert error(solution.x, X.expand(2, -1, -1, -1)) < 1e-4


def test_rules_and_masks_see_the_functions_own_shapes():
    pool = fsd.LinearMap(lambda x: F.avg_pool2d(x, 2), (3, 4, 6))
    B, known = torch.rand(5, 3, 2, 3), torch.tensor([True, False, True])[:, None, None]

    def rule(now):
        assert (now.x.shape, now.residual.shape) == ((5, 3, 4, 6), B.shape)
        return now.proposal

    layer = fsd.UnrolledFSD(1, 4.0, prox=torch.relu, rules=[rule, fsd.rules.Feedback()])
    same(layer(fsd.Masked(pool, known), B), F.interpolate(B * known, scale_factor=2), 1e-6)


class Tripled(torch.autograd.Function):
    """It has no second derivative."""

    forward = staticmethod(lambda ctx, x: 3 * x)
    jvp = staticmethod(lambda ctx, tangent: 3 * tangent)
    backward = staticmethod(lambda ctx, grad: 3 * grad.detach())


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_training_through_a_fixed_function_takes_no_second_derivative(dtype):
    matrix = torch.randn(4, 5, dtype=dtype)
    A = fsd.LinearMap(lambda x: Tripled.apply(x @ matrix), shape=(4,), dtype=dtype)
    layer, B = fsd.UnrolledFSD(3, 0.01).double(), torch.randn(2, 5, dtype=dtype, requires_grad=True)
    assert torch.autograd.gradcheck(lambda B: layer(A, B), B, check_forward_ad=True)


def test_a_modules_weights_train_and_move_and_a_complex_result_is_noticed():
    A = fsd.LinearMap(torch.nn.Conv2d(1, 2, 3, bias=False), (1, 6, 6)).double()
    fsd.UnrolledFSD(3).double()(A, torch.rand(2, 4, 4).double()).sum().backward()
    assert next(A.parameters()).grad.any()
    coils = torch.randn(3, 6, 6, dtype=torch.complex64)
    A = fsd.Stack(
        fsd.LinearMap(lambda x, c=c: torch.fft.fft2(c * x)[:, ::2], (6, 6)) for c in coils
    )
    fsd.check_adjoint(A)
    X = torch.randn(6, 6, dtype=torch.complex64)
    assert error(fsd.ImplicitSolve()(A, A(X)), X) < 1e-3


@pytest.mark.parametrize(
    "A",
    [
        fsd.LinearMap(lambda x: x.roll(1, -1), (5,), lambda r: r.roll(1, -1)),
        fsd.LinearMap(torch.sin, (5,)),
    ],
)
def test_a_wrong_adjoint_or_a_curve_fails_the_check(A):
    with pytest.raises(AssertionError, match="not linear or has a wrong adjoint"):
        fsd.check_adjoint(A)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fsd.LinearMap(lambda x: x + 1, (5,)), "not linear"),
        (lambda: fsd.LinearMap(lambda x: x.sum(), (5,)), "keeps the batch axis"),
        (lambda: fsd.LinearMap(abs, 5), "shape must be"),
        (
            lambda: fsd.LinearMap(lambda x: x, (5, 2))(torch.rand(2, 5)),
            r"X of shape \(\.\.\., 5, 2\)",
        ),
        (
            lambda: fsd.LinearMap(abs, (5,), lambda r: r[:, 1:]).adjoint(torch.rand(5)),
            "adjoint of a",
        ),
        (lambda: fsd.LinearMap(torch.detach, (5,)).adjoint(torch.rand(5)), "give LinearMap its"),
        (lambda: fsd.Blur(torch.ones(3, 3), 8, "wrap"), "padding must be"),
        (lambda: fsd.Blur(torch.ones(3, 3), 8, "zeros").dense(), "no t-product"),
    ],
)
def test_misuse_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("taps", [(3, 4), (9, 12), (2, 3, 4)])
@pytest.mark.parametrize(
    ("padding", "mode"), [("zeros", "constant"), ("reflect", "mirror"), ("replicate", "nearest")]
)
def test_a_padded_blur_is_scipys(taps, padding, mode):
    kernel, frame = np.random.rand(*taps), np.random.rand(*(6, 5, 7)[: len(taps)])
    blur = fsd.Blur(torch.from_numpy(kernel), frame.shape, padding)
    expected = torch.from_numpy(scipy.ndimage.convolve(frame, kernel, mode=mode))
    same(blur(torch.from_numpy(frame)[:, None])[:, 0], expected, 1e-10)
    fsd.check_adjoint(blur)
