import re
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from reference import film, psnr, same
from samples import as_bytes, handheld, leaves, plan_without_the_check, write_frames, write_video
from torch.nn import functional as F

import torch_fsd as fsd
from torch_fsd.cli import main
from torch_fsd.estimation.motion import tracking, windows
from torch_fsd.estimation.motion.estimate import estimate_motion
from torch_fsd.media.reading import open_source


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def deblur(words):
    assert main(["deblur", "--model", "fast", "--overwrite", *words.split()]) == 0
    return fsd.read_video(words.split()[1])


def test_motion_is_chosen_and_any_chunk_or_preview_gives_the_same(tmp_path, capsys):
    sharp, blurred = handheld(times=tuple(range(-3, 4)))
    write_frames(tmp_path / "in", as_bytes(blurred))
    restored = deblur("in out --save-kernel k.npy")
    assert psnr(restored, sharp) > psnr(blurred, sharp) + 3
    printed = capsys.readouterr()
    assert re.search(r"found motion blur \(shutter 0.[78]\d?, .* px\), gamma 2.2", printed.out)
    assert "k.npy is not written" in printed.err
    same(deblur("in part --chunk 1 --frames 4:"), restored[4:], 1.01 / 255)
    assert psnr(deblur("in short --shutter 0.3 --frames 3"), sharp[3]) < psnr(restored[3], sharp[3])


def test_a_job_reduces_and_measures_each_frame_once(tmp_path, monkeypatch):
    blurred = handheld(times=tuple(range(-5, 6)))[1][..., :64, :96]
    write_frames(tmp_path / "in", as_bytes(blurred))
    with torch.no_grad():
        expected = fsd.HandheldDeblurrer.pretrained("fast")(blurred, 0.8, gamma=2.2)
    plan = plan_without_the_check("in")
    reduce, measure = Mock(wraps=windows.small_lumas), Mock(wraps=estimate_motion)
    monkeypatch.setattr(windows, "small_lumas", reduce)
    follow = Mock(wraps=tracking.coarse_flow)
    monkeypatch.setattr("torch_fsd.restoration.handheld.measuring.estimate_motion", measure)
    monkeypatch.setattr(tracking, "coarse_flow", follow)
    options = "--shutter 0.8 --gamma 2.2 --chunk 1 --draw-kernels --device cpu"
    restored = deblur(f"in out {options} --plan {plan}")
    same(restored[..., 96:], expected, 1.01 / 255)
    assert sum(call.args[0].shape[1] for call in reduce.call_args_list) == len(blurred)
    assert measure.call_count == len(blurred)
    # The shutter's windows are measured on their own.
    assert sum(len(call.args[0]) == 1 for call in follow.call_args_list) == len(blurred) - 1


