import threading

import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import Rolled, circulant, randn, same, system

import torch_fsd as fsd
from torch_fsd.operators import disk
from torch_fsd.operators.protocol import blocks_of


def saved(path, array):
    np.save(path / "A.npy", array)
    return path / "A.npy"


FORMS = {
    "dense": lambda A, path: fsd.Dense(A),
    "own": lambda A, path: Rolled(A),
    "function": lambda A, path: fsd.OnDisk(lambda j: A[..., j].cpu().numpy(), A.shape),
    "interleaved": lambda A, path: fsd.OnDisk(saved(path, A.cpu().contiguous())),
    "fortran": lambda A, path: fsd.OnDisk(saved(path, np.asfortranarray(A.cpu()))),
    "big-endian": lambda A, path: fsd.OnDisk(saved(path, A.cpu().numpy().astype(">f8"))),
    "slices first": lambda A, path: fsd.OnDisk(
        saved(path, A.permute(2, 0, 1).cpu().contiguous()), slices_first=True
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("block_size", [1, 3])
def test_every_form_acts_as_its_tensor(form, block_size, tmp_path, monkeypatch, device):
    monkeypatch.setattr(disk, "_GROUP_BYTES", 3000)  # several groups, and several bands in each
    monkeypatch.setattr(disk, "_MAP_BYTES", 1000)
    A, B, X = system(n=7, device=device)
    operator = FORMS[form](A, tmp_path).to(device)
    fsd.check_adjoint(operator, block_size)
    same(operator(X), B)
    assert 1 - 1e-12 <= float(operator.norm()) / np.linalg.norm(circulant(A), 2) < 1.0201
    layer = fsd.UnrolledFSD(16, 0.003, block_size).to(device)
    same(layer(operator, B), layer(A, B))
    same(fsd.solve(operator, B, block_size=block_size, rtol=1e-4).x, X, 3e-3)


@given(st.integers(1, 6), st.integers(1, 6), st.integers(3, 8), st.integers(3, 8))
def test_blur_is_scipys_convolution_and_a_t_product(h, w, H, W):
    kernel, X = randn(2, h, w), randn(H, 1, W)
    blur = fsd.Blur(kernel, size=(H, W))
    expected = scipy.ndimage.convolve(X[:, 0].numpy(), kernel[1].numpy(), mode="wrap")
    same(blur(X)[1, :, 0], torch.from_numpy(expected))
    same(fsd.tprod(blur.dense(), X), blur(X))
    assert len(blur.support) == min(w, W)
    fsd.check_adjoint(blur, 2)


def test_only_the_support_is_read_and_the_next_slice_is_fetched_ahead():
    A, read, ahead = randn(5, 3, 9), [], threading.Event()

    def load(j):
        read.append(j)
        if j == 7:
            ahead.set()
        return A[..., j]

    lazy = fsd.OnDisk(load, A.shape, support=[2, 4, 7], dtype=A.dtype)
    split = lazy.splitting(blocks_of(lazy, 1), A.dtype)
    split.prefetch(2)
    same(split.matrix(2), A[..., 2])
    assert ahead.wait(10)
    fsd.UnrolledFSD(7, 0.01)(lazy, randn(5, 1, 9))
    assert set(read) == {2, 4, 7}


def test_the_recurrence_announces_each_next_block():
    class Listening(fsd.Dense):
        def splitting(self, *args):
            split = super().splitting(*args)
            split.prefetch = heard.append
            return split

    heard = []
    fsd.UnrolledFSD(4, 0.01, order=[2, 0, 1])(Listening(randn(4, 3, 3)), randn(4, 1, 3))
    assert heard[:3] == [0, 1, 2]


def test_slices_outside_the_support_count_as_zero_and_never_train():
    A, B, X = system(n=6)
    kept = torch.tensor([1, 1, 0, 0, 1, 1])
    operator = fsd.Dense(torch.nn.Parameter(A), support=[0, 1, 4, 5])
    same(operator(X), fsd.tprod(A * kept, X))
    for layer in (fsd.UnrolledFSD(5, block_size=3), fsd.ImplicitSolve()):
        (grad,) = torch.autograd.grad(layer(operator, B).sum(), operator.tensor)
        assert grad.any(0).any(0).tolist() == kept.bool().tolist()
    same(fsd.solve(operator, operator(X), "trk").x, X, 1e-4)


def test_an_operator_follows_a_tensor_of_another_shape():
    layer, B, wide = fsd.UnrolledFSD(30), torch.rand(16, 1, 16), torch.rand(2, 7, 9)
    blur, dense = fsd.Blur(torch.rand(3, 3), 16), fsd.Dense(torch.rand(4, 4, 2))
    varying, expected = fsd.VaryingBlur(torch.rand(2, 2, 3, 3), 16), fsd.Blur(wide, (16, 16))
    same(torch.func.functional_call(blur, {"kernel": wide}, B), expected(B), 0)
    blur.kernel, dense.tensor, varying.kernels = wide, expected.dense(), wide[:, None, None]
    for operator in (blur, varying):
        same(layer(operator, B), layer(expected, B), 1e-5)
    same(dense(B), expected(B), 1e-4)


def test_images_take_a_kernel_for_each_channel():
    images, kernels = randn(2, 3, 8, 9), randn(3, 3, 5)
    blurred = fsd.Blur(kernels, (8, 9))(images.unsqueeze(-2)).squeeze(-2)
    expected = scipy.ndimage.convolve(images[1, 2], kernels[2], mode="wrap")
    same(blurred[1, 2], torch.from_numpy(expected))


def test_bad_sources_are_refused(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([[[None]]]))
    with pytest.raises(ValueError, match=r"not a whole \.npy"):
        fsd.OnDisk(tmp_path / "objects.npy")
    with pytest.raises(ValueError, match="three axes"):
        fsd.OnDisk(saved(tmp_path, np.ones((3, 3))))
    with pytest.raises(ValueError, match=r"slice 0 .* \(2, 2\)"):
        fsd.OnDisk(lambda j: torch.ones(2, 2), (3, 2, 4))


def test_no_header_is_parsed_in_the_background(tmp_path):
    # Two threads in Python 3.11's `ast` at once can fail with a SystemError.
    A, B, X = system(n=4)
    lazy, called = fsd.OnDisk(saved(tmp_path, A)), set()
    threading.setprofile(lambda frame, *_: called.add(frame.f_code.co_name))
    try:
        same(lazy(X), B)
    finally:
        threading.setprofile(None)
    assert "read" in called
    assert "literal_eval" not in called


def test_a_file_that_changes_once_it_is_open_is_refused(tmp_path):
    A, _, X = system(n=4)
    path = saved(tmp_path, A)
    lazy = fsd.OnDisk(path)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(ValueError, match="cut short"):
        lazy(X)
    saved(tmp_path, A.long())
    with pytest.raises(ValueError, match="changed its shape or dtype"):
        lazy(X)


def test_paper_blur_follows_its_definition():
    taps = np.r_[np.exp(-(np.arange(3) ** 2) / 8), np.zeros(5)] / (2 * np.sqrt(2 * np.pi))
    expected = scipy.linalg.toeplitz(taps)[..., None] * taps
    same(fsd.paper_blur(8, 3, 2.0, dtype=torch.float64), torch.from_numpy(expected))


def test_kernels_have_their_stated_shapes():
    delta = np.zeros((11, 11))
    delta[5, 5] = 1
    expected = scipy.ndimage.gaussian_filter(delta, 1.6, radius=5, mode="constant")
    same(fsd.kernels.gaussian(1.6), torch.from_numpy(expected).float(), 1e-7)
    assert (fsd.kernels.disk(4) > 0).sum() == 49
    same(fsd.kernels.motion(15, 90), torch.full((15, 1), 1 / 15), 1e-7)
    rising = fsd.kernels.motion(9, 45)
    assert rising[1, -2] > 0 == rising[1, 1]
    first, again = (fsd.kernels.shake(15, generator=torch.manual_seed(1)) for _ in range(2))
    assert torch.equal(first, again)
    assert not torch.equal(first, fsd.kernels.shake(15))


@given(st.floats(0.05, 9), st.floats(-400, 400))
def test_kernels_are_centred_and_sum_to_one(size, angle):
    k = fsd.kernels
    for kernel in (
        k.gaussian(size),
        k.disk(size),
        k.motion(size, angle),
        k.shake(2 * int(size) + 3),
    ):
        assert kernel.min() >= 0
        assert float(kernel.sum()) == pytest.approx(1, abs=1e-5)
        centre = scipy.ndimage.center_of_mass(kernel.numpy())
        assert centre == pytest.approx([side // 2 for side in kernel.shape], abs=1e-3)
