"""`Blur` in three dimensions, and on complex frames."""

import pytest
import scipy.ndimage
import torch
from reference import randn, same

import torch_fsd as fsd

DTYPES = [torch.float64, torch.complex128]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("taps", [(3, 5, 3), (2, 4, 1), (3, 2)])
def test_it_is_scipys_convolution(taps, dtype):
    size = (5, 6, 7)[-len(taps) :]
    kernel = torch.randn(taps, dtype=dtype)
    X = torch.randn(size[0], 2, *size[1:], dtype=dtype)
    blur = fsd.Blur(kernel, size)
    for k in range(2):
        expected = scipy.ndimage.convolve(X[:, k].numpy(), kernel.numpy(), mode="wrap")
        same(blur(X)[:, k], torch.from_numpy(expected))
    same(fsd.tprod(blur.dense(), X, tube_dims=len(size) - 1), blur(X))
    fsd.check_adjoint(blur)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_fused_layer_equals_the_iterations_on_the_tensor(dtype):
    kernel = torch.rand(3, 3, 2, dtype=dtype, requires_grad=True)
    B, Z = torch.randn(2, 4, 2, 5, 6, dtype=dtype)
    blur = fsd.Blur(kernel, (4, 5, 6))
    layer = fsd.UnrolledFSD(7, 0.004, 2, rules=fsd.rules.Momentum(0.3)).double()

    def run(A):
        X = layer(A, B, damp=0.5, prior=Z)
        return X, *torch.autograd.grad(X.abs().square().sum(), [kernel, *layer.parameters()])

    same(run(blur), run(fsd.Dense(blur.dense(), support=blur.support, tube_dims=2)), 1e-6)


def test_depth_adds_no_transform_of_the_volumes():
    blur, B = fsd.Blur(torch.rand(3, 3, 3), (4, 5, 6)), torch.rand(4, 2, 5, 6)

    def transforms(iterations):
        with torch.profiler.profile() as profile:
            fsd.UnrolledFSD(iterations, block_size=9)(blur, B)
        return sum("aten::_fft" in event.name for event in profile.events())

    assert 0 < transforms(2) == transforms(40)


def test_a_kernel_needs_as_many_axes_as_the_size():
    with pytest.raises(ValueError, match="d, h, w"):
        fsd.Blur(randn(3, 3), (4, 5, 6))
    with pytest.raises(ValueError, match="shape"):
        fsd.Blur(randn(3, 3, 3), (4, 5, 6))(randn(4, 1, 6, 5))
