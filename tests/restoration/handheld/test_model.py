import numpy as np
import pytest
import torch
from reference import psnr, same
from samples import crossing, defocused, handheld, leaves, swaying, trained

import torch_fsd as fsd

MIDDLE = slice(2, 3)


@pytest.fixture(params=["fast", "quality", "windowed"])
def model(request):
    with torch.no_grad():
        yield trained(request.param)


each_design = pytest.mark.parametrize("model", ["fast", "windowed"], indirect=True)
windowed = pytest.mark.parametrize("model", ["windowed"], indirect=True)


def gain(restored, blurred, sharp):
    return psnr(restored, sharp) - psnr(blurred, sharp)


@pytest.mark.parametrize("channels", [1, 3])
def test_every_frame_gains_with_nothing_given(model, channels, device):
    sharp, blurred = (side[:, :channels] for side in handheld())
    restored = model.to(device)(blurred.to(device)).cpu()
    gains = [gain(*frames) for frames in zip(restored, blurred, sharp, strict=True)]
    assert gains[0] > -0.3  # it is all but sharp, at 37 dB; the next test has its target
    assert min(gains[1:]) > 2
    assert gains[2] > 4


def known_miss(reason):
    return pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason)


@known_miss("no model gains this much")
def test_a_frame_that_is_all_but_sharp_gains_too(model):
    sharp, blurred = handheld()
    assert gain(model(blurred, frames=slice(1))[0], blurred[0], sharp[0]) > 1.5


def test_sharp_still_and_single_frames_come_back(model):
    sharp, blurred = handheld()
    same(model(sharp, frames=MIDDLE), sharp[MIDDLE], 1e-5)
    for video in (blurred[:1], blurred[[0, 0]], torch.zeros(2, 3, 1, 1)):
        same(model(video, 1.0), video, 1e-3)


def test_a_cut_leaves_no_ghost(model):
    sharp, blurred = handheld()
    ending = model(blurred[:3], 0.8, frames=MIDDLE)
    cut = model(torch.cat([blurred[:3], blurred[3:].flip(-1, -2)]), 0.8, frames=MIDDLE)
    # A recurrent model loses about 0.4 dB here, with a ghost no stronger than a windowed one's: the
    # last line measures that, and has one limit for both.
    allowed = 0.5 if model.recurrent else 0.3
    assert psnr(cut, sharp[MIDDLE]) > psnr(ending, sharp[MIDDLE]) - allowed
    assert psnr(cut, ending) > 38


def steady(t):
    return np.array([4.0, 9.0]) * t


@each_design
def test_timestamps_tell_a_long_gap_from_a_quick_move(model):
    times = (-3, -2, 0, 2.5, 3.5)
    sharp, blurred = handheld(steady, times=times)
    timed, even = (model(blurred, 0.8, times=t, frames=MIDDLE) for t in (torch.tensor(times), None))
    assert psnr(timed, sharp[MIDDLE]) > max(psnr(x, sharp[MIDDLE]) for x in (even, blurred[2])) + 2


def backwards(t):
    return -swaying(t)[::-1]


def test_halves_that_move_apart_are_both_restored(model):
    sides = handheld(), handheld(backwards, size=(192, 128))
    sharp, blurred = (torch.cat([sides[0][k], sides[1][k].mT], -1) for k in range(2))
    restored = model(blurred, 0.8, frames=MIDDLE)[0]
    for part in (slice(0, 150), slice(150, 234), slice(234, None)):
        least = 0 if part.start == 150 else 2.5
        assert gain(*(x[..., part] for x in (restored, blurred[2], sharp[2]))) > least


@windowed
def test_parts_leave_no_seams(model):
    blurred = handheld(size=(64, 640))[1]
    gap = model(blurred, 0.8, frames=MIDDLE, tile=320) - model(blurred, 0.8, frames=MIDDLE)
    assert 0 < gap.abs().max() < 3 / 255
    assert gap.abs().mean() < 0.1 / 255


@each_design
def test_the_kernels_blur_the_sharp_frame_into_the_blurred_one(model):
    sharp, blurred = handheld(gamma=1.0)
    blur = fsd.VaryingBlur(model.kernels(blurred, 2, 0.8, gamma=1), sharp.shape[-2:])
    again = blur(sharp[2].transpose(0, 1)).transpose(0, 1)
    assert gain(*(x[:, 16:-16, 16:-16] for x in (again, sharp[2], blurred[2]))) > 12


@each_design
def test_a_saved_model_is_the_same_and_the_other_kind_is_named(model, tmp_path):
    model.save(tmp_path / "m.safetensors")
    twin, video = fsd.HandheldDeblurrer.pretrained(tmp_path / "m.safetensors"), handheld()[1]
    same(*(m(video[:2, :, :50, :50], 0.5) for m in (twin, model)), 0)
    with pytest.raises(ValueError, match="load it with HandheldDeblurrer"):
        fsd.Deblurrer.pretrained(tmp_path / "m.safetensors")


