"""What only a recurrent model has. `test_model.py` has what both designs share."""

import numpy as np
import pytest
import torch
from reference import psnr, same
from samples import handheld, leaves

import torch_fsd as fsd
from torch_fsd.estimation.motion.trajectory_blur import otfs
from torch_fsd.imaging import tiles
from torch_fsd.nn.fusing import plain_gain
from torch_fsd.operators.convolution import convolve_valid, crop_valid
from torch_fsd.operators.kernels import antialiased_disk
from torch_fsd.restoration.context import NO_CONTEXT
from torch_fsd.restoration.handheld import recurrent_stage
from torch_fsd.restoration.handheld.aligned_frame import align_frame
from torch_fsd.restoration.handheld.measuring import checked_call, measure
from torch_fsd.restoration.handheld.recurrent_system import RecurrentSystem, State

TIMES = tuple(range(-4, 5))


@pytest.fixture(params=["fast", "quality"])
def model(request):
    with torch.no_grad():
        yield fsd.HandheldDeblurrer.pretrained(request.param)


# What does not depend on the weights needs only one model. `quality` has both kinds of stage.
only_fast, only_quality = (
    pytest.mark.parametrize("model", [name], indirect=True) for name in ("fast", "quality")
)


def aligned(video, t):
    call = checked_call(video, 0.8, 2.2, None, None, NO_CONTEXT)
    return align_frame(*measure(call, range(t, t + 1), 1, True), 2.2)


def test_the_fused_gain_is_that_of_the_layer():
    kernel, B = torch.rand(3, 3).double() / 9, torch.rand(8, 1, 10).double()
    steps = torch.tensor([0.7, 2.0, 1.1, 3.5]).double()
    expected = fsd.UnrolledFSD(4, steps, block_size=10, relative=False).double()(
        fsd.Blur(kernel, (8, 10)), B
    )
    K = torch.fft.rfft2(torch.nn.functional.pad(kernel, (0, 7, 0, 5)).roll((-1, -1), (0, 1)))
    spectrum = plain_gain(steps, K.abs() ** 2) * K.conj() * torch.fft.rfft2(B[:, 0])
    same(torch.fft.irfft2(spectrum, (8, 10)), expected[:, 0], 1e-6)


@only_quality
def test_a_clip_in_parts_with_the_state_passed_on_is_the_whole(model):
    blurred = handheld(times=TIMES)[1]
    results, state = [], None
    for part in (slice(0, 1), slice(1, 1), slice(1, 6), slice(6, 9)):
        first = max(part.start - model.radius, 0)
        wanted = slice(part.start - first, part.stop - first)
        seen = blurred[first : part.stop + model.radius]
        restored, state = model(seen, 0.8, frames=wanted, state=state)
        results.append(restored)
    same(torch.cat(results), model(blurred, 0.8), 0)


