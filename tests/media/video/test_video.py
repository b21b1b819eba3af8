import itertools
from fractions import Fraction

import av
import numpy as np
import pytest
import torch
from samples import copy, decode, packets, pixels, scene, write_frames, write_video

import torch_fsd as fsd
from torch_fsd.data.simulate.camera import h264
from torch_fsd.restoration.kernel.frame_system import FrameSystem


def close(a, b, mean=3):
    assert a.shape == b.shape
    assert np.abs(a.astype(float) - b).mean() < mean


@pytest.mark.parametrize("suffix", [".mp4", ".mov", ".mkv"])
def test_timing_and_pixel_aspect_are_kept(tmp_path, suffix):
    def wide(container, stream):
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)

    times = [10_000, 10_033, 10_358, 10_400]
    source = write_video(tmp_path / "in.mp4", scene(), times=times, tweak=wide)
    output = copy(source, tmp_path / f"out{suffix}")
    assert [round(1000 * frame.time) for frame in decode(output)] == times
    with av.open(output) as container:
        assert container.streams.video[0].sample_aspect_ratio == Fraction(4, 3)
    close(pixels(output), pixels(source))
    with pytest.warns(UserWarning, match="pixel aspect 4/3 is lost"):
        output = copy(source, tmp_path / "out.webm")
    assert [round(1000 * frame.time) for frame in decode(output)] == times


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_audio_is_copied_and_the_video_does_not_move(tmp_path, suffix):
    source = write_video(tmp_path / "in.mp4", scene(12), audio="aac")
    output = copy(source, tmp_path / f"out{suffix}")
    assert packets(output, "audio") == packets(source, "audio") != []
    assert decode(output)[0].time == 0


@pytest.mark.parametrize(("codec", "setting"), [("h264", b"rc_lookahead=2"), ("hevc", b"ref=1")])
def test_the_lean_settings_for_large_frames_join_into_one_video(
    tmp_path, monkeypatch, codec, setting
):
    monkeypatch.setattr("torch_fsd.media.video.formats.LARGE_FRAME", 0)
    monkeypatch.setattr("torch_fsd.jobs.job._SEGMENT_PIXELS", 0)
    source = write_video(tmp_path / "in.mp4", scene(15, (144, 64)))
    output = copy(source, tmp_path / "out.mp4", codec=codec)
    close(pixels(output), pixels(source))
    assert setting in output.read_bytes()  # both encoders write their settings into the stream


def test_tags_in_a_legacy_code_page_do_not_stop_a_job(tmp_path):
    source = write_video(
        tmp_path / "in.mkv", scene(), tweak=lambda file, _: file.metadata.update(title="cafXe")
    )
    source.write_bytes(source.read_bytes().replace(b"cafXe", b"caf\xe9e"))
    assert fsd.read_video(copy(source, tmp_path / "out.mkv")).shape == (4, 3, 48, 64)


def test_audio_that_does_not_fit_is_converted(tmp_path):
    source = write_video(tmp_path / "in.mp4", scene(12), audio="aac")
    with pytest.warns(UserWarning, match="converted to libopus"):
        output = copy(source, tmp_path / "out.webm")
    with av.open(output) as container:
        wave = np.concatenate([frame.to_ndarray()[0] for frame in container.decode(audio=0)])
    assert len(wave) == pytest.approx(23040, rel=0.1)
    assert wave.std() == pytest.approx(0.21, rel=0.15)


def test_raw_audio_from_an_avi_reaches_an_mp4(tmp_path):
    source = write_video(tmp_path / "in.avi", scene(), "mjpeg", "yuvj422p", audio="pcm_s16le")
    with pytest.warns(UserWarning, match="converted to aac"):
        assert packets(copy(source, tmp_path / "out.mp4"), "audio")


def test_subtitles_are_copied_or_reported(tmp_path):
    (tmp_path / "s.srt").write_text("1\n00:00:00,040 --> 00:00:00,120\nHello\n\n")
    with av.open(tmp_path / "s.srt") as text:

        def add(container, stream):
            target = container.add_stream_from_template(text.streams[0])
            found = [packet for packet in text.demux() if packet.size]
            found[0].stream = target
            return found

        source = write_video(tmp_path / "in.mkv", scene(), tweak=add)
    assert packets(copy(source, tmp_path / "out.mkv"), "subtitle") == [b"Hello"]
    with pytest.warns(UserWarning, match="subtitle stream 1 .* left out"):
        copy(source, tmp_path / "out.mp4")


