import pytest
import pytorch_lightning as pl
import torch
from reference import same
from torch.utils.data import DataLoader

import torch_fsd as fsd
from torch_fsd.lightning import SystemModule

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
QUIET = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False}


def trainer(steps, **options):
    return pl.Trainer(max_steps=steps, enable_checkpointing=False, **QUIET | options)


def systems(count=16):
    """Each has a matrix of its own, with the eigenvalues of `AᵀA` spread over [0.1, 1]."""
    singular_values = torch.linspace(0.1, 1, 12).sqrt()
    A = (torch.linalg.qr(torch.randn(count, 12, 12)).Q * singular_values)[..., None]
    X = torch.randn(count, 12, 8, 1)
    return list(zip(A, fsd.tprod(A, X), X, strict=True))


def score(module, data):
    return trainer(1).validate(module, DataLoader(data, 8), verbose=False)[0]["val/mse"]


@pytest.mark.parametrize("parts", [3, 2], ids=["error", "residual"])
def test_growing_from_equal_steps_does_as_well_as_chebyshev(parts):
    data = systems()
    module = SystemModule(fsd.UnrolledFSD(6, 1.0))
    trainer(240).fit(module, DataLoader([one[:parts] for one in data], 8))
    chebyshev = SystemModule(fsd.UnrolledFSD(6, fsd.schedules.chebyshev(6, lower=0.1)))
    unseen = [one[:parts] for one in systems()]
    assert score(module, unseen) < 1.1 * score(chebyshev, unseen)


def test_growing_adds_one_iteration_at_a_time():
    layer, trained = fsd.UnrolledFSD(4, 1.0), []

    class Count(pl.Callback):
        def on_after_backward(self, *_):
            trained.append(int(layer.steps.log_gain.grad.count_nonzero()))

    trainer(10, callbacks=Count()).fit(SystemModule(layer), DataLoader(systems(), 8))
    assert trained == [1, 1, 2, 2, 3, 3, 4, 4, 4, 4]


def test_without_growing_equal_steps_stay_equal():
    layer = fsd.UnrolledFSD(4, 1.0)
    trainer(5).fit(SystemModule(layer, grow=False), DataLoader(systems(), 8))
    steps = layer.step_sizes(systems()[0][0])
    assert steps.min() > 1.1
    assert steps.std() < 1e-3


def test_the_score_is_the_mean_squared_error_of_the_whole_layer():
    data, layer = systems(), fsd.UnrolledFSD(5)
    A, B, X = map(torch.stack, zip(*data, strict=True))
    assert score(SystemModule(layer), data) == pytest.approx(
        (layer(A, B) - X).square().mean().item()
    )
    predicted = trainer(1).predict(SystemModule(layer), DataLoader(data, batch_size=8))
    same(torch.cat(predicted), layer(A, B).detach(), 1e-6)


def test_batches_may_hold_operators_and_missing_entries():
    known = torch.rand(6, 2, 4, 5) > 0.3
    blur = fsd.Blur(torch.rand(2, 2, 2, dtype=torch.complex64), (6, 4, 5))
    B = blur(torch.randn(6, 2, 4, 5)).masked_fill(~known, torch.nan)
    loader = DataLoader([(fsd.Masked(blur, known), B)] * 4, None)
    module = SystemModule(fsd.UnrolledFSD(3, rules=fsd.rules.Momentum([0.1] * 3)))
    before = trainer(1).test(module, loader, verbose=False)[0]["test/mse"]
    trainer(12).fit(module, loader)
    assert trainer(1).test(module, loader, verbose=False)[0]["test/mse"] < 0.9 * before


class Interrupt(pl.Callback):
    def on_train_epoch_end(self, trainer, module):
        trainer.should_stop = trainer.global_step == 6


def test_a_checkpoint_resumes_the_growth_and_opens_as_a_layer(tmp_path):
    loader, path = DataLoader(systems(8) * 2, 8), tmp_path / "run.ckpt"
    whole, first, resumed = (SystemModule(fsd.UnrolledFSD(5, 1.0)) for _ in range(3))
    trainer(16).fit(whole, loader)
    cut_short = trainer(16, callbacks=Interrupt())
    cut_short.fit(first, loader)
    cut_short.save_checkpoint(path)
    trainer(16).fit(resumed, loader, ckpt_path=path)
    same(resumed.state_dict(), whole.state_dict(), 1e-6)
    for loaded in (fsd.UnrolledFSD.pretrained(path), SystemModule.load_from_checkpoint(path).layer):
        same(loaded.state_dict(), first.layer.state_dict(), 0)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda A, B, X: {"A": A, "Y": B}, r"\(A, B, X\)"),
        (lambda A, B, X: (A, B, X[:, :1]), "X must have shape"),
        (lambda A, B, X: (A, B * torch.nan, X), "not finite"),
    ],
)
def test_a_bad_batch_is_named(change, words):
    with pytest.raises((ValueError, FloatingPointError), match=words):
        trainer(2).fit(SystemModule(fsd.UnrolledFSD(3)), DataLoader([change(*systems()[0])]))


