"""Y4M on standard input and output."""

import errno
import io
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import av
import numpy as np
import pytest
from samples import as_bytes, decode, handheld, scene

from torch_fsd.cli import main
from torch_fsd.estimation.clip import edits, shots
from torch_fsd.jobs.analysis import stretches
from torch_fsd.jobs.restore import assignments, deblurring, states
from torch_fsd.media.video import pipes


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def y4m(frames, layout="yuv420p"):
    data = io.BytesIO()
    with av.open(data, "w", format="yuv4mpegpipe", options={"strict": "-1"}) as container:
        stream = container.add_stream("rawvideo", 30)
        stream.height, stream.width = frames[0].shape[:2]
        stream.pix_fmt = layout
        for pixels in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels))))
    return data.getvalue()


def planes(data):
    with av.open(io.BytesIO(data)) as container:
        frames = list(container.decode(video=0))
        return frames[0].format.name, len(frames), data[data.index(b"FRAME") :]


@pytest.fixture
def piped(monkeypatch, capsysbinary):
    def run(data, words):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
        status = main(["deblur", "--model", "fast", *words.split()])
        return status, *capsysbinary.readouterr()

    return run


@pytest.mark.slow
@pytest.mark.parametrize("options", ["", "--kernel disk:2", "--start 0.1 --end 0.2 --compare"])
def test_a_pipe_gives_the_frames_of_the_same_job_on_a_file(piped, options):
    sharp, shaken = handheld()
    data = y4m([*as_bytes(sharp.flip(-1, -2)[:2]), *as_bytes(shaken)])
    Path("in.y4m").write_bytes(data)
    status, frames, messages = piped(data, f"- - {options}")
    assert status == 0
    assert planes(frames) == planes(piped(b"", f"in.y4m - {options}")[1]) != planes(data)
    assert b"found" in messages and b"frames to standard output" in messages
    for source, output in (("-", "a.mkv"), ("in.y4m", "b.mkv")):
        assert piped(data, f"{source} {output} --codec ffv1 {options}")[0] == 0
    one, other = decode("a.mkv"), decode("b.mkv")
    assert all(
        np.array_equal(a.to_ndarray(), b.to_ndarray()) for a, b in zip(one, other, strict=True)
    )


@pytest.mark.parametrize("layout", ["yuv420p", "yuv422p10le", "yuv444p", "gray", "gray16le"])
def test_untouched_frames_keep_their_samples(piped, layout):
    data = y4m(scene(3, (31, 46)), layout)
    assert planes(piped(data, "- - --strength 0")[1]) == planes(data)


@pytest.mark.parametrize("options", ["", "--kernel disk:1", "--frames 70:"])
def test_a_long_stream_is_held_only_a_little_ahead(piped, monkeypatch, options):
    monkeypatch.setattr(pipes, "SHORT", 6)
    monkeypatch.setattr(shots, "STRETCH", 8)
    monkeypatch.setattr(shots, "MARGIN", 4)
    monkeypatch.setattr(states, "_PERIOD", 8)
    monkeypatch.setattr(edits, "_LAGS", (1,))
    monkeypatch.setattr(edits, "_REPEATS", 1)
    for module in (stretches, assignments):
        monkeypatch.setattr(module, "FADE", 2)
    for module in (shots, deblurring):
        monkeypatch.setattr(module, "LOOK_BACK", 22)
    held, real = [], pipes._Spool._read_frame

    def counting(self):
        real(self)
        held.append(len(list(self.file(0).parent.iterdir())))

    monkeypatch.setattr(pipes._Spool, "_read_frame", counting)
    status, frames, _ = piped(y4m(scene(1, (48, 48)).repeat(90, 0)), f"- - --chunk 2 {options}")
    assert (status, planes(frames)[1]) == (0, 20 if "frames" in options else 90)
    assert max(held) < 45


@pytest.mark.parametrize(
    ("cut", "words"),
    [
        (slice(0), "is empty"),
        (slice(1, None), "is not Y4M"),
        (slice(200), "cut or damaged in frame 0"),
    ],
)
def test_a_bad_stream_is_named(piped, cut, words):
    status, _, messages = piped(y4m(scene(3))[cut], "- out.mp4")
    assert status == 1 and words.encode() in messages
    assert not list(Path().iterdir())


def test_a_stream_that_is_cut_gives_its_whole_frames_and_then_the_error(piped):
    status, _, messages = piped(y4m(scene(3))[:-9], "- out.mp4 --strength 0")
    assert status == 1 and b"cut or damaged in frame 2; the 2 frames before" in messages
    assert len(decode("out.mp4")) == 2


def test_a_full_temporary_folder_is_named(piped, monkeypatch):
    def full(self, data):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    status, _, messages = piped(y4m(scene(3)), "- -")
    assert status == 1 and f"{tempfile.gettempdir()}: No space left".encode() in messages


def test_the_error_that_windows_gives_for_a_closed_pipe_counts_as_one():
    class Closed(io.BytesIO):
        def write(self, data):
            raise OSError(errno.EINVAL, "Invalid argument")

    with pytest.raises(BrokenPipeError):
        pipes.Stream(Closed()).send(b"FRAME")


@pytest.mark.slow
@pytest.mark.parametrize("stalled", ["writer", "reader"])
def test_sigterm_ends_a_job_on_a_stalled_pipe(stalled):
    command = [sys.executable, "-m", "torch_fsd", "deblur", "-", "-", "--strength=0", "--quiet"]
    streams = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, **streams) as job:
        job.stdin.write(y4m(scene(1).repeat(122, 0)))
        job.stdin.flush()
        job.stdout.read(100 * 4608 if stalled == "writer" else 9)
        time.sleep(0.5)
        job.terminate()
        assert job.wait(60) == 130
        assert job.stderr.read() == b"torch-fsd: interrupted\n"


@pytest.mark.slow
def test_a_closed_pipe_ends_it_quietly():
    Path("in.y4m").write_bytes(y4m(scene(1, (96, 128)).repeat(200, 0)))
    command = [sys.executable, "-m", "torch_fsd", "deblur", "-", "-", "--strength=0", "--quiet"]
    with Path("in.y4m").open("rb") as source:
        job = subprocess.Popen(
            command, stdin=source, stdout=subprocess.PIPE, stderr=subprocess.PIPE
        )
    with job:
        assert job.stdout.read(9) == b"YUV4MPEG2"
        job.stdout.close()
        assert (job.stderr.read(), job.wait()) == (b"", 141)
