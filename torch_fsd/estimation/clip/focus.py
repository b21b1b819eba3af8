"""The focus through a shot, by a hidden Markov model over the radii of `sharpness.py`.

A lens moves smoothly, so the radius changes from frame to frame by a Laplace variable.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation.clip.sharpness import radius_grid
from torch_fsd.estimation.networks import markov_posterior, peak_value

# These were set on simulated clips of the validation photographs.
_MEAN_CHANGE = 1.2  # pixels of radius from one frame to the next
_EVIDENCE_POWER = 0.8  # under 1, since frames of one scene share their errors
_MIN_EVIDENCE = 1e-4  # so that no single frame rules out a radius
_MIN_PROBABILITY = 0.7  # from which a frame counts as out of focus
_MIN_PEAK_RADIUS = 1.6  # a shot that never reaches this is only as soft as sharp video can be


def focus_radii(probabilities: Tensor) -> Tensor:
    """From `Sharpness.focus` of `T` consecutive frames to `(T,)` radii, with 0 for in focus."""
    grid = radius_grid(probabilities)
    states = F.pad(grid, (1, 0))
    coupling = torch.exp(-(states[:, None] - states).abs() / _MEAN_CHANGE)
    # Scaled so that no state is favoured for having more neighbours.
    degree = coupling.sum(1).sqrt()
    coupling = coupling / degree / degree[:, None]
    evidence = (probabilities + _MIN_EVIDENCE) ** _EVIDENCE_POWER
    posterior = markov_posterior(evidence, coupling)
    radii = peak_value(posterior[:, 1:], grid) * (1 - posterior[:, 0] > _MIN_PROBABILITY)
    return radii * (radii.max() >= _MIN_PEAK_RADIUS)
