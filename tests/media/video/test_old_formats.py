"""Old containers, uneven clocks and the siting of chroma."""

import io
import sys
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
from samples import decode, scene, write_frames, write_video

import torch_fsd as fsd
from torch_fsd.cli import main
from torch_fsd.jobs.output import resuming
from torch_fsd.media.video import encoders

pytestmark = pytest.mark.filterwarnings("default")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def copied(words):
    return main(["deblur", *words.split(), "--strength", "0", "--quiet"])


def times(path, kind):
    """Of each packet, from the first."""
    with av.open(str(path)) as container:
        found = sorted(float(p.dts * p.time_base) for p in container.demux(**{kind: 0}) if p.size)
    return np.array(found) - found[0]


def still(count):
    return scene(1, (32, 48)).repeat(count, 0)


def test_sound_in_an_avi_keeps_its_length():
    write_video(Path("in.avi"), still(50), "mpeg4", times=range(0, 2000, 40), audio="ac3")
    assert copied("in.avi out.avi") == 0
    assert times("out.avi", "audio")[-1] == pytest.approx(2, abs=0.1)


UNEVEN = [*range(0, 400, 40), *range(400, 2000, 200), *range(2000, 2400, 40)]


def test_uneven_frames_keep_their_times_in_avi_and_their_length_in_a_pipe(capsysbinary):
    write_video(Path("in.mkv"), still(len(UNEVEN)), "ffv1", times=UNEVEN)
    assert copied("in.mkv out.avi") == 0
    assert times("out.avi", "video") == pytest.approx(np.array(UNEVEN) / 1000, abs=0.021)
    assert copied("in.mkv -") == 0
    Path("out.y4m").write_bytes(capsysbinary.readouterr().out)
    assert times("out.y4m", "video")[-1] == pytest.approx(2.36, abs=0.01)


@pytest.mark.parametrize(("codec", "suffix"), [("mpeg4", "mp4"), ("mpeg2video", "mkv")])
def test_an_old_encoder_takes_a_fine_clock(codec, suffix):
    write_video(Path("in.ts"), still(5))
    assert copied(f"in.ts out.{suffix} --codec {codec}") == 0
    assert np.diff([frame.time for frame in decode(f"out.{suffix}")]) == pytest.approx([0.04] * 4)


@pytest.mark.parametrize(("codec", "words"), [("rawvideo", "cannot decode"), ("dnxhd", "pipe to")])
def test_a_codec_that_cannot_work_gets_its_true_cause(codec, words, capsys):
    write_video(Path("in.mp4"), still(2))
    assert copied(f"in.mp4 out.mov --codec {codec}") == 1
    assert words in capsys.readouterr().err
    assert not Path("out.mov").exists()


def test_hardware_encoders_get_settings_on_their_own_scale(monkeypatch):
    assert encoders._quality_options("h264_nvenc", 0)["cq"] == "1"
    assert encoders._quality_options("libaom-av1", 0) == {"crf": "0"}
    monkeypatch.setattr(encoders, "_takes_quality", lambda name: False)
    assert "qmax" not in encoders.options_for("h264_videotoolbox", None, 1e6)


def with_sound(path, parts):
    """Video, and AC-3 as `(track, layout, start, seconds)`."""
    with av.open(path, "w") as container:
        video = container.add_stream("mpeg2video", 25, width=48, height=32)
        first = {track: layout for track, layout, *_ in reversed(parts)}
        tracks = [container.add_stream("ac3", 48000, layout=first[k]) for k in sorted(first)]
        end = max(start + seconds for *_, start, seconds in parts)
        packets = [
            p for one in still(25 * end) for p in video.encode(av.VideoFrame.from_ndarray(one))
        ]
        packets += video.encode(None)
        for track, layout, start, seconds in parts:
            encoder = av.CodecContext.create("ac3", "w")
            encoder.sample_rate, encoder.layout, encoder.format = 48000, layout, "fltp"
            silence = np.zeros((encoder.channels, 48000 * seconds), np.float32)
            block = av.AudioFrame.from_ndarray(silence, "fltp", layout)
            block.sample_rate, block.pts, block.time_base = 48000, 48000 * start, Fraction(1, 48000)
            for packet in encoder.encode(block):
                packet.stream = tracks[track]
                packets.append(packet)
        container.mux(sorted(packets, key=lambda packet: packet.dts * packet.time_base))


def test_sound_that_starts_late_is_copied_as_it_is():
    with_sound("in.vob", [(0, "stereo", 0, 12), (1, "mono", 10, 2)])
    assert copied("in.vob out.mkv") == 0
    with av.open("out.mkv") as container:
        found = {(one.codec_context.name, one.channels) for one in container.streams.audio}
    assert found == {("ac3", 2), ("ac3", 1)}


