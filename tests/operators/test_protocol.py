"""What an operator says of itself, and its norm."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import Rolled, circulant, fsd_iterates, randn, ridge, same, system

import torch_fsd as fsd
from torch_fsd.operators.dense import as_tensor
from torch_fsd.operators.protocol import rough_norm

pytestmark = pytest.mark.filterwarnings("error")


class Gain(fsd.Operator):
    def __init__(self, gains):
        super().__init__((len(gains), len(gains), 8), support=[0])
        self.gains = gains[:, None, None]

    def apply_block(self, X, block):
        return self.gains * X

    adjoint_block = apply_block


class OwnMask(Rolled):
    """No t-product, though its author never said so."""

    def __init__(self, A, mask):
        super().__init__(A)
        self.mask = mask

    def apply_block(self, X, block):
        return self.mask * super().apply_block(X, block)

    def adjoint_block(self, R, block):
        return super().adjoint_block(self.mask * R, block)


class Convolution(Rolled):
    can_fuse = True


@given(st.integers(1, 4), st.integers(1, 4), st.integers(4, 12), st.booleans())
def test_every_form_of_a_blur_has_one_unit(h, w, side, signed):
    kernel = randn(h, w) if signed else randn(h, w).abs()
    blur = fsd.Blur(kernel, (side, 9))
    A = blur.dense()
    varying = fsd.VaryingBlur(kernel.expand(2, 2, h, w), (side, 9))
    lazy, whole = fsd.OnDisk(lambda j: A[..., j], A.shape), fsd.Masked(A, A[:, :1] == A[:, :1])
    true = np.linalg.norm(circulant(A), 2) ** -2
    for form in (blur, A, Rolled(A), varying, lazy, whole):
        assert 0.955 < float(fsd.UnrolledFSD(1, learn="none").step_sizes(form)) / true < 1 + 1e-9


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_flat_spectra_and_batches_have_tight_norms(scale):
    flat = torch.linalg.qr(torch.randn(100, 100)).Q * torch.linspace(0.99, 1, 100)
    A = scale * torch.stack([torch.eye(100), flat @ flat.roll(1, 0), 0 * flat])[..., None]
    true = fsd.spectral_norm(A.double()).float()
    for form in (fsd.Dense(A), fsd.Masked(A, torch.ones(1, 1, 1))):
        assert (form.norm() >= true * (1 - 1e-5)).all()
        assert (form.norm() <= true * 1.0201).all()
    assert float(fsd.Dense(A).norm()[0]) == pytest.approx(scale, rel=1e-5)


@pytest.mark.parametrize("peak", [1.0, 1.03, 1.2, 50.0])
@pytest.mark.parametrize("lowest", [0.0, 1.0])
def test_one_strong_mode_among_thousands_is_found(peak, lowest):
    gains = torch.linspace(lowest, 1, 4096)
    gains[100] = peak
    assert peak <= float(Gain(gains).norm()) <= 1.0201 * peak


def test_the_estimated_norm_has_its_gradient():
    assert torch.autograd.gradcheck(lambda A: Rolled(A).norm(), randn(5, 3, 3, grad=True))


def test_the_adjoint_test_catches_a_wrong_adjoint_and_blocks_that_do_not_add_up():
    class Averaged(Rolled):
        def apply_block(self, X, block):
            return super().apply_block(X, block) / len(block)

    with pytest.raises(AssertionError, match=r"range\(1, 2\)"):
        fsd.check_adjoint(Rolled(randn(4, 3, 5), sign=1))
    with pytest.raises(AssertionError, match="do not sum"):
        fsd.check_adjoint(Averaged(randn(4, 3, 5)))


@pytest.mark.parametrize("shape", [(30, 1, 5), (30, 3, 5), (30, 3, 1)])
def test_an_operator_that_is_no_t_product_is_found_out_and_still_solved(shape):
    A, _, X = system()
    mask = torch.rand(shape) > 0.3
    with pytest.warns(UserWarning, match="is_t_product = False"):
        fsd.check_adjoint(OwnMask(A, mask))
    fsd.check_adjoint(fsd.Masked(A, mask))
    for operator in (OwnMask(A, mask), fsd.Masked(A, mask)):
        same(fsd.solve(operator, operator(X)).x, X, 1e-4)
        for refuse in (
            lambda op: fsd.freeze(fsd.UnrolledFSD(3), op),
            lambda op: fsd.solve(op, op(X), "trk"),
            fsd.theory.mu,
        ):
            with pytest.raises(ValueError, match="not a t-product"):
                refuse(operator)


def test_an_operator_that_can_fuse_is_asked_only_for_its_impulse_responses():
    A, B, calls = fsd.Blur(randn(3, 3), (6, 5)).dense(), randn(6, 2, 5), []
    operator = Convolution(A)
    fsd.check_adjoint(operator)
    operator.apply_block = lambda X, block: calls.append(block) or Rolled(A).apply_block(X, block)
    same(fsd.UnrolledFSD(40, 0.01, 2)(operator, B), fsd_iterates(A, B, [0.01] * 40, 2)[-1])
    assert len(calls) == 3
    with pytest.raises(AssertionError, match="can_fuse"):
        fsd.check_adjoint(Convolution(randn(6, 6, 5)))


def test_an_operator_keeps_common_names_for_its_author():
    A, B, X = system()
    operator = Rolled(A)
    for name in ("blocks", "split", "observed", "symbols"):
        operator.register_buffer(name, torch.ones(1))
    same(fsd.solve(operator, B).x, X, 1e-4)


@pytest.mark.parametrize("blur", [False, True])
def test_missing_entries_are_ignored(blur):
    A = fsd.Blur(randn(3, 3), (6, 5)) if blur else fsd.Dense(randn(6, 3, 5))
    mask = torch.rand(2, 6, 2, 5) < 0.7
    B = randn(6, 2, 5).masked_fill(~mask.any(0), torch.nan)
    expected = ridge(A.dense() if blur else A.tensor, B, 2.0, mask[1])
    masked = fsd.Masked(A, mask.double())
    for method in ("fsd", "cgls"):
        same(fsd.solve(masked, B, method, damp=2.0).x[1], expected, 1e-5)
    with torch.no_grad():
        same(fsd.UnrolledFSD(1200, damp=2.0)(masked, B)[1], expected, 1e-5)


def test_a_mask_that_does_not_fit_is_named():
    A, B, X = system()
    with pytest.raises(ValueError, match=r"mask has shape \(30, 5\)"):
        fsd.Masked(A, torch.ones(30, 5))
    with pytest.raises(ValueError, match="mask holds NaN"):
        fsd.Masked(A, torch.rand(30, 1, 5) / 0)
    masked = fsd.Masked(A, torch.ones(30, 2, 5))
    for call in (lambda: masked(X), lambda: fsd.solve(masked, B)):
        with pytest.raises(ValueError, match="mask is for n3=2"):
            call()


def test_the_unit_of_old_steps_bounds_a_kernel_with_negative_taps():
    blur = fsd.Blur(torch.tensor([[-1.0, 3, -1]], dtype=torch.float64), (4, 8))
    exact = np.linalg.norm(circulant(as_tensor(blur)), 2)
    assert float(rough_norm(blur)) == pytest.approx(exact)


def test_a_blur_weighs_its_blocks_as_its_dense_tensor_does():
    blur, blocks = fsd.Blur(randn(3, 5), (6, 8)), [range(j, j + 2) for j in range(0, 8, 2)]
    A = as_tensor(blur)
    expected = torch.stack([A[..., list(block)].norm() for block in blocks])
    weights = blur.block_norms(blocks)
    same(weights / weights.sum(), expected / expected.sum())
