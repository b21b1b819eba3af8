"""One stage of the windowed model: FSD steps on a `MultiFrameSystem`, between two networks."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fsd._compat import pickles
from torch_fsd._tensors import full_precision
from torch_fsd.imaging import tiles
from torch_fsd.imaging.pyramids import upsample
from torch_fsd.imaging.tiles import CELL
from torch_fsd.nn.fusing import plain_gain
from torch_fsd.operators.convolution import abs_squared
from torch_fsd.restoration.handheld import maps
from torch_fsd.restoration.handheld.multiframe import MultiFrameSystem
from torch_fsd.restoration.handheld.networks import RefinementUNet, StageState, WeightNetwork
from torch_fsd.restoration.kernel.noise_conditioning import (
    SCALAR_LR_MULTIPLIER,
    NoiseCurve,
    NoiseSteps,
)

_MIN_TOTAL_WEIGHT = 0.05  # so that a tile with no usable frame takes no large step
# Starting values, which parameters multiply as exponentials.
_SECOND_ORDER_WEIGHT = 0.3  # b of the preconditioner; a starts at 1
_CHROMA_DAMPING = 0.02
_CHROMA_DAMPING_PER_LAPLACIAN = 0.4


class MultiFrameStage(nn.Module):
    """`x += g(AᵀWA) AᵀW (y - A x)`, and then a network's correction.

    `W` is a network's weight for each pixel of each frame, and `g` is FSD with one block, fused.
    Without `iterations` there is no FSD, and the U-Net sees the weighted neighbours alone.
    """

    __setstate__ = pickles.set_multiframe_stage_state

    def __init__(
        self, iterations: int, width: int, first: bool, last: bool, outliers: bool
    ) -> None:
        super().__init__()
        # Stored weights have the two networks under these keys.
        self.gate = WeightNetwork(outliers)
        self.mender = RefinementUNet(width, last, outliers)
        self.outliers = outliers
        self.steps = NoiseSteps(iterations, one_block=True) if iterations else None
        self.smoothness = NoiseCurve(2, lr_multiplier=SCALAR_LR_MULTIPLIER) if iterations else None
        self.chroma = nn.Parameter(torch.zeros(2)) if iterations and first else None

    def reset_parameters(self) -> None:
        if self.chroma is not None:
            nn.init.zeros_(self.chroma)

    def forward(
        self, x: Tensor, system: MultiFrameSystem, state: StageState | None
    ) -> tuple[Tensor, StageState]:
        """`x` is the encoded estimate, `(N, 3, H, W)`. `state` is from the stage before, if any."""
        with full_precision(x.device):
            luma = system.linear_luma(x)
            residual = system.first_residual if state is None else system.residual(luma)
            residual_level = maps.log_energy(system.energy(residual))
            features = _frame_features(system, residual_level)
            if self.outliers:
                features = torch.cat([features, system.outlier_maps.frames], 2)
        logits, log_noise = (output.to(x.dtype) for output in self.gate(features, state))
        with full_precision(x.device):
            weight = (
                system.match
                * logits.sigmoid()
                * _with_reference(maps.misfit_weight(system.misfit[:, 1:]))
            )
            pixel_weight = upsample(weight, CELL, x)
            step = torch.zeros_like(luma)
            if self.steps is not None:
                noise, noise_ratio = maps.tile_noise(maps.tile_mean(log_noise))
                # A cell that moves on its own neither drives its tile's step nor takes it.
                agreement = upsample(system.agreement, CELL, x)
                weighted_residual = pixel_weight * agreement * residual
                change = self._fsd_step(system, weighted_residual, weight * system.agreement, noise)
                step = system.encoded_change(luma, agreement * change)
                x = x + step
                if self.chroma is not None:
                    x = torch.addcmul(x, agreement, self._chroma_step(system, noise_ratio))
            differences = [pixel_weight[:, 1:] * system.differences]
            cells = [
                system.features,
                weight[:, :1],
                weight[:, 1:].mean(1, keepdim=True),
                log_noise,
                maps.log_energy(system.misfit[:, :1]),
                residual_level[:, :1],
            ]
            if self.outliers:
                differences.append(system.outlier_maps.pixels)
                cells.append(system.outlier_maps.cells)
        correction, state = self.mender(
            x, system.frame, step, differences, torch.cat(cells, 1), state
        )
        return x + correction, state

    def _fsd_step(
        self, system: MultiFrameSystem, weighted_residual: Tensor, weight: Tensor, noise: Tensor
    ) -> Tensor:
        """`g(P AᵀWA) P Aᵀ W r`, as `(N, 1, H, W)`.

        Within `g`, each tile has one weight `w_f` for each frame. The preconditioner
        `P = 1 / (Σ_f w_f · (1 + a L + b L²))`, for the Laplacian's spectrum `L`, brings the norm
        to 1 and leaves fine frequencies for later, as a smoothness prior does.

        Args:
            system: The frames.
            weighted_residual: `W r`, `(N, F, H, W)`.
            weight: `W` for each cell, `(N, F, h, w)`.
            noise: σ for each tile, `(N, rows, columns)`.
        """
        assert self.steps is not None
        assert self.smoothness is not None
        tile_weight = maps.tile_weight(weight)
        total_weight = tile_weight.sum(1)[..., None, None] + _MIN_TOTAL_WEIGHT
        a, b = self.smoothness(noise).exp()[..., None, None].unbind(-3)
        L = maps.tile_laplacian(noise)
        steps = self.steps([], noise).to(noise.dtype)[..., None, None]

        def transfer(R: Tensor, rows: slice) -> Tensor:
            K = system.otf(rows)
            roughness = torch.addcmul(a[:, rows], _SECOND_ORDER_WEIGHT * b[:, rows], L) * L
            preconditioner = 1 / (total_weight[:, rows] * (1 + roughness))
            gram = (tile_weight[:, :, rows, :, None, None] * abs_squared(K)).sum(1) * preconditioner
            gain = plain_gain(steps[:, :, rows], gram) * preconditioner
            return (torch.linalg.vecdot(K, R, dim=1) * gain)[:, None]

        return tiles.filtered(weighted_residual, transfer)

    def _chroma_step(self, system: MultiFrameSystem, noise_ratio: Tensor) -> Tensor:
        """`conj(K) (1 - K) / (|K|² + λ)` on the reference frame's chroma, as `(N, 3, H, W)`.

        Video keeps little chroma, so this one Wiener step is enough.
        """
        assert self.chroma is not None
        constant, slope = (SCALAR_LR_MULTIPLIER * self.chroma).exp().to(noise_ratio.dtype)
        rising = _CHROMA_DAMPING_PER_LAPLACIAN * slope * maps.tile_laplacian(noise_ratio)
        damping = _CHROMA_DAMPING * constant + rising
        noise_factor = noise_ratio[:, None, ..., None, None].sqrt()

        def transfer(spectra: Tensor, rows: slice) -> Tensor:
            K = system.otf(rows)[:, :1]
            power = abs_squared(K)
            inverse = 1 / torch.addcmul(power, damping, noise_factor[:, :, rows])
            return (K.conj() - power) * inverse * spectra

        chroma = system.frame[:, ::2] - system.lumas[:, :1]  # red and blue, less the luma
        red, blue = tiles.filtered(chroma, transfer, "replicate").unbind(1)
        return torch.stack([red, -red - blue, blue], 1)


def _frame_features(system: MultiFrameSystem, residual_level: Tensor) -> Tensor:
    """What the weight network sees of each frame, `(N, F, 12, h, w)`."""
    is_reference = _with_reference(torch.zeros_like(system.match[:, 1:]))
    own = [
        residual_level,
        residual_level[:, :1].expand_as(residual_level),
        maps.log_energy(system.misfit),
        system.log_lengths,
        system.match,
        is_reference,
    ]
    shared = system.features[:, None].expand(-1, residual_level.shape[1], -1, -1, -1)
    return torch.cat([torch.stack(own, 2), shared], 2)


def _with_reference(neighbours: Tensor) -> Tensor:
    """`(N, F - 1, h, w)` to `(N, F, h, w)`, with 1 for the reference frame."""
    return F.pad(neighbours, (0, 0, 0, 0, 1, 0), value=1.0)
