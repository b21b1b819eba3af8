"""Where shots end, on clips whose edits are known."""

import pytest
import torch
from samples import leaves

import torch_fsd as fsd
from torch_fsd.estimation.clip.shots import Picture, ShotFinder

SIZE = (64, 96)


def panned(scene, length, speed=1):
    return torch.stack([scene.roll(speed * t, -1)[:, : SIZE[0], : SIZE[1]] for t in range(length)])


@pytest.fixture(scope="module")
def scenes():
    return leaves((64, 400), 4)[0], fsd.demo_footage(1, (64, 256))[0]


def shots_of(clip, start=0):
    """Each one's first frame, and whether it is an edit."""

    def read(number, grey):
        return Picture(clip[number], number) if number < len(clip) else None

    finder, shots = ShotFinder(read, SIZE), []
    while start < len(clip):
        stretch = finder.stretch_at(start)
        shots += [(stretch.frames.start, stretch.is_edited)] * stretch.starts_shot
        start = stretch.frames.stop
    return shots


def ramp(*values):
    return torch.tensor(values)[:, None, None, None]


def test_black_frames_end_a_shot(scenes):
    a, b = (panned(scene, 5) for scene in scenes)
    assert shots_of(torch.cat([a, 0 * a[:2], b])) == [(0, False), (5, False), (7, False)]


def test_a_quick_fade_is_an_edit_and_a_slow_one_still_parts_its_shots(scenes):
    a, b = (panned(scene, 30) for scene in scenes)
    quick = torch.cat([a[:6] * ramp(1, 1, 1, 1, 0.67, 0.33), b[:6] * ramp(0, 0.33, 0.67, 1, 1, 1)])
    assert shots_of(quick) == [(0, False), (4, True), (6, False), (7, True), (9, False)]
    up = torch.linspace(0.005, 1, 30)[:, None, None, None]
    starts = [start for start, _ in shots_of(torch.cat([a * up.flip(0), b * up]))]
    assert starts[0] == 0 and len(starts) > 1
    assert all(22 < start < 38 for start in starts[1:])


def test_a_flash_is_an_edit_and_automatic_exposure_is_not(scenes):
    a = panned(scenes[0], 7)
    assert shots_of(a * ramp(1, 1, 1, 1.6, 1, 1, 1)) == [(0, False), (3, True), (4, False)]
    assert shots_of(a * ramp(*(0.9**t for t in range(7)))) == [(0, False)]


@pytest.mark.parametrize("length", [1, 4, 25])
def test_a_dissolve_is_an_edit_wherever_a_job_starts(scenes, length):
    a, b = (panned(scene, length + 20, speed=length < 10) for scene in scenes)
    share = ((torch.arange(len(a)) - 9) / (length + 1)).clamp(0, 1)
    clip = a.lerp(b, share[:, None, None, None])
    (_, (start, is_edit), (stop, _)) = shots = shots_of(clip)
    assert is_edit
    assert share[start - 1] < 0.25 and share[stop] > 0.75
    assert start >= 8 and stop <= 12 + 1.2 * length
    assert shots_of(clip, stop) == shots[2:]


@pytest.mark.parametrize("repeats", [1, 2, 3])
def test_a_fast_pan_is_one_shot_however_often_each_frame_is_shown(scenes, repeats):
    clip = panned(scenes[0], 7, speed=32).repeat_interleave(repeats, 0)
    assert shots_of(clip) == [(0, False)]
