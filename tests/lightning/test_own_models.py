"""A user's model, loss and optimiser, from Python and from a recipe."""

import re
import sys
import warnings
from pathlib import Path

import own_models as own
import pytest
import pytorch_lightning as pl
import torch
from reference import same
from samples import as_bytes, handheld, scene, write_frames
from torch.nn import functional as F

import torch_fsd as fsd
from torch_fsd.cli import main
from torch_fsd.lightning import DeblurData, DeblurModule

pytestmark = pytest.mark.filterwarnings("ignore")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
SMALL = {"kernels": ["gaussian:1"], "noise": 0.002, "crop": 16, "eval_crop": 16, "eval_windows": 1}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")
    monkeypatch.setattr(sys, "path", list(sys.path))


def fit(module, steps=2, resume=None, **data):
    trainer = pl.Trainer(max_steps=steps, accelerator="cpu", num_sanity_val_steps=0, **QUIET)
    trainer.fit(module, DeblurData(**SMALL | {"batches": 2} | data), ckpt_path=resume)
    return trainer


def test_own_choices_take_the_steps_of_a_plain_loop():
    model, twin = own.Residual(), own.Residual()
    twin.load_state_dict(model.state_dict())
    seen = []

    def optimizer(parameters):
        return torch.optim.SGD(parameters, lr=0.5)

    def scheduler(optimizer):
        return torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)

    model.register_forward_pre_hook(lambda _, inputs: seen.append([inputs[0].clone()]))

    def loss(restored, sharp):
        seen[-1].append(sharp)
        return F.l1_loss(restored, sharp)

    fit(DeblurModule(model, loss=loss, optimizer=optimizer, scheduler=scheduler), 3)
    plain = optimizer(twin.parameters())
    schedule = scheduler(plain)
    batches = [pair for pair in seen if len(pair) == 2]
    assert [blurred.shape for blurred, _ in batches] == [(4, 1, 3, 16, 16)] * 3
    for blurred, sharp in batches:
        plain.zero_grad()
        F.l1_loss(twin(blurred), sharp).backward()
        plain.step()
        schedule.step()
    for ours, theirs in zip(model.parameters(), twin.parameters(), strict=True):
        same(ours, theirs, 1e-6)


def test_a_losss_own_weights_are_neither_trained_nor_stored():
    class Perceptual(own.Residual):
        def forward(self, restored, sharp):
            return super().forward(restored - sharp).square().mean()

    loss = Perceptual()
    before = loss.net[0].weight.clone()
    module = DeblurModule(own.Residual(), loss=loss)
    fit(module)
    assert loss.net[0].weight.equal(before)
    assert all(name.startswith("model.") for name in module.state_dict())


@pytest.mark.parametrize("data", [{}, {"circular": True}, {"moments": 12, "max_kernel": 5}])
@pytest.mark.parametrize("make", [own.Recurrent, own.Solver, lambda: own.Solver(radius=1)])
def test_a_model_trains_with_what_it_needs(make, data):
    model = make()
    before = [parameter.clone() for parameter in model.parameters()]
    trainer = fit(DeblurModule(model), **data)
    assert not any(map(torch.equal, before, model.parameters()))
    assert trainer.callback_metrics["val/psnr"] > 20


def test_pairs_give_each_frame_of_a_window_its_own_flow():
    for side, frames in zip(("sharp", "blur"), handheld(), strict=True):
        write_frames(Path("pairs/train/a", side), as_bytes(frames))
    model = own.Solver(radius=1)
    flows = []
    model.register_forward_pre_hook(lambda _, inputs: flows.append(inputs[1].flow))
    fit(DeblurModule(model), 1, root="pairs", moments=12, batch_size=1, crop=32)
    assert flows[0].shape == (1, 3, 2, 32, 32)
    assert not flows[0][0, 0].equal(flows[0][0, 2])
    with pytest.raises(
        ValueError, match="has 6 moments, but the Needs of the model Solver have 12"
    ):
        fit(DeblurModule(model), moments=6, max_kernel=5)


@pytest.mark.parametrize(
    ("choices", "error", "cause"),
    [
        ({"spoil": lambda x: x[..., 1:]}, ValueError, "the model Faulty must return shape"),
        ({"spoil": lambda x: x * torch.nan}, FloatingPointError, "the model Faulty returned NaN"),
        ({"loss": lambda a, b: a - b}, ValueError, "loss must return a tensor with one number"),
        ({"optimizer": "AdamW"}, TypeError, "optimizer must be a callable"),
        ({"scheduler": torch.optim.lr_scheduler.ReduceLROnPlateau}, ValueError, 'mode="max"'),
    ],
)
def test_a_wrong_part_is_named(choices, error, cause):
    model = own.Faulty(choices.pop("spoil", lambda x: x))
    white = torch.ones(1, 1, 3, 16, 16)
    batches = torch.utils.data.DataLoader([{"blurred": white, "sharp": white}], batch_size=None)
    with pytest.raises(error, match=cause):
        pl.Trainer(max_steps=1, devices=1, **QUIET).fit(DeblurModule(model, **choices), batches)


