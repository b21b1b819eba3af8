"""Sound that stays in step, colours of untagged video, encoders by name, and the final check."""

from fractions import Fraction

import av
import numpy as np
import pytest
from samples import copy, decode, packets, pixels, scene, write_video

import torch_fsd as fsd
from torch_fsd.media.video import segments, tracks

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def sound_times(path):
    with av.open(str(path)) as container:
        return [float(p.pts * p.time_base) for p in container.demux(audio=0) if p.size]


@pytest.mark.parametrize("output", ["out.mkv", "out.mov"])
def test_sound_with_more_packets_than_ticks_keeps_its_length(tmp_path, output):
    def brief_packets(container, _):
        sound = container.add_stream("pcm_s16le", 48000, layout="mono")
        each = [av.Packet(bytes(60)) for _ in range(1600)]  # 30 samples, 0.625 ms
        for k, packet in enumerate(each):
            packet.stream, packet.time_base = sound, Fraction(1, 48000)
            packet.pts = packet.dts = 30 * k
        return each

    source = write_video(tmp_path / "in.mkv", scene(25), tweak=brief_packets)
    result = copy(source, tmp_path / output)
    assert b"".join(packets(result, "audio")) == b"".join(packets(source, "audio"))
    assert sound_times(result)[-1] == pytest.approx(1, abs=0.03)


def test_an_output_that_lacks_a_frame_never_gets_its_name(tmp_path, monkeypatch):
    source, real = write_video(tmp_path / "in.mkv", scene(6)), segments.joined
    monkeypatch.setattr(segments, "joined", lambda paths: list(real(paths))[:-1])
    with pytest.raises(ValueError, match="has 5 frames, and should have 6"):
        copy(source, tmp_path / "out.mkv")
    assert not (tmp_path / "out.mkv").exists()


def test_nor_does_one_whose_sound_has_drifted(tmp_path, monkeypatch):
    source, real = write_video(tmp_path / "in.mkv", scene(25), audio="aac"), tracks.Tracks._send

    def slowed(self, packet):
        packet.pts = packet.dts = 2 * packet.pts
        real(self, packet)

    monkeypatch.setattr(tracks.Tracks, "_send", slowed)
    with pytest.raises(ValueError, match=r"audio stream 1 lasts (1\.9|2\.0)"):
        copy(source, tmp_path / "out.mkv")
    assert not (tmp_path / "out.mkv").exists()


@pytest.mark.parametrize(("size", "matrix"), [((720, 1280), "ITU709"), ((480, 640), "ITU601")])
def test_untagged_video_is_read_as_players_read_it(tmp_path, size, matrix):
    green = av.VideoFrame.from_ndarray(np.full((*size, 3), (32, 192, 64), np.uint8), "rgb24")
    planes = green.reformat(format="yuv420p", dst_colorspace=matrix).to_ndarray()
    header = f"YUV4MPEG2 W{size[1]} H{size[0]} F25:1 C420jpeg\nFRAME\n".encode()
    (source := tmp_path / "in.y4m").write_bytes(header + planes.tobytes())
    for path in (source, copy(source, tmp_path / "out.mp4", compare=True)):
        assert (255 * fsd.read_video(path)[0, :, 9, 9]).tolist() == pytest.approx(
            (32, 192, 64), abs=3
        )
    assert decode(copy(source, tmp_path / "plain.mp4"))[0].colorspace == 2


def test_a_stereo_tag_that_is_kept_is_not_warned_of(tmp_path):
    def stereo(_, stream):
        stream.metadata["stereo_mode"] = "left_right"

    source = write_video(tmp_path / "in.mkv", scene(2), tweak=stereo)
    with av.open(str(copy(source, tmp_path / "out.mkv"))) as container:
        assert container.streams.video[0].metadata["stereo_mode"] == "left_right"
    with pytest.warns(UserWarning, match="3D tags"):
        copy(source, tmp_path / "out.mp4")


@pytest.mark.parametrize(
    ("encoder", "codec"),
    [
        ("mpeg4", "mpeg4"),
        ("MJPEG", "mjpeg"),
        ("png", "png"),
        ("libx264", "h264"),
        ("libvpx", "vp8"),
    ],
)
def test_any_encoder_by_name(tmp_path, encoder, codec):
    source = write_video(tmp_path / "in.mkv", scene(5), "ffv1", "bgr0")
    output = copy(source, tmp_path / ("out.mov" if codec == "png" else "out.mkv"), codec=encoder)
    with av.open(str(output)) as container:
        assert container.streams.video[0].codec_context.name == codec
    assert (fsd.read_video(output) - fsd.read_video(source)).abs().mean() < 3.5 / 255


@pytest.mark.parametrize("encoder", ["h264_nvenc", "h264_qsv", "h264_v4l2m2m"])
def test_an_encoder_without_its_hardware_is_refused_at_once(tmp_path, monkeypatch, encoder):
    source = write_video(tmp_path / "in.mkv", scene(2))
    monkeypatch.setattr("torch_fsd.jobs.deblur.ClipAnalysis", None)
    try:
        fsd.deblur_file(source, tmp_path / "out.mkv", codec=encoder, strength=0.5)
    except ValueError as error:
        assert encoder in str(error)
    except TypeError:
        pytest.skip("this machine has that hardware")
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.parametrize(
    ("start", "end", "numbers"),
    [
        ("0.1", None, [2, 3, 4]),
        (None, "0:00.5", [0, 1, 2]),
        (0.5, "1:01.5", [3]),
        ("0:1:1", 99, [4]),
    ],
)
def test_times_choose_frames_by_their_own_stamps(tmp_path, start, end, numbers):
    times = [2000, 2040, 2100, 2500, 63500]
    source = write_video(tmp_path / "in.mkv", scene(5), "ffv1", "bgr0", times=times)
    output = copy(source, tmp_path / "out.mkv", codec="ffv1", start=start, end=end)
    assert np.array_equal(pixels(output), pixels(source)[numbers])