@pytest.mark.parametrize(("turns", "mirror"), list(itertools.product(range(4), [False, True])))
def test_rotated_and_mirrored_video_comes_out_as_displayed(tmp_path, turns, mirror):
    def turn(container, stream):
        stream.set_display_rotation(90 * turns, hflip=mirror)

    source = write_video(tmp_path / "in.mp4", scene(2), tweak=turn)
    shown = np.rot90(pixels(source), turns, (1, 2))
    output = copy(source, tmp_path / "out.mp4")
    assert decode(output)[0].rotation == 0
    close(pixels(output), shown[:, :, ::-1] if mirror else shown)


@pytest.mark.parametrize(
    ("pix_fmt", "tags"),
    [("yuv420p", (1, 2, 1, 1)), ("yuv420p", (6, 1, 6, 6)), ("yuv420p10le", (9, 1, 9, 18))],
)
def test_depth_and_colour_tags_are_kept(tmp_path, pix_fmt, tags):
    def tag(container, stream):
        c = stream.codec_context
        c.colorspace, c.color_range, c.color_primaries, c.color_trc = tags

    source = write_video(tmp_path / "in.mp4", scene(2, (64, 80)), pix_fmt=pix_fmt, tweak=tag)
    output = copy(source, tmp_path / "out.mp4")
    frame = decode(output)[0]
    assert (frame.colorspace, frame.color_range, frame.color_primaries, frame.color_trc) == tags
    assert frame.format.name.replace("j", "") == pix_fmt
    close(pixels(output), pixels(source))
    close(fsd.read_video(source).permute(0, 2, 3, 1).numpy() * 255, pixels(source), 2)


@pytest.mark.parametrize(
    ("pix_fmt", "layout"),
    [
        ("gray", "gray"),
        ("gray16le", "gray16le"),
        ("bgr0", "rgb24"),
        ("bgra", "rgba"),
        ("yuv444p10le", "rgb48le"),
    ],
)
def test_the_lossless_codec_changes_nothing(tmp_path, pix_fmt, layout):
    frames = scene(2, (17, 33))
    frames = np.concatenate([frames, frames[..., :1]], -1) if layout == "rgba" else frames
    source = write_video(tmp_path / "in.mkv", frames, "ffv1", pix_fmt)
    output = copy(source, tmp_path / "out.mkv", codec="ffv1")
    assert decode(output)[0].format.name == pix_fmt
    assert (pixels(output, layout) == pixels(source, layout)).all()


def test_alpha_passes_through_by_default_or_is_reported(tmp_path):
    frames = np.concatenate([scene(2), scene(2)[..., :1]], -1)
    source = write_frames(tmp_path / "in", frames)
    for name in ("a.mkv", "a.mov", "a.webm"):
        back = copy(copy(source, tmp_path / name), tmp_path / f"{name}_frames")
        close(pixels(back / "000000.png", "rgba")[0, ..., 3], frames[0, ..., 3], 3)
    with pytest.warns(UserWarning, match="alpha"):
        copy(source, tmp_path / "a.mp4")


@pytest.mark.filterwarnings("ignore:.*(odd size|avi has)")
@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.webm", "a.avi", "a.mov"])
@pytest.mark.parametrize("size", [(17, 33), (32, 48)])
def test_pictures_to_video_at_any_size(tmp_path, name, size):
    frames = scene(3, size)
    output = copy(write_frames(tmp_path / "in", frames), tmp_path / name, fps=10)
    close(pixels(output), frames, 3.5)
    if name == "a.mp4":
        assert [frame.time for frame in decode(output)] == pytest.approx([0, 0.1, 0.2])
        assert size == (17, 33) or decode(output)[0].format.name == "yuv420p"


@pytest.mark.parametrize(
    ("codec", "name"), [("hevc", "a.mp4"), ("av1", "a.mkv"), ("prores", "a.mov")]
)
def test_other_codecs(tmp_path, codec, name):
    frames = scene(2, (64, 80))
    close(
        pixels(copy(write_frames(tmp_path / "in", frames), tmp_path / name, codec=codec)), frames, 3
    )