@only_quality
def test_the_network_gives_the_same_in_bands_of_rows(model, monkeypatch):
    blurred = handheld(times=TIMES[3:6])[1].tile(3, 1)
    whole = model(blurred, 0.8)
    monkeypatch.setattr(recurrent_stage, "_BAND_PIXELS", blurred[0, 0].numel() // 3 - 1)
    same(model(blurred, 0.8), whole, 1e-5)
    monkeypatch.setattr(recurrent_stage, "_UNET_REACH", 16)
    assert (model(blurred, 0.8) - whole).abs().max() > 1e-4


@only_fast
def test_a_frame_that_is_shown_again_gets_the_same_result_in_any_batch(model):
    blurred = handheld(times=TIMES[2:8])[1]
    doubled = blurred[:3].repeat_interleave(2, 0)
    alone = model(doubled, 0.8)
    same(alone[1::2], alone[::2], 1e-6)
    same(alone[::2], model(blurred[:3], 0.8), 1e-4)
    both = model(torch.stack([doubled, blurred]), 0.8)
    same(both, torch.stack([alone, model(blurred, 0.8)]), 2e-3)


@only_fast
def test_each_frame_of_a_still_scene_is_restored_with_its_own_noise(model):
    still = handheld(times=TIMES[4:5])[1].expand(3, -1, -1, -1)
    still = still + 0.002 * torch.randn_like(still)
    change = model(still, 0, focus=torch.full((3,), 3.0)) - still
    assert change.diff(dim=0).std((1, 2, 3)).min() > 1e-3


def test_the_state_helps_and_is_forgotten_within_the_warm_up(model):
    sharp, blurred = handheld(times=tuple(range(-4, 9)))
    whole = model(blurred, 0.8)
    afresh = model(blurred, 0.8, frames=slice(3, None), state=None)[0]
    assert psnr(whole[3], sharp[3]) > psnr(afresh[0], sharp[3]) + 0.3
    late = 3 + model.needs.warm_up
    assert psnr(afresh[late - 3], sharp[late]) == pytest.approx(
        psnr(whole[late], sharp[late]), abs=0.05
    )


@pytest.mark.parametrize("showings", [1, 2])
def test_the_last_result_is_warped_from_mid_exposure_to_mid_exposure(showings):
    def curving(t):
        """It bends so much that a blurred frame lies over a pixel from its sharp one."""
        return np.array([6 * t, 12 * np.cos(np.pi * t / 1.5)])

    sharp, blurred = (
        side.repeat_interleave(showings, 0) for side in handheld(curving, size=(192, 256))
    )
    for t in range(2 * showings, 3 * showings):
        before, frame = aligned(blurred, t - 1), aligned(blurred, t)
        state = fsd.HandheldDeblurrer(1, 0, 2, recurrent=True).stages(before, State.before(before))
        state = state._replace(luma=sharp[t - 1].mean(0)[None, None])
        warped = RecurrentSystem(frame, state).last.luma[0, 0]
        inner = np.s_[32:-32, 32:-32]
        errors = {
            shift: psnr(warped.roll(shift, 1)[inner], sharp[t].mean(0)[inner])
            for shift in (-1, 0, 1)
        }
        assert max(errors, key=errors.get) == 0


def test_transfer_functions_at_a_smaller_size_are_those_of_the_smaller_paths():
    frame = aligned(handheld()[1], 2)
    system = RecurrentSystem(frame, State.before(frame))
    for factor in (2, 4):
        assert system.reduced_otf(factor).shape[-1] == tiles.SIDE // factor
        assert (
            system.reduced_otf(factor) - otfs(frame.trajectories, None, factor)
        ).abs().max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("model", ["quality"], indirect=True)  # it has every part of `fast`
def test_a_step_exports_and_gives_the_same_for_another_frame(model):
    first, second = (aligned(handheld(size=(64, 72))[1], t) for t in (1, 2))
    start = State.before(first)
    step = torch.export.export(model.stages, (first, start)).module()
    state = model.stages(first, start)
    for ours, theirs in zip(step(second, state), model.stages(second, state), strict=True):
        same(ours, theirs, 1e-4)


@pytest.mark.parametrize(
    ("model", "radius"),
    [
        ("fast", 1.5),
        ("quality", 2.0),
        pytest.param(
            "quality",
            1.5,
            marks=pytest.mark.xfail(strict=True, raises=AssertionError, reason="0.9 dB"),
        ),
    ],
    indirect=["model"],
)
def test_a_still_defocused_scene_keeps_its_gain(model, radius):
    disk = antialiased_disk(radius)
    scene = 1.3 * leaves((71 + len(disk),) * 2)  # so that the frames need no padding
    sharp = crop_valid(scene, disk).clamp(0, 1).mean(1, keepdim=True)
    blurred = convolve_valid(scene**2.2, disk).clamp(min=0) ** (1 / 2.2)
    blurred = (blurred + 0.004 * torch.randn(8, *blurred.shape[1:])).clamp(0, 1)
    call = checked_call(blurred, 0.0, 2.2, None, torch.tensor([radius]), NO_CONTEXT)
    frames = [align_frame(*measure(call, range(t, t + 1), 1, True), 2.2) for t in range(2, 6)]
    state, scores = State.before(frames[0]), []
    for frame in 18 * frames:
        state = model.stages(frame, state)
        scores.append(psnr(state.luma.clamp(0, 1), sharp))
    assert scores[5] > psnr(frame.luma, sharp) + 1
    assert scores[-1] > scores[5] - 0.3


@pytest.mark.slow
@pytest.mark.parametrize("speed", [0, 1])
def test_nothing_builds_up_over_a_thousand_frames(model, speed):
    period = 12

    def circling(t):
        return (
            speed * 14 * np.array([np.sin(2 * np.pi * t / period), np.cos(2 * np.pi * t / period)])
        )

    blurred = handheld(circling, times=tuple(range(period)), size=(64, 64))[1]
    blurred = (1.3 * blurred + 0.004 * torch.randn_like(blurred)).clamp(0, 1).repeat(2, 1, 1, 1)
    call = checked_call(blurred, 0.8, 2.2, None, torch.tensor([1.5]), NO_CONTEXT)
    frames = [align_frame(*measure(call, range(t, t + 1), 1, True), 2.2) for t in range(4, 16)]
    state, laps = State.before(frames[0]), []
    for _ in range(1000 // period + 1):
        for frame in frames:
            state = model.stages(frame, state)
        laps.append(state.luma)
    assert psnr(laps[-1], laps[1]) > 55


@pytest.mark.parametrize("is_recurrent", [False, True])
@torch.no_grad()
def test_weights_of_the_other_design_rebuild_the_model_with_a_warning(is_recurrent, tmp_path):
    stored = fsd.HandheldDeblurrer(2, 3, 4, 1, outliers=not is_recurrent, recurrent=is_recurrent)
    for parameter in stored.parameters():
        parameter.add_(0.02 * torch.randn_like(parameter))
    model = fsd.HandheldDeblurrer(1, 5, 2, 1, recurrent=not is_recurrent)
    with pytest.warns(UserWarning, match="rebuilt"):
        model.load_state_dict(stored.state_dict())
    model.save(tmp_path / "m.safetensors")
    video = handheld()[1][:3, :, :64, :64]
    for twin in (model, fsd.HandheldDeblurrer.pretrained(tmp_path / "m.safetensors")):
        same(twin(video, 0.8), stored(video, 0.8), 0)


def test_a_windowed_model_has_no_state():
    with pytest.raises(ValueError, match="recurrent=True"):
        fsd.HandheldDeblurrer()(leaves((8, 8)), 0.5, state=None)