@pytest.mark.slow
def test_a_state_restarts_without_a_seam_and_no_range_changes_a_frame(tmp_path, monkeypatch):
    monkeypatch.setattr("torch_fsd.jobs.restore.states._PERIOD", 32)
    sharp, blurred = handheld(times=tuple(range(35)), size=(64, 96))
    write_frames(tmp_path / "in", as_bytes(blurred))
    plan = plan_without_the_check("in")

    def restored(**options):
        options |= {"model": "fast", "shutter": 0.8, "gamma": 2.2, "device": "cpu"}
        return torch.stack(list(fsd.deblur_frames(blurred, **options)))

    whole = restored(chunk=7, plan=plan)
    with torch.no_grad():
        unbroken = fsd.HandheldDeblurrer.pretrained("fast")(blurred, 0.8)
    same(whole[:32], unbroken[:32], 1e-6)
    assert not whole[32].equal(unbroken[32])
    assert psnr(whole[32], sharp[32]) == pytest.approx(psnr(unbroken[32], sharp[32]), abs=0.05)
    same(restored(chunk=1, start=33 / 25), restored(chunk=7)[33:], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("showings", [1, 2])
def test_large_frames_go_without_the_far_neighbours_that_only_repeats_need(
    tmp_path, monkeypatch, showings
):
    blurred = handheld(times=tuple(range(-3, 4)))[1][..., :64, :96]
    write_frames(tmp_path / "in", as_bytes(blurred.repeat_interleave(showings, 0)))
    options = "--shutter 0.8 --gamma 2.2 --chunk"
    usual = deblur(f"in usual {options} 1")
    monkeypatch.setattr("torch_fsd.media.video.formats.LARGE_FRAME", 0)
    sparing = deblur(f"in sparing {options} 1")
    same(deblur(f"in chunked {options} 5"), sparing, 1.01 / 255)
    assert sparing.equal(usual) == (showings == 1)


def test_moving_footage_that_is_sharp_or_defocused_goes_elsewhere(tmp_path, capsys):
    sharp = handheld()[0]
    write_frames(tmp_path / "sharp", as_bytes(sharp))
    write_frames(tmp_path / "soft", as_bytes(film(sharp, fsd.kernels.disk(3))[1]))
    same(deblur("sharp out"), sharp, 0)
    deblur("soft out")
    assert "found defocus" in capsys.readouterr().out


def test_a_variable_rate_and_bars_are_followed(tmp_path):
    times = (-3, -2.5, -1.75, 0, 1.75, 2.5, 3)
    sharp, blurred = handheld(shutter=0.5, times=times)
    frames = as_bytes(F.pad(blurred, (0, 0, 16, 16)))
    write_video(tmp_path / "in.mkv", frames, "ffv1", "bgr0", [int(40 * (t + 3)) for t in times])
    write_frames(tmp_path / "untimed", frames)
    # The shutter is given, so that only the timestamps differ between the two.
    options = "--frames 3 --shutter 0.5 --model quality"
    timed, untimed = (
        deblur(f"{name} out{len(name)} {options} --plan {plan_without_the_check(name)}")
        for name in ("in.mkv", "untimed")
    )
    assert not timed[..., :16, :].any()
    assert psnr(timed[..., 16:-16, :], sharp[3]) > psnr(untimed[..., 16:-16, :], sharp[3]) + 1


def test_kernels_are_drawn_on_the_left_only(tmp_path):
    blurred = handheld()[1]
    write_frames(tmp_path / "in", as_bytes(blurred))
    plain, drawn = (
        deblur(f"in out --shutter 0.8 --frames 2 {flag}")
        for flag in ("--compare", "--draw-kernels")
    )
    same(plain[0, ..., :192], blurred[2], 0)
    same(drawn[..., 192:], plain[..., 192:], 0)
    marked = (drawn != plain).any(1)[0]
    assert marked[32, 32] and marked[96, 160] and marked.float().mean() < 0.05


def test_a_model_of_the_other_kind_gives_way_with_a_warning(tmp_path, capsys):
    write_frames(tmp_path / "in", as_bytes(handheld()[1][:2, :, :64, :64]))
    fsd.Deblurrer(1).save("steady.safetensors")
    fsd.HandheldDeblurrer(1, width=2).save("moving.safetensors")
    deblur("in out --shutter 0.8 --model moving.safetensors --quiet")
    assert not capsys.readouterr().err
    deblur("in out --shutter 0.8 --model steady.safetensors")
    assert "not for motion blur" in capsys.readouterr().err
    deblur("in out --kernel disk:2 --model moving.safetensors")
    assert "not for a single kernel" in capsys.readouterr().err


def test_blur_films_a_photograph_that_deblur_restores(tmp_path, capsys):
    write_frames(tmp_path, as_bytes(leaves((220, 300))), ["photo.png"])
    for name, shutter in (("shaky", "0.7"), ("sharp", "0")):
        words = f"blur photo.png {name} --kernel handheld:12 --shutter {shutter} --frames :5"
        assert main([*words.split(), "--quiet"]) == 0
    blurred, sharp = fsd.read_video("shaky"), fsd.read_video("sharp")
    assert blurred.shape == (5, 3, 176, 240)
    assert psnr(deblur("shaky out"), sharp) > psnr(blurred, sharp) + 3
    shutter = re.search(r"shutter ([\d.]+), .* gamma 1,", capsys.readouterr().out)[1]
    assert float(shutter) == pytest.approx(0.7, abs=0.1)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("deblur in/0000.png out.png --shutter 0.5", "between frames"),
        ("deblur in out --shutter 0.5 --kernel disk:2", "leave out"),
        ("deblur in out --shutter 50", "from 0 to 1"),
        ("blur in out --kernel handheld", "one picture"),
        ("blur in/0000.png out --kernel handheld:fast", "handheld:SPEED"),
        ("blur in out --kernel disk:2 --shutter 1", "for the kernel handheld"),
    ],
)
def test_a_misplaced_option_is_named(tmp_path, capsys, words, cause):
    write_frames(tmp_path / "in", as_bytes(handheld()[1][:2]))
    assert main(words.split()) == 1
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("spacing", [25, 1000])
def test_runs_of_a_long_video_are_consecutive(tmp_path, spacing):
    def keyframes(container, stream):
        stream.codec_context.gop_size = spacing
        stream.codec_context.options |= {"sc_threshold": "0", "x264-params": "open-gop=1"}

    stripes = 255 * np.eye(200, dtype=np.uint8)[:, None, :, None]
    write_video(tmp_path / "in.mp4", np.tile(stripes, (1, 16, 1, 3)), tweak=keyframes)
    source = open_source("in.mp4")
    for start, run in zip((25, 150), map(list, source.runs([25, 150], 9)), strict=True):
        places = [int(frame.pixels.mean((0, 1)).argmax()) for frame in run]
        assert places == list(range(start, start + 9))
        same(source.times(run), torch.arange(9.0), 1e-2)
