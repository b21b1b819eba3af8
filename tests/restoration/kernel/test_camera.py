import pytest
import torch
from reference import film, psnr, same
from samples import captioned, leaves

import torch_fsd as fsd
from torch_fsd.imaging.curves import TransferCurve
from torch_fsd.operators.convolution import convolve_valid, crop_valid

KERNEL = fsd.load_kernel("shake:15,4")


@pytest.fixture(params=["fast", "quality"])
def model(request):
    return fsd.Deblurrer.pretrained(request.param).requires_grad_(False)


@pytest.mark.parametrize("gamma", [2.2, "hlg", "pq"])
def test_the_right_curve_restores_more(model, gamma):
    curve, (low, high) = TransferCurve(gamma), (0.35, 0.7) if gamma == "pq" else (0.1, 0.8)
    light = curve.to_linear(low + (high - low) * fsd.demo_footage(1, (140, 150)))
    sharp, blurred = (
        curve.to_encoded(view(light, KERNEL)) for view in (crop_valid, convolve_valid)
    )
    blurred = blurred + 0.003 * torch.randn_like(blurred)
    right, wrong = (psnr(model(blurred, KERNEL, gamma=g), sharp) for g in (gamma, 1))
    # Without networks, one noise level must serve all of PQ's range.
    least = 1 if gamma == "pq" and not model.priors else 3
    assert right > max(wrong + 1, psnr(blurred, sharp) + least)


def test_each_frame_can_have_its_own_gamma(model):
    video = fsd.demo_footage(2, (30, 30))[:, None]
    both = model(video, KERNEL, gamma=torch.tensor([[1.0], [2.2]]))
    same(both, torch.stack([model(video[0], KERNEL), model(video[1], KERNEL, gamma=2.2)]), 1e-3)


def test_gradients_through_the_curve_match_finite_differences():
    model = fsd.Deblurrer(2, 3, priors=1, width=2, edge_iterations=1, outliers=True).double()
    torch.nn.init.normal_(model.priors[0].tail.weight, std=0.02)
    video = (0.6 + 0.6 * fsd.demo_footage(1, (12, 12))).clamp(max=0.99).double().requires_grad_()
    gamma = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)

    def restore(video, gamma):
        return model(video, fsd.kernels.disk(1), 0.01, gamma=gamma)

    assert torch.autograd.gradcheck(restore, (video, gamma), fast_mode=True, atol=1e-4)


def test_clipped_highlights_do_not_ring(model):
    scene = 0.5 * fsd.demo_footage(1, (150, 150))
    scene[..., 65:85, 68:80] = 2.2
    sharp, blurred = film(scene, KERNEL)
    around = torch.ones(136, 136, dtype=torch.bool)
    around[45:91, 48:86] = False
    restored = model(blurred, KERNEL, gamma=2.2)
    model.caution = None
    careless = model(blurred, KERNEL, 0.003, gamma=2.2)
    scores = [psnr(x[..., around], sharp[..., around]) for x in (restored, blurred, careless)]
    assert scores[0] > max(scores[1], scores[2] + 2)


def test_a_soft_clipped_light_is_a_lower_bound(model, monkeypatch):
    scene, kernel = 0.6 + 0.3 * fsd.demo_footage(1, (120, 120)), fsd.kernels.disk(6)
    scene[..., 50:70, 50:70] = 1.3
    sharp, blurred = film(scene, kernel)
    careful = psnr(model(blurred, kernel, 0.003, gamma=2.2), sharp)
    monkeypatch.setattr("torch_fsd.estimation.photometry.outliers._WHITE", 9)
    assert careful > psnr(model(blurred, kernel, 0.003, gamma=2.2), sharp) + 0.5


@pytest.mark.parametrize("kernel", [KERNEL, fsd.kernels.disk(4), fsd.kernels.motion(13, 30)])
def test_a_caption_stays_and_spoils_nothing(model, kernel):
    sharp, plain = film(0.7 * fsd.demo_footage(1, (150, 170)), kernel)
    blurred = captioned(plain, (20, 100))
    letters = (blurred - plain).abs().amax(1)[0] > 0.2
    restored, undisturbed = (model(frames, kernel, gamma=2.2) for frames in (blurred, plain))
    same(restored[..., letters], blurred[..., letters], 1e-6)
    near, far = slice(80, 98), slice(0, 70)
    assert psnr(restored[..., near, :], sharp[..., near, :]) > psnr(
        plain[..., near, :], sharp[..., near, :]
    )
    assert psnr(restored[..., far, :], undisturbed[..., far, :]) > 38


def test_gamma_highlights_and_captions_are_not_noise():
    scene = leaves((300, 300))
    scene[..., 40:60, 40:50] = 2
    blurred = captioned(film(scene, KERNEL, noise=0.004)[1], (20, 250))
    assert float(fsd.estimate_noise(blurred, KERNEL, gamma=2.2)) == pytest.approx(0.004, rel=0.3)


def test_no_blur_and_no_noise_change_nothing(model):
    video = torch.rand(2, 3, 20, 20)
    same(model(video, torch.ones(1, 1), 0.0, gamma=2.2), video, 0)


def test_the_state_of_an_earlier_shipped_model_loads_into_the_present_one():
    old = fsd.Deblurrer(4, 24, priors=4, width=16, radius=2)
    for parameter in old.parameters():
        parameter.data += 0.01 * torch.randn_like(parameter)
    new, video = fsd.Deblurrer.pretrained(), 0.8 * film(leaves((50, 50)), KERNEL)[1]
    new.load_state_dict(old.state_dict())
    same(new(video, KERNEL, 0.01), old(video, KERNEL, 0.01), 1e-5)
    with pytest.raises(RuntimeError, match="size mismatch"):
        old.load_state_dict(new.state_dict(), strict=False)


@pytest.mark.parametrize("gamma", [0, float("nan"), "srgb", torch.tensor([2.2, -1.0])])
def test_a_bad_gamma_is_named(gamma):
    with pytest.raises(ValueError, match="gamma must be"):
        fsd.Deblurrer()(torch.ones(2, 3, 8, 8), KERNEL, gamma=gamma)
