"""Classical step schedules for gradient descent, in units of `1 / ‖A‖²`.

Pass one as `UnrolledFSD(iterations, step=schedule, relative=True)`: with `learn="none"` it is a
baseline, otherwise a starting point. Their guarantees hold for one block.
"""

import math

import torch

from torch_fsd._tensors import check_count

__all__ = ["chebyshev", "constant", "silver"]


def constant(iterations: int, step: float = 1.0) -> list[float]:
    """The same step throughout. With one block it converges below 2."""
    check_count("iterations", iterations)
    return [float(step)] * iterations


def chebyshev(iterations: int, lower: float = 0.01) -> list[float]:
    """The steps that best damp the eigenvalues of `AᵀA` from `lower ‖A‖²` to `‖A‖²`.

    Long and short steps are interleaved, which keeps the iterates within float32.

    Examples:
        >>> [round(step, 2) for step in fsd.schedules.chebyshev(4, lower=0.1)]
        [1.04, 7.45, 2.65, 1.38]
    """
    check_count("iterations", iterations)
    if not 0 <= lower < 1:
        raise ValueError(f"lower must be at least 0 and below 1, not {lower}")
    angles = [(k + 0.5) * math.pi / (2 * iterations) for k in range(iterations)]
    return [1 / (lower + (1 - lower) * root) for root in interleave(angles)]


def silver(iterations: int) -> list[float]:
    """The silver schedule of Altschuler and Parrilo, best at `2**k - 1` iterations.

    Step `t` is `1 + (1 + √2) ** (v - 1)`, where `2**v` is the largest power of two dividing `t`.
    """
    check_count("iterations", iterations)
    powers = ((t & -t).bit_length() - 1 for t in range(1, iterations + 1))
    return [1 + (1 + math.sqrt(2)) ** (v - 1) for v in powers]


def interleave(angles: list[float]) -> list[float]:
    """The roots `sin²(angle)` in Leja order: each as far as can be from those before it."""
    roots = torch.tensor(angles, dtype=torch.float64, device="cpu").sin() ** 2
    distance = torch.zeros_like(roots)
    chosen = [float(roots.max())]
    for _ in angles[1:]:
        distance += (roots - chosen[-1]).abs().log()
        # The tilt settles the ties of a symmetric set in the same way on every machine.
        chosen.append(float(roots[(distance - 1e-9 * roots).argmax()]))
    return chosen
