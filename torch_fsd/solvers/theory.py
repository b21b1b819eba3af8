"""When, and how fast, cyclic FSD converges.

Everything is computed on Fourier slices, in float64, for one system `A` (no batch axes).
`E` stands for the error `‖X - X*‖` and `m` for the number of blocks.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_fsd._tensors import safe_divisor
from torch_fsd.algebra.fourier import to_slices
from torch_fsd.operators.dense import as_operator, as_tensor
from torch_fsd.operators.protocol import Operator, blocks_of
from torch_fsd.operators.splitting import FourierSplitting, keep_slices
from torch_fsd.solvers.recurrence import State, advance

__all__ = [
    "certified_steps",
    "kappa",
    "max_stable_step",
    "mu",
    "noise_horizon",
    "spectral_radius",
    "two_block_rate",
]

_MAX_STATE = 4000  # the side of a matrix whose eigenvalues take minutes
_STABLE_RADIUS = 1 + 1e-7  # above 1, so that a null space counts as stable
_BISECTION_RATIO = 1.001


def kappa(A: Tensor | Operator, step: float, block_size: int = 1) -> float:
    """`κ = max_i ‖I - α Ã_iᵀ * Ã_i‖`."""
    return float(_kappas(_blocks(A, block_size, distinct=True), step).max())


def mu(A: Tensor | Operator, block_size: int = 1) -> float:
    """`μ = max_{i≠j} ‖Ã_iᵀ * Ã_j‖`, or 0 for one block."""
    return _mu(_blocks(A, block_size, distinct=True))


def certified_steps(A: Tensor | Operator, block_size: int = 1) -> tuple[float, float] | None:
    """The open range of α in which `κ + α μ (m - 1) < 1`, or `None` if there is none.

    It is `None` unless the blocks are nearly orthogonal. A random tensor's are only if it is
    very tall and has few of them.
    The condition is only sufficient: see `max_stable_step`.

    Examples:
        >>> fsd.theory.certified_steps(torch.randn(100, 20, 10)) is None
        True
    """
    blocks = _blocks(A, block_size, distinct=True)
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
    blocks = _blocks(A, block_size, distinct=True)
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
    blocks = _blocks(A, block_size, distinct=True)
    slack = 1 - float(_kappas(blocks, step).max()) - step * _mu(blocks) * (len(blocks) - 1)
    return (
        step * float(_extremes(blocks)[1].max().sqrt()) * noise / slack if slack > 0 else math.inf
    )


def spectral_radius(
    A: Tensor | Operator, step: float | Sequence[float] | Tensor, block_size: int = 1
) -> float:
    """The factor by which one cyclic sweep changes the error in the long run.

    FSD converges from every start exactly when it is below 1. If `A` has a null space, it
    is at least 1. It takes the eigenvalues of one matrix of side `m n2` for each frequency.

    `step` may be a schedule, such as `layer.step_sizes(A)`, which repeats as it does in `solve`.
    The factor is then the geometric mean over its sweeps.
    """
    steps = torch.as_tensor(step, dtype=torch.float64, device="cpu").detach()
    if steps.ndim > 1 or steps.numel() == 0:
        raise ValueError(f"step must be a number or a list, not of shape {tuple(steps.shape)}")
    for value in (schedule := steps.reshape(-1).tolist()):
        _check_step(value)
    return float(_radii(_blocks(A, block_size), *schedule).max())


def max_stable_step(A: Tensor | Operator, block_size: int = 1) -> float:
    """The α at which the spectral radius passes 1, to 0.1%.

    Growth below 1e-7 a sweep counts as stable, so that a null space does not.

    Examples:
        >>> round(fsd.theory.max_stable_step(fsd.teye(3, 1)), 2)
        2.0
    """
    blocks = _blocks(A, block_size)
    norm = float(torch.linalg.svdvals(blocks.sum(0)).max())
    if norm == 0:
        return math.inf
    step = norm**-2
    while (radii := _radii(blocks, step)).max() <= _STABLE_RADIUS:
        step *= 2
    # Only frequencies that are unstable here can be the first to fail.
    suspects = blocks[:, radii > _STABLE_RADIUS]
    return _threshold(lambda step: bool(_radii(suspects, step).max() <= _STABLE_RADIUS), step)


def _threshold(stable: Callable[[float], bool], high: float) -> float:
    low = high / 2
    while not stable(low):
        low, high = low / 2, low
    while high > _BISECTION_RATIO * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if stable(middle) else (low, middle)
    return low


def _blocks(A: Tensor | Operator, block_size: int, distinct: bool = False) -> Tensor:
    """The blocks' Fourier slices, `(m, frequencies, n1, n2)`.

    With `distinct`, single slices get one frequency: the others differ only by a phase.
    """
    operator = as_operator(A)
    if len(operator.shape) != 3:
        raise ValueError(f"A must be one system (n1, n2, n), not of shape {operator.shape}")
    blocks = blocks_of(operator, block_size)
    if operator.can_fuse:
        symbols = torch.stack(operator.block_spectra(blocks, torch.float64))
        spectra = symbols.detach().reshape(len(blocks), -1, 1, 1)
    else:
        tensor = as_tensor(operator).detach().double()
        if distinct and block_size == 1:
            spectra = torch.stack([tensor[None, :, :, block.start] for block in blocks])
        else:
            spectra = torch.stack([to_slices(keep_slices(tensor, block)) for block in blocks])
    if not spectra.isfinite().all():
        raise ValueError("A holds NaN or infinity")
    return spectra


def _check_step(step: float) -> None:
    if torch.as_tensor(step, device="cpu").numel() != 1:
        raise ValueError("step must be one number here: only spectral_radius takes a schedule")
    if not 0 <= step < math.inf:
        raise ValueError(f"step must be finite and not negative, not {step}")


def _extremes(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The least and greatest eigenvalue of each `Ã_iᵀ * Ã_i`."""
    values = torch.linalg.eigvalsh(blocks.mH @ blocks).clamp(min=0)
    return values.amin((1, 2)), values.amax((1, 2))


