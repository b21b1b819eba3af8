"""One step of the recurrent model: stages of FSD on a `RecurrentSystem`, between two networks."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_fsd._tensors import full_precision
from torch_fsd.imaging import tiles
from torch_fsd.imaging.blending import process_in_bands
from torch_fsd.imaging.pyramids import downsample, upsample
from torch_fsd.imaging.tiles import CELL
from torch_fsd.nn.fusing import plain_gain
from torch_fsd.operators.convolution import abs_squared
from torch_fsd.restoration.handheld import maps
from torch_fsd.restoration.handheld.aligned_frame import AlignedFrame, Planes, centroids
from torch_fsd.restoration.handheld.recurrent_networks import Gate, PlaneUNet
from torch_fsd.restoration.handheld.recurrent_system import RecurrentSystem, State
from torch_fsd.restoration.kernel.noise_conditioning import (
    SCALAR_LR_MULTIPLIER,
    NoiseCurve,
    NoiseSteps,
)

# Starting values, which a learned function of σ multiplies: a to e of `RecurrentStage`, and then
# the chroma's damping by the noise and by the last result.
_PRIOR_WEIGHTS = (0.01, 0.03, 0.01, 0.5, 0.02, 0.1, 1.0)
_NOISE_EXPONENT = 1.5  # the smoothness prior grows with σ a little less than a variance would
_MEMORY = 0.7  # the share of its precision that a result keeps through a warp and a network
# About a frame of 720p. With more, the U-Net's features are too large for the allocator to reuse.
_BAND_PIXELS = 1 << 20
_UNET_REACH = 6 * CELL  # pixels, from one of its results to the furthest input that it depends on


class _Estimate(NamedTuple):
    """What one stage hands to the next."""

    planes: Planes
    summary: Tensor  # a few channels for each cell
    features: Tensor | None  # the U-Net's last, at half size


class _Solved(NamedTuple):
    """What a stage's FSD steps leave. The first three are as for `PlaneUNet`."""

    planes: Planes
    changes: Planes
    cell_maps: Tensor
    prior_weight: Tensor


