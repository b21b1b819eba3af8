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
