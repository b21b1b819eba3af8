import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import fsspec
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from reference import same

import torch_fsd as fsd
from torch_fsd.cli import main
from torch_fsd.lightning import DeblurData, DeblurModule

pytestmark = pytest.mark.filterwarnings("ignore")
RECIPE = """# café
model:
  restorer: {class_path: torch_fsd.UnrolledFSD, init_args: {iterations: 3}}
data: {kernels: [gaussian], max_kernel: 7, crop: 16, batches: 2, eval_crop: 16, eval_windows: 1}
trainer: {accelerator: cpu, enable_progress_bar: false, default_root_dir: run, max_steps: 2}
"""


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")
    Path("r.yaml").write_text(RECIPE, "utf-8")


def train(words=""):
    return main(["train", "--config", "r.yaml", *words.split()])


def stored(path="run/last.ckpt"):
    return torch.load(path, weights_only=True)


def test_without_a_logger_a_run_resumes_and_leaves_its_model():
    for steps in (2, 4):
        assert train(f"--trainer.logger false --trainer.max_steps {steps}") == 0
    assert stored()["global_step"] == 4
    assert fsd.Deblurrer.pretrained("run/model.safetensors").layer.iterations == 3


def test_a_requeued_job_goes_on_from_the_newest_checkpoint(monkeypatch, capsys):
    for name, value in {
        "JOB_ID": "7",
        "NTASKS": "1",
        "JOB_NAME": "x",
        "PROCID": "0",
        "LOCALID": "0",
    }.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert train() == 0
    shutil.copy("run/last.ckpt", "older.ckpt")
    assert train("--trainer.max_steps 4") == 0
    shutil.move("run/last.ckpt", "run/hpc_ckpt_1.ckpt")
    shutil.move("older.ckpt", "run/last.ckpt")
    Path("run/hpc_ckpt_2.ckpt").write_bytes(b"cut off")
    assert train("--trainer.max_steps 6") == 0
    assert "hpc_ckpt_1.ckpt" in capsys.readouterr().out


def test_new_settings_are_applied_or_refused(capsys):
    assert train() == train() == 0
    assert train("--model.lr 0.5") == 1
    assert "new model.lr would have no effect" in capsys.readouterr().err
    assert train("--model.lr 0.5 --trainer.max_steps 8") == 0
    assert stored()["lr_schedulers"][0]["base_lrs"] == [0.5]
    assert stored()["state_dict"]["model.steps.log_gain"].abs().max() > 0.3


def test_a_seed_sets_the_run():
    for name, seed in zip("abc", (1, 1, 2), strict=True):
        assert train(f"--seed_everything {seed} --trainer.default_root_dir {name}") == 0
    a, b, c = (stored(f"{name}/last.ckpt")["state_dict"]["model.steps.log_gain"] for name in "abc")
    assert torch.equal(a, b) and not torch.equal(a, c)


