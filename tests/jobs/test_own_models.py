"""Any module is a model, and gets what its `Needs` ask for."""

import threading
from pathlib import Path

import numpy as np
import own_models as own
import pytest
import scipy.ndimage
import torch
from reference import psnr, same, shoot
from samples import as_bytes, handheld, packets, scene, write_frames, write_video

import torch_fsd as fsd
from torch_fsd.cli import main
from torch_fsd.estimation.clip.verdicts import BlurEstimator
from torch_fsd.jobs.analysis.clip import ClipAnalysis
from torch_fsd.lightning import DeblurModule

LEVEL = 1.01 / 255


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def steady(t):
    """A `MotionBlur` has straight streaks."""
    return np.array([3.0 * t, 8.0 * t])


def noise(frames, size=(12, 16), channels=3):
    return torch.rand(frames, channels, *size, generator=torch.Generator().manual_seed(0))


def restored(clip, model, **options):
    return torch.stack(list(fsd.deblur_frames(iter(clip), model=model, **options)))


def test_a_plain_module_runs_on_every_frame_without_analysis_and_the_sound_stays(monkeypatch):
    for analysis in (ClipAnalysis, BlurEstimator):
        monkeypatch.setattr(analysis, "__init__", lambda *_: pytest.fail("it analysed the clip"))
    write_video(Path("in.mkv"), scene(5), "ffv1", "bgr0", audio="flac")
    model = own.Invert().train()
    assert fsd.deblur_file("in.mkv", "out.mkv", model=model, codec="ffv1") == 5
    same(fsd.read_video("out.mkv"), 1 - fsd.read_video("in.mkv"), LEVEL)
    assert packets("out.mkv", "audio") == packets("in.mkv", "audio")
    assert model.training


def test_a_folder_of_grey_and_colour_pictures_takes_it_too():
    write_frames(Path("in"), scene(1), ["colour.png"])
    write_frames(Path("in"), scene(1, (20, 30))[..., 0], ["grey.png"])
    assert fsd.deblur_file("in", "out", model=own.Invert()) == 2
    for name in ("colour.png", "grey.png"):
        same(fsd.read_video(f"out/{name}"), 1 - fsd.read_video(f"in/{name}"), 1e-6)


@pytest.mark.parametrize("chunk", [1, 3, None])
def test_a_radius_gives_each_frame_its_neighbours(chunk):
    clip = noise(11)
    expected = torch.stack([clip[max(t - 2, 0) : t + 3].mean(0) for t in range(11)])
    same(restored(clip, own.TemporalMean(), chunk=chunk), expected, 1e-6)


def test_without_a_radius_a_frame_never_depends_on_its_chunk():
    model = own.TemporalMean()
    model.needs = "the user's own attribute"
    same(restored(noise(6), model, chunk=4), noise(6), 1e-6)


@pytest.mark.parametrize("wrap", [torch.nn.DataParallel, DeblurModule])
def test_a_wrapper_does_not_hide_the_needs(wrap):
    same(restored(noise(4), wrap(own.TemporalMean())), restored(noise(4), own.TemporalMean()), 0)


def test_a_model_may_hold_what_cannot_be_copied():
    model = own.Invert()
    model.lock = threading.Lock()
    model.last_loss = 2 * torch.ones(1, requires_grad=True)
    same(restored(noise(2), model), 1 - noise(2), 1e-6)


def test_tiles_and_padding_change_no_pixel(monkeypatch):
    monkeypatch.setattr("torch_fsd.restoration.calling.DEFAULT_TILE", 40)
    clip = noise(1, (85, 107))
    model = own.Box()
    sizes = []
    model.register_forward_pre_hook(lambda _, inputs: sizes.append(inputs[0].shape[-1]))
    expected = torch.from_numpy(scipy.ndimage.uniform_filter(clip.numpy(), (1, 1, 3, 3)))
    same(restored(clip, model)[..., 1:-1, 1:-1], expected[..., 1:-1, 1:-1], 1e-5)
    assert len(sizes) > 4 and max(sizes) < 80


