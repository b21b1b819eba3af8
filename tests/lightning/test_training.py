import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from reference import psnr, shoot
from samples import write_frames
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_fsd as fsd
from torch_fsd.cli import main
from torch_fsd.lightning import DeblurData, DeblurModule

pytestmark = pytest.mark.filterwarnings("ignore")
RECIPES = Path(__file__).parents[2] / "training"
SMALL = ["--data.crop=32", "--data.batches=3", "--data.eval_crop=48", "--data.root=null"]
QUIET = ["--trainer.enable_progress_bar=false", "--trainer.accelerator=cpu"]


def recipe(name, folder, steps):
    more = [f"--trainer.default_root_dir={folder}", f"--trainer.max_steps={steps}"]
    return ["--config", str(RECIPES / f"{name}.yaml"), *SMALL, *QUIET, *more]


@pytest.mark.parametrize("name", ["steps", "fast", "quality"])
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_a_recipe_trains_logs_and_gives_deblur_its_checkpoint(tmp_path, name, precision):
    assert main(["train", *recipe(name, tmp_path, 3), f"--trainer.precision={precision}"]) == 0
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 3
    tags = EventAccumulator(str(tmp_path / "lightning_logs/version_0")).Reload().Tags()
    assert {"val/psnr", "val/ssim", "alpha/023"} <= set(tags["scalars"])
    assert set(tags["images"]) == {"sample", "alpha"}
    results = []
    for model in ("last.ckpt", "model.safetensors"):
        words = [tmp_path / "sample.png", tmp_path / f"{model}.png", "--model", tmp_path / model]
        assert main(["deblur", *map(str, words), "--kernel", "gaussian:1.6"]) == 0
        results.append(fsd.read_video(words[1]))
    assert torch.equal(*results)
    if name != "steps":  # the recipe builds the model that is shipped
        trained, shipped = (fsd.Deblurrer.pretrained(m) for m in (tmp_path / "last.ckpt", name))
        assert trained._config == shipped._config


@pytest.mark.slow
def test_a_killed_run_resumes(tmp_path, capsys):
    words = [sys.executable, "-m", "torch_fsd", "train", *recipe("steps", tmp_path, 10_000)]
    with subprocess.Popen(words) as process:
        while process.poll() is None and not (tmp_path / "last.ckpt").exists():
            time.sleep(0.05)
        process.kill()
    done = torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"]
    assert main(["train", *recipe("steps", tmp_path, done + 3)]) == 0
    assert "resuming" in capsys.readouterr().out
    resumed = torch.load(tmp_path / "last.ckpt", weights_only=True)
    assert resumed["optimizer_states"][0]["state"][0]["step"] == done + 3
    assert main(["train", *recipe("fast", tmp_path, 3)]) == 1
    assert "another model" in capsys.readouterr().err


def test_a_run_of_the_earlier_shipped_model_resumes_under_its_name(tmp_path):
    earlier = ["--model.restorer.outliers=false"]
    assert main(["train", *recipe("fast", tmp_path, 3), *earlier]) == 0
    assert main(["train", *recipe("fast", tmp_path, 6), "--model", "fast"]) == 0
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 6


def test_training_can_start_from_a_narrower_model():
    narrow, video = (
        Path(__file__).parents[1] / "stored/deblurrer-v1.safetensors",
        torch.rand(1, 3, 20, 20),
    )
    wide = DeblurModule(fsd.Deblurrer(2, 4, None, 1, 5, 1, 2), start=str(narrow)).model
    results = [
        model(video, fsd.kernels.disk(2)) for model in (wide, fsd.Deblurrer.pretrained(narrow))
    ]
    assert torch.allclose(*results, atol=1e-5)
    with pytest.raises(ValueError, match="cannot start from"):
        DeblurModule("fast", start=str(narrow))


def test_fixed_steps_are_scored_but_not_fitted(tmp_path, capsys):
    words = [*recipe("steps", tmp_path, 3), "--model.restorer.learn=none"]
    assert main(["evaluate", *words]) == 0
    assert "test/psnr" in capsys.readouterr().out
    assert main(["train", *words]) == 1
    assert "nothing to learn" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("--format_version=2", "newer"),
        ("--data.typo=1", "typo"),
        ("--data.root=gone", "does not exist"),
    ],
)
def test_a_bad_recipe_gets_one_line(tmp_path, capsys, word, cause):
    assert main(["train", *recipe("steps", tmp_path, 3), word]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


TWO_PROCESSES = """
import json, sys, pytorch_lightning as pl, torch_fsd as fsd
from torch_fsd.lightning import DeblurData, DeblurModule

class Record(pl.Callback):
    kernels = []
    def on_train_batch_start(self, trainer, module, batch, index):
        self.kernels += batch["kernel"].square().sum((1, 2)).tolist()

pl.seed_everything(0)
module = DeblurModule(fsd.Deblurrer(stages=1, priors=1, width=4, radius=1))
data = DeblurData(kernels=["shake"], crop=24, batches=4, workers=2, eval_windows=5, eval_crop=32)
trainer = pl.Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=1, logger=False,
                     enable_checkpointing=False, callbacks=[Record()])
trainer.fit(module, data)
module.model.save(f"{trainer.global_rank}.safetensors")
scores = {name: float(value) for name, value in trainer.callback_metrics.items()}
with open(f"{trainer.global_rank}.json", "w") as file:
    json.dump([Record.kernels, scores], file)
trainer.strategy.barrier()
"""


@pytest.mark.slow
def test_two_processes_draw_different_blurs_and_score_as_one(tmp_path):
    (tmp_path / "run.py").write_text(TWO_PROCESSES)
    subprocess.run([sys.executable, "run.py"], cwd=tmp_path, check=True, timeout=300)
    (first, scores), (second, _) = (json.loads((tmp_path / f"{k}.json").read_text()) for k in "01")
    assert len(set(first + second)) == 32
    assert (tmp_path / "0.safetensors").read_bytes() == (tmp_path / "1.safetensors").read_bytes()
    data = DeblurData(kernels=["shake"], eval_windows=5, eval_crop=32)
    trainer = pl.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    (alone,) = trainer.validate(DeblurModule(str(tmp_path / "0.safetensors")), data)
    assert alone == pytest.approx({name: scores[name] for name in alone}, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("learn", [True, False])
def test_pairs_train_without_a_kernel_and_give_up_a_hidden_one(tmp_path, learn):
    kernel = fsd.kernels.shake(9)
    sharp, blurred = shoot(fsd.demo_footage(3, (150, 150)), kernel, 0.003)
    for name, frames in (("sharp", sharp), ("blur", blurred)):
        write_frames(
            tmp_path / "train/a" / name, (frames * 255).round().byte().permute(0, 2, 3, 1).numpy()
        )
    module = DeblurModule(fsd.Deblurrer(2, 8, edge_iterations=2), 0.01, learn, kernel_size=9)
    data = DeblurData(tmp_path, crop=48, batches=200 if learn else 3)
    trainer = pl.Trainer(
        max_epochs=1, default_root_dir=tmp_path, enable_checkpointing=False, devices=1
    )
    trainer.fit(module, data)
    (scores,) = trainer.test(module, data)
    assert scores["test/input_psnr"] == pytest.approx(psnr(blurred, sharp), abs=0.2)
    assert scores["test/psnr"] > scores["test/input_psnr"] + 3
    if learn:
        assert (
            np.linalg.norm(np.load(tmp_path / "kernel.npy") - kernel.numpy()) < 0.1 * kernel.norm()
        )
