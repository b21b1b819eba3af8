import io
from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image
from samples import copy, decode, packets, pixels, scene, write_frames, write_video

import torch_fsd as fsd

Flags = av.stream.Disposition


def remuxed(source, target, change, extra=None):
    """Copy a file, with `change(packet, its number in its stream)` on the way."""
    with av.open(source) as old, av.open(target, "w") as new:
        streams = [new.add_stream_from_template(stream) for stream in old.streams]
        for packet in extra(new, streams) if extra else ():
            new.mux(packet)
        counts = [0] * len(streams)
        for packet in old.demux():
            if packet.size:
                index = packet.stream.index
                packet, counts[index] = change(packet, counts[index]) or packet, counts[index] + 1
                packet.stream = streams[index]
                new.mux(packet)
    return target


def milliseconds(path):
    return [round(1000 * frame.time) for frame in decode(path)]


def sound_span(path):
    with av.open(path) as container:
        found = [p for p in container.demux(audio=0) if p.size]
        return float(found[0].pts * found[0].time_base), float(found[-1].pts * found[-1].time_base)


def test_a_damaged_packet_costs_its_frame_and_a_warning(tmp_path):
    source = write_video(tmp_path / "in.mp4", scene(12))
    last = packets(source, "video")[-1]
    source.write_bytes(source.read_bytes().replace(last, b"\xff" * len(last)))
    with pytest.warns(UserWarning, match="damaged packets"):
        assert len(decode(copy(source, tmp_path / "out.mp4"))) == 11


def test_a_lost_transport_packet_costs_a_warning(tmp_path):
    noise = np.random.default_rng(0).integers(0, 255, (12, 48, 64, 3), np.uint8)
    data = write_video(tmp_path / "in.ts", noise).read_bytes()
    at = len(data) // 188 // 2 * 188
    (tmp_path / "in.ts").write_bytes(data[:at] + data[at + 188 :])
    with pytest.warns(UserWarning, match="damaged packets"):
        assert len(decode(copy(tmp_path / "in.ts", tmp_path / "out.mp4"))) >= 11


@pytest.mark.parametrize("hours", [0, 2])
def test_a_wall_clock_starts_at_zero_with_its_sound_in_step(tmp_path, hours):
    def later(packet, _):
        ticks = int((3600 * hours + 2) / packet.time_base)
        packet.pts, packet.dts = packet.pts + ticks, packet.dts + ticks

    plain = write_video(tmp_path / "plain.mp4", scene(12), audio="aac")
    source = remuxed(plain, tmp_path / "in.ts", later)
    output = copy(source, tmp_path / "out.mkv")
    assert milliseconds(output)[-1] < 500
    leads = [decode(path)[0].time - sound_span(path)[0] for path in (source, output)]
    assert leads[1] == pytest.approx(leads[0], abs=0.002)


@pytest.mark.filterwarnings("ignore:.*out of order")
@pytest.mark.parametrize(("suffix", "codec"), [(".mpg", "mpeg2video"), (".ts", "libx264")])
def test_joined_files_play_end_to_end(tmp_path, suffix, codec):
    def rate(container, stream):
        stream.codec_context.time_base = Fraction(1, 25)

    part = write_video(tmp_path / f"part{suffix}", scene(25), codec, audio="mp2", tweak=rate)
    (source := tmp_path / f"in{suffix}").write_bytes(part.read_bytes() * 3)
    with pytest.warns(UserWarning) as caught:
        output = copy(source, tmp_path / "out.mp4")
    assert any("clock that jumps" in str(warning.message) for warning in caught)
    gaps = np.diff(milliseconds(output))
    assert (len(gaps), gaps.min() >= 39, gaps.max() <= 70) == (74, True, True)
    assert sound_span(output)[1] == pytest.approx(decode(output)[-1].time, abs=0.06)


def test_a_repeated_audio_stamp_is_mended(tmp_path):
    def repeat(packet, number):
        if packet.stream.type == "audio" and number == 9:
            packet.pts = packet.dts = packet.pts - 1024

    plain = write_video(tmp_path / "plain.mp4", scene(12), audio="aac")
    with pytest.warns(UserWarning, match="out of order"):
        output = copy(remuxed(plain, tmp_path / "in.mkv", repeat), tmp_path / "out.mp4")
    assert packets(output, "audio") == packets(plain, "audio")
    assert np.diff(sound_span(output)) == pytest.approx(np.diff(sound_span(plain)), abs=0.03)
    with av.open(output) as container:
        times = [float(p.pts * p.time_base) for p in container.demux(audio=0) if p.size]
    assert np.diff(times) == pytest.approx(1024 / 48000, abs=0.003)


