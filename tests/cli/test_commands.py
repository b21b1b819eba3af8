import errno
import re
import subprocess
import sys

import av
import numpy as np
import pytest
from PIL import Image
from reference import psnr
from samples import decode, scene, write_frames, write_video

import torch_fsd as fsd
from torch_fsd.cli import main
from torch_fsd.media.video.writer import VideoSink

COMMAND = [sys.executable, "-m", "torch_fsd"]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("in.mp4", "in.mkv"):
        data = write_video(tmp_path / name, scene(12)).read_bytes()
        (tmp_path / name.replace("in", "cut")).write_bytes(data[: len(data) * 3 // 4])
    write_frames(tmp_path / "frames", scene(2))
    write_frames(tmp_path / "mixed", [scene(1)[0], scene(1, (20, 20))[0]])
    (tmp_path / "cut.png").write_bytes((tmp_path / "frames/0000.png").read_bytes()[:900])
    (tmp_path / "empty.mp4").touch()
    (tmp_path / "none").mkdir()
    (tmp_path / "link.mp4").symlink_to("in.mp4")
    (tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile in.mp4\n")
    with av.open("sound.mp4", "w") as container:
        stream = container.add_stream("aac", 48000, layout="mono")
        block = av.AudioFrame.from_ndarray(np.zeros((1, 4096), np.float32), "fltp", "mono")
        block.sample_rate = 48000
        container.mux([*stream.encode(block), *stream.encode(None)])
    return lambda: {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


def test_blur_then_deblur(files, capsys):
    assert main(["blur", "in.mp4", "soft.mp4", "--kernel", "motion:7,30", "--noise", "0.002"]) == 0
    assert main(["deblur", "soft.mp4", "out.mp4", "--kernel", "motion:7,30"]) == 0
    sharp, soft, restored = (fsd.read_video(name) for name in ("in.mp4", "soft.mp4", "out.mp4"))
    assert psnr(restored, sharp) > psnr(soft, sharp) + 1.5
    assert re.search(r"left, +[\d.]+ frames/s", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("gone.mp4 o.mp4", "does not exist"),
        ("empty.mp4 o.mp4", "is empty"),
        ("cut.mp4 o.mp4", "truncated"),
        ("cut.mkv o.mp4", "truncated"),
        ("cut.png o.png", "truncated"),
        ("sound.mp4 o.mp4", "no video stream"),
        ("mixed o.mp4", "mixed sizes"),
        ("none o.mp4", "holds no frames"),
        ("list.mp4 o.mp4", "not a video"),
        ("concat:in.mp4 o.mp4", "does not exist"),
        ("in.mp4 - --crf 20", "is a pipe"),
        ("in.mp4 o.mp4 --strength 1.5", "from 0 to 1"),
        ("in.mp4 o.mp4 --start 1:75", "such as 90.5"),
        ("in.mp4 o.mp4 --start 0:01", "ends before 0:01"),
        ("in.mp4 o.mp4 --start 0.3 --end 0.2", "must come after"),
        ("in.mp4 o.mp4 --start 0.01 --end 0.02", "has no frame from"),
        ("in.mp4 o.mp4 --start 0 --frames 2", "either frames"),
        ("in.mp4 o.mp4 --codec h265x", "nor a video encoder"),
        ("in.mp4 o.mp4 --codec aac", "nor a video encoder"),
        ("in.mp4 o.mkv --codec mjpeg --crf 3", "leave out crf"),
        ("in.mp4 o.webm --codec mpeg4", ".webm cannot hold"),
        ("none out/", "holds no frames"),
        (". . --overwrite", "never overwritten"),
        (". frames", "--overwrite"),
        ("in.mp4 o.xyz", "unknown output type"),
        ("in.mp4 o.png", "one frame, not 12"),
        ("in.mp4 gone/o.mp4", "does not exist"),
        ("in.mp4 in.mkv/frames", "cannot write"),
        ("in.mp4 in.mkv", "--overwrite"),
        ("in.mp4 frames", "--overwrite"),
        ("in.mp4 link.mp4 --overwrite", "never overwritten"),
        ("frames frames/ --overwrite", "never overwritten"),
        ("frames/0000.png frames --overwrite", "never overwritten"),
        ("in.mp4 o.mp4 --kernel disk:40", "larger than the frame"),
        ("in.mp4 o.mp4 --kernel box:3", "neither a file nor"),
        ("in.mp4 o.mp4 --noise -0.1", "negative"),
        ("in.mp4 o.mp4 --model in.mkv", "not a torch-fsd model"),
        ("in.mp4 o.mp4 --frames 50:60", "ends before frame 50"),
        ("in.mp4 o.webm --codec h264", "takes the codecs"),
        ("in.mp4 o.mp4 --gamma bright", "gamma must be"),
        ("in.mp4 o.mp4 --save-kernel k.mat", "cannot save a kernel"),
        ("in.mp4 o.mp4 --save-kernel cut.png", "--overwrite"),
        ("in.mp4 o.mp4 --save-kernel gone/k.npy", "does not exist"),
        ("frames/0000.png o.png --save-kernel o.png", "taken for the output"),
        ("frames o.mp4 --save-kernel frames/0000.png --overwrite", "never overwritten"),
        ("in.mp4 o.mp4 --crf 99", "crf must be"),
        ("in.mp4 o.mp4 --device cuda:99", "not available"),
    ],
)
def test_bad_input_gets_one_line_and_touches_nothing(files, capfd, words, cause):
    before = files()
    assert main(["deblur", "--kernel", "disk:2", *words.split()]) == 1
    (line,) = capfd.readouterr().err.splitlines()
    assert cause in line
    assert files() == before


def test_a_picture_past_the_size_limit(files, capsys, monkeypatch):
    monkeypatch.setattr("torch_fsd.media.still.images.MAX_PIXELS", 1000)
    for source in ("frames", "in.mp4"):
        assert main(["deblur", source, "o.mp4", "--kernel", "disk:2"]) == 1
        assert "past the limit" in capsys.readouterr().err


def test_a_full_disk_leaves_the_old_output(files, capsys, monkeypatch):
    def full(self, others):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(VideoSink, "finish", full)
    before = files()
    assert main(["blur", "in.mp4", "in.mkv", "--kernel", "disk:2", "--overwrite"]) == 1
    assert "cannot write in.mkv: No space left" in capsys.readouterr().err
    assert files() == before


@pytest.mark.parametrize("command", ["deblur", "train"])
def test_help_has_examples_and_does_not_load_torch(command):
    words = [sys.executable, "-X", "importtime", *COMMAND[1:], command, "--help"]
    result = subprocess.run(words, capture_output=True, text=True, check=True)
    assert "examples:" in result.stdout
    assert not re.search(r"\| +(torch|numpy)$", result.stderr, re.MULTILINE)


@pytest.mark.slow
def test_demo(tmp_path, capsys):
    assert main(["demo", "--output", str(tmp_path)]) == 0
    blurred, constant, learned, shaky, steady = map(
        float, re.findall(r"(\d+\.\d\d) +0\.\d+", capsys.readouterr().out)
    )
    assert blurred < constant < learned
    assert steady > shaky + 3
    assert len(decode(tmp_path / "restored.mp4")) == 24
    assert all(
        Image.open(tmp_path / name).width > 500
        for name in ("before_after.png", "steps.png", "handheld.png")
    )
