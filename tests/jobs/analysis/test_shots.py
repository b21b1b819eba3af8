"""Edited clips, long shots and large frames, through the command."""

import re

import numpy as np
import pytest
import torch
from reference import psnr, same
from samples import as_bytes, defocused, handheld, write_frames, write_video
from torch.nn import functional as F

import torch_fsd as fsd
from torch_fsd.cli import main
from torch_fsd.estimation.clip import shots, verdicts
from torch_fsd.estimation.motion.exposure import ExposureEstimate
from torch_fsd.imaging.scaling import enlarged, reduced
from torch_fsd.jobs.analysis import stretches
from torch_fsd.jobs.restore import assignments
from torch_fsd.jobs.restore.reducing import ReducedFrames
from torch_fsd.jobs.stream.chunks import Chunk


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def deblur(words):
    assert main(["deblur", "--model", "fast", "--overwrite", *words.split()]) == 0
    return fsd.read_video(words.split()[1])


def test_each_shot_gets_its_own_verdict_whatever_the_chunk_or_preview(tmp_path, capsys):
    sharp, shaken = handheld()
    still = fsd.demo_footage(3, sharp.shape[-2:])
    truth = torch.cat([still, sharp, sharp.flip(-1, -2)[:4]])
    edit = torch.cat([still, shaken, defocused(truth[8:], [3] * 4)])
    write_video(tmp_path / "in.mkv", as_bytes(edit), "ffv1", "bgr0")
    restored = deblur("in.mkv out --save-kernel k.npy")
    same(restored[:3], fsd.read_video("in.mkv")[:3], 0)
    for shot in (slice(3, 8), slice(8, 12)):
        assert psnr(restored[shot], truth[shot]) > psnr(edit[shot], truth[shot]) + 2.5
    printed = capsys.readouterr()
    lines = printed.out.splitlines()
    found = [
        re.match(r"(.+?): found ([a-z ]+\w).*; (\w+ \w+)", line).groups() for line in lines[:3]
    ]
    assert found == [
        ("0:00.000 to 0:00.120 (frames 0:3)", "no blur", "left as"),
        ("0:00.120 to 0:00.320 (frames 3:8)", "motion blur", "pixels changed"),
        ("0:00.320 to 0:00.480 (frames 8:12)", "defocus", "pixels changed"),
    ]
    change = float((restored - fsd.read_video("in.mkv"))[3:8].square().mean().sqrt())
    assert float(re.search(r"by (\S+)%", lines[1])[1]) == pytest.approx(100 * change, abs=0.3)
    assert lines[3] == "12 frames in 3 shots: 5 with motion blur, 4 with defocus, 3 with no blur"
    assert "k.npy holds only its first kernel" in printed.err
    same(deblur("in.mkv part --chunk 1 --frames 6:10"), restored[6:10], 1.01 / 255)


def test_many_shots_are_summed_up(tmp_path, capsys):
    scenes = fsd.demo_footage(1, (64, 64)), handheld()[0][:1, :, :64, :64]
    write_video(tmp_path / "in.mkv", as_bytes(torch.cat(scenes * 14)), "ffv1", "bgr0")
    deblur("in.mkv out")
    lines = capsys.readouterr().out.splitlines()
    assert lines[24:26] == [
        "the other shots are summed up at the end, and --save-plan lists them all",
        "28 frames in 28 shots: 28 with no blur",
    ]


@pytest.mark.slow
def test_a_shutter_that_changes_within_a_shot_is_followed(tmp_path, monkeypatch):
    monkeypatch.setattr(shots, "STRETCH", 6)
    monkeypatch.setattr(shots, "MARGIN", 4)
    for module in (stretches, assignments):
        monkeypatch.setattr(module, "FADE", 2)
    times = tuple(range(-6, 6))
    sharp, long = handheld(shutter=0.9, times=times)
    blurred = torch.cat([long[:6], handheld(shutter=0.4, times=times)[1][6:]])
    write_frames(tmp_path / "in", as_bytes(blurred))
    restored = deblur("in out")
    for frame, shutters in ((2, (0.9, 0.4)), (9, (0.4, 0.9))):
        right, wrong = (
            psnr(deblur(f"in one{frame} --shutter {shutter} --frames {frame}"), sharp[frame])
            for shutter in shutters
        )
        assert psnr(restored[frame], sharp[frame]) > right - 0.3 > wrong
    same(deblur("in part --frames 5:8 --chunk 2"), restored[5:8], 1.01 / 255)


