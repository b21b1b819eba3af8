import re
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from reference import psnr
from samples import as_bytes, defocused, handheld, leaves, write_frames

import torch_fsd as fsd
from torch_fsd.cli import main
from torch_fsd.data.layouts.splits import find_splits
from torch_fsd.data.samples.handheld import AlignedSamples
from torch_fsd.data.samples.pairs import PairReader
from torch_fsd.data.samples.streams import StreamSamples
from torch_fsd.estimation.motion.trajectory_blur import otfs
from torch_fsd.imaging import tiles
from torch_fsd.imaging.pyramids import upsample
from torch_fsd.imaging.warping import warp
from torch_fsd.lightning import DeblurData, DeblurModule
from torch_fsd.restoration.handheld.aligned_frame import AlignedFrame

pytestmark = pytest.mark.filterwarnings("ignore")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for split in ("train", "test"):
        for side, frames in zip(("sharp", "blur"), handheld(), strict=True):
            write_frames(tmp_path / "gopro" / split / "a" / side, as_bytes(frames))
    return tmp_path / "gopro"


def test_mirrored_crops_keep_their_paths_and_memory_is_bounded(root, monkeypatch):
    monkeypatch.setattr("torch_fsd.data.samples.pool._MIN_POOL", 2)
    options = {"crop": 100, "shrink": 1, "passes": 1, "batch_size": 1, "batches": 24, "keys": (0,)}
    samples = AlignedSamples(find_splits(root, 0)["train"], memory=1, **options)
    for sample in samples:
        (frames, found, *_), sharp = sample["evidence"], sample["sharp"]
        K = otfs(found[None, :1])
        again = tiles.filtered(sharp**2.2, lambda X, rows, K=K: K[:, :, rows] * X)
        inner = [
            x[..., 24:-24, 24:-24] for x in (again.clamp(min=0) ** (1 / 2.2), sharp, frames[:1])
        ]
        reblurred, unblurred = psnr(inner[0], inner[2]), psnr(inner[1], inner[2])
        # The first frame is all but sharp, so blurring its truth has little to add.
        assert reblurred > unblurred + (3 if unblurred < 35 else 0.5)
        assert len(samples.pool) == 2


def test_streams_go_on_from_batch_to_batch_and_mirrored_ones_keep_their_motion(tmp_path):
    for side, frames in zip(("sharp", "blur"), handheld(times=tuple(range(-4, 5))), strict=True):
        write_frames(tmp_path / "train/a" / side, as_bytes(frames))
    options = {"crop": 128, "shrink": 1, "passes": 1, "batch_size": 2, "batches": 32, "keys": (1,)}
    samples = list(StreamSamples(find_splits(tmp_path, 0)["train"], memory=1e9, **options))[::2]
    frames = AlignedFrame._make(
        map(torch.cat, zip(*(one["aligned"] for one in samples), strict=True))
    )
    sharp, is_start = (torch.cat([one[key] for one in samples]) for key in ("sharp", "is_start"))
    sharp = sharp.mean(1, keepdim=True)
    lengths = set(is_start.nonzero()[:, 0].diff().tolist())
    assert {6, 48} <= lengths <= {6, 9, 12, 48}  # the longest turns at each end of the clip
    K = otfs(frames.trajectories)
    again = tiles.filtered(sharp**2.2, lambda X, rows: K[:, :, rows] * X).clamp(min=0) ** (1 / 2.2)
    last = warp(frames.luma.roll(1, 0), upsample(frames.flow, tiles.CELL, sharp))
    inner = np.s_[..., 32:-32, 32:-32]
    assert (
        psnr(again[:, :1][inner], frames.luma[inner]) > psnr(sharp[inner], frames.luma[inner]) + 5
    )
    has_next = frames.match[:, 1].mean((1, 2)) > 0.3
    following = frames.following[has_next][inner]
    assert psnr(again[has_next, 1:][inner], following) > psnr(sharp[has_next][inner], following) + 5
    for t in (~is_start).nonzero()[:, 0]:
        assert psnr(last[t][inner], sharp[t][inner]) > psnr(
            frames.luma[t - 1][inner], sharp[t][inner]
        )


@pytest.mark.parametrize("is_truth_soft", [False, True])
def test_streams_are_told_only_a_defocus_that_their_truth_lacks(tmp_path, is_truth_soft):
    sharp = leaves((128, 128)).expand(2, -1, -1, -1)
    soft = defocused(sharp, [3, 3])
    write_frames(tmp_path / "train/a/sharp", as_bytes(soft if is_truth_soft else sharp))
    write_frames(tmp_path / "train/a/blur", as_bytes(soft))
    options = {"crop": 128, "shrink": 1, "passes": 1, "batch_size": 1, "batches": 1, "keys": (0,)}
    (sample,) = StreamSamples(find_splits(tmp_path, 0)["train"], memory=1e9, **options)
    told = float(sample["aligned"].focus[:, 0].mean())
    assert told == pytest.approx(0 if is_truth_soft else 3, abs=0.5)


@pytest.mark.parametrize("role", ["restorer", "start"])
def test_a_run_of_the_earlier_windowed_model_resumes_under_its_name(root, role):
    words = f"train --data.root {root} --data.crop 64 --data.batch_size 1 --data.batches 1".split()
    words += ["--trainer.enable_progress_bar=false"]
    windowed = ["--model.restorer=torch_fsd.HandheldDeblurrer", "--model.restorer.width=2"]
    assert main([*words, *windowed, "--trainer.max_steps=1"]) == 0
    named = [*windowed * (role == "start"), f"--model.{role}=handheld-quality"]
    assert main([*words, *named, "--trainer.max_steps=2"]) == 0
    assert torch.load("runs/train/last.ckpt", weights_only=True)["global_step"] == 2
    assert not fsd.HandheldDeblurrer.pretrained("runs/train/model.safetensors").recurrent