def test_a_state_is_carried_without_seams_and_no_range_or_chunk_changes_a_frame():
    clip = noise(200, (4, 4))
    expected = clip.clone()
    for t in range(1, 200):
        expected[t] = 0.7 * clip[t] + 0.3 * expected[t - 1]
    whole = restored(clip, own.Recurrent())
    same(whole, expected, 1e-4)
    same(restored(clip, own.Recurrent(), chunk=3), whole, 0)
    same(restored(clip, own.Recurrent(), start=100 / 25, end=195 / 25), whole[100:195], 0)


@pytest.mark.parametrize("radius", [0, 1])
def test_a_model_that_asks_gets_the_kernel_or_the_motion_as_an_operator(radius):
    sharp, blurred = shoot(fsd.demo_footage(2, (64, 80)), fsd.kernels.gaussian(1.2), 0.001)
    result = restored(blurred, own.Solver(radius), kernel="gaussian:1.2")
    assert psnr(result, sharp) > psnr(blurred, sharp) + 2
    sharp, blurred = handheld(steady)
    result = restored(blurred, own.Solver(radius), shutter=0.8)
    assert psnr(result[2], sharp[2]) > psnr(blurred[2], sharp[2]) + 1


def test_a_layer_from_a_file_runs_on_hand_held_footage_itself(capsys):
    write_frames(Path("in"), as_bytes(handheld(steady)[1]))
    for name, step in (("idle", 1e-9), ("working", 1.0)):
        fsd.UnrolledFSD(6, step, block_size=12).save(f"{name}.safetensors")
        assert main(f"deblur in {name} --shutter 0.8 --model {name}.safetensors".split()) == 0
    assert "shipped" not in capsys.readouterr().err
    same(fsd.read_video("idle"), fsd.read_video("in"), LEVEL)
    assert psnr(fsd.read_video("working"), handheld(steady)[0]) > psnr(*handheld(steady)) + 1


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda x: x[..., 1:], "must return shape"),
        (lambda x: x[0], "must return shape"),
        (lambda x: (x,), "must return a floating-point tensor"),
        (lambda x: x * torch.nan, "returned NaN or infinity for frame 3"),
    ],
)
def test_a_wrong_result_names_the_model_and_leaves_the_old_output(spoil, cause):
    frames = scene(5) // 2
    frames[3] = 255
    write_video(Path("in.mkv"), frames, "ffv1", "bgr0")
    Path("out.mkv").write_bytes(b"earlier")
    with pytest.raises(ValueError, match=f"the model Faulty {cause}"):
        fsd.deblur_file("in.mkv", "out.mkv", model=own.Faulty(spoil), chunk=1, overwrite=True)
    assert Path("out.mkv").read_bytes() == b"earlier"


@pytest.mark.parametrize("has_changed", [False, True])
def test_a_job_resumes_only_with_the_same_weights(has_changed):
    write_video(Path("in.mkv"), scene(140, (16, 16)), "ffv1", "bgr0")
    model = own.Recurrent()
    calls, limit = [], [140]

    def count(*_):
        calls.append(1)
        if len(calls) == limit[0]:
            raise KeyboardInterrupt

    model.register_forward_pre_hook(count)
    with pytest.raises(KeyboardInterrupt):
        fsd.deblur_file("in.mkv", "out.mkv", model=model, codec="ffv1")
    calls.clear()
    limit[0] = 0
    model.share.data += 0.1 * has_changed
    fsd.deblur_file("in.mkv", "out.mkv", model=model, codec="ffv1")
    assert (len(calls) > 140) == has_changed
    fsd.deblur_file("in.mkv", "unbroken.mkv", model=model, codec="ffv1")
    same(fsd.read_video("out.mkv"), fsd.read_video("unbroken.mkv"), 0)


@pytest.mark.parametrize(
    "needs",
    [
        {"radius": -1},
        {"size_multiple": 0},
        {"blur": "flow"},
        {"keywords": ("mask",)},
        {"warm_up": 2, "tile_overlap": 4},
        {"warm_up": 2, "radius": 1},
    ],
)
def test_needs_that_cannot_be_met_are_refused(needs):
    with pytest.raises(ValueError, match=r"radius|multiple|blur|keywords|tile_overlap"):
        fsd.Needs(**needs)


def test_a_blur_that_the_model_would_ignore_is_reported():
    with pytest.warns(UserWarning, match="Invert does not ask for the blur"):
        restored(noise(1), own.Invert(), kernel=torch.from_numpy(np.ones((3, 3))))
