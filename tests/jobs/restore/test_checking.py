"""The check on each result, the trial of a shutter, and the passage from verdict to verdict."""

import re
from dataclasses import replace

import pytest
import torch
from reference import psnr, same
from samples import handheld

import torch_fsd as fsd
from torch_fsd.estimation.clip import shots, verdicts
from torch_fsd.estimation.kernel.blind import KernelEstimate
from torch_fsd.estimation.motion.exposure import ExposureEstimate
from torch_fsd.jobs.restore import assignments
from torch_fsd.jobs.restore.checking import HISTORY

TIMES = tuple(range(-3, 4))


def restored(clip, **options):
    return torch.stack([*fsd.deblur_frames(clip, **{"model": "fast", "gamma": 2.2} | options)])


@torch.no_grad()
def unchecked(clip, shutter, model="fast"):
    return fsd.HandheldDeblurrer.pretrained(model)(clip, shutter)


@pytest.mark.parametrize("model", ["fast", "quality"])
def test_the_harm_of_too_long_a_shutter_is_held_back_and_reported(model, capsys):
    sharp, blurred = handheld(shutter=0.15, times=TIMES)
    harmed = psnr(unchecked(blurred, 1.0, model), sharp)
    assert harmed < psnr(blurred, sharp) - 3
    result = restored(blurred, shutter=1.0, model=model, progress=True)
    assert psnr(result, sharp) > psnr(blurred, sharp) - 1
    for t in range(HISTORY, len(TIMES)):
        assert psnr(result[t], sharp[t]) > psnr(blurred[t], sharp[t]) - 0.5
    assert int(re.search(r"held back (\d+)%", capsys.readouterr().out)[1]) > 70


def test_a_good_result_is_kept():
    sharp, blurred = handheld(times=TIMES)
    result, whole = restored(blurred, shutter=0.8), unchecked(blurred, 0.8)
    assert psnr(result[0], sharp[0]) > psnr(blurred[0], sharp[0]) + 3
    assert psnr(result[1:], sharp[1:]) > psnr(whole[1:], sharp[1:]) - 0.1


@pytest.mark.parametrize("model", ["fast", "quality"])
def test_the_check_does_not_depend_on_the_chunk_or_the_start(model):
    blurred = handheld(shutter=0.5, times=TIMES, size=(96, 128))[1]
    whole = restored(blurred, shutter=0.8, model=model)
    assert (whole - unchecked(blurred, 0.8, model)).abs().max() > 0.02
    same(restored(blurred, shutter=0.8, model=model, chunk=1, start=0.2), whole[5:], 1e-3)


@pytest.mark.parametrize(("true", "words"), [(0.5, r"shutter 0\.[3-6]"), (0.0, "no shutter impro")])
def test_a_shutter_that_fails_is_shortened_or_given_up(monkeypatch, capsys, true, words):
    misread = ExposureEstimate(1.0, 2.2, blurred=True, streak=10.0, probability=1.0)
    monkeypatch.setattr(verdicts, "estimate_exposure", lambda *_: misread)
    sharp, blurred = handheld(shutter=true, times=TIMES)
    result = restored(blurred, progress=True)
    assert re.search(words, capsys.readouterr().out)
    if true:
        assert psnr(result, sharp) > psnr(blurred, sharp) + 2
    else:
        same(result, blurred, 0)


@pytest.mark.slow
def test_a_shutter_that_opens_within_a_stretch_is_followed(capsys):
    times = tuple(range(-6, 6))
    sharp, long = handheld(shutter=0.9, times=times)
    blurred = torch.cat([handheld(shutter=0.3, times=times)[1][:6], long[6:]])
    result = restored(blurred, progress=True)
    shortest, longest = re.search(r"shutter (\S+) to (\S+),", capsys.readouterr().out).groups()
    assert float(shortest) == pytest.approx(0.3, abs=0.1)
    assert float(longest) == pytest.approx(0.9, abs=0.15)
    for shutter in (0.3, 0.9):
        assert psnr(result, sharp) > psnr(restored(blurred, shutter=shutter), sharp) + 0.5


def test_one_verdict_fades_into_the_next_wherever_a_job_starts(monkeypatch):
    def verdict(self, stretch, read):
        kernel = fsd.kernels.gaussian(1.2) if stretch.frames.start else None
        return verdicts.Verdict(KernelEstimate(kernel, 1.0, "softness"), still[:1])

    monkeypatch.setattr(verdicts.BlurEstimator, "verdict", verdict)
    still = handheld(size=(64, 96))[1][:1].expand(shots.STRETCH + 30, -1, -1, -1)
    result = restored(still)
    change = (result - still).abs().mean((1, 2, 3))
    assert change[: shots.STRETCH].max() == 0
    assert change.diff().min() + 1e-6 >= 0 and change.diff().max() < 0.1 * change[-1]
    same(restored(still, start=4), result[100:], 1e-5)


def test_only_a_visible_change_of_blur_needs_a_cross_fade():
    exposure = ExposureEstimate(0.5, 2.2, True, 10.0, 1.0)
    first = verdicts.HandheldEstimate(exposure, range(1), [0.5], torch.zeros(1), [1])
    assert assignments._are_alike(first, replace(first, shutters=[0.53]), 0)
    assert not assignments._are_alike(first, replace(first, shutters=[0.7]), 0)
    assert not assignments._are_alike(first, replace(first, focus=torch.ones(1)), 0)
