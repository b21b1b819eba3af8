"""Folders of videos, stacks, photographs and frames."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from reference import same
from samples import packets, scene, write_frames, write_video

import torch_fsd as fsd
from torch_fsd.cli import main
from torch_fsd.jobs.restore import models
from torch_fsd.jobs.restore.restorer import Restorer

OPTIONS = ["--kernel", "disk:2", "--model", "fast"]
GOOD = ["a.jpg", "b.png", "clip.mp4", "day 2/old.ts", "day 2/scan/stack.tif", "frames"]


@pytest.fixture(autouse=True)
def _a_tree(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_frames(Path("in"), [scene(1)[0], scene(1, (40, 40))[0]], ["a.jpg", "b.png"])
    write_frames(Path("in/frames"), scene(3))
    write_video(Path("in/clip.mp4"), scene(4), audio="aac")
    Path("in/day 2/scan").mkdir(parents=True)
    write_video(Path("in/day 2/old.ts"), scene(3))
    tifffile.imwrite("in/day 2/scan/stack.tif", scene(5)[..., 0])
    Path("in/notes.txt").write_text("not a picture")
    Path("in/day 2/up").symlink_to("..")


@pytest.fixture
def solved(monkeypatch):
    """The frames that were restored. The job is interrupted after `solved.limit`."""
    real = Restorer.__call__

    def counted(self, chunk):
        if counted.frames >= counted.limit:
            raise KeyboardInterrupt
        counted.frames += len(chunk.video[chunk.wanted])
        return real(self, chunk)

    counted.frames, counted.limit = 0, 99
    monkeypatch.setattr(Restorer, "__call__", counted)
    return counted


def listing(folder):
    return {p.relative_to(folder): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}


def test_each_item_is_what_its_own_job_gives(capsys, monkeypatch):
    loads, real = [], models.load_any
    monkeypatch.setattr(models, "load_any", lambda name: loads.append(name) or real(name))
    assert main(["deblur", "in", "out", *OPTIONS]) == 0
    printed = capsys.readouterr()
    assert "wrote 17 frames" in printed.out and "day 2/old.ts: found" in printed.out
    assert loads == ["fast", "handheld-fast"]  # each once, for all items
    assert (printed.err.count("working on"), printed.err.count("17/17")) == (1, 1)
    assert len(listing("out")) == 8
    for name in GOOD:
        output = Path(name.replace(".ts", ".mkv"))
        fsd.deblur_file(f"in/{name}", f"alone-{output.name}", "disk:2", model="fast")
        same(fsd.read_video("out" / output), fsd.read_video(f"alone-{output.name}"), 0)
    assert packets("out/clip.mp4", "audio") == packets("in/clip.mp4", "audio")
    assert main(["deblur", "in", "out", *OPTIONS]) == 1
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["bad.jpg", "frames/0001.png", "day 2/bad.mp4", "tiny.png"])
def test_a_bad_file_is_named_and_skipped_and_then_alone_is_tried_again(capsys, solved, name):
    bad = Path("in", name)
    if name == "tiny.png":  # it opens, but is smaller than the kernel
        write_frames(Path("in"), np.zeros((1, 3, 3, 3), np.uint8), [name])
    else:
        bad.write_bytes(Path("in/b.png").read_bytes()[:20])
    assert main(["deblur", "in", "out", *OPTIONS]) == 1
    warning, error = [line for line in capsys.readouterr().err.splitlines() if name in line]
    assert "skipped" in warning and "could not restore" in error
    assert solved.frames == 17 - (name == "frames/0001.png")
    assert not Path("out", name).exists()
    if name != "frames/0001.png":
        bad.write_bytes(Path("in/clip.mp4" if "mp4" in name else "in/b.png").read_bytes())
        assert main(["deblur", "in", "out", *OPTIONS]) == 0
        assert solved.frames == 17 + len(fsd.read_video(bad))
        assert not list(Path("out").rglob(".*"))


@pytest.mark.parametrize("limit", [1, 6, 12])
def test_an_interrupted_tree_goes_on(solved, limit):
    assert main(["deblur", "in", "whole", *OPTIONS]) == 0
    solved.frames, solved.limit = 0, limit
    assert main(["deblur", "in", "out", *OPTIONS]) == 130
    solved.limit = 99
    assert main(["deblur", "in", "out", *OPTIONS]) == 0
    assert solved.frames <= 18  # one plane of the stack may have been on its way to the disk
    assert listing("out").keys() == listing("whole").keys()
    assert listing("out/day 2/scan") == listing("whole/day 2/scan")


def test_other_options_do_not_pass_for_done_nor_replace_what_is(solved, capsys):
    solved.limit = 2
    assert main(["deblur", "in", "out", *OPTIONS]) == 130
    before = Path("out/a.jpg").read_bytes()
    solved.limit = 99
    assert main(["deblur", "in", "out", *OPTIONS, "--strength", "0.5"]) == 1
    assert "a.jpg exists" in capsys.readouterr().err
    assert Path("out/a.jpg").read_bytes() == before


def test_an_output_inside_the_input_is_no_input():
    for _ in range(2):
        assert fsd.deblur_file("in", "in/restored", strength=0, overwrite=True) == 17
    assert listing("in/restored/frames") == listing("in/frames")


def test_strength_scales_the_change():
    options = {"kernel": "disk:2", "model": "fast"}
    for strength in (0, 0.25, 1):
        fsd.deblur_file("in/frames", f"at {strength}/", strength=strength, **options)
    given, none, some, whole = map(fsd.read_video, ("in/frames", "at 0", "at 0.25", "at 1"))
    same(none, given, 0)
    same(some, torch.lerp(given, whole, 0.25), 1 / 255)
    assert (whole - given).abs().max() > 0.1


def test_names_that_the_code_page_lacks():
    write_frames(Path("album"), [scene(1)[0], scene(1, (40, 40))[0]], ["фото.png", "b.png"])
    command = [sys.executable, "-m", "torch_fsd", "deblur", "album", "альбом", *OPTIONS]
    result = subprocess.run(
        command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True
    )
    assert result.returncode == 0, result.stderr
    assert Path("альбом/фото.png").exists()


@pytest.mark.slow
def test_a_tree_with_a_broken_file_that_is_killed_ends_whole():
    tifffile.imwrite("in/day 2/scan/stack.tif", np.tile(scene(5)[..., 0], (60, 1, 1)))
    Path("in/broken.mp4").write_bytes(b"nothing")
    words = ["deblur", "in", "out", *OPTIONS]
    with subprocess.Popen([sys.executable, "-m", "torch_fsd", *words]) as job:
        while job.poll() is None and not any(Path("out").rglob("000000000100.packets")):
            time.sleep(0.01)
        job.kill()
    assert job.returncode == -signal.SIGKILL
    assert main(words) == main(["deblur", "in", "whole", *OPTIONS]) == 1
    for name in GOOD:
        name = name.replace(".ts", ".mkv")
        same(fsd.read_video(f"out/{name}"), fsd.read_video(f"whole/{name}"), 0)