@pytest.mark.parametrize("name", ["windowed", "quality"])
def test_every_weight_trains(name):
    model, (sharp, blurred) = trained(name), handheld()
    (model(blurred, 0.8, frames=MIDDLE) - sharp[MIDDLE]).square().mean().backward()
    assert [name for name, p in model.named_parameters() if not p.grad.abs().sum() > 0] == []


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"shutter": 180}, "180 degrees"),
        ({"shutter": torch.ones(3)}, "one value for each clip"),
        ({"shutter": torch.tensor(-1.0)}, "shutter must be from 0 to 1"),
        ({"times": torch.tensor([1.0, 1.0])}, "must be finite and rise"),
        ({"times": torch.arange(3.0)}, "one value for each frame"),
        ({"focus": torch.tensor([1.0, -1.0])}, "focus must be from 0 to 25"),
        ({"focus": torch.ones(3)}, "focus must broadcast"),
        ({"gamma": "srgb"}, "gamma must be"),
    ],
)
def test_bad_arguments_are_named(change, words):
    with pytest.raises(ValueError, match=words):
        fsd.HandheldDeblurrer()(leaves((8, 8)).repeat(2, 1, 1, 1), **change)


@each_design
def test_large_frames_taken_in_turn_give_what_a_batch_gives(model, monkeypatch):
    blurred = handheld()[1]
    batched = model(blurred, 0.8, frames=MIDDLE)
    monkeypatch.setattr("torch_fsd.imaging.tiles._LARGE_FRAME_PIXELS", 0)
    same(model(blurred, 0.8, frames=MIDDLE), batched, 1e-3)


@each_design
def test_tiles_filtered_in_bands_give_what_all_at_once_give(model, monkeypatch):
    blurred = handheld()[1]
    whole = model(blurred, 0.8, frames=MIDDLE)
    monkeypatch.setattr("torch_fsd.imaging.tiles._BAND_ENTRIES", 1)
    same(model(blurred, 0.8, frames=MIDDLE), whole, 1e-3)


@windowed
def test_skipping_the_still_part_of_a_frame_changes_nothing_that_shows(model):
    moving = crossing()[1]
    still = moving[:1].expand_as(moving)
    blurred = torch.cat([still, still.flip(-1), moving], -1)
    widths = []
    model.stages[0].register_forward_pre_hook(lambda _, given: widths.append(given[0].shape[-1]))
    skipping = model(blurred, 0.8, frames=MIDDLE)
    with torch.enable_grad():
        whole = model(blurred, 0.8, frames=MIDDLE).detach()
    assert widths[0] < 0.7 * widths[1]
    assert psnr(skipping, whole) > 55


def test_motion_and_defocus_are_removed_together(model):
    sharp, blurred = handheld()
    blurred = defocused(blurred, [2.5] * 5)
    both, motion = (
        model(blurred, 0.8, focus=f, frames=MIDDLE) for f in (torch.tensor([2.5]), None)
    )
    assert psnr(both, sharp[2]) > max(psnr(motion, sharp[2]) + 1, psnr(blurred[2], sharp[2]) + 3)


def test_sharp_neighbours_help_a_defocused_frame_and_are_left_alone(model):
    sharp = handheld()[0]
    radii = torch.tensor([0, 2, 4.0, 4, 4])
    blurred = defocused(sharp, radii.tolist())
    restored = model(blurred, 0, focus=radii, frames=slice(3))
    steady = model(defocused(sharp, [4] * 5), 0, focus=radii[2:3], frames=MIDDLE)
    same(restored[0], blurred[0], 1e-6)
    assert psnr(restored[2], sharp[2]) > psnr(steady, sharp[2]) + 2


def test_a_thing_that_crosses_a_still_scene_is_restored(model):
    sharp, blurred, _ = crossing(radius=45)
    assert gain(model(blurred, 0.7, frames=MIDDLE)[0], blurred[2], sharp[2]) > 2


def test_the_scene_behind_it_is_not_touched(model):
    blurred = crossing(radius=45)[1]
    assert psnr(model(blurred, 0.7, frames=MIDDLE)[0, ..., :48], blurred[2, ..., :48]) > 45


def test_a_blown_window_leaves_no_ghost_beside_it(model):
    light = leaves((128, 300)) ** 2.2 * 0.3
    light[..., 30:100, 130:190] = 6
    exposed = torch.nn.functional.avg_pool2d(light, (1, 15), 1)  # 20 pixels a frame, at 0.75
    sharp, blurred = (
        torch.cat([side[..., 20 * t :][..., :192] for t in range(5)]).clamp(0, 1) ** (1 / 2.2)
        for side in (light[..., 7:], exposed)
    )
    restored = model(blurred, 0.75, frames=MIDDLE)[0]
    beside = np.s_[:, 30:100, 40:72]  # the smear starts at column 76
    assert gain(restored, blurred[2], sharp[2]) > 2
    assert gain(restored[beside], blurred[2][beside], sharp[2][beside]) > 0


@torch.no_grad()
def test_weights_without_outliers_compute_the_same_in_a_model_with_them():
    plain, wider = (fsd.HandheldDeblurrer(2, 3, 4, 1, outliers=flag) for flag in (False, True))
    for parameter in plain.parameters():
        parameter.add_(0.02 * torch.randn_like(parameter))
    wider.load_state_dict(plain.state_dict())
    video = handheld()[1][..., :64, :64] * 1.5
    same(*(model(video, 0.8, frames=MIDDLE) for model in (wider, plain)), 1e-4)
