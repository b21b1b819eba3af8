import numpy as np
import pytest
import scipy.ndimage
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import psnr, randn, same

import torch_fsd as fsd
from torch_fsd.deepinv import DeblurReconstructor, TProductPhysics


def blended(kernels, frame):
    """Each kernel over the whole frame by SciPy, under weights from NumPy's interpolation."""
    weights = [
        [np.interp(np.arange(n) + 0.5, (np.arange(k) + 0.5) * n / k, hot) for hot in np.eye(k)]
        for n, k in zip(frame.shape, kernels.shape, strict=False)
    ]
    return sum(
        np.outer(down, across) * scipy.ndimage.convolve(frame, kernels[i, j], mode="wrap")
        for i, down in enumerate(weights[0])
        for j, across in enumerate(weights[1])
    )


def matrix(kernels, size):
    units = np.eye(size[0] * size[1]).reshape(-1, *size)
    return np.stack([blended(kernels.numpy(), unit).ravel() for unit in units], 1)


@given(*[st.integers(5, 23)] * 2, *[st.integers(1, 5)] * 4)
def test_it_blends_scipys_convolutions_and_has_an_exact_adjoint(H, W, rows, columns, h, w):
    kernels, X = randn(rows, columns, h, w), randn(H, 2, W)
    blur = fsd.VaryingBlur(kernels, (H, W))
    same(blur(X)[:, 1].numpy(), blended(kernels.numpy(), X[:, 1].numpy()), 1e-10)
    fsd.check_adjoint(blur, 2)


def test_equal_kernels_give_a_blur_block_by_block():
    kernel, B = randn(2, 4, 5).abs(), randn(2, 11, 3, 13)
    varying = fsd.VaryingBlur(kernel[:, None, None].expand(-1, 3, 2, -1, -1), (11, 13))
    layer, plain = fsd.UnrolledFSD(7, block_size=2).double(), fsd.Blur(kernel, (11, 13))
    same((varying.norm(), layer(varying, B)), (plain.norm(), layer(plain, B)), 1e-10)


def test_gradients_reach_the_kernels():
    def run(kernels, B):
        return fsd.UnrolledFSD(3).double()(fsd.VaryingBlur(kernels, (5, 6)), B)

    assert torch.autograd.gradcheck(run, (randn(2, 2, 2, 3, grad=True), randn(5, 1, 6, grad=True)))


@pytest.mark.parametrize("method", ["fsd", "gd", "cgls"])
def test_solve_agrees_with_the_dense_matrix(method):
    kernels, B = 0.1 * randn(2, 3, 3, 3), randn(8, 1, 9)
    kernels[..., 1, 1] = 1
    blur, dense = fsd.VaryingBlur(kernels, (8, 9)), matrix(kernels, (8, 9))
    assert float(blur.norm()) >= np.linalg.norm(dense, 2)
    expected = np.linalg.solve(dense, B.numpy().ravel())
    same(fsd.solve(blur, B, method, rtol=1e-10).x.numpy().ravel(), expected, 1e-7)


def test_what_needs_a_tensor_refuses_it():
    blur = fsd.VaryingBlur(torch.rand(2, 2, 3, 3), (6, 6))
    calls = [
        lambda: fsd.freeze(fsd.UnrolledFSD(2), blur),
        lambda: fsd.theory.mu(blur),
        lambda: fsd.solve(blur, torch.rand(6, 1, 6), "trk"),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="not a t-product"):
            call()
    with pytest.raises(ValueError, match="more rows or columns"):
        fsd.VaryingBlur(torch.rand(9, 9, 2, 2), (6, 6))


@torch.no_grad()
def test_the_deblurrer_and_deepinv_take_a_grid():
    streaks = [[fsd.kernels.motion(9, 10 + 8 * (i + j)) for j in range(6)] for i in range(3)]
    grid = torch.stack([torch.stack([centred(kernel) for kernel in row]) for row in streaks])
    sharp, model = fsd.demo_footage(1, (100, 200)), fsd.Deblurrer.pretrained()
    physics = TProductPhysics(fsd.VaryingBlur(grid, (100, 200)))
    blurred, inner = physics(sharp), (..., slice(12, -12), slice(12, -12))
    restored, single = (model(blurred, kernel, 0.01) for kernel in (grid, grid[1, 3]))
    before = max(psnr(other[inner], sharp[inner]) for other in (blurred, single))
    assert psnr(restored[inner], sharp[inner]) > before + 2
    same(model(blurred[None], physics.operator, 0.01)[0], restored, 1e-5)
    same(DeblurReconstructor(model)(blurred, physics), model(blurred, grid), 1e-5)
    uniform = model(blurred, grid[1, 3].expand(2, 3, -1, -1), 0.01)
    assert psnr(uniform, single) > 38


def centred(kernel):
    top, left = (5 - side // 2 for side in kernel.shape)
    return torch.nn.functional.pad(kernel, (left, left, top, top))
