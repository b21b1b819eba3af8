import errno
import functools
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import filelock
import numpy as np
import pytest
from samples import decode, packets, pixels, scene, write_frames, write_video

import torch_fsd as fsd
from torch_fsd.cli import main
from torch_fsd.jobs.output.resuming import PartialOutput
from torch_fsd.jobs.restore.restorer import Restorer
from torch_fsd.media.video.writer import VideoSink

OPTIONS = ["--kernel", "disk:2", "--model", "fast", "--gamma", "1", "--noise", "0.01"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def solved(monkeypatch):
    """The frames that each call restores, in segments of 12. `stop` interrupts a later call."""
    monkeypatch.setattr("torch_fsd.jobs.job._MAX_SEGMENT_FRAMES", 12)
    real, log = Restorer.__call__, []

    def counted(self, chunk):
        log.extend(chunk.video[chunk.wanted])
        return real(self, chunk)

    monkeypatch.setattr(Restorer, "__call__", counted)
    return log


def interrupted(words, monkeypatch, error=KeyboardInterrupt, after=24):
    real = PartialOutput.record

    def record(self, done):
        real(self, done)
        if done >= after:
            raise error

    with monkeypatch.context() as patch:
        patch.setattr(PartialOutput, "record", record)
        return main(words)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "output", ["a.mp4", "a.webm", "a.avi", "a.mkv --codec ffv1", "a", "a.mov --frames 3:38"]
)
def test_a_job_goes_on_and_ends_as_an_unbroken_one(tmp_path, monkeypatch, capsys, solved, output):
    times = np.cumsum(np.random.default_rng(0).choice([20, 40, 90], 40)).tolist()
    write_video(tmp_path / "in.mp4", scene(40), times=times, audio="aac")
    name, *more = output.split()
    words = ["deblur", "in.mp4", name, *OPTIONS, *more, "--chunk", "4"]
    assert main([*words[:2], f"whole-{name}", *words[3:]]) == 0
    total = len(solved)
    assert interrupted(words, monkeypatch) == 130
    assert "24 frames are kept" in capsys.readouterr().err
    assert not Path(name).exists()
    solved.clear()
    assert main(words) == 0
    assert len(solved) == total - 24
    assert fsd.read_video(name).equal(fsd.read_video(f"whole-{name}"))
    assert {path.name for path in tmp_path.iterdir()} == {"in.mp4", name, f"whole-{name}"}
    if name == "a.mp4":
        assert packets(name, "audio") == packets("in.mp4", "audio")
        assert [round(1000 * frame.time) for frame in decode(name)] == times


@pytest.mark.parametrize("change", ["option", "input", "kernel", "lost segment", "release"])
def test_a_change_starts_afresh(tmp_path, monkeypatch, capsys, solved, change):
    write_video(tmp_path / "in.mp4", scene(30))
    np.save("k.npy", np.ones((3, 3)))
    words = ["deblur", "in.mp4", "a.mp4", *OPTIONS, "--kernel", "k.npy"]
    assert interrupted(words, monkeypatch) == 130
    solved.clear()
    if change == "input":
        status = Path("in.mp4").stat()
        write_video(tmp_path / "in.mp4", scene(30)[::-1])
        os.utime("in.mp4", ns=(status.st_atime_ns, status.st_mtime_ns))
    elif change == "kernel":
        np.save("k.npy", np.eye(3))
    elif change == "lost segment":
        next(tmp_path.rglob("*.packets")).unlink()
    elif change == "release":
        monkeypatch.setattr("torch_fsd.jobs.output.identity.__version__", "9.0.0")
    assert main(words + ["--noise", "0.02"] * (change == "option")) == 0
    assert "starting afresh" in capsys.readouterr().out
    assert len(solved) == len(decode("a.mp4")) == 30


def test_a_full_disk_at_the_very_end_costs_no_frame(tmp_path, monkeypatch, capsys, solved):
    def full(self, others):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_video(tmp_path / "in.mp4", scene(24))
    with monkeypatch.context() as patch:
        patch.setattr(VideoSink, "finish", full)
        assert main(["deblur", "in.mp4", "a.mp4", *OPTIONS]) == 1
    assert "No space left on device; 24 frames are kept" in capsys.readouterr().err
    assert main(["deblur", "in.mp4", "a.mp4", *OPTIONS]) == 0
    assert len(solved) == len(decode("a.mp4")) == 24


def test_two_jobs_do_not_write_one_output(tmp_path, monkeypatch, capsys, solved):
    write_frames(tmp_path / "in", scene(30))
    assert interrupted(["deblur", "in", "a.mp4", *OPTIONS], monkeypatch) == 130
    with filelock.FileLock(next(tmp_path.glob(".partial*")) / "lock"):
        assert main(["deblur", "in", "a.mp4", *OPTIONS]) == 1
    assert "another job is writing" in capsys.readouterr().err
    assert len(list(tmp_path.rglob("*.packets"))) == 2


@pytest.mark.slow
def test_a_job_that_is_killed_three_times_ends_as_an_unbroken_one(tmp_path):
    write_video(tmp_path / "in.mp4", np.tile(scene(10), (200, 1, 1, 1)), audio="aac")
    words, moments = ["deblur", "in.mp4", "a.mp4", *OPTIONS, "--quiet"], random.Random(0)
    # A shell starts background jobs with Ctrl-C ignored, and children would inherit that.
    listen = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    for count, stop in enumerate((signal.SIGKILL, signal.SIGINT, signal.SIGKILL)):
        command = [sys.executable, "-m", "torch_fsd", *words]
        with subprocess.Popen(command, preexec_fn=listen) as process:
            while process.poll() is None and len(list(tmp_path.rglob("*.packets"))) < 3 * count + 2:
                time.sleep(0.01)
            time.sleep(0.1 * moments.random())
            process.send_signal(stop)
        assert process.returncode == (130 if stop == signal.SIGINT else -stop)
        assert not Path("a.mp4").exists()
    assert main(words) == main([*words[:2], "whole.mp4", *words[3:]]) == 0
    assert np.array_equal(pixels("a.mp4"), pixels("whole.mp4"))
    assert packets("a.mp4", "audio") == packets("in.mp4", "audio")
    assert {path.name for path in tmp_path.iterdir()} == {"in.mp4", "a.mp4", "whole.mp4"}