@pytest.mark.parametrize("value", [0, 77, 255])
@pytest.mark.parametrize("grey", [False, True])
def test_flat_video_comes_back(tmp_path, value, grey):
    frames = np.full((3, 32, 32, 3), value, np.uint8)
    source = write_video(tmp_path / "in.mkv", frames, "ffv1", "gray" if grey else "yuv420p")
    fsd.deblur_file(source, tmp_path / "out.mp4", "disk:3")
    assert np.abs(pixels(tmp_path / "out.mp4") - pixels(source)).max() <= 1


def test_chunks_and_previews_do_not_change_the_result(tmp_path):
    source = tmp_path / "in"
    fsd.blur_file(write_frames(tmp_path / "sharp", scene(9)), source, "disk:2", noise=0.02)
    whole = fsd.Deblurrer.pretrained()(fsd.read_video(source), fsd.kernels.disk(2)).detach()
    for chunk, frames in [(1, slice(None)), (4, slice(None)), (2, slice(3, 6)), (5, slice(7, 99))]:
        output = tmp_path / f"out{chunk}"
        fsd.deblur_file(source, output, "disk:2", chunk=chunk, frames=frames)
        assert (fsd.read_video(output) - whole[frames]).abs().max() < 0.52 / 255


def test_a_preview_starts_at_zero_with_its_own_sound_and_can_compare(tmp_path):
    source, output = write_video(tmp_path / "in.mp4", scene(30), audio="aac"), tmp_path / "out.mp4"
    assert fsd.blur_file(source, output, "disk:5", frames=slice(10, 20), compare=True) == 10
    assert decode(output)[0].time == 0
    assert len(packets(output, "audio")) == pytest.approx(0.4 * 48000 / 1024, abs=1.5)
    before, after = np.split(pixels(output), 2, 2)
    close(before, pixels(source)[10:20])
    assert np.abs(np.diff(after, axis=2)).mean() < 0.7 * np.abs(np.diff(before, axis=2)).mean()


def test_frames_stream(tmp_path, monkeypatch):
    from torch_fsd.media.video import colour

    log = []
    for name, change in (("to_rgb", 1), ("from_rgb", -1)):
        real = getattr(colour, name)
        monkeypatch.setattr(colour, name, lambda *a, f=real, c=change: log.append(c) or f(*a))
    copy(write_video(tmp_path / "in.mp4", scene(90, (16, 16))), tmp_path / "out.mp4", chunk=4)
    assert len(log) == 180
    assert torch.tensor(log).cumsum(0).max() <= 16


def test_a_clips_filters_are_made_once_and_give_the_models_own_result(tmp_path, monkeypatch):
    frames = np.tile(scene(1, (90, 120)), (6, 1, 1, 1))
    source, kernel = write_frames(tmp_path / "in", frames), fsd.kernels.disk(2)
    expected = fsd.Deblurrer.pretrained("fast")(fsd.read_video(source), kernel, gamma=2.2)
    real, made = FrameSystem.layer_response, []
    monkeypatch.setattr(
        FrameSystem, "layer_response", lambda *given: made.append(1) or real(*given)
    )
    # Any other device would stall to read the noise level, and so keeps no such filters.
    options = {"model": "fast", "gamma": 2.2, "chunk": 1, "device": "cpu"}
    fsd.deblur_file(source, tmp_path / "out", kernel, **options)
    assert len(made) == 1
    assert (fsd.read_video(tmp_path / "out") - expected).abs().mean() < 0.4 / 255


def test_the_same_frames_are_encoded_alike_each_time(tmp_path):
    source = write_video(tmp_path / "in.mp4", scene(14, (90, 100)))
    footage = fsd.read_video(source)
    written = set()
    simulated = set()
    for k in range(4):
        fsd.deblur_file(source, tmp_path / f"{k}.mp4", strength=0)
        written.add(pixels(tmp_path / f"{k}.mp4").tobytes())
        simulated.add(h264(footage, 28).numpy().tobytes())
    assert len(written) == len(simulated) == 1
