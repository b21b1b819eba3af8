"""The derivatives of the trajectory fit, against finite differences of its documented energy."""

import pytest
import torch
from reference import same
from samples import handheld

from torch_fsd.estimation.motion import refinement
from torch_fsd.estimation.motion.latent import fit_latent_spectrum
from torch_fsd.estimation.motion.refinement import DATA_WEIGHT, LOG_DET_WEIGHT, PROJECTION_SHARE
from torch_fsd.estimation.motion.window_flow import WindowFlow
from torch_fsd.estimation.motion.windows import window_at
from torch_fsd.imaging import tiles
from torch_fsd.imaging.curves import TransferCurve

CUTOFF, STEP = 6, 1e-5


class Problem:
    """A real window in float64, at a random θ, with the weights that a step holds fixed."""

    def __init__(self, seed):
        flow = WindowFlow.of(window_at(handheld(size=(64, 128))[1][None].double(), 2))
        paths = flow.trajectories(torch.tensor([0.8]).double())
        self.fit = refinement.TrajectoryFit(flow, paths, TransferCurve(2.2))
        generator = torch.Generator().manual_seed(seed)
        self.theta = torch.randn(1, 5, refinement.COSINES, 2, 3, generator=generator).double() / 2
        fy, fx = tiles.frequencies(paths, cutoff=CUTOFF)
        self.frequencies = torch.cartesian_prod(fy, fx).flip(1)
        self.Y = tiles.low_frequencies(self.fit.spectra, CUTOFF)
        radius = self.frequencies.norm(dim=1)
        self.held = fit_latent_spectrum(self.Y, self.otf(self.theta), self.fit.frame_weight, radius)

    def otf(self, theta):
        """Straight from its definition."""
        phases = self.fit.fitted_paths(theta) @ self.frequencies.T
        return torch.exp(-2j * torch.pi * phases).mean(-2)

    def energy(self, theta):
        K, w, ridge = self.otf(theta), self.held.frame_weight, self.held.ridge
        denominator = (w * K.abs() ** 2).sum(-2, keepdim=True) + ridge
        X = (w * K.conj() * self.Y).sum(-2, keepdim=True) / denominator
        misfit = (w * (self.Y - K * X).abs() ** 2).sum(-2, keepdim=True) + ridge * X.abs() ** 2
        precision = self.held.precision
        log_det = LOG_DET_WEIGHT * (precision > 0) * denominator.log()
        return DATA_WEIGHT * (precision * misfit + log_det).sum()

    def differences(self, function):
        """Central ones, for each entry of θ along a new first axis."""
        steps = STEP * torch.eye(self.theta.numel()).double().view(-1, *self.theta.shape)
        changes = [function(self.theta + step) - function(self.theta - step) for step in steps]
        return torch.stack(changes) / (2 * STEP)


@pytest.fixture(params=[0, 1])
def problem(request):
    return Problem(request.param)


def test_the_gradient_is_that_of_the_energy(problem):
    expected = problem.differences(problem.energy)
    gradient = problem.fit.linearise(problem.theta, CUTOFF).gradient[0]
    assert expected.abs().max() > 0.1
    same(gradient / expected.abs().max(), expected / expected.abs().max(), 1e-6)


def test_the_hessian_is_the_gauss_newton_matrix_of_the_otfs_jacobian(problem):
    dK, K, held = problem.differences(problem.otf), problem.otf(problem.theta), problem.held
    w = held.frame_weight
    # E|X|² / var(error), where X has the Wiener estimate's mean and variance.
    signal = held.latent.abs() ** 2 * held.precision + (held.precision > 0) / held.denominator
    whole = (dK * (w * signal).sqrt()).flatten(1)
    along_K = (
        (w * K.conj() * dK).sum(-2, keepdim=True) * (signal / held.denominator).sqrt()
    ).flatten(1)
    expected = 2 * DATA_WEIGHT * (whole @ whole.mH - PROJECTION_SHARE * along_K @ along_K.mH).real
    hessian = problem.fit.linearise(problem.theta, CUTOFF).hessian[0]
    same(hessian / expected.abs().max(), expected / expected.abs().max(), 1e-6)


def test_the_correction_of_a_fitted_tile_is_the_one_that_was_fitted(problem):
    fit, theta = problem.fit, problem.theta
    same(
        fit.start + tiles.select(fit.correction(theta), fit.indices), fit.fitted_paths(theta), 1e-12
    )
