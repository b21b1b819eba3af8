"""When, and how fast, FSD converges.

Everything is computed on the transformed slices, in float64, for one system `A` (no batch axes).
It may be complex, and have any tube axes. Its transform must be a multiple of a unitary matrix, as
the FFT and the DCT are. `E` stands for the error `‖X - X*‖` and `m` for the number of blocks.
"""

from torch_fsd.theory.bounds import certified_steps, kappa, mu, noise_horizon, two_block_rate
from torch_fsd.theory.polynomials import worst_case
from torch_fsd.theory.stability import max_stable_step, spectral_radius

__all__ = [
    "certified_steps",
    "kappa",
    "max_stable_step",
    "mu",
    "noise_horizon",
    "spectral_radius",
    "two_block_rate",
    "worst_case",
]
