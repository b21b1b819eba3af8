import numpy as np
import pytest
import torch
from reference import film, same
from samples import crossing, defocused, handheld, swaying
from torch.nn import functional as F

import torch_fsd as fsd
from torch_fsd.algebra.fourier import rfft
from torch_fsd.data.simulate.camera import h264, hevc
from torch_fsd.estimation.motion.defocus import disk_otf
from torch_fsd.estimation.motion.estimate import align_window, estimate_motion
from torch_fsd.estimation.motion.exposure import estimate_exposure
from torch_fsd.estimation.motion.trajectories import exposure_phases
from torch_fsd.estimation.motion.window_flow import estimate_velocity
from torch_fsd.estimation.motion.windows import window_at
from torch_fsd.imaging import tiles
from torch_fsd.imaging.warping import warp
from torch_fsd.operators.kernels import antialiased_disk


def window(video, t=2):
    return window_at(video[None], t)


@pytest.mark.parametrize("size", [(1, 1), (64, 128), (70, 131)])
def test_tiles_merge_into_the_frame_that_they_were_cut_from(size):
    image = torch.rand(2, 3, *size)
    same(tiles.filtered(image, lambda spectra, rows: spectra), image, 1e-5)


@pytest.mark.parametrize("band_entries", [1, 2000, 1 << 20])
@torch.no_grad()
def test_each_tile_is_filtered_as_numpy_filters_it_alone(monkeypatch, band_entries):
    monkeypatch.setattr(tiles, "_BAND_ENTRIES", band_entries)
    random = np.random.default_rng(0)
    image = random.random((37, 14))
    gains = np.fft.rfft2(random.random((6, 3, 16, 16)))
    along_axis = np.sin((np.arange(16) + 0.5) * np.pi / 16)
    taper = np.outer(along_axis, along_axis)
    padded = np.pad(image, [(8, 11), (8, 10)])
    expected = np.zeros_like(padded)
    for i, j in np.ndindex(6, 3):
        place = np.s_[8 * i : 8 * i + 16, 8 * j : 8 * j + 16]
        expected[place] += taper * np.fft.irfft2(gains[i, j] * np.fft.rfft2(taper * padded[place]))
    transposed = torch.tensor(gains).mT
    result = tiles.filtered(
        torch.tensor(image)[None, None], lambda X, rows: X * transposed[rows], stride=8
    )
    same(result[0, 0], torch.tensor(expected[8:45, 8:22]), 1e-9)


