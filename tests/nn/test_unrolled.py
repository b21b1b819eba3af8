import math

import numpy as np
import pytest
import scipy.optimize
import torch
from reference import ByContext, circulant, fsd_iterates, randn, ridge, same, stacked, system
from torch import nn

import torch_fsd as fsd

CASES = [(n, size) for n in (1, 2, 5, 6) for size in range(1, n + 2)]


@pytest.mark.parametrize(("n", "block_size"), CASES)
@pytest.mark.parametrize("grad", [True, False])
def test_layer_matches_block_circulant_matrices(n, block_size, grad, device):
    A, B, X = system(7, 4, 3, n, device)
    steps = [0.004 * (1 + t % 3) for t in range(14)]
    layer = fsd.UnrolledFSD(14, steps, block_size).to(device)
    with torch.set_grad_enabled(grad):
        same(layer(A, B), fsd_iterates(A, B, steps, block_size)[-1])
        iterates = layer(A, B, X.flip(0), return_iterates=True)
    same(iterates, fsd_iterates(A, B, steps, block_size, x0=X.flip(0)))


def test_the_in_place_path_for_large_systems():
    A, B, _ = system(40, 40, 110, 4)
    with torch.no_grad():
        same(fsd.UnrolledFSD(9, 0.001)(A, B), fsd_iterates(A, B, [0.001] * 9)[-1])


@pytest.mark.parametrize("block_size", [1, 2, 99])
@pytest.mark.parametrize("shape", [(3, 3), (2, 4)])
def test_fused_blur_equals_step_by_step(block_size, shape, device):
    blur = fsd.Blur(torch.rand(shape, dtype=torch.float64, device=device), (6, 7))
    B, x0 = randn(6, 2, 7, device=device), randn(6, 2, 7, device=device)
    layer = fsd.UnrolledFSD(9, 0.02, block_size).to(device)
    expected = fsd_iterates(blur.dense(), B, [0.02] * 9, block_size, x0=x0, support=blur.support)
    same(layer(blur, B, x0), expected[-1])
    same(layer(blur, B, x0, return_iterates=True), expected)


@pytest.mark.parametrize(
    ("kernels", "batch", "frames"),
    [((), (), 5), ((3,), (5, 3), 1), ((4, 1), (4, 3), 2), ((2,), (), 3)],
)
def test_a_large_batch_is_filtered_in_parts(monkeypatch, kernels, batch, frames):
    monkeypatch.setattr("torch_fsd.nn.fusing._CPU_BATCH_ENTRIES", 90)
    blur, B = fsd.Blur(randn(*kernels, 2, 3), (6, 7)), randn(*batch, 6, frames, 7, grad=True)
    layer = fsd.UnrolledFSD(9, 0.02, 2).double()
    fused, stepwise = layer(blur, B), layer(blur, B, return_iterates=True)[-1]
    same(fused, stepwise)
    grads = (torch.autograd.grad(x.sum(), [B, *layer.parameters()]) for x in (fused, stepwise))
    for ours, expected in zip(*grads, strict=True):
        same(ours, expected)


@pytest.mark.parametrize("block_size", [1, 3, 4])
@pytest.mark.parametrize("blur", [False, True])
@pytest.mark.parametrize("step", [None, 0.02])
def test_gradients_reach_everything(block_size, blur, step):
    layer = fsd.UnrolledFSD(5, step, block_size).double()

    def run(gain, A, B, x0):
        A = fsd.Blur(A, (3, 4)) if blur else A
        return torch.func.functional_call(layer, {"steps.log_gain": gain}, (A, B, x0))

    A = randn(2, 4, grad=True) if blur else randn(3, 3, 4, grad=True)
    inputs = randn(5, grad=True), A, randn(3, 1, 4, grad=True), randn(3, 1, 4, grad=True)
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize(("learn", "count"), [("iteration", 8), ("shared", 1), ("none", 0)])
def test_what_is_learned(learn, count):
    layer = fsd.UnrolledFSD(8, 0.01, learn=learn)
    assert sum(p.numel() for p in layer.parameters()) == count
    for parameter in layer.parameters():
        parameter.data.fill_(-30)
    assert (layer.step_sizes(randn(3, 2, 4)) > 0).all()


def test_steps_for_each_slice_follow_an_explicit_order():
    A, B, _ = system(n=3)
    layer = fsd.UnrolledFSD(7, [0.001, 0.002, 0.003], order=[2, 0], learn="slice", slices=3)
    same(layer(A, B), fsd_iterates(A, B, [0.003, 0.001] * 4, visits=[2, 0])[6])
    with pytest.raises(ValueError, match="3 slices, but A has 5"):
        layer(*system()[:2])


@pytest.mark.parametrize("block_size", [1, 5])
def test_a_step_module_can_give_each_item_its_own_steps(block_size):
    class Own(nn.Module):
        def forward(self, visits, context):
            return context.expand(len(visits), -1)

    A, B, _ = system()
    result = fsd.UnrolledFSD(6, Own(), block_size)(A, B, context=A.new_tensor([0.001, 0.002]))
    same(result[1], fsd_iterates(A, B, [0.002] * 6, block_size)[-1])