def _kappas(blocks: Tensor, step: float) -> Tensor:
    _check_step(step)
    low, high = _extremes(blocks)
    return torch.maximum(1 - step * low, step * high - 1)


def _mu(blocks: Tensor) -> float:
    pairs = (blocks[i].mH @ blocks[i + 1 :] for i in range(len(blocks) - 1))
    return max((float(torch.linalg.svdvals(pair).max()) for pair in pairs), default=0.0)


def _radii(blocks: Tensor, *steps: float) -> Tensor:
    """Each frequency's radius, from the recurrence run on a basis of its state."""
    m, _, _, n2 = blocks.shape
    if m * n2 > _MAX_STATE:
        raise ValueError(
            f"a sweep's matrix would have side {m} blocks x n2={n2}, past the limit of "
            f"{_MAX_STATE}: use larger blocks, or let solve(step=None) find a step"
        )
    # Block 0 replaces its history before using it, so the state is X and the other histories.
    basis = torch.eye(m * n2, dtype=blocks.dtype, device=blocks.device)
    alphas = blocks.real.new_tensor(steps).unbind()
    radii = []
    sweeps = math.lcm(m, len(steps)) // m  # until the blocks and the steps both start again
    for part in blocks.split(max(1, (1 << 22) // (m * n2) ** 2), 1):
        split = FourierSplitting(list(part), 1)
        growth = part.real.new_zeros(part.shape[1])
        matrix = basis.expand(part.shape[1], -1, -1)
        for first in range(0, sweeps * m, m):
            seen = matrix.split(n2, -2)
            r = -sum((split.apply(i, seen[i]) for i in range(1, m)), split.apply(0, seen[0]))
            own = [alphas[(first + i) % len(steps)] for i in range(m)]
            end = advance(split, State(seen[0], r, seen), range(m), own)
            matrix = torch.cat([end.x, *end.seen[1:]], -2)
            size = safe_divisor(matrix.abs().amax((-2, -1)))  # a long schedule would overflow
            matrix = matrix / size[:, None, None]
            growth = growth + size.log()
        finite = growth.isfinite()
        values = torch.linalg.eigvals(torch.where(finite[:, None, None], matrix, 0))
        radius = ((values.abs().amax(-1).log() + growth) / sweeps).exp()
        radii.append(torch.where(finite, radius, math.inf))
    return torch.cat(radii)