@pytest.mark.parametrize("size", [(4, 6), (5, 7)])
def test_the_quick_transform_has_the_right_gradients(size):
    image = torch.rand(2, *size, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(rfft, image, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(rfft, image)


@pytest.mark.parametrize("mode", ["bilinear", "bicubic"])
def test_warping_is_the_same_under_func_transforms(mode):
    image, flow = torch.rand(2, 3, 9, 8), 4 * torch.randn(2, 2, 9, 8)
    mapped = torch.func.vmap(lambda image: warp(image, flow, mode))(image[None])
    same(mapped[0], warp(image, flow, mode), 1e-4)


@pytest.mark.parametrize("rows", [9, 12])
def test_warping_is_the_same_in_bands_for_several_cores(monkeypatch, rows):
    image, flow = torch.rand(1, 3, rows, 8), 4 * torch.randn(1, 2, rows, 8)
    whole = warp(image, flow, "bicubic")
    monkeypatch.setattr(torch, "get_num_threads", lambda: 6)
    with torch.no_grad():
        same(warp(image, flow, "bicubic"), whole, 1e-6)


def rushing(t):
    return np.array([14.0, -48.0]) * t


def jerking(t):
    return swaying(t) + np.array([2.5 * np.sin(5.5 * t), 0])


@pytest.mark.parametrize(("path", "limit"), [(swaying, 0.4), (rushing, 0.8), (jerking, 0.6)])
def test_the_path_within_the_exposure_is_found(path, limit):
    blurred = handheld(path, size=(256, 448))[1]
    found = estimate_motion(window(blurred), torch.tensor([0.8]), 2.2, 2).trajectories
    found = found[0, 0, 2:-2, 2:-2]
    true = np.stack([path(0.8 * float(t)) - path(0) for t in exposure_phases(found)])[:, ::-1]
    assert (found - torch.tensor(true.copy())).square().sum(-1).mean().sqrt() < limit


@pytest.mark.parametrize(("shutter", "gamma"), [(0.25, 2.2), (0.5, 1.0), (1.0, 2.2)])
def test_the_shutter_and_the_gamma_are_found(shutter, gamma):
    camera = estimate_exposure([window(handheld(shutter=shutter, size=(192, 320), gamma=gamma)[1])])
    assert (camera.blurred, camera.gamma) == (True, gamma)
    assert camera.shutter == pytest.approx(shutter, abs=0.06)


def test_motion_is_not_blamed_for_sharp_soft_or_unrelated_frames():
    sharp, blurred = handheld(size=(192, 320))
    unrelated = torch.stack([frame.roll(97 * t, -1).flip(t % 3) for t, frame in enumerate(blurred)])
    for video in (sharp, film(sharp, fsd.kernels.disk(3))[1], blurred[[2] * 5], unrelated[::2]):
        assert not estimate_exposure([window(video, len(video) // 2)]).blurred


@pytest.mark.parametrize("crf", [20, 27])
def test_repeats_are_known_under_compression(crf):
    doubled = h264(handheld()[1].repeat_interleave(2, 0), crf)
    assert [bool(window(doubled, t).is_repeat) for t in range(10)] == [False, True] * 5


def test_a_window_passes_over_repeats_and_stops_at_the_ends():
    blurred = handheld()[1]
    doubled = h264(blurred.repeat_interleave(2, 0), 20)
    for t in (4, 5):
        found = window(doubled, t)
        misses = found.gather(found.clips)[0] - blurred[[2, 0, 1, 3, 4]]
        assert misses.abs().mean((1, 2, 3)).max() < 0.02
        assert found.times.tolist() == [[0, -2, -1, 1, 2]]
    assert window(blurred, 0).present.tolist() == [[1, 0, 0, 1, 1]]
    assert window(blurred, 3).present.tolist() == [[1, 1, 1, 1, 0]]


@pytest.mark.parametrize("part", [np.s_[0:64, 64:192], np.s_[64:128, 128:171]])
def test_a_part_is_aligned_as_it_is_in_the_whole(part):
    seen, shutter = window(handheld()[1]), torch.tensor([0.8])
    estimate = estimate_motion(seen, shutter, 2.2, 1)
    whole = align_window(seen, estimate, 2.2)
    same(align_window(seen, estimate, 2.2, part).frames, whole.frames[(..., *part)], 1e-4)


@pytest.mark.parametrize("codec", [h264, hevc])
def test_the_shutter_and_sharpness_are_still_told_at_crf_28(codec):
    sharp, blurred = (codec(side, 28) for side in handheld(size=(192, 320)))
    camera = estimate_exposure([window(blurred)])
    assert camera.blurred
    assert camera.shutter == pytest.approx(
        0.8, rel=0.15
    )  # from one small window; a job has several
    assert not estimate_exposure([window(sharp)]).blurred


def test_the_shutter_is_found_beside_defocus_and_from_one_moving_thing():
    both = defocused(handheld(size=(192, 320))[1], [2.5] * 5)
    for video, shutter in ((both, 0.8), (crossing(radius=45)[1], 0.7)):
        camera = estimate_exposure([window(video)])
        assert camera.blurred
        assert camera.shutter == pytest.approx(shutter, abs=0.08)


@pytest.mark.parametrize("t", [0, 2])
@pytest.mark.parametrize("velocity", [(20, 0), (-12, 16)])
def test_a_thing_of_60_pixels_is_followed_at_20_a_frame(velocity, t):
    _, blurred, disc = crossing(velocity)
    disc = disc.roll((velocity[1] * (t - 2), velocity[0] * (t - 2)), (0, 1))[None, None].float()
    found = estimate_velocity(window(blurred, t))[0].movedim(0, -1)
    inside = F.avg_pool2d(disc, tiles.CELL)[0, 0] == 1
    far = F.max_pool2d(F.avg_pool2d(disc, tiles.CELL), 9, 1, 4)[0, 0] == 0
    assert (found[inside] - torch.tensor(velocity)).norm(dim=1).median() < 1
    assert found[far].norm(dim=1).median() < 1


def test_frames_whose_blurs_differ_show_no_moving_things():
    found = estimate_motion(window(handheld(jerking)[1]), torch.tensor([0.8]), 2.2, 2)
    assert found.streaks[0, 1, 3:-3, 3:-3].max() < 2


@pytest.mark.parametrize("radius", [0, 2.5, 6])
def test_the_disks_transfer_function_is_that_of_its_pixels(radius):
    fy, fx = torch.fft.fftfreq(64), torch.fft.rfftfreq(64)
    disk = antialiased_disk(radius)
    centred = F.pad(disk, [0, 64 - len(disk)] * 2).roll((-(len(disk) // 2),) * 2, (0, 1))
    error = disk_otf(torch.tensor(float(radius)), fy, fx) - torch.fft.rfft2(centred)
    assert error[torch.hypot(fy[:, None], fx) < 0.3].abs().max() < 0.02
