import numpy as np
import pytest
import torch
from reference import circulant, fsd_iterates, randn, same, stacked, system, unstacked
from torch import nn

import torch_fsd as fsd

rules = fsd.rules
forms = pytest.mark.parametrize(
    ("blur", "block_size"), [(False, 1), (False, 3), (True, 1), (True, 9)]
)


def problem(blur):
    A = fsd.Blur(randn(3, 3), (6, 5)) if blur else fsd.Dense(randn(6, 6, 5))
    return A, A.dense() if blur else A.tensor, randn(6, 2, 5), randn(6, 2, 5)


@forms
@pytest.mark.parametrize("nesterov", [False, True])
@pytest.mark.parametrize("damp", [0.0, 2.0])
def test_momentum_follows_its_formula(blur, block_size, nesterov, damp):
    (A, dense, B, x0), beta = problem(blur), [0.3, 0.6, 0.1]
    previous = [stacked(x0)]

    def rule(t, x, r, proposal):
        previous.append(proposal if nesterov else x)
        return proposal + (t < 10 or not nesterov) * beta[t % 3] * (previous[-1] - previous[-2])

    expected = fsd_iterates(
        dense, B, [0.01] * 11, block_size, None, x0, A.support, None, damp, rule
    )
    momentum = rules.Momentum(beta, nesterov=nesterov)
    layer = fsd.UnrolledFSD(11, 0.01, block_size, damp=damp, rules=momentum)
    same(layer(A, B, x0), expected[-1])
    with torch.no_grad():
        same(layer(A, B, x0, return_iterates=True), expected)
    same(fsd.tprod(fsd.freeze(layer, A), B), layer(A, B))


def test_linear_rules_fuse():
    class Shapes(nn.Module):
        is_linear = True

        def forward(self, now):
            seen.add(now.x.numel())
            return now.proposal

    seen, layer = set(), fsd.UnrolledFSD(9, rules=[rules.Momentum(), Shapes()])
    layer(fsd.Blur(torch.rand(3, 3), (8, 8)), torch.rand(50, 8, 3, 8))
    assert seen == {8 * 5}  # one half spectrum, for all 150 frames


@forms
@pytest.mark.parametrize("grad", [False, True])
def test_a_rule_chooses_the_step_from_the_iteration_the_iterate_and_the_residual(
    blur, block_size, grad
):
    A, dense, B, x0 = problem(blur)

    def ours(now):
        before, now.memory["residual"] = now.memory.get("residual", now.residual), now.residual
        share = (now.residual * before).sum() / (now.t + 90 + now.x.abs().sum() + before.norm())
        change = now.context * share * now.step * now.direction
        return now.x + change if grad else now.x.add_(change)  # its own copy, to change at will

    def plain(t, x, r, proposal):
        before, kept[0] = r if kept[0] is None else kept[0], r
        share = (r * before).sum() / (t + 90 + abs(x).sum() + np.linalg.norm(before))
        return x + 0.1 * share * (proposal - x)

    kept = [None]
    expected = fsd_iterates(dense, B, [0.01] * 9, block_size, None, x0, A.support, rule=plain)
    with torch.set_grad_enabled(grad):
        layer = fsd.UnrolledFSD(9, 0.01, block_size, rules=ours)
        same(layer(A, B, x0, context=0.1), expected[-1], 1e-10)


def test_a_prox_and_nesterov_make_fista():
    A, B, _ = system()
    M, b, step = circulant(A), stacked(B), 0.002
    x = y = np.zeros((30, 3))
    for t in range(20):
        z = y + step * M.T @ (b - M @ y)
        x, previous = np.sign(z) * np.maximum(abs(z) - 40 * step, 0), x
        y = x + t / (t + 3) * (x - previous)
    shrink = rules.Prox(lambda X, a: X.sign() * (X.abs() - 40 * a).relu(), with_step=True)
    momentum = rules.Momentum([t / (t + 3) for t in range(20)], nesterov=True)
    same(fsd.UnrolledFSD(20, step, 5, rules=[shrink, momentum])(A, B), unstacked(x, A))
    assert (x == 0).any()


def test_each_iteration_can_have_its_own_prox():
    A, B, _ = system()
    layer = fsd.UnrolledFSD(7, 0.002, rules=rules.Prox([nn.ReLU(inplace=True), torch.tanh]))

    def rule(t, x, r, proposal):
        return np.tanh(proposal) if t % 2 else np.maximum(proposal, 0)

    same(layer(A, B), fsd_iterates(A, B, [0.002] * 7, rule=rule)[-1])
    with pytest.raises(ValueError, match="not linear"):
        fsd.freeze(layer, A)


@pytest.mark.parametrize("block_size", [1, 5])
@pytest.mark.parametrize("step", [0.1, 1.0, 3.0])
def test_feedback_mends_a_poor_step_for_each_item_at_any_scale(block_size, step):
    A, B, X = system()
    layer = fsd.UnrolledFSD(
        400 // block_size, step, block_size, relative=True, rules=rules.Feedback()
    )
    scales = A.new_tensor([1.0, 1e6, 0.0])[:, None, None, None]
    result = layer(A, scales * B)
    same(result / scales.clamp(min=1), X * scales.sign(), 1e-5)
    result.sum().backward()
    assert layer.rules[0].log_rates.grad.isfinite().all()


def every_rule():
    return [rules.Feedback(), rules.Prox(nn.PReLU(init=0.9)), rules.Momentum([0.1, 0.2, 0.3])]


def test_rules_have_the_gradients_of_finite_differences():
    A, B, _ = system(8, 3, 1, 3)
    layer = fsd.UnrolledFSD(9, rules=every_rule()).double()
    inputs = B.requires_grad_(), *layer.parameters()
    assert torch.autograd.gradcheck(lambda *_: layer(A, B), inputs, fast_mode=True)


@pytest.mark.parametrize("blur", [False, True])
@pytest.mark.parametrize("chosen", [slice(None), slice(2, 3)])
def test_checkpointing_keeps_the_gradients_of_rules(blur, chosen):
    (A, _, B, x0), results = problem(blur), []
    layer = fsd.UnrolledFSD(70, 0.2, relative=True, damp=0.5, rules=every_rule()[chosen]).double()
    for layer.checkpoint in (False, True):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t, sizes=sizes: sizes.append(t.numel()) or t, lambda t: t
        ):
            loss = layer(A, B, x0).square().sum()
        results.append((torch.autograd.grad(loss, [*layer.parameters()]), sum(sizes)))
    same(results[0][0], results[1][0], 1e-9)
    assert results[1][1] < results[0][1] / 3


@pytest.mark.slow
def test_rules_compile_with_checkpointing():
    A, B, _ = (tensor.float() for tensor in system(n=2))
    layer = fsd.UnrolledFSD(17, 0.002, rules=rules.Momentum(), checkpoint=True)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    same(
        *(torch.autograd.grad(f(A, B).sum(), [*layer.parameters()]) for f in (compiled, layer)),
        1e-3,
    )


@pytest.mark.parametrize("rule", [lambda now: now.step, lambda now: now.residual])
def test_a_rule_that_returns_no_iterate_is_named(rule):
    with pytest.raises(ValueError, match="a rule"):
        fsd.UnrolledFSD(3, rules=rule)(*system()[:2])
