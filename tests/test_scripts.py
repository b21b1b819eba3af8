"""The scripts beside the package use its internals, so they are run here on tiny inputs."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from samples import as_bytes, leaves, write_frames

from torch_fsd.data.layouts import find_splits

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


def test_the_hand_held_datasets_are_built(photos, tmp_path):
    run("training/prepare_handheld.py", tmp_path / "data", "--photos", photos, "--clips", 1)
    splits = find_splits(tmp_path / "data/brief", 0)
    assert [len(splits[name]) for name in ("train", "val")] == [2, 2]
    assert all(clip.blurred for clip in splits["train"])


def test_pairs_of_true_and_estimated_kernels_are_made(tmp_path):
    write_frames(tmp_path / "clips/a", as_bytes(leaves((160, 160))))
    run("training/estimate_kernels.py", tmp_path / "clips", tmp_path / "pairs.npy", "--count", 1)
    pairs = np.load(tmp_path / "pairs.npy")
    assert pairs.sum((-2, -1)) == pytest.approx(np.ones((1, 2)), abs=1e-4)
