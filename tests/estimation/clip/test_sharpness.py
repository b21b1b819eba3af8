import numpy as np
import pytest
import torch
from reference import film
from samples import captioned, defocused, handheld, leaves
from torch.nn import functional as F

import torch_fsd as fsd
from torch_fsd.data.simulate.camera import h264, hevc
from torch_fsd.data.simulate.footage import photograph
from torch_fsd.estimation.clip import cuts
from torch_fsd.estimation.clip.focus import focus_radii, log_detail
from torch_fsd.estimation.clip.sharpness import estimate_sharpness
from torch_fsd.estimation.clip.shots import Picture, ShotFinder


def judged(frames):
    return estimate_sharpness(frames.mean(1, keepdim=True))


def radii_of(frames):
    return focus_radii(judged(frames).focus, log_detail(frames.mean(1, keepdim=True)))


HUNTING = torch.tensor([0, 0, 2, 3.3, 4.5, 5, 4.5, 3.3, 2, 0])  # each frame's radius


def focus_errors(codec, crf):
    frames = defocused(fsd.demo_footage(len(HUNTING), (240, 320)), HUNTING.tolist())
    return (radii_of(codec(frames, crf)) - HUNTING).abs()


@pytest.mark.parametrize("codec", [h264, hevc])
def test_a_hunting_focus_is_followed(codec):
    assert focus_errors(codec, 18).max() <= 0.5
    away_from_the_jumps = [0, 3, 4, 5, 6, 7]
    assert focus_errors(codec, 28)[away_from_the_jumps].max() <= 1


@pytest.mark.xfail(strict=True, reason="beside a jump, H.264 errs by 1.2 pixels and HEVC by 2")
def test_a_jump_of_the_focus_is_followed_under_strong_compression():
    assert max(focus_errors(codec, 28).max() for codec in (h264, hevc)) <= 1


def test_the_focus_changes_only_where_the_detail_does():
    scene = fsd.demo_footage(1, (240, 320))
    narrow, wide = (defocused(scene, [radius]) for radius in (2, 5))
    frames = torch.cat([narrow] * 90 + [wide] * 20)
    readings = judged(torch.cat([narrow, wide])).focus.repeat_interleave(torch.tensor([90, 20]), 0)
    detail = log_detail(frames[:, :1])
    assert focus_radii(readings, detail).tolist() == pytest.approx([2] * 90 + [5] * 20, abs=0.5)
    all_alike = detail[:1].expand_as(detail)
    assert focus_radii(readings, all_alike).tolist() == pytest.approx([2] * 110, abs=0.5)


def test_a_streak_is_no_defocus_and_a_soft_background_is_no_blur():
    scene = photograph()[None]
    streaked = film(scene, fsd.kernels.motion(12, 30))[1]
    assert judged(streaked).streaked > 0.9
    assert not radii_of(streaked).any()
    portrait = defocused(scene, [5])
    portrait[..., 80:300, 180:380] = scene[..., 80:300, 180:380]
    assert judged(portrait).sharp > 0.5


@pytest.mark.parametrize("size", [(1, 1), (40, 300), (65, 97)])
def test_any_frame_gets_probabilities(size):
    found = judged(torch.stack([torch.zeros(3, *size), torch.rand(3, *size)]))
    assert found.focus.sum(1).tolist() == pytest.approx([1, 1])


def shots(frames):
    def read(number, grey):
        return Picture(frames[number], number) if number < len(frames) else None

    finder = ShotFinder(read, frames.shape[-2:])
    return list(dict.fromkeys(finder.stretch_at(t).frames for t in range(len(frames))))


def test_cuts_are_found_under_a_caption_and_a_shake_is_none():
    shaken = handheld(size=(192, 320))[1]
    edit = torch.cat([shaken, fsd.demo_footage(1, (192, 320)), shaken.flip(-1, -2)[:3]])
    expected = [range(5), range(5, 6), range(6, 9)]
    assert shots(edit) == shots(captioned(edit)) == expected


def test_the_cameras_speed_is_a_share_of_the_frame():
    scene = F.interpolate(leaves((200, 300), 6), scale_factor=4).mean(1, keepdim=True)
    pair = scene[..., :720, :960], scene[..., 60:780, 84:1044]
    speed = cuts.transition(*map(cuts.thumbnail, pair)).speed
    assert 960 * speed == pytest.approx(np.hypot(60, 84), abs=6)
