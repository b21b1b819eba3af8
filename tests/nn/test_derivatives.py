"""A derivative is right or refused, at any order, and is that of the forward pass as it ran."""

import pytest
import torch
from reference import columns, dense_matrix, dense_solve, error, randn, same
from torch import nn

import torch_fsd as fsd

KNOWN = torch.arange(64).view(8, 2, 4) % 3 > 0
STEP = 1e-5  # of the central differences
FIRST_ORDER = {
    "implicit": lambda A, B: fsd.ImplicitSolve(rtol=1e-13)(A, B),
    "checkpoint": lambda A, B: fsd.UnrolledFSD(30, 0.01, checkpoint=True)(A, B),
    "threshold": lambda A, B: fsd.nuclear_prox(A, 1.0) * B.sum(),
    "estimated norm": lambda A, B: fsd.UnrolledFSD(4)(fsd.Masked(A, KNOWN), B),
}
ANY_ORDER = {
    "layer": lambda A, B: fsd.UnrolledFSD(6, 0.01, damp=0.7)(A, B),
    "exact norm": lambda A, B: fsd.UnrolledFSD(4)(A, B),
    "mask": lambda A, B: fsd.UnrolledFSD(4, 0.01)(fsd.Masked(A, KNOWN), B),
    "least squares": fsd.tlstsq,
}


def slope(function, A, direction):
    return (function(A + STEP * direction) - function(A - STEP * direction)) / (2 * STEP)


def hessian_product(function, A, B, direction):
    return torch.autograd.functional.vhp(lambda A: function(A, B).square().sum(), A, direction)[1]


def gradient(function, A, B):
    A = A.clone().requires_grad_()
    return torch.autograd.grad(function(A, B).square().sum(), A)[0]


@pytest.fixture
def point():
    return randn(8, 3, 4), randn(8, 2, 4), randn(8, 3, 4)


@pytest.mark.parametrize("name", FIRST_ORDER | ANY_ORDER)
def test_first_derivatives(name, point):
    function = (FIRST_ORDER | ANY_ORDER)[name]
    A, B, direction = point
    expected = slope(lambda A: function(A, B).square().sum(), A, direction)
    assert error((gradient(function, A, B) * direction).sum(), expected) < 1e-4


@pytest.mark.parametrize("name", ANY_ORDER)
def test_second_derivatives(name, point):
    A, B, direction = point
    expected = slope(lambda A: gradient(ANY_ORDER[name], A, B), A, direction)
    assert error(hessian_product(ANY_ORDER[name], *point), expected) < 1e-4


@pytest.mark.parametrize("name", FIRST_ORDER)
def test_other_second_derivatives_are_refused(name, point):
    with pytest.raises(RuntimeError, match="first derivatives"):
        hessian_product(FIRST_ORDER[name], *point)


@pytest.mark.parametrize("name", FIRST_ORDER | ANY_ORDER)
def test_forward_mode_twice_is_right_or_refused(name, point):
    function = (FIRST_ORDER | ANY_ORDER)[name]
    A, B, direction = point

    def tangent(A):
        return torch.func.jvp(lambda A: function(A, B), (A,), (direction,))[1]

    try:
        second = torch.func.jvp(tangent, (A,), (direction,))[1]
    except (RuntimeError, NotImplementedError):
        assert name in FIRST_ORDER
    else:
        assert error(second, slope(tangent, A, direction)) < 1e-4


def test_a_penalty_on_the_gradient_is_refused(point):
    A, B, _ = (part.requires_grad_() for part in point)
    score = fsd.ImplicitSolve()(A, B).sum()
    (grad,) = torch.autograd.grad(score, B, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives"):
        (score + grad.square().sum()).backward()


@pytest.mark.parametrize("damp", [0, 1e-5, 1e-3, 0.1])
def test_slight_damping_of_too_few_equations(damp):
    A, B, known = randn(7, 4, 3), randn(7, 1, 3), torch.arange(21).view(7, 1, 3) % 5 < 2

    def dense(A, B):
        start = torch.zeros(12, 1).double()
        weight = torch.tensor(damp).double()
        return dense_solve(dense_matrix(A), columns(B), weight, columns(known).double(), start)

    def implicit(A, B):
        return fsd.ImplicitSolve(damp=damp)(fsd.Masked(A, known), B)

    assert error(gradient(implicit, A.float(), B.float()), gradient(dense, A, B)) < 1e-2


def test_an_undamped_item_of_low_rank_beside_a_damped_one():
    A, B = fsd.tprod(randn(2, 7, 2, 3), randn(2, 2, 4, 3)), randn(2, 7, 2, 3)
    damp = torch.tensor([0.0, 0.4]).double()
    together = gradient(fsd.ImplicitSolve(damp=damp), A, B)
    assert error(together[0], gradient(lambda A, B: fsd.tlstsq(A, B, 1e-9), A[0], B[0])) < 1e-4
    assert error(together[1], gradient(fsd.ImplicitSolve(damp=0.4), A[1], B[1])) < 1e-4


LATE = {
    "implicit": lambda: fsd.ImplicitSolve(damp=0.5),
    "checkpoint": lambda: fsd.UnrolledFSD(12, 0.02, checkpoint=True, prox=torch.tanh),
}


@pytest.mark.parametrize("name", LATE)
def test_a_kernel_that_is_swapped_before_the_backward_pass(name):
    layer, B = LATE[name](), randn(6, 1, 7, grad=True)
    used, other = randn(2, 3, 3)
    blur = fsd.Blur(used, (6, 7))
    X = layer(blur, B)
    expected = torch.autograd.grad(layer(blur, B).square().sum(), B)
    blur.kernel = other
    same(torch.autograd.grad(X.square().sum(), B), expected, 1e-8)


@pytest.mark.parametrize("name", LATE)
def test_a_kernel_that_is_lent_by_functional_call(name):
    class Network(nn.Module):
        def __init__(self):
            super().__init__()
            self.blur, self.layer = fsd.Blur(nn.Parameter(randn(3, 3)), (6, 7)), LATE[name]()

        def forward(self, B):
            return self.layer(self.blur, B)

    def lent(kernel, B):
        return torch.func.functional_call(Network(), {"blur.kernel": kernel}, (B,))

    def plain(kernel, B):
        return LATE[name]()(fsd.Blur(kernel, (6, 7)), B)

    kernel, B = randn(3, 3), randn(6, 1, 7)
    same(gradient(lent, kernel, B), gradient(plain, kernel, B), 1e-8)
