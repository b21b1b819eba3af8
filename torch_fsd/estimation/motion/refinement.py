"""The camera's motion within each exposure, which flow between frames cannot show.

Aligned frames are one scene under several blurs. This corrects all tiles' trajectories together
until one scene explains them. The correction of frame `f`, at phase `s` of its exposure, is

    Δ_f(s, tile) = Σ_m Σ_k θ[f, m, :, k] · cosine_m(s) · (1, x, y)_k

The scene is integrated out in each frequency, as in Levin, Weiss, Durand and Freeman (2011). In the
terms of `LatentFit`, that leaves

    E(θ) = DATA_WEIGHT Σ_tiles Σ_band [precision · (Σ_f w_f |Y_f - K_f X|² + ridge |X|²)
                                       + LOG_DET_WEIGHT · log denominator]  +  θᵀ P θ / 2

where `P` is the prior's precision. Gauss-Newton steps minimise it. Each step holds `w`, `ridge` and
`precision` at their present values.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd.estimation.motion import trajectories
from torch_fsd.estimation.motion.defocus import disk_otf
from torch_fsd.estimation.motion.latent import LatentFit, fit_latent_spectrum
from torch_fsd.estimation.motion.trajectory_blur import otf_factors
from torch_fsd.estimation.motion.window_flow import WindowFlow
from torch_fsd.imaging import tiles
from torch_fsd.imaging.curves import TransferCurve
from torch_fsd.operators.convolution import abs_squared

COSINES = 4  # over an exposure; the first is a constant shift, which mends the flow's bias
_TILES = 32  # that are fitted, which bounds the time
_CUTOFFS = (8, 8, 12, 12, 16, 16)  # cycles a tile, in each step; low ones have no false minima

# These were set on the training pairs.
DATA_WEIGHT = 0.025  # the share of frequencies that counts, since their errors go together
LOG_DET_WEIGHT = 0.5  # without that term, steady streaks shrink
PROJECTION_SHARE = 0.9  # of the curvature that the scene could absorb; less keeps steps short
_AFFINE_SCALE = 0.3  # a correction's change from the frame's centre to its edge, against its mean
# The prior's variances, in pixels².
_SHIFT_VARIANCE = 0.5**2
_MIN_SHAKE_VARIANCE = 25.0
_SHAKE_MARGIN = 2.0  # a factor on the shake that the shifts show
_MIN_VARIANCE = 1e-3
_JITTER = 1e-6  # a share of the shake, which keeps the covariance above its own rounding


class NormalEquations(NamedTuple):
    """Of the data term of `E`, for the coefficients in one axis."""

    gradient: Tensor  # (..., coefficients)
    hessian: Tensor  # (..., coefficients, coefficients), in the Gauss-Newton approximation


class TrajectoryFit:
    """The data term of `E` for a window. `theta` is `(N, F, COSINES, 2, 3)`.

    Args:
        flow: The window's.
        paths: The trajectories to correct, `(N, F, rows, columns, POINTS, 2)`.
        curve: From the frames' values to linear intensity.
    """

    def __init__(self, flow: WindowFlow, paths: Tensor, curve: TransferCurve) -> None:
        self.indices = flow.best_tiles(_TILES)
        self.spectra = tile_spectra(curve.to_linear(flow.aligned_half()), self.indices)
        self.frame_weight = flow.frame_weights(self.indices)[..., None]
        self.start = tiles.select(paths, self.indices)
        self.focus = flow.window.focus
        self.cosines = _cosine_basis(paths)
        self.affine = _affine_basis(flow.confidence)
        everywhere = self.affine.expand(len(paths), 1, -1, -1, -1)
        self.tile_affine = tiles.select(everywhere, self.indices)[:, :, 0]

    def correction(self, theta: Tensor) -> Tensor:
        """Δ for every tile, `(N, F, rows, columns, POINTS, 2)`."""
        return torch.einsum("nfmdk,mp,ijk->nfijpd", theta, self.cosines, self.affine)

    def fitted_paths(self, theta: Tensor) -> Tensor:
        """The corrected trajectories of the tiles that are fitted, `(N, tiles, F, POINTS, 2)`."""
        delta = torch.einsum("nfmdk,mp,ntk->ntfpd", theta, self.cosines, self.tile_affine)
        return self.start + delta

    def linearise(self, theta: Tensor, cutoff: int) -> NormalEquations:
        """With respect to `theta.flatten(1)`, from frequencies under `cutoff` cycles a tile."""
        fy, fx = tiles.frequencies(theta, cutoff=cutoff)
        frequency = torch.stack(torch.meshgrid(fx, fy, indexing="xy")).flatten(1)
        vertical, horizontal = otf_factors(self.fitted_paths(theta), fy, fx)
        # mean_p cosine_m(p) exp(-2πi f · path_p), whose first, with cosine_0 = 1, is the OTF.
        modulated = vertical.unsqueeze(-3) * self.cosines[:, None]
        modulated = (modulated @ horizontal.unsqueeze(-3)).flatten(-2)
        if self.focus is not None:
            modulated = modulated * disk_otf(self.focus, fy, fx).flatten(-2)[:, None, :, None]
        observed = tiles.low_frequencies(self.spectra, cutoff)
        otf = modulated[..., 0, :]
        fit = fit_latent_spectrum(observed, otf, self.frame_weight, frequency.norm(dim=0))
        per_tile = _tile_equations(fit, modulated, -2 * torch.pi * frequency)

        affine = self.tile_affine
        gradient = (per_tile.gradient.mT @ affine).flatten(1)
        affine_products = affine[..., :, None] * affine[..., None, :]
        hessian = torch.einsum("ntab,ntkl->nakbl", per_tile.hessian, affine_products)
        return NormalEquations(gradient, hessian.flatten(3).flatten(1, 2))


def fit_correction(
    flow: WindowFlow, paths: Tensor, shutter: Tensor, curve: TransferCurve
) -> Tensor:
    """The Δ to add to `paths`, of the same shape. `shutter` is `(N,)`."""
    fit = TrajectoryFit(flow, paths, curve)
    precision = _prior_precision(flow, fit, shutter)
    theta = paths.new_zeros(*paths.shape[:2], COSINES, 2, 3)
    for cutoff in _CUTOFFS:
        data = fit.linearise(theta, cutoff)
        gradient = data.gradient[..., None] + precision @ theta.flatten(1)[..., None]
        step = torch.linalg.solve_ex(data.hessian + precision, gradient).result
        theta = theta - step.view_as(theta)
    return fit.correction(theta)


def tile_spectra(half: Tensor, indices: Tensor) -> Tensor:
    """Of those tiles of lumas at half size, scaled so that white noise keeps its variance."""
    stride = tiles.STRIDE // 2
    return tiles.selected_spectra(half, indices, stride) / stride


def _tile_equations(fit: LatentFit, modulated: Tensor, phase_rate: Tensor) -> NormalEquations:
    """For each tile's own `F · COSINES · 2` coefficients c.

    The OTF's derivative is `∂K_f / ∂c[f, m, d] = i · phase_rate[d] · modulated[f, m]`.

    Args:
        fit: The scene, at the present coefficients.
        modulated: `(N, tiles, F, COSINES, frequencies)`.
        phase_rate: `-2π f`, `(2, frequencies)`.
    """
    otf = modulated[..., 0, :]
    in_band = fit.precision.sign()
    posterior = in_band / fit.denominator  # the variance of X, in units of the error's
    # -∂E / ∂conj(K), without DATA_WEIGHT.
    residual_term = fit.precision * fit.residual * fit.latent.conj()
    descent = fit.frame_weight * (residual_term - LOG_DET_WEIGHT * posterior * otf)
    gradient = -(modulated.conj() * descent.unsqueeze(-2)).imag @ phase_rate.T

    # The Jacobian of the whitened residual, with the expected |X|² in place of the estimate's.
    scale = (fit.frame_weight * (abs_squared(fit.latent) * fit.precision + posterior)).sqrt()
    jacobian = (modulated.unsqueeze(-2) * (phase_rate * scale[..., None, None, :])).flatten(-3, -2)
    # Variable projection (Golub and Pereyra 1973) takes away what a change of X explains as well.
    along_otf = otf.conj() * (PROJECTION_SHARE * fit.frame_weight / fit.denominator).sqrt()
    absorbed = (jacobian * along_otf.unsqueeze(-2)).flatten(-3, -2)
    hessian = _block_diagonal(_real_gram(jacobian)) - _real_gram(absorbed)
    return NormalEquations(2 * DATA_WEIGHT * gradient.flatten(-3), 2 * DATA_WEIGHT * hessian)


def _real_gram(rows: Tensor) -> Tensor:
    """`Re(rows @ rowsᴴ)`."""
    real = torch.view_as_real(rows).flatten(-2)
    return real @ real.mT


def _block_diagonal(blocks: Tensor) -> Tensor:
    """`(..., F, n, n)` to `(..., F · n, F · n)`."""
    identity = torch.eye(blocks.shape[-3], dtype=blocks.dtype, device=blocks.device)
    return (blocks.unsqueeze(-2) * identity[:, None, :, None]).flatten(-2).flatten(-3, -2)


def _cosine_basis(like: Tensor) -> Tensor:
    """The first rows of the DCT-II, each with a mean square of 1: `(COSINES, POINTS)`."""
    order = torch.arange(COSINES, dtype=like.dtype, device=like.device)[:, None]
    phase = trajectories.exposure_phases(like) + 0.5
    return torch.cos(torch.pi * order * phase) * (1 + order.sign()).sqrt()


def _affine_basis(per_tile: Tensor) -> Tensor:
    """`(1, x, y)` for each tile, `(rows, columns, 3)`. A roll of the camera needs `x` and `y`."""
    rows, columns = (
        torch.arange(n, dtype=per_tile.dtype, device=per_tile.device) for n in per_tile.shape[-2:]
    )
    scale = 2 * _AFFINE_SCALE / max(len(rows), len(columns))
    y = scale * (rows - rows.mean())
    x = scale * (columns - columns.mean())
    y, x = torch.meshgrid(y, x, indexing="ij")
    return torch.stack([torch.ones_like(x), x, y], -1)


def _prior_precision(flow: WindowFlow, fit: TrajectoryFit, shutter: Tensor) -> Tensor:
    """`P`, as `(N, n, n)` for the `n` entries of one θ.

    Its inverse is the Gaussian process's covariance of the cosine coefficients given the shifts,
    scaled by how much the camera shakes. The constant cosine has a variance of its own.
    """
    positions = trajectories.position_covariance(flow.window.times, shutter)
    confidence = tiles.select(flow.confidence, fit.indices)
    is_wave = torch.arange(COSINES, device=positions.device) > 0
    analysis = fit.cosines * is_wave[:, None] / trajectories.POINTS
    prior = torch.einsum("mp,nfpgq,kq->nfmgk", analysis, positions, analysis)
    prior = prior.flatten(3).flatten(1, 2)
    cross = (analysis @ trajectories.cross_covariance(positions)).flatten(1, 2)
    typical = trajectories.shift_covariance(positions, confidence.mean(1, keepdim=True))[:, 0]
    conditional = prior - cross @ torch.linalg.solve_ex(typical, cross.mT).result

    shake = _shake_variance(positions, tiles.select(flow.shifts, fit.indices), confidence)
    scale = _SHAKE_MARGIN * (shake + _MIN_SHAKE_VARIANCE)
    is_shift = (~is_wave).repeat(positions.shape[1]).to(positions.dtype)
    covariance = scale * (conditional + _JITTER * (1 - is_shift).diag_embed())
    covariance = covariance + (_SHIFT_VARIANCE * is_shift + _MIN_VARIANCE).diag_embed()
    precision = torch.linalg.inv_ex(covariance).inverse
    # The Kronecker product with the identity, since both axes and all three affine terms are alike.
    identity = torch.eye(2 * 3, dtype=precision.dtype, device=precision.device)[:, None]
    return (precision[:, :, None, :, None] * identity).flatten(3).flatten(1, 2)


def _shake_variance(positions: Tensor, shifts: Tensor, confidence: Tensor) -> Tensor:
    """The process's scale in pixels², `(N, 1, 1)`: the median tile's maximum-likelihood one."""
    covariance = trajectories.shift_covariance(positions, confidence)
    mahalanobis = shifts * torch.linalg.solve_ex(covariance, shifts).result
    ranked: Tensor = mahalanobis.mean((-2, -1)).sort().values
    return ranked[:, shifts.shape[1] // 2, None, None]