@pytest.mark.parametrize("block_size", [1, 3, 5])
@pytest.mark.parametrize("grad", [True, False])
def test_prox_runs_after_each_sweep(block_size, grad):
    A, B, _ = system()
    layer = fsd.UnrolledFSD(13, 0.002, block_size, prox=nn.ReLU(inplace=True))
    expected = fsd_iterates(A, B, [0.002] * 13, block_size, prox=lambda x: np.maximum(x, 0))
    with torch.set_grad_enabled(grad):
        same(layer(A, B), expected[-1])


@pytest.mark.parametrize("order", ["shuffled", "uniform", "leverage"])
def test_random_orders_repeat_under_a_generator(order):
    A, B, _ = system()
    layer = fsd.UnrolledFSD(12, order=order)
    runs = [layer(A, B, generator=torch.Generator().manual_seed(seed)) for seed in (1, 1, 2)]
    assert torch.equal(runs[0], runs[1])
    assert not torch.equal(runs[0], runs[2])


class Visited(nn.Module):
    def forward(self, visits, context):
        return torch.tensor(visits)


def test_leverage_draws_blocks_by_their_frobenius_norm():
    A, layer = torch.tensor([[[1.0, 3.0]]]), fsd.UnrolledFSD(4000, Visited(), order="leverage")
    lazy = fsd.OnDisk(lambda j: A[..., j], A.shape)
    for operator in (A, fsd.Blur(torch.tensor([[3.0, 1.0]]), (1, 2)), lazy):
        assert float(layer.step_sizes(operator).mean()) == pytest.approx(0.75, abs=0.03)


def test_a_shuffled_sweep_visits_every_block_once():
    sweeps = fsd.UnrolledFSD(60, Visited(), order="shuffled").step_sizes(torch.ones(1, 1, 6))
    assert (sweeps.view(10, 6).sort().values == torch.arange(6)).all()
    assert len(sweeps.view(10, 6).unique(dim=0)) > 5


def test_a_block_takes_the_mean_of_its_slices_steps():
    layer = fsd.UnrolledFSD(3, [1.0, 3.0, 7.0], block_size=2, learn="slice", slices=3)
    assert layer.step_sizes(torch.ones(1, 1, 3)).tolist() == pytest.approx([2, 7, 2])


def test_the_users_modules_run_under_the_users_autocast():
    A, B, _ = (tensor.float() for tensor in system())
    net, dtypes = nn.Linear(5, 5), []
    net.register_forward_hook(lambda module, given, out: dtypes.append(out.dtype))
    layer = fsd.UnrolledFSD(5, ByContext(5), relative=True, prox=net, rules=lambda now: net(now.x))
    with torch.autocast("cpu", torch.bfloat16):
        X = layer(A, B, context=torch.ones(2, 1).bfloat16())
    assert (X.dtype, X.shape[0], dtypes) == (torch.float32, 2, [torch.bfloat16] * 6)


def test_a_parameter_is_the_step_itself():
    A, B, _ = system()
    step = nn.Parameter(A.new_tensor([0.001, 0.002, 0.003]))
    layer = fsd.UnrolledFSD(3, step)
    layer(A, B).sum().backward()
    torch.optim.SGD(layer.parameters(), 1e-7).step()
    assert step.grad.all()
    same(layer(A, B), fsd_iterates(A, B, step.tolist())[-1])
    with pytest.warns(UserWarning, match=r"nn\.Parameter"):
        fsd.UnrolledFSD(3, torch.ones(3, requires_grad=True))


@pytest.mark.parametrize("block_size", [1, 2, 9])
@pytest.mark.parametrize("blur", [False, True])
@pytest.mark.parametrize("grad", [False, True])
def test_damping_follows_its_recurrence_and_ends_at_the_ridge_solution(block_size, blur, grad):
    A = fsd.Blur(randn(3, 3), (6, 5)) if blur else fsd.Dense(randn(6, 6, 5))
    dense, B, x0 = A.dense() if blur else A.tensor, randn(6, 2, 5), randn(6, 2, 5)
    expected = fsd_iterates(dense, B, [0.01] * 13, block_size, None, x0, A.support, damp=3.0)
    with torch.set_grad_enabled(grad):
        same(fsd.UnrolledFSD(13, 0.01, block_size, damp=3.0)(A, B, x0), expected[-1])
        deep = fsd.UnrolledFSD(1000, block_size=block_size, damp=3.0)
        same(deep(A, B, x0), ridge(dense, B, 3.0), 1e-6)


@pytest.mark.parametrize("blur", [False, True])
def test_damping_trains_and_may_differ_by_item(blur):
    A, B = fsd.Blur(randn(3, 3), (6, 5)) if blur else randn(6, 4, 5), randn(6, 2, 5)
    layer = fsd.UnrolledFSD(40, damp=nn.Parameter(torch.tensor([0.5, 2.0])), checkpoint=True)
    same(layer.double()(A, B)[1], fsd.UnrolledFSD(40, damp=2.0)(A, B))
    assert torch.autograd.gradcheck(lambda damp: layer(A, B), layer.damp, fast_mode=True)
    with pytest.raises(ValueError, match=r"damp is for a batch of shape \(2,\)"):
        layer(A, B.expand(3, -1, -1, -1))