def test_frames_that_deblur_would_not_give_are_warned_of():
    with pytest.warns(UserWarning, match="Residual declares no radius"):
        fit(DeblurModule(own.Residual()), frames=3)


def test_each_group_resumes_with_its_own_rate():
    def module(rates):
        def optimizer(parameters):
            groups = zip(parameters, rates, strict=False)
            return torch.optim.AdamW([{"params": [p], "lr": lr} for p, lr in groups])

        def halving(optimizer):
            return torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)

        return DeblurModule(own.Residual(), optimizer=optimizer, scheduler=halving)

    fit(module([0.016, 0.0016])).save_checkpoint("a.ckpt")
    for rates in ([0.016, 0.0016], [0.032, 0.0016]):
        groups = fit(module(rates), 4, "a.ckpt").optimizers[0].param_groups
        assert [group["lr"] for group in groups] == pytest.approx([rate / 16 for rate in rates])


RECIPE = """
model:
  restorer: {class_path: my_net.Net, init_args: {width: 5}}
  loss: {class_path: torch.nn.L1Loss}
  optimizer: {class_path: torch.optim.AdamW, init_args: {lr: 1e-1}}
  scheduler: {class_path: torch.optim.lr_scheduler.StepLR, init_args: {step_size: 2}}
data: {kernels: ["gaussian:1"], crop: 16, batches: 2, eval_crop: 16, eval_windows: 1}
trainer: {accelerator: cpu, enable_progress_bar: false, default_root_dir: run, max_steps: 2}
"""


@pytest.fixture
def trained():
    Path("mine").mkdir()
    Path("mine/my_net.py").write_text("import own_models\nclass Net(own_models.Residual): pass\n")
    Path("mine/r.yaml").write_text(RECIPE)
    write_frames(Path("in"), scene(2))
    assert main(["train", "--config", "mine/r.yaml"]) == 0
    yield
    sys.modules.pop("my_net", None)


@pytest.mark.parametrize("file", ["run/model.safetensors", "run/last.ckpt"])
def test_what_a_recipe_trained_is_scored_and_run(trained, capsys, file):
    def score(words):
        assert main(["evaluate", *words.split()]) == 0
        printed = capsys.readouterr()
        return float(re.search(r"test/psnr\W+([\d.]+)", printed.out)[1])

    stored = torch.load("run/last.ckpt", weights_only=True)
    assert stored["optimizer_states"][0]["param_groups"][0]["lr"] == pytest.approx(0.01)
    first = score(f"--model {file} --config mine/r.yaml")
    assert first == score(f"--config mine/r.yaml --model={file}")
    with warnings.catch_warnings():
        warnings.filterwarnings("always", ".*before any training")
        assert main(["evaluate", "--config", "mine/r.yaml"]) == 0
    printed = capsys.readouterr()
    assert "before any training" in printed.err and str(first) not in printed.out
    assert main(f"deblur in out --config mine/r.yaml --model {file}".split()) == 0
    model = own.Residual(5)
    model.load_state_dict({k.removeprefix("model."): v for k, v in stored["state_dict"].items()})
    same(fsd.read_video("out"), model(fsd.read_video("in")[None])[0].clamp(0, 1), 0.51 / 255)


def test_a_model_file_imports_nothing_by_itself(trained, capsys):
    del sys.modules["my_net"]
    for words in ("deblur in out", "evaluate"):
        assert main([*words.split(), "--model", "run/model.safetensors"]) == 1
        assert "name its class in a recipe" in capsys.readouterr().err
    assert "my_net" not in sys.modules
    assert b"my_net" not in Path("run/model.safetensors").read_bytes()


def test_another_width_neither_resumes_nor_loads(trained, capsys):
    Path("mine/r.yaml").write_text(RECIPE.replace("width: 5", "width: 6"))
    assert main(["train", "--config", "mine/r.yaml", "--trainer.max_steps=4"]) == 1
    assert "another model" in capsys.readouterr().err
    assert main(["deblur", "in", "out", "--config", "mine/r.yaml", "--model", "run/last.ckpt"]) == 1
    assert "cannot start from run/last.ckpt" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("data: {}", "names no model"),
        ("- a", "names no model"),
        ("model: {restorer: [", "is not YAML"),
        ("model: {restorer: {class_path: gone.Net}}", "gone"),
        ("format_version: 2\nmodel: {restorer: fast}", "newer"),
    ],
)
def test_deblur_names_what_is_wrong_with_a_recipe(capsys, text, cause):
    Path("r.yaml").write_text(text)
    assert main(["deblur", "in", "out", "--config", "r.yaml"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