def test_sound_that_changes_its_layout_is_converted():
    with_sound("in.ts", [(0, "stereo", 0, 1), (0, "5.1(side)", 1, 1)])
    assert copied("in.ts out.webm") == 0
    assert times("out.webm", "audio")[-1] == pytest.approx(2, abs=0.1)


def test_a_single_interlaced_frame_gets_the_warning(capsys):
    with Path("in.m2v").open("wb") as file:
        for flags, count in (("+gray-gray", 12), ("+ildct+ilme", 2)):
            with av.open(file, "w", "mpeg2video") as container:
                stream = container.add_stream(
                    "mpeg2video", 25, {"flags": flags}, width=48, height=32
                )
                for pixels in [*still(count), None]:
                    frame = None if pixels is None else av.VideoFrame.from_ndarray(pixels)
                    container.mux(stream.encode(frame))
    assert copied("in.m2v out.mkv") == 0
    assert capsys.readouterr().err.count("-vf bwdif") == 1


def test_frames_that_an_edit_list_hides_get_no_warning(capsys):
    write_video(Path("in.mp4"), scene(30, (32, 48)), times=range(-800, 400, 40))
    assert copied("in.mp4 out.mp4") == 0
    assert capsys.readouterr().err == ""
    assert len(decode("out.mp4")) == len(decode("in.mp4")) == 10


@pytest.mark.parametrize("output", ["out.png", "out.mp4", "out.webm", "out.mkv --codec ffv1"])
@pytest.mark.parametrize(
    ("tag", "y", "x"), [("jpeg", 0.5, 0.5), ("mpeg2", 0.5, 0), ("paldv", 0, 0)]
)
def test_chroma_stays_where_the_file_says_that_it_lies(tag, y, x, output):
    def wave(rows, columns):
        return 30 * np.sin(rows / 5)[:, None] + 30 * np.sin(columns / 5)

    samples = (128 + wave(np.arange(0, 48, 2) + y, np.arange(0, 64, 2) + x)).round().astype("u1")
    header = f"YUV4MPEG2 W64 H48 F25:1 C420{tag} XCOLORRANGE=FULL\nFRAME\n".encode()
    Path("in.y4m").write_bytes(header + b"\x80" * (48 * 64 + 24 * 32) + samples.tobytes())
    assert copied(f"in.y4m {output}" + " --crf 0" * output.endswith(("mp4", "webm"))) == 0
    red = 255 * fsd.read_video(output.split()[0])[0, 0].numpy()
    error = red - (128 + 1.402 * wave(np.arange(48), np.arange(64)))
    assert error[4:-4, 4:-4].std() < 1.2  # half a pixel makes 3


@pytest.mark.parametrize(
    ("field", "size"), [("It", 72), ("C411", 72), ("C420p14", 144), ("Im", 72)]
)
def test_a_pipe_keeps_its_header(monkeypatch, capsysbinary, field, size):
    frame = b"FRAME\n" + bytes(range(32)) * (2 * size)
    stream = io.BytesIO(f"YUV4MPEG2 W64 H48 F25:1 {field}\n".encode() + frame)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(stream))
    assert copied("- -") == 0
    written, messages = capsysbinary.readouterr()
    header, _, rest = written.partition(b"\n")
    assert field.replace("Im", "I?") in header.decode().split() and rest == frame
    assert (b"standard input is interlaced" in messages) == field.startswith("I")


def test_a_folder_restores_old_formats_and_names_each_file_in_its_warnings(capsys):
    Path("in").mkdir()
    for name in ("a.vob", "b.m2v"):
        write_video(Path("in", name), still(3), "mpeg2video", tweak=at_25)
    write_video(Path("c.mp4"), still(3)).rename("in/c.backup")
    Path("in/notes.txt").write_text("no video")
    for name in ("d.avi", "e.avi"):
        write_video(Path("in", name), still(3), "mpeg4", audio="ac3")
    assert copied("in out") == 0
    assert sorted(path.name for path in Path("out").iterdir()) == [
        "a.mkv",
        "b.mkv",
        "d.avi",
        "e.avi",
    ]
    warned = [line.split()[2] for line in capsys.readouterr().err.splitlines()]
    assert warned == [str(Path("in/c.backup")), "d.avi:", "e.avi:"]


def at_25(container, stream):
    stream.codec_context.time_base = Fraction(1, 25)


def test_a_second_job_on_a_folder_is_refused_at_once(capsys):
    Path("in").mkdir()
    write_video(Path("in/a.mp4"), still(2))
    Path("out/.partial-tree").mkdir(parents=True)
    with resuming.lock_in(Path("out/.partial-tree"), Path("out")):
        assert copied("in out") == 1
    assert "another job is writing out" in capsys.readouterr().err
    assert not Path("out/a.mp4").exists()


def test_a_rate_turns_times_into_the_frames_of_a_folder():
    write_frames(Path("in"), still(5))
    assert copied("in out/ --start 0.2 --fps 10") == 0
    assert sorted(path.stem for path in Path("out").iterdir()) == ["0002", "0003", "0004"]
