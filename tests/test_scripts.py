"""The scripts beside the package use its internals, so they are run here on tiny inputs."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from safetensors.torch import load_file
from samples import as_bytes, leaves, write_frames

from torch_fsd.data.layouts.splits import find_splits

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.slow


def run(script, *arguments):
    subprocess.run([sys.executable, ROOT / script, *map(str, arguments)], check=True)


@pytest.fixture
def photos(tmp_path):
    """One for training, and one with a name that validation holds out."""
    picture = as_bytes(leaves((400, 520), 6))[0]
    return write_frames(tmp_path / "photos", [picture] * 2, ["a.png", "gb82_dog.png"])


@pytest.mark.parametrize("folder", ["benchmarks", "training"])
def test_every_script_imports(folder):
    names = ", ".join(path.stem for path in (ROOT / folder).glob("*.py"))
    environment = os.environ | {"PYTHONPATH": str(ROOT / folder)}
    subprocess.run([sys.executable, "-c", f"import {names}"], env=environment, check=True)


def test_the_hand_held_dataset_is_built_and_the_estimators_are_fitted_on_it(photos, tmp_path):
    data = tmp_path / "data"
    options = "--clips", 2, "--val-clips", 1, "--kinds", "clean", "both"
    run("training/prepare_handheld.py", data, "--photos", photos, *options)
    splits = find_splits(data, 0)
    assert [len(splits[name]) for name in ("train", "val")] == [2, 2]
    assert all(clip.blurred for clip in splits["train"])
    options = "--scenes", 3, "--steps", 5, "--output", tmp_path
    run("training/fit_estimators.py", data, "--photos", photos, *options)
    run("training/fit_critic.py", data, "--steps", 5, "--output", tmp_path)
    for name in ("sharpness.safetensors", "shutter.safetensors", "critic.safetensors"):
        ours = load_file(tmp_path / name)
        shipped = load_file(ROOT / "torch_fsd/estimation/weights" / name)
        assert {k: v.shape for k, v in ours.items()} == {k: v.shape for k, v in shipped.items()}
        assert all(value.isfinite().all() for value in ours.values())


def test_pairs_of_true_and_estimated_kernels_are_made(tmp_path):
    write_frames(tmp_path / "clips/a", as_bytes(leaves((160, 160))))
    run("training/estimate_kernels.py", tmp_path / "clips", tmp_path / "pairs.npy", "--count", 1)
    pairs = np.load(tmp_path / "pairs.npy")
    assert pairs.sum((-2, -1)) == pytest.approx(np.ones((1, 2)), abs=1e-4)