def test_b_frames_in_an_avi_come_out_evenly(tmp_path):
    def rate(container, stream):
        stream.codec_context.time_base = Fraction(1, 25)

    source = write_video(tmp_path / "in.avi", scene(12), tweak=rate)
    assert any(frame.pict_type == 3 for frame in decode(source))
    assert milliseconds(copy(source, tmp_path / "out.mp4")) == list(range(0, 480, 40))


def test_a_change_of_size_is_scaled_to_the_first(tmp_path):
    large = scene(4, (96, 128))
    small = np.stack([Image.fromarray(frame).reduce(2) for frame in large])
    parts = [
        write_video(tmp_path / f"{k}.h264", f).read_bytes() for k, f in enumerate((small, large))
    ]
    (tmp_path / "in.h264").write_bytes(b"".join(parts))
    with pytest.warns(UserWarning, match="scaled to its first, 64x48"):
        result = pixels(copy(tmp_path / "in.h264", tmp_path / "out.mp4"))
    assert np.abs(result[4:] - small).mean() < 4


def test_the_default_stream_is_restored_and_the_other_named(tmp_path):
    with av.open(tmp_path / "in.mkv", "w") as container:
        streams = [container.add_stream("ffv1", 25, width=side, height=side) for side in (16, 32)]
        streams[0].disposition, streams[1].disposition = 0, Flags.default
        for stream in streams:
            frame = av.VideoFrame(
                stream.codec_context.width, stream.codec_context.height, "yuv420p"
            )
            container.mux([*stream.encode(frame), *stream.encode(None)])
    with pytest.warns(UserWarning, match="only the default video stream"):
        assert decode(copy(tmp_path / "in.mkv", tmp_path / "out.mkv"))[0].width == 32


def test_cover_art_is_kept_or_named(tmp_path):
    Image.fromarray(scene(1)[0]).save(cover := io.BytesIO(), "JPEG")

    def attach(container, stream):
        container.add_attachment("cover.jpg", "image/jpeg", cover.getvalue())

    source = write_video(tmp_path / "in.mkv", scene(), tweak=attach)
    for name in ("a.mp4", "b.mkv"):
        source = copy(source, tmp_path / name)
        assert cover.getvalue() in packets(source, "video")
        assert fsd.read_video(source).shape[0] == 4
    with pytest.warns(UserWarning, match="cover art"):
        copy(source, tmp_path / "c.webm")


def test_a_phones_tags_are_kept_or_named(tmp_path):
    tags = {"com.apple.quicktime.model": "Phone", "title": "Trip"}
    source = write_video(tmp_path / "in.mkv", scene(), tweak=lambda c, _: c.metadata.update(tags))
    for name in ("a.mov", "b.mp4"):
        with av.open(source := copy(source, tmp_path / name)) as container:
            assert {k.lower(): v for k, v in container.metadata.items()}.items() >= tags.items()
    with pytest.warns(UserWarning) as caught:
        copy(source, tmp_path / "c.avi")
    assert any("without the tags com.apple" in str(one.message).lower() for one in caught)


def test_embedded_captions_are_named(tmp_path):
    data = write_video(tmp_path / "in.h264", scene()).read_bytes()
    caption = b"\0\0\1\6\4\x0e\xb5\0\x31GA94\3\x41\xff\xfc\x94\x20\xff\x80"
    at = data.index(b"\0\0\1\x65")
    (tmp_path / "in.h264").write_bytes(data[:at] + caption + data[at:])
    with pytest.warns(UserWarning, match="embedded captions"):
        copy(tmp_path / "in.h264", tmp_path / "out.mp4")


@pytest.mark.parametrize("layout", ["4.0", "2.1", "5.1(side)", "hexadecagonal"])
def test_any_number_of_channels_reaches_a_webm(tmp_path, layout):
    channels = av.AudioLayout(layout).nb_channels

    def sound(container, _):
        stream = container.add_stream("pcm_s16le", 48000, layout=layout)
        block = av.AudioFrame.from_ndarray(np.ones((1, 4800 * channels), np.int16), "s16", layout)
        block.sample_rate, block.pts = 48000, 0
        return stream.encode(block)

    with pytest.warns(UserWarning, match="audio stream 1"):
        output = copy(write_video(tmp_path / "in.mov", scene(), tweak=sound), tmp_path / "out.webm")
    with av.open(output) as container:
        assert next(container.decode(audio=0)).layout.nb_channels == (
            2 if channels > 8 else channels
        )


def test_frames_too_small_for_hevc_are_refused(tmp_path):
    with pytest.raises(ValueError, match="hevc needs"):
        copy(write_frames(tmp_path / "in", scene(2, (17, 33))), tmp_path / "a.mp4", codec="hevc")