def test_a_layer_that_cannot_learn_is_refused():
    with pytest.raises(TypeError, match="UnrolledFSD"):
        SystemModule(fsd.ImplicitSolve())
    with pytest.raises(ValueError, match="nothing to learn"):
        trainer(2).fit(SystemModule(fsd.UnrolledFSD(3, learn="none")), DataLoader(systems()))


def test_a_run_that_ends_while_the_layer_grows_says_so():
    class Stop(pl.Callback):
        def on_train_epoch_end(self, trainer, module):
            trainer.should_stop = True

    with pytest.warns(UserWarning, match="only 1 of its 6 iterations were trained"):
        trainer(99, callbacks=Stop()).fit(
            SystemModule(fsd.UnrolledFSD(6)), DataLoader(systems(), 8)
        )


def test_an_operators_own_parameter_is_said_to_stay():
    A, X = torch.randn(6, 3, 4), torch.randn(3, 2, 4)
    batch = fsd.Dense(A, transform=torch.nn.Parameter(torch.eye(4))), fsd.tprod(A, X), X
    with pytest.warns(UserWarning, match="the operator's parameter transform stays"):
        trainer(2).fit(SystemModule(fsd.UnrolledFSD(2)), DataLoader([batch], batch_size=None))


def test_a_loader_without_a_length_needs_a_number_of_steps():
    class Stream(torch.utils.data.IterableDataset):
        def __iter__(self):
            return iter(systems())

    module = SystemModule(fsd.UnrolledFSD(2))
    with pytest.raises(ValueError, match="the loader has no length"):
        trainer(-1, max_epochs=2).fit(module, DataLoader(Stream(), 8))
    trainer(-1, max_epochs=2, limit_train_batches=2).fit(module, DataLoader(Stream(), 8))


def test_a_loss_over_all_depths_lets_the_layer_stop_early():
    data, scores = systems(), []
    for all_depths in (False, True):
        layer = fsd.UnrolledFSD(6, fsd.schedules.chebyshev(6, 0.1), relative=True)
        trainer(60).fit(SystemModule(layer, False, all_depths=all_depths), DataLoader(data, 8))
        scores.append(max(score(SystemModule(layer.resized(k)), data) for k in (2, 3, 4)))
    assert scores[1] < 0.3 * scores[0]


@pytest.mark.parametrize("form", ["tuple", "dictionary"])
def test_a_batchs_other_entries_reach_the_rules_and_the_layer(form):
    (A, B, X), seen = systems(1)[0], []

    def rule(now):
        seen.append((now.context, now.x) if now.t == 0 else None)
        return now.proposal

    batch = (
        {"A": A, "B": B, "X": X, "noise": 0.1, "x0": X} if form == "dictionary" else (A, B, X, 0.1)
    )
    module = SystemModule(fsd.UnrolledFSD(1, rules=rule))
    loader = DataLoader([batch], batch_size=None)
    trainer(1).fit(module, loader, loader)
    trainer(1).predict(module, loader)
    for context, start in seen:
        assert context == ({"noise": 0.1} if form == "dictionary" else 0.1)
        same(start, X * (form == "dictionary"), 1e-6)
    assert len(seen) >= 3


@pytest.mark.parametrize("parts", [3, 2], ids=["error", "residual"])
def test_steps_train_on_a_stack_of_functions(parts):
    A = fsd.Stack(fsd.LinearMap(lambda x, k=k: x.flatten(1)[:, k::3], (2, 3)) for k in range(3))
    X, layer = torch.randn(4, 2, 3), fsd.UnrolledFSD(3, 0.2)
    trainer(60).fit(SystemModule(layer), DataLoader([(A, A(X), X)[:parts]], batch_size=None))
    same(layer(A, A(X)), X, 0.1)
