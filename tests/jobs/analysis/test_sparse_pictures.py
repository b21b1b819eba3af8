"""Unlike a photograph: beads on a dark ground, planes of mixed brightness, and cut-outs."""

import numpy as np
import pytest
import scipy.ndimage
import tifffile
import torch
from PIL import Image
from reference import psnr, shoot
from samples import as_bytes, leaves, write_frames

import torch_fsd as fsd

KERNEL = "gaussian:1.5"


def gain(restored, blurred, sharp):
    return 10 * np.log10(np.mean((blurred - sharp) ** 2) / np.mean((restored - sharp) ** 2))


@pytest.mark.parametrize("count", [8, 60])
def test_points_are_not_taken_for_noise(tmp_path, count):
    random = np.random.default_rng(count)
    points = np.zeros((110, 150))
    points[random.integers(8, 102, count), random.integers(8, 142, count)] = 40_000
    sharp = 100 + scipy.ndimage.gaussian_filter(points, 0.7)
    blurred = random.poisson(scipy.ndimage.gaussian_filter(sharp, 1.5)).astype("u2")
    video = torch.from_numpy(blurred / 4096).float()[None, None]
    assert 8 < 4096 * fsd.estimate_noise(video, fsd.load_kernel(KERNEL)) < 30
    tifffile.imwrite(tmp_path / "in.tif", blurred)
    fsd.deblur_file(tmp_path / "in.tif", tmp_path / "out.tif", KERNEL)
    assert gain(tifffile.imread(tmp_path / "out.tif"), blurred, sharp) > 4


@pytest.mark.parametrize("is_stack", [True, False])
def test_a_bright_plane_that_is_not_sampled_is_restored_too(tmp_path, is_stack):
    pair = shoot(leaves((70, 70)), fsd.load_kernel(KERNEL), 0.002)
    levels = np.where(np.arange(20) == 6, 30_000, 3000)[:, None, None]
    sharp, blurred = (levels * side[0, 0].numpy() for side in pair)
    if is_stack:
        tifffile.imwrite(source := tmp_path / "in.tif", blurred.astype("u2"))
    else:
        source = write_frames(tmp_path / "in", blurred.astype("u2"))
    fsd.deblur_file(source, tmp_path / "out", KERNEL, model="fast", gamma=1)
    restored = 65535 * fsd.read_video(tmp_path / "out")[:, 0].numpy()
    assert min(gain(restored[k], blurred[k], sharp[k]) for k in (5, 6)) > 2.5


@pytest.mark.parametrize("model", ["fast", "quality"])
def test_transparent_pixels_count_as_unseen(tmp_path, model):
    sharp, blurred = shoot(leaves((110, 130)), fsd.load_kernel(KERNEL), 0.002)
    rows, columns = (np.arange(n) - n / 2 for n in sharp.shape[-2:])
    radius = torch.from_numpy(np.hypot(rows[:, None], columns))
    results = []
    for hidden in (0, 255):
        colours = np.where(radius[..., None] < 40, as_bytes(blurred)[0], hidden)
        picture = np.dstack([colours, 255 * (radius < 40)]).astype("u1")
        Image.fromarray(picture).save(tmp_path / "in.png")
        fsd.deblur_file(tmp_path / "in.png", tmp_path / f"{hidden}.png", KERNEL, model=model)
        results.append(fsd.read_video(tmp_path / f"{hidden}.png"))
        assert (results[-1][..., radius >= 40] == hidden / 255).all()
    assert torch.equal(*(result[..., radius < 40] for result in results))
    rim = (..., (radius < 40) & (radius > 34))
    assert psnr(results[0][rim], sharp[rim]) > psnr(blurred[rim], sharp[rim]) + 1.5
