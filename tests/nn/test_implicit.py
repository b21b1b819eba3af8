import pytest
import torch
from reference import Rolled, randn, ridge, same

import torch_fsd as fsd

pytestmark = pytest.mark.filterwarnings("error::torch_fsd.ConvergenceWarning")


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


def test_what_is_saved_does_not_grow_with_the_iterations():
    A, B, sizes = randn(12, 3, 4, grad=True), randn(12, 2, 4), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: sizes.append(t.numel()) or t, lambda t: t
    ):
        fsd.ImplicitSolve("fsd")(A, B)
    assert sum(sizes) < 2 * A.numel() + 4 * B.numel()  # X and A * X show a changed operator


@pytest.mark.parametrize("method", ["cgls", "fsd", "gd", "trk", "trgs", "auto"])
@pytest.mark.parametrize("shape", [(12, 6), (5, 9)])
def test_a_deficient_system_gets_its_smallest_solution(method, shape):
    A = fsd.tprod(randn(shape[0], 2, 3), randn(2, shape[1], 3))
    B = fsd.tprod(A, randn(shape[1], 2, 3))
    same(fsd.ImplicitSolve(method, rtol=1e-9)(A, B), ridge(A, B, 0), 1e-6)


def test_the_method_and_its_blocks_are_the_ones_asked_for():
    class Watched(Rolled):
        def apply_block(self, X, block):
            widths.add(len(block))
            return super().apply_block(X, block)

    A, widths = randn(12, 3, 4), set()
    fsd.ImplicitSolve("fsd", block_size=2)(Watched(A), fsd.tprod(A, randn(3, 1, 4)))
    assert widths == {2, 4}


def test_gradients_reach_a_tensor_that_the_operator_does_not_register():
    weights, B = randn(12, 3, 4, grad=True), randn(12, 2, 4)
    ours = fsd.ImplicitSolve()(Rolled(weights.tanh()), B)
    direct = fsd.tlstsq(weights.tanh(), B)
    same(*(torch.autograd.grad(X.sin().sum(), weights) for X in (ours, direct)), 1e-8)


@pytest.mark.parametrize("shape", [(9, 3, 4), (3, 9, 4), (5, 5, 1)])
@pytest.mark.parametrize("method", ["cgls", "fsd"])
@pytest.mark.parametrize("scale", [1.0, 1e5])
def test_damping_has_the_gradients_of_the_normal_equations(shape, method, scale):
    A, B = randn(*shape, grad=True), randn(2, shape[0], 2, shape[2], grad=True)
    damp = torch.nn.Parameter(A.new_tensor([0.7, 2.0]) * scale)
    layer, M = fsd.ImplicitSolve(method, rtol=1e-11, damp=damp), fsd.bcirc(scale * A)
    normal = M.T @ M + damp[:, None, None] ** 2 * torch.eye(M.shape[1])
    direct = fsd.fold(torch.linalg.solve(normal, M.T @ fsd.unfold(B)), shape[2])
    results = [
        (X, *torch.autograd.grad(X.sin().sum(), [A, B, *layer.parameters()]))
        for X in (scale * layer(scale * A, B), scale * direct)
    ]
    same(*results, 1e-8)


@pytest.mark.parametrize("shape", [(20, 4, 5), (4, 20, 5)])
def test_slight_damping_keeps_gradients_accurate_in_float32(shape):
    A, B, results = randn(*shape, grad=True), randn(shape[0], 2, shape[2]), []
    for X in (fsd.ImplicitSolve(damp=1e-4)(A.float(), B.float()), fsd.tlstsq(A, B)):
        results.append(torch.autograd.grad(X.sum(), A))
    same(*results, 1e-4)


def test_missing_entries_get_no_gradient():
    A, mask = randn(12, 2, 3, grad=True), torch.rand(12, 2, 3) < 0.7
    B = randn(12, 2, 3).masked_fill(~mask, torch.nan).requires_grad_()
    layer = fsd.ImplicitSolve(rtol=1e-12, damp=0.5)
    X = layer(fsd.Masked(A, mask), B)
    same(X, ridge(A, B, 0.5, mask), 1e-9)
    assert torch.equal(torch.autograd.grad(X.sum(), B)[0] != 0, mask)
    assert torch.autograd.gradcheck(lambda A: layer(fsd.Masked(A, mask), B), A, fast_mode=True)


def test_autocast_and_an_overflow_that_the_scaler_must_see():
    A, B = torch.randn(12, 3, 4, requires_grad=True), torch.randn(2, 12, 2, 4)
    with torch.autocast("cpu", torch.bfloat16):
        X = fsd.ImplicitSolve()(A, B.bfloat16())
    direct = fsd.tlstsq(A, B.bfloat16().float())
    assert X.dtype == torch.bfloat16
    same(*(torch.autograd.grad(result.sum(), A) for result in (X, direct)), 1e-3)
    scaler, before = torch.amp.GradScaler("cpu"), A.detach().clone()
    scaler.scale(10 * fsd.ImplicitSolve()(A, B).half().float().sum()).backward()
    scaler.step(torch.optim.SGD([A], 0.1))
    scaler.update()
    assert (scaler.get_scale(), torch.equal(A, before)) == (32768, True)


def test_an_empty_batch_and_a_change_before_the_backward_pass():
    A, B = randn(6, 4, 5, grad=True), randn(6, 2, 5, grad=True)
    fsd.ImplicitSolve()(A, B[None][:0]).sum().backward()
    assert not A.grad.any()
    fixed = A.detach().clone()
    X = fsd.ImplicitSolve()(fixed, B)
    fixed += 1
    with pytest.raises(RuntimeError, match="inplace"):
        X.sum().backward()
