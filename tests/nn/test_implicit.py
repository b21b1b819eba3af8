import pytest
import torch
from reference import randn, same

import torch_fsd as fsd


@pytest.mark.parametrize(
    ("shape", "method"),
    [((12, 3, 4), "cgls"), ((12, 3, 4), "fsd"), ((3, 12, 5), "cgls"), ((2, 9, 3, 1), "gd")],
)
def test_gradients_are_those_of_the_direct_solve(shape, method, device):
    A = randn(*shape, device=device, grad=True)
    B = randn(shape[-3], 2, shape[-1], device=device, grad=True)
    results = []
    for solver in (fsd.ImplicitSolve(method, rtol=1e-12), fsd.tlstsq):
        X = solver(A, B)
        results.append((X, *torch.autograd.grad(X.sin().sum(), [A, B])))
    same(*results, 1e-8)


def test_gradients_reach_a_kernel():
    kernel = (0.1 * randn(2, 3) + torch.eye(2, 3)[:1]).requires_grad_()
    kernel.data[1] *= 0.2
    layer = fsd.ImplicitSolve(rtol=1e-13)
    inputs = kernel, randn(3, 1, 4, grad=True)
    assert torch.autograd.gradcheck(
        lambda k, B: layer(fsd.Blur(k, (3, 4)), B), inputs, fast_mode=True
    )


def test_only_the_inputs_and_the_solution_are_saved():
    A, B, sizes = randn(12, 3, 4, grad=True), randn(12, 2, 4), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: sizes.append(t.numel()) or t, lambda t: t
    ):
        X = fsd.ImplicitSolve("fsd")(A, B)
    assert sum(sizes) == A.numel() + B.numel() + X.numel()