@pytest.mark.parametrize("seed", range(3))
def test_stretches_tile_the_clip_and_do_not_depend_on_where_a_job_starts(monkeypatch, seed):
    monkeypatch.setattr(shots, "STRETCH", 12)
    monkeypatch.setattr(shots, "MARGIN", 4)
    random = np.random.default_rng(seed)
    lengths = random.permutation([1, 3, 8, 14, 40])
    pictures = random.integers(0, 255, (len(lengths), 48, 48, 3), np.uint8)
    clip = torch.from_numpy(pictures.repeat(lengths, 0)).permute(0, 3, 1, 2) / 255

    def read(number, grey):
        return shots.Picture(clip[number], number) if number < len(clip) else None

    def stretches_from(start):
        finder = shots.ShotFinder(read, (48, 48))
        while start < len(clip):
            stretch = finder.stretch_at(start)
            yield stretch.frames, stretch.shot
            start = stretch.frames.stop

    whole = list(stretches_from(0))
    assert [t for frames, _ in whole for t in frames] == list(range(len(clip)))
    starts = [frames.start for frames, shot in whole if frames.start == shot.start]
    assert starts == [0, *np.cumsum(lengths)[:-1]]
    assert max(len(frames) for frames, _ in whole) < 12 + 2 * 4
    for start in random.integers(1, len(clip), 4).tolist():
        assert list(stretches_from(start)) == [one for one in whole if one[0].stop > start]


def test_a_hunting_focus_is_restored_and_its_sharp_frames_are_untouched(tmp_path, capsys):
    radii = [0, 0, 2, 3.5, 4.5, 3.5, 2, 0]
    sharp = fsd.demo_footage(len(radii), (160, 224))
    blurred = defocused(sharp, radii)
    write_frames(tmp_path / "in", as_bytes(blurred))
    restored = deblur("in out")
    assert "found defocus (a radius of 0.0 to 4." in capsys.readouterr().out
    same(restored[[0, 1, 7]], blurred[[0, 1, 7]], 0)
    for t in range(2, 7):
        assert psnr(restored[t], sharp[t]) > psnr(blurred[t], sharp[t]) + 2


def quick(t):
    return np.array([9 * np.sin(t), 22 * t + 4 * np.sin(1.7 * t)])


@pytest.mark.slow
def test_streaks_longer_than_a_tile_are_removed_and_fine_detail_is_kept(tmp_path):
    sharp, blurred = (
        F.interpolate(side, scale_factor=4, mode="bicubic")[..., :509, :767].clamp(0, 1)
        for side in handheld(quick, 0.9)
    )
    grain = 2 / 255 * (-1) ** (torch.arange(509)[:, None] + torch.arange(767))
    write_frames(tmp_path / "in", as_bytes((blurred + grain).clamp(0, 1)))
    restored = deblur("in out --frames 2")[0]
    assert psnr(restored, sharp[2]) > psnr(blurred[2], sharp[2]) + 3
    assert (restored * grain).mean() / grain.square().mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("shutter", "streak", "radius", "kind"),
    [
        (0.21, 2.6, 0, "no blur"),
        (0.9, 2.6, 0, "motion"),
        (0.3, 5, 4, "defocus"),
        (0.9, 9, 4, "motion"),
    ],
)
def test_a_slight_streak_does_not_decide_the_verdict(
    tmp_path, monkeypatch, capsys, shutter, streak, radius, kind
):
    exposure = ExposureEstimate(shutter, 2.2, blurred=True, streak=streak, probability=1.0)
    monkeypatch.setattr(verdicts, "estimate_exposure", lambda *_: exposure)
    write_frames(tmp_path / "in", as_bytes(defocused(handheld()[0][:2], [radius] * 2)))
    deblur("in out --frames 0")
    printed = capsys.readouterr()
    assert f": found {kind}" in printed.out
    assert "warning" not in printed.err


@pytest.mark.parametrize("factor", [2, 3])
def test_reducing_and_enlarging_keep_the_waves_that_the_small_frame_holds(factor):
    wave = torch.sin(torch.arange(240) * 2 * torch.pi * 0.25 / factor).expand(1, 1, 24, -1)
    again = enlarged(reduced(wave, factor), factor, wave)
    assert (again * wave).mean() / wave.square().mean() == pytest.approx(1, abs=0.05)


def test_a_sliding_window_is_reduced_as_each_chunk_alone_would_be():
    video = torch.rand(9, 3, 12, 18)
    frames = ReducedFrames()
    for first, factor in [(0, 2), (1, 2), (3, 2), (4, 3), (4, 2)]:
        chunk = Chunk(video[first : first + 5], slice(2, 3), torch.arange(5.0), first)
        assert frames.of(chunk, factor).equal(reduced(chunk.video, factor))
    refilled = chunk._replace(video=1 - chunk.video, unseen=torch.ones(5, 1, 12, 18))
    assert frames.of(refilled, 2).equal(reduced(refilled.video, 2))
