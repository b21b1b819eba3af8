"""The paper's sufficient conditions and rates, for the cyclic order."""

import math

import torch
from torch import Tensor

from torch_fsd.operators.protocol import Operator
from torch_fsd.theory.arguments import block_slices, check_step


def kappa(A: Tensor | Operator, step: float, block_size: int = 1) -> float:
    """`κ = max_i ‖I - α Ã_iᵀ * Ã_i‖`."""
    return float(_kappas(block_slices(A, block_size, distinct=True), step).max())


def mu(A: Tensor | Operator, block_size: int = 1) -> float:
    """`μ = max_{i≠j} ‖Ã_iᵀ * Ã_j‖`, or 0 for one block."""
    return _mu(block_slices(A, block_size, distinct=True))


def certified_steps(A: Tensor | Operator, block_size: int = 1) -> tuple[float, float] | None:
    """The open range of α in which `κ + α μ (m - 1) < 1`, or `None` if there is none.

    It is `None` unless the blocks are nearly orthogonal. A random tensor's are only if it is
    very tall and has few of them.
    The condition is only sufficient: see `max_stable_step`.

    Examples:
        >>> fsd.theory.certified_steps(torch.randn(100, 20, 10)) is None
        True
    """
    blocks = block_slices(A, block_size, distinct=True)
    low, high = _extremes(blocks)
    coupling = _mu(blocks) * (len(blocks) - 1)
    # κ is max(1 - α low, α high - 1), so both branches give a linear condition.
    if float(low.min()) <= coupling + 1e-14 * float(high.max()):
        return None
    return 0.0, 2 / (float(high.max()) + coupling)


def two_block_rate(A: Tensor | Operator, step: float, block_size: int = 1) -> float:
    """For n = 2, or any two blocks, the paper's `C = max(κ₂ + αμ, κ₁κ₂ + (1 + κ₁) αμ)`.

    If `C < 1`, `max(E(2k), E(2k + 1))` falls by at least that factor with each `k`.
    """
    blocks = block_slices(A, block_size, distinct=True)
    if len(blocks) != 2:
        raise ValueError(f"the rate is for two blocks, but A has {len(blocks)}")
    first, second = _kappas(blocks, step).tolist()
    cross = step * _mu(blocks)
    return float(max(second + cross, first * second + (1 + first) * cross))


def noise_horizon(A: Tensor | Operator, step: float, noise: float, block_size: int = 1) -> float:
    """A bound on the limit of `E` when `B` is off by a tensor of Frobenius norm `noise`.

    It is `α η / (1 - κ - α μ (m - 1))` with `η = max_i ‖Ã_i‖ · noise`, and infinite for a step
    that is not certified. The paper prints the numerator alone, which real runs exceed.
    """
    if not noise >= 0:
        raise ValueError(f"noise must not be negative, not {noise}")
    blocks = block_slices(A, block_size, distinct=True)
    slack = 1 - float(_kappas(blocks, step).max()) - step * _mu(blocks) * (len(blocks) - 1)
    return (
        step * float(_extremes(blocks)[1].max().sqrt()) * noise / slack if slack > 0 else math.inf
    )


def _extremes(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The least and greatest eigenvalue of each `Ã_iᵀ * Ã_i`."""
    values = torch.linalg.eigvalsh(blocks.mH @ blocks).clamp(min=0)
    return values.amin((1, 2)), values.amax((1, 2))


def _kappas(blocks: Tensor, step: float) -> Tensor:
    check_step(step)
    low, high = _extremes(blocks)
    return torch.maximum(1 - step * low, step * high - 1)


def _mu(blocks: Tensor) -> float:
    pairs = (blocks[i].mH @ blocks[i + 1 :] for i in range(len(blocks) - 1))
    return max((float(torch.linalg.svdvals(pair).max()) for pair in pairs), default=0.0)
