"""How far the stages hold back around clipped highlights and captions."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fsd.estimation.flow import enlarge, local_mean, shrink
from torch_fsd.operators.convolution import power
from torch_fsd.restoration.memo import recalled
from torch_fsd.restoration.shot import Shot

_CELL = 4
_REACH = 5  # pixels to a cell, and the cells that doubt is averaged over, twice
_PACE = 4.0  # these few numbers must travel further than a filter's at the same learning rate


class Caution(nn.Module):
    """The guess at an unseen pixel errs, and a sharp filter would ring far around the error.

    So near such pixels a stage lets through only what the blur left strong, and tells its
    network where that was. How near, and how strong, are learned.
    """

    def __init__(self, stages: int, priors: int, width: int) -> None:
        super().__init__()
        self.onset = nn.Parameter(torch.zeros(2))
        self.damping = nn.Parameter(torch.zeros(stages, 2))
        self.gain = nn.Parameter(torch.zeros(priors, width + 1)) if priors else None

    def doubt(self, shot: Shot) -> Tensor | None:
        """From 0 to 1 on the canvas. It rises with unseen pixels, and with their guessed light."""
        if shot.unseen is None:
            return None
        onset = 12 * (_PACE * self.onset).exp().to(shot.y.dtype)
        cells = onset[0] * shrink(shot.unseen, _CELL).mean(1, keepdim=True)
        if shot.excess is not None:
            cells = cells + onset[1] * shrink(shot.excess[:, :1].abs(), _CELL)
        cells = local_mean(local_mean(cells, _REACH), _REACH)
        return enlarge(1 - torch.exp(-cells), _CELL, shot.filled)

    def withheld(self, stage: int, shot: Shot) -> Tensor:
        """The share of each frequency that `stage` does not restore in full doubt."""

        def share() -> Tensor:
            rough, flat = (0.06 * (_PACE * self.damping[stage]).exp()).to(shot.y.dtype)
            damping = torch.addcmul(0.05 * flat, rough, shot.roughness)
            return damping / (power(shot.A) + damping)

        return recalled(share, "withheld", stage, shot.canvas.size)

    def cue(self, prior: int, doubt: Tensor) -> tuple[Tensor, Tensor]:
        """Factors for a network's scale and for its features, at half resolution."""
        assert self.gain is not None
        gain = _PACE * self.gain[prior].to(doubt.dtype)[:, None, None]
        doubt = F.avg_pool2d(doubt, 2)
        return (doubt * gain[:1]).exp(), 1 + doubt * gain[1:]
