"""Sweeping until there is a reason to stop."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from tqdm import tqdm

from torch_fsd._tensors import safe_divisor
from torch_fsd.solvers.auto import Chooser
from torch_fsd.solvers.descent import Descent
from torch_fsd.solvers.iterative import Method
from torch_fsd.solvers.options import Options
from torch_fsd.solvers.solution import DivergenceError, Status
from torch_fsd.solvers.tuning import stalled

_RUNAWAY = 1e4  # growth that no stable run shows
_NOISE = 8  # epsilons of rounding in a measured gradient
_TELLING = 0.01  # a gradient that is no smaller against the residual shows no minimum


class Loop:
    """Watches the residual, and steers an automatic step by it.

    Where the residual cannot reach zero it is too flat to steer by, so the gradient takes over.
    """

    def __init__(self, method: Method, options: Options) -> None:
        self.method = method
        self.rtol = options.rtol
        self.done = 0
        system = method.system
        self.steered = options.steps is None and isinstance(method, Descent)
        self.chooser = Chooser(system, options) if options.method == "auto" else None
        # Projections cannot diverge, however far noise throws them from a good start.
        projects = method.name in ("trk", "trgs")
        self.bounded = projects and (options.steps is None or float(options.steps) < 2)
        size = torch.linalg.vector_norm(system.b, dim=(-3, -2, -1)).flatten()
        self.size = torch.where(size > 0, size, safe_divisor(method.residual()))
        self.eps = torch.finfo(size.dtype).eps
        self.damp = None
        if system.damp is not None:
            self.damp = system.damp.abs().expand(system.b.shape[:-3]).flatten()
        self.by_gradient = self.damp is not None
        self.residuals = [self._measure()]
        if not math.isfinite(self.residuals[0]):
            raise ValueError("A holds NaN or infinity, or A * x0 overflows")
        self._watch_afresh()

    def run(self, most: int, report: Callable[[int, float], bool], bar: bool) -> Status:
        with tqdm(total=most, disable=not bar, unit="it") as progress:
            while not self.converged() and self.done < most:
                count = self.method.sweep(most - self.done)
                self.done += count
                status = self._judge()
                if bar:
                    progress.set_postfix_str(f"residual {self.residuals[-1]:.2e}", refresh=False)
                    progress.update(count)
                stop = report(self.done, self.residuals[-1])
                if self.converged():
                    break
                if status == "least_squares" and self.rtol > 0:
                    return status
                if stop:
                    return "stopped"
                if status and self.rtol > 0:
                    return status
        if self.converged():
            return "converged"
        if self.residuals[-1] > max(10 * self.residuals[0], 1) and self._may_diverge():
            raise DivergenceError(self._growth())
        return "least_squares" if self.rtol > 0 and self.done and self._minimal() else "max_iter"

    def _judge(self) -> Status | None:
        self.residuals.append(self._measure())
        if self.chooser is not None and not self.by_gradient:
            method = self.chooser(self.method, self.residuals[self.since :], self.size)
            if method is not self.method:
                self.method = method
                self.residuals[-1] = self._measure()
                self._watch_afresh()
                return None
        if not self.method.in_phase and math.isfinite(self.residuals[-1]):
            return None
        self.recent.append(self._watched())
        if self.by_gradient and self._minimal(sure=self.damp is not None):
            return "least_squares"
        if not (self._steer() if self.steered else self._watch()):
            return None
        if self._minimal():
            return "least_squares"
        if self.by_gradient or not self.method.exact:
            return "stalled"
        self.by_gradient = True
        self._watch_afresh()
        return None

    def _measure(self) -> float:
        self.each = self.method.residual() / self.size
        self.slope: Tensor | None = None
        return float(self.each.max())

    def _gradient(self) -> Tensor:
        if self.slope is None:
            self.slope = self.method.slope() / self.size
        return self.slope

    def _watched(self) -> float:
        if not self.by_gradient:
            return self.residuals[-1]
        return float((self._gradient() / self.method.norm()).max())

    def _watch_afresh(self) -> None:
        self.recent = [self._watched()]
        self.since = len(self.residuals) - 1
        self.best = (self.recent[0], self.method.x)
        self.plateau = math.inf

    def _objective(self) -> Tensor:
        if self.damp is None:
            return self.each
        return torch.hypot(self.each, self.damp * self.method.length() / self.size)

    def converged(self) -> bool:
        if not self.residuals[-1] <= self.rtol:
            return False
        return self.damp is None or bool((self._objective() <= self.rtol).all())

    def _minimal(self, sure: bool = False) -> bool:
        """Whether the gradient is below `rtol ‖A‖ ‖R‖`, as in LSQR, or is only rounding.

        If `sure`, whether the damping proves that `X` is within `rtol` of the minimum.
        """
        norm = self.method.norm()
        length = self.method.length() / self.size
        left = self._objective()
        if sure:
            assert self.damp is not None
            allowed = torch.maximum(self.rtol * self.damp**2 * length, self.eps * norm * left)
        else:
            noise = _NOISE * self.eps * (1 + norm * length)
            allowed = norm * torch.maximum(self.rtol * left, torch.minimum(noise, _TELLING * left))
            allowed = torch.where(left > noise, allowed, -1)  # else the residual is rounding too
        return bool(((self._gradient() <= allowed) | (left <= self.rtol)).all())

    def _level(self) -> bool:
        if self.method.levelled and (self.method.name == "cgls" or not self.by_gradient):
            return True
        return stalled(self.recent, self.method.random, 100 * self.eps)

    def _may_diverge(self) -> bool:
        return self.method.in_phase and not self.bounded and self.chooser is None

    def _growth(self) -> str:
        first = self.residuals[0]
        last = self.residuals[-1]
        return f"the residual went from {first:.2g} to {last:.2g} in {self.done} iterations"

    def _watch(self) -> bool:
        limit = _RUNAWAY * max(self.residuals[0], 1e-3) if self._may_diverge() else math.inf
        if not self.residuals[-1] < limit:
            raise DivergenceError(self._growth())
        return self._level()

    def _steer(self) -> bool:
        run = self.method
        assert isinstance(run, Descent)
        if self.recent[-1] < self.best[0]:
            self.best = self.recent[-1], run.x
        rising = not self.recent[-1] <= 3 * min(self.recent)
        if not rising:
            if not self._level():
                return False
            # The noise horizon shrinks with α: go on for as long as that pays.
            if self.best[0] > 0.999 * self.plateau or len(run.blocks) == 1:
                return True
            self.plateau = self.best[0]
        run.step = run.step * (0.75 if rising else 0.5)
        run.restart(self.best[1])
        self.residuals[-1] = self._measure()
        self.recent = [self.best[0]]
        return False
