"""`evaluate`, against files that `deblur_file` wrote and scores worked out here."""

import csv
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import own_models as own
import pytest
import torch
from reference import psnr
from samples import as_bytes, handheld, scene, write_frames, write_video

import torch_fsd as fsd
from torch_fsd.cli import main
from torch_fsd.lightning import DeblurData, evaluate

pytestmark = pytest.mark.filterwarnings("ignore")
LENGTHS = {"a": 2, "b": 5, "c": 3}


@pytest.fixture(autouse=True)
def _pairs(tmp_path, monkeypatch):
    """Each clip's blurred frames are off by one level more than the last's."""
    monkeypatch.chdir(tmp_path)
    for k, (name, length) in enumerate(LENGTHS.items(), 1):
        write_frames(Path("data/test", name, "sharp"), truth(length))
        write_frames(Path("data/test", name, "blur"), truth(length) + k)


def truth(length):
    return scene(length) // 2


def decibels(levels):
    return 20 * np.log10(255 / levels)


def table(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def mean_psnr(frames, sharp):
    return np.mean([psnr(*pair) for pair in zip(frames, sharp, strict=True)])


@pytest.mark.parametrize("model", ["fast", own.Recurrent(), own.TemporalMean()], ids=str)
def test_it_scores_the_frames_that_deblur_writes(model):
    sharp, blurred = handheld(size=(96, 128))
    write_frames(Path("shaken/test/a/sharp"), as_bytes(sharp))
    write_frames(Path("shaken/test/a/blur"), as_bytes(blurred))
    fsd.deblur_file("shaken/test/a/blur", "out", model=model)
    written, sharp = fsd.read_video("out"), fsd.read_video("shaken/test/a/sharp")
    scores = evaluate(DeblurData("shaken"), model)
    assert scores["psnr"] == pytest.approx(mean_psnr(written, sharp), abs=1e-3)
    assert evaluate(DeblurData("shaken"), outputs="out") == pytest.approx(scores, abs=1e-4)
    middle = evaluate(DeblurData("shaken", eval_windows=1), model)
    assert middle["psnr"] == pytest.approx(psnr(written[2], sharp[2]), abs=1e-3)


@pytest.mark.parametrize("layout", ["{}", "test/{}/blur", "results/{}/restored", "{}.mkv"])
def test_another_methods_outputs_are_found_and_each_clip_gets_a_row(layout):
    Path("theirs").mkdir()
    for name, length in LENGTHS.items():
        path = Path("theirs", layout.format(name))
        frames = truth(length) + 2 * length
        write_video(path, frames, "ffv1", "bgr0") if path.suffix else write_frames(path, frames)
    assert (
        main(["evaluate", "--data.root", "data", "--outputs", "theirs", "--csv", "scores/t.csv"])
        == 0
    )
    rows = table("scores/t.csv")
    assert {row["clip"]: int(row["frames"]) for row in rows} == LENGTHS
    for k, row in enumerate(rows, 1):
        assert float(row["psnr"]) == pytest.approx(decibels(2 * int(row["frames"])), abs=1e-3)
        assert float(row["input_psnr"]) == pytest.approx(decibels(k), abs=1e-3)
    expected = sum(n * decibels(2 * n) for n in LENGTHS.values()) / 10
    assert evaluate(DeblurData("data"), outputs="theirs")["psnr"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda: shutil.rmtree("theirs/b"), "no output for data/test/b/sharp"),
        (lambda: next(Path("theirs/b").iterdir()).unlink(), "has 4 frames of 64x48, but"),
        (lambda: shutil.copytree("theirs/b", "theirs/again/b"), "could each be the output"),
        (lambda: shutil.rmtree("theirs"), "do not exist"),
    ],
)
def test_outputs_that_do_not_match_are_refused(capsys, damage, cause):
    for name, length in LENGTHS.items():
        write_frames(Path("theirs", name), truth(length))
    damage()
    assert main(["evaluate", "--data.root", "data", "--outputs", "theirs"]) == 1
    assert cause in capsys.readouterr().err
    assert not Path("runs/evaluate/scores.csv").exists()


def test_sharp_clips_are_restored_with_the_kernel_that_blurred_them():
    data = DeblurData(kernels=["disk:2"], noise=0.003, eval_crop=48, eval_windows=1)
    (batch,) = data.test_dataloader()
    (frame,) = fsd.deblur_frames(batch["blurred"][0], "disk:2", 0.003, "fast", gamma=1)
    scores = evaluate(data, "fast", csv="s.csv")
    assert scores["psnr"] == pytest.approx(psnr(frame, batch["sharp"][0, 0]), abs=0.02)
    assert scores["psnr"] > scores["input_psnr"] + 3
    assert evaluate(data, "fast", strength=0)["psnr"] == pytest.approx(scores["input_psnr"])
    assert len(table("s.csv")) == 1


def test_nan_is_no_score():
    model = own.Residual()
    torch.nn.init.constant_(model.net[0].bias, torch.nan)
    for data in (DeblurData("data"), DeblurData(circular=True, eval_crop=16)):
        with pytest.raises((ValueError, FloatingPointError), match="Residual returned NaN"):
            evaluate(data, model)


@pytest.mark.slow
def test_two_processes_write_the_table_of_one():
    words = "evaluate --data.root data --model fast --kernel disk:1 --trainer.accelerator cpu"
    assert main([*words.split(), "--csv=one.csv"]) == 0
    command = [sys.executable, "-m", "torch_fsd", *words.split(), "--trainer.devices=2"]
    subprocess.run([*command, "--csv=two.csv"], check=True, timeout=300)
    for one, two in zip(table("one.csv"), table("two.csv"), strict=True):
        assert one.pop("clip") == two.pop("clip")
        assert list(map(float, one.values())) == pytest.approx(
            list(map(float, two.values())), abs=0.01
        )
