import numpy as np
import pytest
import scipy.ndimage
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import randn, same

import torch_fsd as fsd
from torch_fsd.deepinv import DeblurReconstructor, TProductPhysics


def warped(frame, flow, moment, moments):
    """By SciPy, on a frame that NumPy has mirrored far enough."""
    margin = int(np.abs(flow).max()) + 2
    points = np.indices(frame.shape) - ((moment + 0.5) / moments - 0.5) * flow[::-1]
    return scipy.ndimage.map_coordinates(
        np.pad(frame, margin, "symmetric"), points + margin, order=1
    )


def matrix(flow, moments, block=None):
    size = flow.shape[-2:]
    columns = [
        sum(warped(unit, flow.numpy(), s, moments) for s in block or range(moments)).ravel()
        for unit in np.eye(size.numel()).reshape(-1, *size)
    ]
    return np.stack(columns, 1) / moments


@given(st.integers(1, 9), st.integers(1, 9), st.integers(1, 5), st.sampled_from([0, 1, 4, 40]))
def test_each_slice_is_scipys_warp_and_has_an_exact_adjoint(H, W, moments, speed):
    moments, flow, X = min(moments, W), speed * randn(2, H, W), randn(H, 2, W)
    blur = fsd.MotionBlur(flow, moments)
    for s in range(moments):
        expected = warped(X[:, 1].numpy(), flow.numpy(), s, moments) / moments
        same(blur.apply_block(X, range(s, s + 1))[:, 1].numpy(), expected, 1e-10)
    fsd.check_adjoint(blur, 2)


def test_a_steady_flow_is_a_blur_away_from_the_edges():
    flow = torch.tensor([5.0, -5.0]).double()[:, None, None].expand(2, 12, 14)
    X, kernel = randn(12, 3, 14), torch.eye(5).flip(0).double() / 5
    same(
        *(A(X)[2:-2, :, 2:-2] for A in (fsd.MotionBlur(flow, 5), fsd.Blur(kernel, (12, 14)))), 1e-12
    )


def test_batches_of_flows_and_of_frames_broadcast():
    flows, X = 3 * randn(2, 1, 2, 6, 7), randn(3, 6, 2, 7)
    blur, alone = fsd.MotionBlur(flows, 4), fsd.MotionBlur(flows[1, 0], 4)
    same((blur(X)[1, 2], blur.adjoint(X)[1, 2]), (alone(X[2]), alone.adjoint(X[2])), 1e-12)
    layer = fsd.UnrolledFSD(6).double()
    same(layer(blur, X)[1, 2], layer(alone, X[2]), 1e-9)


def test_the_layer_follows_the_recurrence_on_dense_matrices():
    flow, B, order = 3 * randn(2, 5, 6), randn(5, 1, 6), [1, 2, 0, 3]
    slices = [matrix(flow, 4, [s]) for s in range(4)]
    x, seen = np.zeros(30), np.zeros((4, 30))
    for s in order * 2:
        seen[s] = x
        x = x + 0.7 * slices[s].T @ (B.numpy().ravel() - sum(map(np.matmul, slices, seen)))
    layer = fsd.UnrolledFSD(8, 0.7, order=order).double()
    same(layer(fsd.MotionBlur(flow, 4), B).detach().numpy().ravel(), x, 1e-10)


def test_first_and_second_derivatives_reach_the_flow():
    def run(flow, B):
        return fsd.UnrolledFSD(3, 0.8).double()(fsd.MotionBlur(4 * flow, 2), B)

    inputs = randn(2, 3, 4, grad=True), randn(3, 1, 4, grad=True)
    assert torch.autograd.gradcheck(run, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(run, inputs)


def test_a_parameter_flow_is_learned_from_a_pair_of_frames():
    X = fsd.demo_footage(1, (32, 40))[0].transpose(0, 1)
    B = fsd.MotionBlur(torch.tensor([6.0, 0])[:, None, None].expand(2, 32, 40))(X)
    blur = fsd.MotionBlur(
        torch.nn.Parameter(torch.tensor([3.0, 0])[:, None, None].repeat(1, 32, 40))
    )
    optimizer, before = torch.optim.Adam(blur.parameters(), 0.2), (blur(X) - B).norm()
    for _ in range(40):
        optimizer.zero_grad()
        (blur(X) - B).square().sum().backward()
        optimizer.step()
    assert (blur(X) - B).norm() < 0.3 * before


@pytest.mark.parametrize("method", ["fsd", "gd", "cgls", "implicit"])
def test_solvers_agree_with_the_dense_matrix(method):
    flow, B = 3 * randn(2, 7, 8), randn(7, 1, 8)
    blur, dense = fsd.MotionBlur(flow, 4), matrix(flow, 4)
    expected = np.linalg.solve(dense.T @ dense + 0.09 * np.eye(56), dense.T @ B.numpy().ravel())
    if method == "implicit":
        X = fsd.ImplicitSolve(rtol=1e-9, damp=0.3)(blur, B)
    else:
        X = fsd.solve(blur, B, method, rtol=1e-9, damp=0.3).x
    same(X.numpy().ravel(), expected, 1e-7)


@pytest.mark.parametrize("speed", [0, 1, 6])
def test_the_norm_is_at_most_two_percent_above_the_true_one(speed):
    flow = speed * randn(2, 7, 8)
    ratio = float(fsd.MotionBlur(flow, 4).norm()) / np.linalg.norm(matrix(flow, 4), 2)
    assert 1 - 1e-9 < ratio < 1.0201


def test_deepinv_takes_it_as_physics_and_the_deblurrer_says_why_it_does_not():
    flow, images = 3 * randn(2, 2, 9, 10), randn(2, 3, 9, 10)
    physics = TProductPhysics(fsd.MotionBlur(flow, 4))
    same(
        physics.A(images)[1, 2].numpy().ravel(),
        matrix(flow[1], 4) @ images[1, 2].numpy().ravel(),
        1e-10,
    )
    assert abs(physics.adjointness_test(images)) < 1e-10
    with pytest.raises(TypeError, match="with a kernel, not MotionBlur"):
        DeblurReconstructor("fast")(images, physics)


def test_a_flow_that_turns_nan_later_gives_nan_and_not_a_bad_index():
    blur = fsd.MotionBlur(torch.zeros(2, 4, 5), 3)
    blur.flow[0, 1, 2] = torch.nan
    assert blur(torch.ones(4, 1, 5)).isnan().nonzero().tolist() == [[1, 0, 2]]


@pytest.mark.parametrize(
    ("flow", "moments", "words"),
    [
        (torch.ones(8, 9, 2), 2, r"\(\.\.\., 2, H, W\), not \(8, 9, 2\)"),
        (torch.ones(2, 8, 9), 0, "moments must be a whole number"),
        (torch.ones(2, 8, 9), 10, "9 pixels wide"),
        (torch.full((2, 8, 9), torch.inf), 2, "NaN or infinity"),
    ],
)
def test_bad_arguments_are_named(flow, moments, words):
    with pytest.raises(ValueError, match=words):
        fsd.MotionBlur(flow, moments)


def test_what_needs_a_t_product_refuses_it():
    blur = fsd.MotionBlur(randn(2, 6, 6), 3)
    for call in (fsd.theory.max_stable_step, lambda A: fsd.solve(A, randn(6, 1, 6), "trk")):
        with pytest.raises(ValueError, match="MotionBlur is not a t-product"):
            call(blur)
