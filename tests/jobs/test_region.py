"""Restoring only a part of the frame."""

import numpy as np
import pytest
import torch
from PIL import Image
from reference import psnr, same
from samples import as_bytes, handheld, write_frames

import torch_fsd as fsd
from torch_fsd.cli import main


class White(torch.nn.Module):
    sizes = set()  # noqa: RUF012

    def forward(self, video):
        self.sizes.add(tuple(video.shape[-2:]))
        return torch.ones_like(video)


def weights(region, size=(300, 400)):
    White.sizes.clear()
    (frame,) = fsd.deblur_frames(torch.zeros(1, 3, *size), model=White(), region=region)
    return frame[0]


def test_a_rectangle_has_a_soft_edge_inside_it_and_limits_the_work():
    weight = weights("0, 200, 80,100")
    assert weight[:200].max() == weight[:, 80:].max() == 0
    same(weight[220:, :60], torch.ones(80, 60), 1e-6)  # up to the frame's own edges
    assert max(weight.diff(dim=axis).abs().max() for axis in (0, 1)) < 0.13
    assert White.sizes == {(196, 176)}


@pytest.mark.parametrize("form", ["tensor", "grey.jpg", "layer.png"])
def test_a_mask_acts_as_its_rectangle_does(tmp_path, form):
    mask = np.zeros((300, 400), np.uint8)
    mask[96:200, 120:304] = 255
    region = torch.from_numpy(mask) > 0
    if form != "tensor":
        region = tmp_path / form
        Image.fromarray(mask if "grey" in form else np.dstack([0 * mask, mask])).save(region)
    same(weights(region), weights((120, 96, 184, 104)), 0.02)


def test_the_region_is_restored_as_well_as_in_the_whole_frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sharp, blurred = handheld(size=(128, 384))
    write_frames(tmp_path / "in", as_bytes(blurred))
    for name, region in (("whole", []), ("part", ["--region", "0,0,120,128"])):
        assert main(["deblur", "in", name, "--model", "fast", "--shutter", "0.8", *region]) == 0
    whole, part = fsd.read_video("whole"), fsd.read_video("part")
    same(part[..., 120:], fsd.read_video("in")[..., 120:], 0)
    assert psnr(part[..., :100], sharp[..., :100]) > psnr(whole[..., :100], sharp[..., :100]) - 0.3


@pytest.mark.parametrize(
    ("region", "words"),
    [
        ("1,2,3", "neither X,Y,WIDTH,HEIGHT in pixels nor a file: 1,2,3"),
        ((0, 0, 0, 5), "not empty"),
        ((0.1, 0.1, 0.5, 0.5), "whole pixels"),
        ("350,0,60,10", "ends at x = 410, y = 10, but .* 400x300"),
        (torch.ones(400, 300), "the mask is 300x400, but .* 400x300"),
        (torch.zeros(300, 400), "all black"),
        (torch.full((300, 400), 255), "from 0 to 1"),
    ],
)
def test_a_bad_region_is_named(region, words):
    with pytest.raises(ValueError, match=words):
        weights(region)