def test_a_prox_is_exact_with_one_block_and_biased_in_proportion_to_the_step_with_several():
    A, B, _ = system(20, 6, 1, 3)
    best = scipy.optimize.nnls(circulant(A), stacked(B)[:, 0])[0]

    @torch.no_grad()
    def gap(count, step, size):
        X = fsd.UnrolledFSD(count, step, size, relative=True, prox=torch.relu)(A, B)
        return np.linalg.norm(stacked(X)[:, 0] - best)

    assert gap(300, 1.0, 3) < 1e-9
    assert gap(3000, 0.25, 1) == pytest.approx(gap(1500, 0.5, 1) / 2, rel=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_fused_layer_exports_to_onnx():
    pytest.importorskip("onnxruntime")

    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = fsd.UnrolledFSD(4, damp=0.1, rules=fsd.rules.Momentum())

        def forward(self, kernel, B):
            return self.layer(fsd.Blur(kernel, (8, 10)), B)

    net, inputs = Net().eval(), (torch.rand(3, 3), torch.rand(8, 2, 10))
    same(torch.onnx.export(net, inputs, dynamo=True, verbose=False)(*inputs)[0], net(*inputs), 1e-4)


@pytest.mark.parametrize("scale", [0.0, 1e-8, 1.0, 1e8])
@pytest.mark.parametrize("draw", [torch.randn, torch.rand])
def test_the_default_step_is_safe(scale, draw):
    A = scale * draw(12, 12, 9)
    B = fsd.tprod(A, torch.randn(12, 2, 9))
    assert (fsd.tprod(A, fsd.UnrolledFSD(450)(A, B)) - B).norm() <= 0.6 * B.norm()


@pytest.mark.parametrize(
    "options", [{}, {"prox": torch.tanh}, {"block_size": 3}, {"order": [0, 2]}]
)
@pytest.mark.parametrize("blur", [False, True])
def test_checkpointing_keeps_gradients_and_saves_less(options, blur):
    A, B, _ = system()
    A = (A[:3, :3, 0] if blur else A).requires_grad_()
    results = []
    for checkpoint in (False, True):
        layer, sizes = fsd.UnrolledFSD(200, 2e-4, checkpoint=checkpoint, **options), []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t, sizes=sizes: sizes.append(t.numel()) or t, lambda t: t
        ):
            loss = layer(fsd.Blur(A, (30, 5)) if blur else A, B).square().sum()
        results.append((torch.autograd.grad(loss, [A, layer.steps.log_gain]), sum(sizes)))
    same(results[0][0], results[1][0], 1e-10)
    assert results[1][1] < results[0][1] / 5


def test_freeze_is_the_layer():
    A, B, _ = system()
    layer = fsd.UnrolledFSD(17, block_size=2)
    same(fsd.tprod(fsd.freeze(layer, A), B), layer(A, B))
    with pytest.raises(ValueError, match="not linear"):
        fsd.freeze(fsd.UnrolledFSD(3, prox=nn.ReLU()), A)


def test_chebyshev_meets_its_bound_in_float32_and_silver_has_its_values():
    A = fsd.teye(64, 1) * torch.linspace(0.001, 1, 64).sqrt()[:, None, None]
    layer = fsd.UnrolledFSD(100, fsd.schedules.chebyshev(100, 0.001))
    error = layer(A, fsd.tprod(A, torch.ones(64, 1, 1))) - 1
    assert error.abs().max() < 1.2 / math.cosh(100 * math.acosh(1.001 / 0.999))
    root = math.sqrt(2)
    assert fsd.schedules.silver(7) == pytest.approx([root, 2, root, 2 + root, root, 2, root])


@pytest.mark.parametrize(
    "options",
    [{"iterations": 0}, {"step": 0.0}, {"step": [1, 2]}, {"block_size": 1.5}, {"learn": "slice"}],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fsd.UnrolledFSD(**{"iterations": 3} | options)


def test_mismatched_arguments_show_both_shapes():
    A, B, X = system()
    layer = fsd.UnrolledFSD(3)
    with pytest.raises(ValueError, match=r"\(30, 6, 5\) and B has shape \(6, 3, 5\)"):
        layer(A, X)
    with pytest.raises(ValueError, match=r"\(30, 3, 5\) and x0 has shape \(6, 2, 5\)"):
        layer(A, B, X[:, :2])
    with pytest.raises(TypeError, match=r"B has torch.float32"):
        layer(A, B.float())
    with pytest.raises(ValueError, match="move the layer"):
        layer(A.to("meta"), B.to("meta"))


def test_absolute_steps_do_not_load_as_relative_ones():
    with pytest.raises(RuntimeError, match="log_relative_start"):
        fsd.UnrolledFSD(3).load_state_dict(fsd.UnrolledFSD(3, 0.1).state_dict())
