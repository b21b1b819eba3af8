"""How far the stages hold back around clipped highlights and captions."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fsd.imaging.filters import box_filter
from torch_fsd.imaging.pyramids import downsample, upsample
from torch_fsd.operators.convolution import abs_squared
from torch_fsd.restoration.kernel.denoiser import Modulation
from torch_fsd.restoration.kernel.frame_system import FrameSystem

_CELL = 4  # pixels to a side
_BOX_SIDE = 5  # cells; two such box filters spread an outlier's effect over 36 pixels
_LR_MULTIPLIER = 4.0  # these few numbers must travel further than a filter's weights
# The starting values, which the parameters multiply as exponentials.
_INITIAL_SENSITIVITY = 12  # a twelfth of the pixels around makes the uncertainty 63%
_INITIAL_DAMPING = 0.06
_CONSTANT_DAMPING_SHARE = 0.05


class ResidualDamping(NamedTuple):
    """A stage takes `r - stopband * (uncertainty · r)` in place of its residual `r`."""

    uncertainty: Tensor  # an image on the padded grid, from 0 to 1
    stopband: Tensor  # a half spectrum, from 0 to 1


class OutlierDamping(nn.Module):
    """The estimate of an outlier pixel errs, and a sharp filter would ring far around the error.

    So near such pixels a stage restores only the frequencies that the blur left strong, and tells
    its denoiser where that was. How near, and how strong, are learned.
    """

    def __init__(self, stages: int, denoisers: int, width: int) -> None:
        super().__init__()
        self.onset = nn.Parameter(torch.zeros(2))  # the log sensitivities a and b
        self.damping = nn.Parameter(torch.zeros(stages, 2))
        self.gain = nn.Parameter(torch.zeros(denoisers, width + 1)) if denoisers else None

    def reset_parameters(self) -> None:
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def uncertainty(self, system: FrameSystem) -> Tensor | None:
        """`1 - exp(-smooth(a · outliers + b · |inpainted luma|))`, or None without outliers."""
        if system.outliers is None:
            return None
        a, b = _INITIAL_SENSITIVITY * (_LR_MULTIPLIER * self.onset).exp().to(system.y.dtype)
        cells = a * downsample(system.outliers, _CELL).mean(1, keepdim=True)
        if system.inpainted is not None:
            cells = cells + b * downsample(system.inpainted[:, :1].abs(), _CELL)
        cells = box_filter(box_filter(cells, _BOX_SIDE), _BOX_SIDE)
        return upsample(1 - torch.exp(-cells), _CELL, system.padded)

    def stopband(self, stage: int, system: FrameSystem) -> Tensor:
        """`λ / (|K|² + λ)`, where `λ` is a learned constant plus a multiple of the Laplacian."""

        def compute() -> Tensor:
            weights = _INITIAL_DAMPING * (_LR_MULTIPLIER * self.damping[stage]).exp()
            slope, constant = weights.to(system.y.dtype)
            damping = torch.addcmul(_CONSTANT_DAMPING_SHARE * constant, slope, system.laplacian)
            return damping / (abs_squared(system.otf) + damping)

        return system.filters.get((self, stage, system.grid.size), compute)

    def modulation(self, denoiser: int, uncertainty: Tensor) -> Modulation:
        assert self.gain is not None
        gain = _LR_MULTIPLIER * self.gain[denoiser].to(uncertainty.dtype)[:, None, None]
        uncertainty = F.avg_pool2d(uncertainty, 2)
        return Modulation(scale=(uncertainty * gain[:1]).exp(), features=1 + uncertainty * gain[1:])
