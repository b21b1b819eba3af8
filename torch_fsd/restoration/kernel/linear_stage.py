"""The linear half of a Deblurrer's stage: FSD steps and a smoothing, set by the noise level."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_fsd._tensors import full_precision
from torch_fsd.nn.unrolled import UnrolledFSD
from torch_fsd.restoration.kernel.frame_system import FrameSystem
from torch_fsd.restoration.kernel.noise_conditioning import (
    SCALAR_LR_MULTIPLIER,
    NoiseCurve,
    NoiseSteps,
)
from torch_fsd.restoration.kernel.outlier_damping import ResidualDamping

_ALL_SLICES = 1 << 20  # a block size past the width of any kernel


class _FirstFilters(NamedTuple):
    """The first two serve all channels."""

    on_frame: Tensor  # 1 + G (1 - K)
    on_uncertain: Tensor | None  # G W, if there is damping
    smoothing: Tensor  # S


class LinearStage(nn.Module):
    """`X ← S (X + G (R - W FFT(u r)))`, on half spectra.

    `r = y - A x` is the residual and `R` its spectrum. `G` is the fused FSD layer and `S` the
    smoothing. `u` and `W` are the uncertainty and the stopband of `ResidualDamping`.
    """

    def __init__(self, iterations: int, block_size: int | None) -> None:
        super().__init__()
        steps = NoiseSteps(iterations, one_block=block_size is None)
        self.fsd = UnrolledFSD(iterations, steps, block_size or _ALL_SLICES, relative=True)
        self.fsd.exact_unit = None  # the quick norm is exact for a kernel without negative taps
        # The logs of the smoothing's weights, which start near 12 σ.
        self.weights = NoiseCurve(4, offset=2.5, slope=1.0, lr_multiplier=SCALAR_LR_MULTIPLIER)

    def forward(
        self, spectrum: Tensor | None, system: FrameSystem, damping: ResidualDamping | None = None
    ) -> Tensor:
        """The next `X`. Without one it starts from `system.padded`."""
        with full_precision(system.y.device):
            if spectrum is None:
                return self._from_blurred(system, damping)
            residual = system.residual(spectrum)
            R = torch.fft.rfft2(residual)
            if damping is not None:
                R = R - damping.stopband * torch.fft.rfft2(damping.uncertainty * residual)
            G = system.layer_response(self.fsd)
            return torch.addcmul(spectrum, G, R) * self._smoothing(system)

    def _from_blurred(self, system: FrameSystem, damping: ResidualDamping | None) -> Tensor:
        """From `X = Y`, the residual is `(1 - K) Y`, and cached filters do the rest."""
        residual_gain = 1 - system.otf

        def compute() -> _FirstFilters:
            G = system.layer_response(self.fsd)
            on_uncertain = None if damping is None else G * damping.stopband
            return _FirstFilters(1 + G * residual_gain, on_uncertain, self._smoothing(system))

        Y = torch.fft.rfft2(system.padded)
        filters = system.filters.get(
            (self, system.grid.size, damping is None), compute, system.noise
        )
        X = Y * filters.on_frame
        if damping is not None and filters.on_uncertain is not None:
            residual = torch.fft.irfft2(Y * residual_gain, system.grid.size)
            uncertain = torch.fft.rfft2(damping.uncertainty * residual)
            X = X.sub_(filters.on_uncertain * uncertain)  # ONNX has no complex addcmul
        return X.mul_(filters.smoothing)

    def _smoothing(self, system: FrameSystem) -> Tensor:
        """`S = 1 / (1 + a L + b L²)`: the prox of a penalty on first and second differences.

        `L` is the Laplacian's spectrum. Luma has one `a` and `b`, and the two chromas share others.
        """
        L = system.laplacian
        a, b = self.weights(system.noise).exp().unflatten(-1, (2, 2, 1, 1)).unbind(-3)
        luma_chroma = torch.addcmul(torch.ones_like(a), torch.addcmul(a, b, L), L).reciprocal()
        return torch.cat([luma_chroma, luma_chroma[..., 1:, :, :]], -3).to(system.y.dtype)
