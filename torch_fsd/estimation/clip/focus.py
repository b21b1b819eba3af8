"""The focus through a shot, by a hidden Markov model over the radii of `sharpness.py`.

The radius changes from frame to frame by a Laplace variable. A change of focus shows in how much
detail the frame has, so that variable's scale grows with the change in detail. Frames that look
alike then get one radius, even where the network reads them differently.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation.clip.sharpness import radius_grid
from torch_fsd.estimation.networks import markov_posterior, peak_value
from torch_fsd.imaging.filters import high_pass
from torch_fsd.imaging.pyramids import downsample

# These were set on simulated clips of the validation photographs.
_STEADY_CHANGE = 0.02  # pixels of radius between two frames that have the same detail
_CHANGE_PER_DETAIL = 6.0  # further pixels, for a change in detail by a factor of e
_EVIDENCE_POWER = 0.4  # under 1, since frames of one scene share their errors
_MIN_EVIDENCE = 1e-4  # so that no single frame rules out a radius
_MIN_PROBABILITY = 0.7  # from which a frame counts as out of focus
_MIN_PEAK_RADIUS = 1.6  # a shot that never reaches this is only as soft as sharp video can be


def log_detail(lumas: Tensor) -> Tensor:
    """`(N, 2)`, for `(N, 1, H, W)`: the log amplitudes of the second and third finest octaves.

    The finest is mostly noise. The third still tells wide radii apart.
    """
    half = downsample(lumas, 2)
    powers = [high_pass(one, 3).square().mean((1, 2, 3)) for one in (half, downsample(half, 2))]
    return (torch.stack(powers, 1) + 1e-8).log() / 2


def focus_radii(probabilities: Tensor, detail: Tensor) -> Tensor:
    """`(T,)` radii, with 0 for in focus, from `Sharpness.focus` and `log_detail` of `T` frames."""
    # In float32, the odds of a change between steady frames would round to 0.
    evidence = (probabilities.double() + _MIN_EVIDENCE) ** _EVIDENCE_POWER
    grid = radius_grid(evidence)
    states = F.pad(grid, (1, 0))
    scale = _STEADY_CHANGE + _CHANGE_PER_DETAIL * detail.diff(dim=0).abs().amax(1)
    couplings = torch.exp(-(states[:, None] - states).abs() / scale[:, None, None])
    # Scaled so that no state is favoured for having more neighbours.
    degree = couplings.sum(2, keepdim=True).sqrt()
    posterior = markov_posterior(evidence, couplings / degree / degree.mT)
    radii = peak_value(posterior[:, 1:], grid) * (1 - posterior[:, 0] > _MIN_PROBABILITY)
    return (radii * (radii.max() >= _MIN_PEAK_RADIUS)).to(probabilities.dtype)
