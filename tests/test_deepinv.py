import deepinv
import pytest
import torch
from reference import psnr, same

import torch_fsd as fsd
from torch_fsd.deepinv import DeblurReconstructor, TProductPhysics

KERNEL = fsd.kernels.shake(9, generator=torch.Generator().manual_seed(0))


def test_our_blur_is_deepinvs():
    x = torch.rand(2, 3, 20, 24)
    ours = TProductPhysics(fsd.Blur(KERNEL, (20, 24)))
    theirs = deepinv.physics.BlurFFT((3, 20, 24), KERNEL[None, None])
    same((ours(x), ours.A_adjoint(x)), (theirs(x), theirs.A_adjoint(x)), 1e-5)


def test_deepinv_solves_with_our_operator():
    physics, x = TProductPhysics(torch.randn(30, 5, 6)), torch.randn(2, 3, 5, 6)
    assert physics.adjointness_test(x).abs() < 1e-2
    same(physics.A_dagger(physics(x)), x, 1e-2)


@pytest.mark.parametrize("ours", [True, False])
def test_the_reconstructor_reads_the_kernel_from_the_physics(ours):
    x, noise = fsd.demo_footage(2, (96, 96)), deepinv.physics.GaussianNoise(0.01)
    if ours:
        physics = TProductPhysics(fsd.Blur(KERNEL, (96, 96)), noise_model=noise)
    else:
        physics = deepinv.physics.Blur(KERNEL[None, None], "reflect", noise_model=noise)
    model, y = DeblurReconstructor(), physics(x)
    assert isinstance(model, deepinv.models.Reconstructor)
    assert psnr(model(y, physics), x) > psnr(y, x) + 2
    assert model(y.transpose(0, 1)[None], physics).shape == (1, 3, 2, 96, 96)
    with pytest.raises(TypeError, match="must be a blur"):
        model(y, deepinv.physics.Denoising())


STREAKS = torch.stack([KERNEL, KERNEL.T, KERNEL.flip(0)])[None]
BLURS = {
    "colour": lambda: deepinv.physics.BlurFFT((3, 80, 80), KERNEL[None, None].repeat(1, 3, 1, 1)),
    "a kernel for each channel": lambda: deepinv.physics.BlurFFT((3, 80, 80), STREAKS),
    "valid": lambda: deepinv.physics.Blur(KERNEL[None, None], "valid"),
    "valid and even": lambda: deepinv.physics.Blur(KERNEL[None, None, 1:, 1:], "valid"),
    "even": lambda: deepinv.physics.Blur(KERNEL[None, None, 1:, 1:], "replicate"),
    "a sum of 2": lambda: deepinv.physics.Blur(2 * KERNEL[None, None], "circular"),
    "ours in colour": lambda: TProductPhysics(fsd.Blur(STREAKS, (80, 80))),
}


@torch.no_grad()
@pytest.mark.parametrize("blur", BLURS)
def test_every_blur_is_restored_at_the_size_of_the_image(blur):
    x, physics = 0.8 * fsd.demo_footage(1, (80, 80)), BLURS[blur]()
    physics.set_noise_model(deepinv.physics.GaussianNoise(0.005))
    plain = deepinv.physics.BlurFFT((3, 80, 80), KERNEL[None, None])(x)
    restored, inner = DeblurReconstructor()(physics(x), physics), (..., slice(8, -8), slice(8, -8))
    assert psnr(restored, x) > psnr(plain, x) + 0.5
    assert psnr(restored[inner], x[inner]) > psnr(plain[inner], x[inner]) + 3


@torch.no_grad()
def test_noise_that_is_not_gaussian_is_estimated():
    x, noise = fsd.demo_footage(1, (96, 96)), deepinv.physics.PoissonGaussianNoise(0.002, 0.001)
    physics = deepinv.physics.Blur(KERNEL[None, None], "reflect", noise_model=noise)
    y = physics(x)
    assert psnr(DeblurReconstructor()(y, physics), x) > psnr(y, x) + 1.5


def test_a_new_filter_is_taken_as_deepinv_takes_it():
    x, ours = torch.rand(2, 3, 20, 24), TProductPhysics(fsd.Blur(torch.ones(1, 1), (20, 24)))
    theirs = deepinv.physics.BlurFFT((3, 20, 24), STREAKS)
    same(ours(x, filter=STREAKS), theirs(x), 1e-5)
    for physics in (ours, theirs):
        physics.update(filter=KERNEL[None, None])
    same(ours.A_adjoint(x), theirs.A_adjoint(x), 1e-5)


def test_a_kernel_that_trains_gets_its_gradient_through_deepinvs_solver():
    kernel, (z, y) = torch.nn.Parameter(torch.rand(1, 1, 3, 3) / 4), torch.rand(2, 1, 1, 16, 16)
    blur = fsd.Blur(kernel, (16, 16))
    ours = fsd.ImplicitSolve(damp=1.0)(blur, y.unsqueeze(-2), prior=z.unsqueeze(-2))
    theirs = TProductPhysics(blur, tol=1e-6).prox_l2(z, y, 1.0)
    same(*(torch.autograd.grad(x.square().sum(), kernel) for x in (theirs, ours)), 1e-2)


def test_a_physics_becomes_an_operator_without_its_noise_and_goes_back():
    noise = deepinv.physics.GaussianNoise(1.0)
    halve = deepinv.physics.Downsampling((3, 16, 16), "bilinear", 2, noise_model=noise)
    A, x = fsd.LinearMap(halve, (3, 16, 16)), torch.rand(2, 3, 16, 16)
    fsd.check_adjoint(A)
    same(A(x), halve.A(x), 1e-6)
    same(A(fsd.ImplicitSolve()(A, A(x))), A(x), 1e-3)
    same(TProductPhysics(A.T @ A)(x), halve.A_adjoint(halve.A(x)), 1e-6)


def test_a_function_after_a_blur_takes_and_gives_images():
    blur, x = fsd.Blur(KERNEL, (20, 24), "replicate"), torch.rand(2, 3, 20, 24)
    physics = TProductPhysics(fsd.LinearMap(lambda x: x[..., ::2, :, ::2], (20, 3, 24)) @ blur)
    same(physics(x), deepinv.physics.Blur(KERNEL[None, None], "replicate")(x)[..., ::2, ::2], 1e-5)
    assert physics.adjointness_test(x).abs() < 1e-3
