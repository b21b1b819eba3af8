"""Rules that see the run, and choose each next iterate.

Pass one, or a list that is applied in order, as `UnrolledFSD(..., rules=...)`. Your own is a module
or a function that takes an `Iteration`.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torch_fsd._tensors import compute_dtype, safe_divisor
from torch_fsd.nn import initial
from torch_fsd.nn.iteration import Iteration, as_module, call_prox
from torch_fsd.nn.preconditioner import Preconditioner
from torch_fsd.nn.step_rules import BarzilaiBorwein, LineSearch

__all__ = [
    "BarzilaiBorwein",
    "Feedback",
    "Iteration",
    "LineSearch",
    "Momentum",
    "Preconditioner",
    "Prox",
]

# From a grid over Gaussian, uniform and blur systems, in single slices and in one block.
_GROWTH_RATE = 0.3
_BACKOFF_RATE = 1.5
_RISE_SENSITIVITY = 20.0
_MAX_LOG_GAIN = math.log(100)  # how far the gain may stray


class Momentum(nn.Module):
    """Adds `β_t (X_t - X_{t-1})` to each step, and learns β. It is linear, so it fuses.

    Args:
        beta: The start: one number that all iterations share, or a list, which repeats.
        nesterov: Extrapolate from the new iterate instead, so that the next direction is taken
            ahead of it. The last iteration does not. After a `Prox`, this is FISTA.

    Examples:
        >>> layer = fsd.UnrolledFSD(20, rules=fsd.rules.Momentum([0.5] * 20))
        >>> sum(parameter.numel() for parameter in layer.parameters())
        40
    """

    is_linear = True
    start: Tensor

    def __init__(self, beta: float | Sequence[float] = 0.5, *, nesterov: bool = False) -> None:
        super().__init__()
        start = torch.as_tensor(beta, dtype=torch.float64, device="cpu").detach()
        if start.ndim > 1 or not start.numel() or not start.isfinite().all():
            raise ValueError(f"beta must be a finite number or a list of them, not {beta}")
        self.nesterov = bool(nesterov)
        self.register_buffer("start", start.reshape(-1).to(torch.get_default_device(), copy=True))
        self.change = nn.Parameter(torch.zeros(start.numel()))
        initial.remember(self, "start", start.reshape(-1))

    def reset_parameters(self) -> None:
        initial.restore(self)
        nn.init.zeros_(self.change)

    @property
    def beta(self) -> Tensor:
        """What it has learned."""
        return self.start.to(compute_dtype(self.start.dtype)) + self.change

    def forward(self, now: Iteration) -> Tensor:
        latest = now.proposal if self.nesterov else now.x
        previous = now.memory.get("previous", now.x)
        now.memory["previous"] = latest
        # Times 0 and not left out, so that every parameter has a gradient at any depth.
        used = not (self.nesterov and now.t + 1 == now.iterations)
        beta = self.beta[now.t % len(self.change)].to(now.step.dtype) * float(used)
        return now.proposal + beta * (latest - previous)


class Feedback(nn.Module):
    """Scales each system's steps by a gain that follows its run. It works untrained.

    The gain grows while a step agrees with those of the last sweep, and shrinks when it opposes
    them, or sharply when the residual rises. With `m` blocks, and means over about one sweep,

        rise = tanh(c · max(log ‖R‖ - its mean, 0))
        log gain += a · cos(step, mean step) · (1 - rise) / √m - b · rise / m

    The three rates `a`, `b` and `c` train.

    Examples:
        >>> A, X = torch.randn(40, 5, 8), torch.randn(5, 2, 8)
        >>> B = fsd.tprod(A, X)
        >>> plain, steered = (fsd.UnrolledFSD(80, rules=r) for r in (None, fsd.rules.Feedback()))
        >>> bool((steered(A, B) - X).norm() < 0.1 * (plain(A, B) - X).norm())
        True
    """

    def __init__(self) -> None:
        super().__init__()
        self.log_rates = nn.Parameter(torch.zeros(3))

    def reset_parameters(self) -> None:
        nn.init.zeros_(self.log_rates)

    def forward(self, now: Iteration) -> Tensor:
        update = now.proposal - now.x
        memory = now.memory
        blocks = now.blocks
        axes = now._system_axes
        growth, backoff, sensitivity = self.log_rates.to(now.step.dtype).exp()
        level = safe_divisor(_frobenius_norm(now.residual, axes)).log()
        mean_level = memory.get("level", level)
        trend = memory.get("trend", torch.zeros_like(update))
        rise = (_RISE_SENSITIVITY * sensitivity * (level - mean_level).clamp(min=0)).tanh()
        cosine = (_unit(update, axes) * _unit(trend, axes).conj()).real.sum(axes, keepdim=True)
        change = (
            _GROWTH_RATE * growth * cosine * (1 - rise) / blocks**0.5
            - _BACKOFF_RATE * backoff * rise / blocks
        )
        log_gain = (memory.get("log_gain", 0.0) + change).clamp(-_MAX_LOG_GAIN, _MAX_LOG_GAIN)
        update = log_gain.exp() * update
        memory["log_gain"] = log_gain
        memory["level"] = mean_level + (level - mean_level) / blocks
        memory["trend"] = trend + (update - trend) / blocks
        return now.x + update


class Prox(nn.Module):
    """Applies a prox or a denoiser after every iteration.

    Args:
        prox: A module or a function of `X`; or a list of them, one for each iteration, which
            repeats.
        with_step: Call it as `prox(X, α / m)`, as a threshold needs. Each of the `m` blocks then
            takes its share of the penalty, as it does of the gradient.
    """

    def __init__(
        self,
        prox: nn.Module | Callable[..., Tensor] | Sequence[nn.Module | Callable[..., Tensor]],
        *,
        with_step: bool = False,
    ) -> None:
        super().__init__()
        each = list(prox) if isinstance(prox, Sequence | nn.ModuleList) else [prox]
        if not each:
            raise ValueError("prox is an empty list")
        self.each = nn.ModuleList(map(as_module, each))
        self.with_step = with_step

    def reset_parameters(self) -> None:
        """It has none of its own, and a trained denoiser is left as it is."""

    def forward(self, now: Iteration) -> Tensor:
        more = (now.step / now.blocks,) if self.with_step else ()
        return call_prox(self.each[now.t % len(self.each)], now.proposal, *more)


def _frobenius_norm(tensor: Tensor, axes: tuple[int, ...]) -> Tensor:
    size: Tensor = torch.linalg.vector_norm(tensor, dim=axes, keepdim=True)
    return size


def _unit(tensor: Tensor, axes: tuple[int, ...]) -> Tensor:
    return tensor / safe_divisor(_frobenius_norm(tensor, axes))