def test_a_url_gets_the_whole_run(tmp_path, capsys):
    url = f"memory://{tmp_path.name}"
    for steps in (2, 4):
        words = f"--trainer.default_root_dir {url} --trainer.max_steps {steps}"
        assert train(f"{words} --trainer.logger CSVLogger --trainer.logger.save_dir {url}") == 0
    assert "resuming" in capsys.readouterr().out
    names = {Path(name).name for name in fsspec.filesystem("memory").ls(url, detail=False)}
    assert {"last.ckpt", "model.safetensors", "sample.png"} <= names
    assert [path.name for path in tmp_path.iterdir()] == ["r.yaml"]


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-8-sig", "cp1252"])
def test_a_recipe_may_have_any_encoding(encoding):
    Path("r.yaml").write_text(RECIPE, encoding, newline="\r\n")
    assert train("--trainer.logger false") == 0
    assert stored()["torch_fsd"]["config"]["iterations"] == 3


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"", "is empty"), (b"# all\n", "is empty"), (b"data: {root: \xe9}", "line 1")],
)
def test_a_recipe_that_cannot_be_read_is_named(capsys, data, cause):
    Path("r.yaml").write_bytes(data)
    assert train() == 1
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    "make",
    [
        lambda: fsd.UnrolledFSD(3, 1.0, relative=np.True_),
        lambda: fsd.Deblurrer(np.int64(1), 3, edge_iterations=1),
    ],
)
def test_a_checkpoint_rebuilds_its_module_which_predicts(make):
    module = DeblurModule(make(), lr=0.02, learn_kernel=True, kernel_size=3)
    data = DeblurData(kernels=["disk:1"], crop=16, batches=2, eval_windows=1, eval_crop=16)
    trainer = pl.Trainer(max_epochs=1, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(module, data)
    trainer.save_checkpoint("a.ckpt")
    loaded = DeblurModule.load_from_checkpoint("a.ckpt", weights_only=True)
    assert (type(loaded.model), loaded.lr) == (type(module.model), 0.02)
    results = [trainer.predict(one, data)[0] for one in (loaded, module)]
    assert results[0].shape == (1, 1, 3, 16, 16)
    same(*results, 0)


def test_a_checkpoint_of_version_1_rebuilds_too_and_arrays_are_refused_by_name():
    path = Path(__file__).parents[1] / "stored/layer-v1.ckpt"
    module, layer = DeblurModule.load_from_checkpoint(path), fsd.Deblurrer.pretrained(path).layer
    A, B = torch.randn(5, 3, 4), torch.randn(5, 1, 4)
    same(module(A, B), layer(A, B), 0)
    with pytest.raises(TypeError, match="save an array"):
        DeblurData(kernels=[np.ones((3, 3))])


SHORT_RUN = ["train", "--model=fast", "--data.crop=32", "--data.batch_size=1", "--data.batches=50"]


def test_sigterm_leaves_a_checkpoint_a_message_and_its_status(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    real, steps = DeblurModule.training_step, []

    def step(self, batch, index):
        steps.append(self.global_step)
        if len(steps) == 3:
            signal.raise_signal(signal.SIGTERM)
        return real(self, batch, index)

    monkeypatch.setattr(DeblurModule, "training_step", step)
    previous = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        assert main([*SHORT_RUN, "--trainer.max_steps=6"]) == 143
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert "step 3 is kept in runs/train/last.ckpt" in capsys.readouterr().err
    assert main([*SHORT_RUN, "--trainer.max_steps=6"]) == 0
    assert steps == list(range(6))


@pytest.mark.parametrize(
    ("number", "last_step", "more"),
    [
        (signal.SIGTERM, 4, ""),
        (signal.SIGTERM, 3, ""),  # the end of an epoch
        (signal.SIGINT, 1, ""),
        (signal.SIGTERM, 4, "--trainer.accumulate_grad_batches 2"),
    ],
)
def test_a_stopped_run_ends_with_the_weights_of_an_unbroken_one(
    monkeypatch, number, last_step, more
):
    words = "--model own_models.Residual --model.restorer.dropout 0.5 --trainer.logger false "
    words += f"--data.batches 3 --trainer.max_steps 8 {more}"
    assert train(f"{words} --trainer.default_root_dir unbroken") == 0
    real, calls = DeblurModule.training_step, []

    def step(self, batch, index):
        calls.append(index)
        if len(calls) == last_step:
            signal.raise_signal(number)
        return real(self, batch, index)

    monkeypatch.setattr(DeblurModule, "training_step", step)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert train(words) == 128 + number
    finally:
        signal.signal(signal.SIGINT, previous)
    assert 0 < stored()["global_step"] <= last_step
    assert train(words) == 0
    ours, unbroken = (Path(name, "model.safetensors").read_bytes() for name in ("run", "unbroken"))
    assert ours == unbroken


def test_a_run_that_was_stopped_in_its_last_epoch_takes_a_new_rate(monkeypatch):
    words = "--trainer.max_steps -1 --trainer.max_epochs 1 --data.batches 4"
    with monkeypatch.context() as patch:
        patch.setattr(DeblurModule, "on_after_backward", lambda _: signal.raise_signal(15))
        assert train(words) == 143
    assert train(f"{words} --model.lr 0.1") == 0
    assert stored()["global_step"] == 4
    assert train(f"{words} --model.lr 0.2") == 1


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "sigwaitinfo"), reason="needs POSIX process groups")
@pytest.mark.parametrize("send", ["killpg", "kill"])
def test_sigterm_ends_two_ranks_and_their_workers(send):
    words = "train --config r.yaml --trainer.devices 2 --data.workers 1 --trainer.max_steps 99999"
    command = [sys.executable, "-m", "torch_fsd", *words.split(), "--data.batches=20"]
    with subprocess.Popen(command, start_new_session=True) as run:
        try:
            while run.poll() is None and not Path("run/last.ckpt").exists():
                time.sleep(0.05)
            time.sleep(0.3)
            getattr(os, send)(run.pid, signal.SIGTERM)
            assert run.wait(120) == 143
        finally:
            if run.poll() is None:
                os.killpg(run.pid, signal.SIGKILL)
    assert stored()["global_step"] > 20


def test_options_win_over_the_recipe_in_any_order():
    assert main(["train", "--trainer.default_root_dir", "mine", "--config", "r.yaml"]) == 0
    assert Path("mine/last.ckpt").exists() and not Path("run").exists()


def test_a_named_model_does_not_take_the_weights_that_the_recipe_starts_from():
    fsd.UnrolledFSD(3, 0.25).save("mine.safetensors")
    Path("r.yaml").write_text(RECIPE.replace("model:", "model:\n  start: quality"), "utf-8")
    assert train("--model mine.safetensors --model.lr 1e-9") == 0
    layer = fsd.UnrolledFSD.pretrained("run/model.safetensors")
    assert layer.step_sizes(torch.ones(1, 1, 1)).tolist() == pytest.approx([0.25] * 3)


def test_several_devices_are_a_choice(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        pl.accelerators.CPUAccelerator, "auto_device_count", staticmethod(lambda: 4)
    )
    counts = []
    monkeypatch.setattr("torch_fsd.cli.training.fit", lambda t, *_: counts.append(t.num_devices))
    words = [*SHORT_RUN, "--trainer.accelerator=cpu"]
    assert main(words) == main([*words, "--trainer.devices=2"]) == 0
    assert counts == [1, 2]