class RecurrentStep(nn.ModuleList):
    """The stages. Its shapes are static, and it never waits for the device."""

    def forward(self, frame: AlignedFrame, state: State) -> State:
        """The next state, whose planes are the restored frame."""
        with full_precision(frame.luma.device):
            system = RecurrentSystem(frame, state)
        blurred = Planes(frame.luma, frame.chroma)
        estimate = _Estimate(blurred, system.summary, None)
        prior_weights = []
        for stage in self:
            estimate, prior_weight = stage(system, estimate)
            prior_weights.append(prior_weight)
        share = maps.blurriness(frame.trajectories, frame.streaks, frame.focus)
        luma, chroma = estimate.planes
        return State(
            frame.luma.lerp(luma, upsample(share, CELL, luma)),
            frame.chroma.lerp(chroma, upsample(share, CELL // 2, chroma)),
            estimate.summary,
            torch.addcmul(system.power[:, :1], prior_weights[0], state.precision, value=_MEMORY),
            centroids(frame.trajectories[:, 0], share),
            torch.ones_like(state.is_known),
        )


class RecurrentStage(nn.Module):
    """`x = x₀ + g(AᵀWA + Λ) AᵀW (y - A x₀)`, and then a network's correction.

    A gate gives each cell the weights `W` of the two rows, the weight `w` of the prior, and σ.
    The first stage starts from `x₀ = (1 - w) y + w z`, and each other from the one before it. `g`
    is FSD with one block, fused. The prior's precision, in each tile and frequency, is

        Λ = (σ / σ₀)^1.5 (a + b L + c L²) + w (d D + e)

    for the Laplacian's spectrum `L` and the state's precision `D`.
    """

    def __init__(self, iterations: int, width: int, first: bool) -> None:
        super().__init__()
        self.first = first
        self.gate = Gate()
        self.unet = PlaneUNet(width)
        self.steps = NoiseSteps(iterations, one_block=True) if iterations else None
        self.prior = None
        if iterations:
            self.prior = NoiseCurve(len(_PRIOR_WEIGHTS), lr_multiplier=SCALAR_LR_MULTIPLIER)

    def forward(self, system: RecurrentSystem, estimate: _Estimate) -> tuple[_Estimate, Tensor]:
        """The new estimate, and `w` for each tile, shaped to multiply its spectrum."""
        solved = self._solve(system, estimate)
        inputs = solved.planes, solved.changes, system.hints, solved.cell_maps, estimate.features
        refined = process_in_bands(self.unet, inputs, _BAND_PIXELS, _UNET_REACH, CELL)
        return _Estimate(*refined), solved.prior_weight

    def _solve(self, system: RecurrentSystem, estimate: _Estimate) -> _Solved:
        """All before the U-Net. Its temporaries are freed before that network takes its own."""
        frame = system.frame
        luma, chroma = estimate.planes
        with full_precision(luma.device):
            if self.first:
                trust = system.trust
                misfit = torch.zeros_like(trust[:, :2])
            else:
                x = system.curve.to_linear(luma)
                residual = system.residual(x)
                trust = torch.cat([system.trust[:, :2], system.trust[:, :1]], 1)
                misfit = maps.log_energy(system.energy(residual))
            features = torch.cat([system.features, misfit, estimate.summary], 1)
        shares, log_noise = (output.to(luma.dtype) for output in self.gate(features))

        with full_precision(luma.device):
            prior_share = torch.minimum(shares[:, 2:], system.max_prior_share)
            weights = trust * torch.cat([shares[:, :2], prior_share], 1)
            if self.first:
                x = system.y[:, :1].lerp(system.last_linear, upsample(weights[:, 2:], CELL, luma))
                luma = system.curve.to_encoded(x)
                chroma = chroma.lerp(
                    system.last.chroma, upsample(weights[:, 2:], CELL // 2, chroma)
                )
                residual = system.residual(x)
            start = luma
            tile_means = maps.tile_mean(torch.cat([weights[:, 2:], log_noise], 1))
            prior_weight = tile_means[:, :1, ..., None, None]
            if self.steps is not None:
                noise, luma_prior, chroma_damping = self._priors(tile_means[:, 1:], prior_weight)
                change = self._fsd_step(system, residual, weights[:, :2], noise, luma_prior)
                luma = system.curve.to_encoded(torch.maximum(x + change, maps.MIN_REMAINDER * x))
                if self.first:
                    chroma = chroma + _chroma_step(system, chroma, chroma_damping)
            neighbours = torch.cat([frame.following, system.last.luma], 1) - frame.luma
            changes = [
                luma - frame.luma,
                luma - start,
                residual[:, :1] * system.to_encoded_scale,
                neighbours * upsample(system.trust[:, 1:].sqrt().detach(), CELL, luma),
            ]
        return _Solved(
            Planes(luma, chroma),
            Planes(torch.cat(changes, 1), chroma - frame.chroma),
            torch.cat([features, weights, log_noise], 1),
            prior_weight,
        )

    def _priors(self, log_noise: Tensor, prior_weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """σ; the factors on 1, `L`, `L²` and `D` in `Λ`; and λ for the chroma. All are by tile."""
        assert self.prior is not None
        noise, ratio = maps.tile_noise(log_noise)
        learned = self.prior(noise).exp()[:, None, ..., None, None].unbind(-3)
        a, b, c, d, e, by_noise, by_prior = (
            start * factor for start, factor in zip(_PRIOR_WEIGHTS, learned, strict=True)
        )
        ratio = ratio[:, None, ..., None, None]
        growth = ratio**_NOISE_EXPONENT
        factors = [growth * a + prior_weight * e, growth * b, growth * c, prior_weight * d]
        return noise, torch.stack(factors), ratio.sqrt() * by_noise + prior_weight * by_prior

    def _fsd_step(
        self,
        system: RecurrentSystem,
        residual: Tensor,
        weight: Tensor,
        noise: Tensor,
        prior: Tensor,
    ) -> Tensor:
        """`g(P (AᵀWA + Λ)) P AᵀW r`, as `(N, 1, H, W)`.

        Within `g`, each tile has one weight `w_f` for each row. The preconditioner
        `P = 1 / (Σ_f w_f + Λ)` brings the norm to 1. A cell that moves on its own neither drives
        its tile's step nor takes it.

        Args:
            system: The two rows.
            residual: `r`, `(N, 2, H, W)`.
            weight: `W` for each cell, `(N, 2, h, w)`.
            noise: σ for each tile, `(N, rows, columns)`.
            prior: The four factors of `Λ`, from `_priors`.
        """
        assert self.steps is not None
        weight = weight * system.agreement
        own_weight, next_weight = maps.tile_weight(weight)[..., None, None].split(1, 1)
        steps = self.steps([], noise).to(noise.dtype)[:, :, None, ..., None, None]
        L = system.laplacian

        def transfer(R: Tensor, rows: slice) -> Tensor:
            constant, linear, quadratic, carried = prior[:, :, :, rows]
            w_y, w_n = own_weight[:, :, rows], next_weight[:, :, rows]
            precision = torch.addcmul(constant, torch.addcmul(linear, quadratic, L), L)
            precision = torch.addcmul(precision, carried, system.precision[:, :, rows])
            preconditioner = (precision + (w_y + w_n)).reciprocal()
            gram = torch.addcmul(precision, w_y, system.power[:, :1, rows])
            gram = torch.addcmul(gram, w_n, system.power[:, 1:, rows]) * preconditioner
            gain = plain_gain(steps[:, :, :, rows], gram) * preconditioner
            return torch.linalg.vecdot(system.otf[:, :, rows], R, dim=1)[:, None] * gain

        change = tiles.filtered(upsample(weight, CELL, residual) * residual, transfer)
        return system.pixel_agreement * change


def _chroma_step(system: RecurrentSystem, start: Tensor, damping: Tensor) -> Tensor:
    """The Wiener step `conj(K) (y - K x₀) / (|K|² + λ)`, at a quarter of the frame's size."""
    K = system.reduced_otf(4)[:, :1]
    wiener = K.conj() / (abs_squared(K) + damping)

    def transfer(spectra: Tensor, rows: slice) -> Tensor:
        return wiener[:, :, rows] * (spectra[:, :2] - K[:, :, rows] * spectra[:, 2:])

    planes = downsample(torch.cat([system.frame.chroma, start], 1), 2)
    step = tiles.filtered(planes, transfer, "replicate", tiles.STRIDE // 4)
    return upsample(step * upsample(system.agreement, 2, step), 2, start)
