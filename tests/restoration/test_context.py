import pytest
import torch
from reference import same, shoot
from samples import as_bytes, handheld, write_frames

import torch_fsd as fsd
from torch_fsd.restoration.context import ClipContext, FilterCache, FrameCache


@pytest.mark.parametrize("name", ["fast", "quality"])
@torch.no_grad()
def test_cached_filters_change_no_result_when_noise_size_or_kernel_change(name):
    model, disk, streak = fsd.Deblurrer.pretrained(name), fsd.kernels.disk(2), torch.eye(5) / 5
    context = ClipContext(filter_cache=FilterCache(per_noise_level=True))
    for size, noise, kernel in [
        ((48, 64), 0.002, disk),
        ((48, 64), 0.03, disk),
        ((80, 56), 0.03, disk),
        ((48, 64), 0.002, disk),
        ((48, 64), 0.002, streak),
    ]:
        _, frame = shoot(fsd.demo_footage(1, size), kernel, noise)
        same(model(frame, kernel, noise, context=context), model(frame, kernel, noise), 1e-5)
    assert context.filter_cache.entries


@torch.no_grad()
def test_cached_motion_changes_no_result_when_the_shutter_changes():
    model, video = fsd.HandheldDeblurrer.pretrained("fast"), handheld()[1][..., :64, :64]
    context = ClipContext(frame_cache=FrameCache())
    for shutter in (0.8, 0.4, 0.8):
        cached = model(video, shutter, frames=slice(2, 3), context=context)
        same(cached, model(video, shutter, frames=slice(2, 3)), 1e-5)
    assert context.frame_cache.entries


@torch.no_grad()
def test_the_white_level_applies_only_to_the_call_that_is_given_it():
    model, kernel = fsd.Deblurrer.pretrained("fast"), fsd.kernels.gaussian(2)
    star = torch.zeros(1, 1, 40, 40)
    star[..., 19:22, 19:22] = 3
    blurred = shoot(star, kernel)[1]
    assert model(blurred, kernel, 0.0, context=ClipContext(white_level=16)).max() > 1.5
    assert model(blurred, kernel, 0.0).max() == 1


class Inverting(fsd.Deblurrer):
    def forward(self, video, kernel, noise=None, *, gamma=1.0, frames=None, tile=1280):
        return 1 - video[frames]


def test_a_job_runs_a_subclass_that_takes_no_context(tmp_path):
    video = handheld()[1][:2, :, :48, :48]
    source = write_frames(tmp_path / "in", as_bytes(video))
    fsd.deblur_file(source, tmp_path / "out", "disk:2", model=Inverting(1))
    same(fsd.read_video(tmp_path / "out"), 1 - video, 1e-6)
