import itertools

import numpy as np
import pytest
import torch
from reference import film
from samples import captioned, defocused, handheld, leaves
from torch.nn import functional as F

import torch_fsd as fsd
from torch_fsd.data.camera import h264, hevc
from torch_fsd.data.footage import photograph
from torch_fsd.estimation import cuts
from torch_fsd.estimation.focus import focus_radii
from torch_fsd.estimation.sharpness import estimate_sharpness


def judged(frames):
    return estimate_sharpness(frames.mean(1, keepdim=True))


MISREAD = pytest.mark.xfail(strict=True, reason="the radius 2 beside sharp frames reads 0 and 3.4")


@pytest.mark.parametrize(
    ("codec", "crf"), [(h264, 18), (hevc, 18), (h264, 28), pytest.param(hevc, 28, marks=MISREAD)]
)
def test_a_hunting_focus_is_followed(codec, crf):
    radii = [0, 0, 2, 3.3, 4.5, 5, 4.5, 3.3, 2, 0]
    frames = codec(defocused(fsd.demo_footage(len(radii), (240, 320)), radii), crf)
    found = focus_radii(judged(frames).focus)
    assert found.tolist() == pytest.approx(radii, abs=0.5 if crf == 18 else 1)


def test_a_streak_is_no_defocus_and_a_soft_background_is_no_blur():
    scene = photograph()[None]
    streaked = judged(film(scene, fsd.kernels.motion(12, 30))[1])
    assert streaked.streaked > 0.9
    assert not focus_radii(streaked.focus).any()
    portrait = defocused(scene, [5])
    portrait[..., 80:300, 180:380] = scene[..., 80:300, 180:380]
    assert judged(portrait).sharp > 0.5


@pytest.mark.parametrize("size", [(1, 1), (40, 300), (65, 97)])
def test_any_frame_gets_probabilities(size):
    found = judged(torch.stack([torch.zeros(3, *size), torch.rand(3, *size)]))
    assert found.focus.sum(1).tolist() == pytest.approx([1, 1])


def shots(frames):
    small = [cuts.thumbnail(frame.mean(0)[None, None]) for frame in frames]
    return cuts.shots_of([cuts.transition(*pair) for pair in itertools.pairwise(small)])


def test_cuts_are_found_under_a_caption_and_a_shake_or_a_fade_is_none():
    shaken = handheld(size=(192, 320))[1]
    edit = torch.cat([shaken, fsd.demo_footage(1, (192, 320)), shaken.flip(-1, -2)[:3]])
    expected = [range(5), range(5, 6), range(6, 9)]
    assert shots(edit) == shots(captioned(edit)) == expected
    assert shots(shaken * torch.linspace(1, 0, 5)[:, None, None, None]) == [range(5)]


def test_the_cameras_speed_is_a_share_of_the_frame():
    scene = F.interpolate(leaves((200, 300), 6), scale_factor=4).mean(1, keepdim=True)
    pair = scene[..., :720, :960], scene[..., 60:780, 84:1044]
    speed = cuts.transition(*map(cuts.thumbnail, pair)).speed
    assert 960 * speed == pytest.approx(np.hypot(60, 84), abs=6)
