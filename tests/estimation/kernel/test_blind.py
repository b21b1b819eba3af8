import math

import pytest
import scipy.signal
import torch
from reference import film, psnr
from samples import captioned, leaves
from torch.nn import functional as F

import torch_fsd as fsd
from torch_fsd.estimation.kernel.blind import estimate_blind, gamma_for_kernel

SHAKE = fsd.load_kernel("shake:15,4")


def likeness(kernel, truth):
    """Their correlation at the best shift, after a lens: 1 for the same blur."""
    lens = fsd.kernels.gaussian(0.8)
    a, b = (scipy.signal.convolve2d(k, lens) for k in (kernel, truth))
    return scipy.signal.correlate2d(a, b).max() / math.sqrt((a * a).sum() * (b * b).sum())


@pytest.mark.parametrize(
    ("spec", "gamma", "family"),
    [
        ("shake:15,4", 2.2, "shake"),
        ("shake:19,1", 1.0, "shake"),
        ("disk:4", 2.2, "disk"),
        ("gaussian:1.6", 2.2, "gaussian"),
        ("motion:13,30", 1.0, "motion"),
    ],
)
def test_the_kind_the_kernel_and_the_gamma_are_found(spec, gamma, family, device):
    kernel = fsd.load_kernel(spec)
    found = estimate_blind(film(leaves(), kernel, gamma)[1].to(device), "auto", None)
    assert (found.family, found.gamma, found.kernel.device.type) == (family, gamma, device.type)
    assert likeness(found.kernel.cpu(), kernel) > 0.96
    assert float(found.kernel.sum()) == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
def test_a_shake_of_100_pixels():
    kernel = fsd.load_kernel("shake:101,5")
    found = fsd.estimate_kernel(film(leaves((560, 560), 9), kernel)[1][0], "shake", gamma=2.2)
    assert likeness(found, kernel) > 0.8


def test_bars_and_a_caption_do_not_hide_the_blur():
    kernel = fsd.kernels.disk(3)
    frames = F.pad(captioned(film(leaves(), kernel)[1]), (30, 30), value=0.1)
    assert likeness(fsd.estimate_kernel(frames.double(), "disk").float(), kernel) > 0.99


def test_a_family_is_kept_to_even_where_another_fits_better():
    found = fsd.estimate_kernel(film(leaves(), fsd.kernels.disk(3))[1], "gaussian")
    assert torch.linalg.matrix_rank(found, rtol=1e-4) == 1 < len(found)


@pytest.mark.filterwarnings("ignore:no single kernel")
def test_sharp_footage_and_a_soft_background_have_no_blur():
    sharp, soft = film(0.3 + 0.4 * leaves(), fsd.kernels.disk(4))
    soft[..., 60:130, 60:140] = sharp[..., 60:130, 60:140]
    for frames in (sharp, soft, torch.full((2, 1, 50, 50), 0.5), torch.rand(1, 3, 64, 64)):
        assert fsd.estimate_kernel(frames).tolist() == [[1.0]]


def test_what_no_kernel_explains_is_said():
    night = 0.3 * leaves()
    night[..., 30:100, 40:130] = 1
    with pytest.warns(UserWarning, match="clipped lights"):
        assert fsd.estimate_kernel(night).shape == (1, 1)
    with pytest.warns(UserWarning, match="too small"):
        assert fsd.estimate_kernel(torch.rand(3, 9, 90)).shape == (1, 1)
    with pytest.warns(UserWarning, match="no disk kernel explains"):
        assert fsd.estimate_kernel(film(leaves(), fsd.kernels.motion(15))[1], "disk").shape == (
            1,
            1,
        )


@pytest.mark.parametrize("kernel", [SHAKE, fsd.kernels.disk(4)])
@pytest.mark.parametrize("gamma", [1.0, 2.2])
def test_a_known_kernel_shows_the_gamma(kernel, gamma):
    assert gamma_for_kernel(film(leaves(), kernel, gamma)[1], kernel) == gamma


def test_a_gaussian_leaves_the_gamma_at_1():
    kernel = fsd.kernels.gaussian(1.6)
    for noise in (0.003, 0.02):
        assert gamma_for_kernel(film(fsd.demo_footage(2), kernel, 1.0, noise=noise)[1], kernel) == 1


def test_a_found_kernel_restores_a_photograph():
    sharp, blurred = film(fsd.demo_footage(1), fsd.kernels.disk(4))
    with torch.no_grad():
        restored = fsd.Deblurrer.pretrained()(blurred, fsd.estimate_kernel(blurred), gamma=2.2)
    assert psnr(restored, sharp) > psnr(blurred, sharp) + 4


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"video": torch.ones(2, 2, 3, 8, 8)}, "one clip"),
        ({"video": torch.ones(0, 3, 8, 8)}, "one clip"),
        ({"video": torch.ones(64, 64, 3)}, "C of 1 or 3"),
        ({"video": torch.full((3, 8, 8), torch.nan)}, "NaN"),
        ({"family": "box"}, "family must be"),
        ({"gamma": 0}, "gamma must be"),
    ],
)
def test_bad_arguments_are_named(change, words):
    with pytest.raises(ValueError, match=words):
        fsd.estimate_kernel(**{"video": torch.ones(3, 8, 8)} | change)