@pytest.mark.slow
@pytest.mark.parametrize("recurrent", [False, True])
def test_training_lowers_the_error_and_moves_the_steps(root, recurrent):
    model, (sharp, blurred) = fsd.HandheldDeblurrer(1, 6, 4, 1, recurrent=recurrent), handheld()
    before = psnr(model(blurred, 0.8, frames=slice(2, 3)), sharp[2])
    data = DeblurData(root, crop=128, batch_size=1, batches=30)
    pl.Trainer(max_epochs=1, devices=1, **QUIET).fit(DeblurModule(model, lr=0.01), data)
    assert psnr(model.cpu()(blurred, 0.8, frames=slice(2, 3)), sharp[2]) > before + 0.2
    assert model.stages[0].steps.gain.table.any()


@pytest.mark.slow
def test_a_paired_dataset_trains_this_model_and_is_scored_as_deblur_would_be(root, capsys):
    words = ["--data.root", str(root), "--trainer.enable_progress_bar=false"]
    assert main(["train", *words, "--trainer.max_steps=1", "--data.batches=1"]) == 0
    assert main(["train", *words, "--trainer.max_steps=2", "--data.batches=1"]) == 0
    assert "resuming" in capsys.readouterr().out
    assert isinstance(
        fsd.HandheldDeblurrer.pretrained("runs/train/last.ckpt"), fsd.HandheldDeblurrer
    )
    assert main(["evaluate", *words, "--model", "handheld-fast"]) == 0
    score = float(re.search(r"test/psnr\W+([\d.]+)", capsys.readouterr().out)[1])
    fsd.deblur_file(root / "test/a/blur", "out", model="fast")
    each = [psnr(*pair) for pair in zip(fsd.read_video("out"), handheld()[0], strict=True)]
    assert score == pytest.approx(float(torch.tensor(each).mean()), abs=0.02)


@pytest.mark.parametrize("name", ["handheld", "handheld_fast", "handheld_large"])
def test_a_recipe_runs(root, name):
    recipe = Path(__file__).parents[2] / "training" / f"{name}.yaml"
    words = (
        f"--data.root {root} --data.crop 64 --data.batch_size 1 --data.batches 1 --data.workers 0"
    )
    words += " --trainer.max_steps 1 --trainer.enable_progress_bar false"
    words += " --model.restorer.width 4" * (name == "handheld_large")
    assert main(["train", "--config", str(recipe), *words.split()]) == 0
    trained = fsd.HandheldDeblurrer.pretrained(f"runs/{name}/model.safetensors")
    weights = {"handheld_fast": "fast"}.get(name, "quality")
    shipped = fsd.HandheldDeblurrer.pretrained(weights)
    assert (trained._config == shipped._config) == (name != "handheld_large")


def test_sharp_clips_alone_are_refused():
    with pytest.raises(ValueError, match="needs pairs"):
        pl.Trainer(max_steps=1, devices=1, **QUIET).fit(DeblurModule("handheld-fast"), DeblurData())


def test_pairs_are_given_the_blur_of_each_shot_and_frame(tmp_path):
    sharp, blurred = handheld()
    other = sharp.flip(-1, -2)
    radii = [0, 2, 3, 4, 4]
    write_frames(tmp_path / "train/a/sharp", as_bytes(torch.cat([sharp, other])))
    write_frames(tmp_path / "train/a/blur", as_bytes(torch.cat([blurred, defocused(other, radii)])))
    (clip,) = find_splits(tmp_path, 0)["train"]
    shaken, soft = (PairReader(1).blur_at(clip, t) for t in (2, 9))
    assert (shaken.shutter, soft.shutter) == pytest.approx((0.8, 0), abs=0.06)
    assert soft.focus.tolist() == pytest.approx(radii, abs=0.4)


def test_a_simulated_flow_blurs_the_sharp_frame_into_the_blurred_one():
    data = DeblurData(moments=24, max_kernel=15, noise=0.0, crop=64, batch_size=2)
    batch = next(iter(data.train_dataloader()))
    sharp, blurred = (batch[key][:, 0].transpose(1, 2) for key in ("sharp", "blurred"))
    inner = np.s_[:, 8:-8, :, 8:-8]
    again = fsd.MotionBlur(batch["flow"], 24)(sharp)
    assert psnr(again[inner], blurred[inner]) > max(48, psnr(sharp[inner], blurred[inner]) + 10)


@pytest.mark.slow
@pytest.mark.parametrize("pairs", [True, False])
def test_the_motion_recipe_learns_steps_that_beat_their_start(root, capsys, pairs):
    recipe = Path(__file__).parents[2] / "training" / "motion.yaml"
    words = f"--config {recipe} --data.root {root} --data.pairs {pairs} --data.crop 64"
    words += " --data.max_kernel 15 --data.batch_size 1 --trainer.enable_progress_bar false"

    def score(more):
        assert main(["evaluate", *words.split(), "--data.eval_windows=5", *more]) == 0
        return float(re.search(r"test/psnr\W+([\d.]+)", capsys.readouterr().out)[1])

    before = score([])
    assert main(["train", *words.split(), "--trainer.max_steps=15", "--data.batches=15"]) == 0
    assert score(["--model", "runs/motion/model.safetensors"]) > before + 0.1
