"""Sweeping until there is a reason to stop."""

import math
from collections.abc import Callable
from typing import NoReturn

import torch
from torch import Tensor
from tqdm import tqdm

from torch_fsd._tensors import safe_divisor
from torch_fsd.solvers.auto import MethodSelector
from torch_fsd.solvers.descent import Descent
from torch_fsd.solvers.iterative import Method
from torch_fsd.solvers.options import Options
from torch_fsd.solvers.solution import DivergenceError, Status
from torch_fsd.solvers.tuning import stalled

_DIVERGENT_GROWTH = 1e4  # growth that no stable run shows
_ROUNDING_EPSILONS = 8  # epsilons of rounding in a measured gradient
_MAX_GRADIENT_RATIO = 0.01  # of `‖A‖ ‖R‖`; a larger gradient shows no minimum
_FINAL_GROWTH = 10  # a run that ends this far above its start has diverged too
_MIN_START_RESIDUAL = 1e-3  # growth counts from at least this, since a good start can be left
_STALL_EPSILONS = 100  # a relative residual this small is rounding
_ATTEMPTS = 5  # at a success that the true residual bears out; each refines the one before

# The automatic step.
_RISE = 3  # times the least residual so far, which shows that the step is too large
_REDUCTION_ON_RISE = 0.75
_REDUCTION_ON_STALL = 0.5
_STALL_RATIO = 0.999  # halving goes on while it lowers the plateau by more than this


class Loop:
    """Monitors the residual, and adapts an automatic step by it.

    Where the residual cannot reach zero it is too flat to judge by, so the gradient takes over.

    Attributes:
        residuals: `‖R‖ / ‖B‖` of the worst batch item, at the start and after every sweep.
        history: The monitored value, since the method, the step or what is monitored last changed.
        by_gradient: Whether that value is `‖Aᵀ R - λ² X‖ / (‖A‖ ‖B‖)`, and not the residual.
    """

    def __init__(self, method: Method, options: Options) -> None:
        self.method = method
        self.rtol = options.rtol
        self.done = 0
        system = method.system
        self.adapts_step = options.steps is None and isinstance(method, Descent)
        self.selector = MethodSelector(system, options) if options.method == "auto" else None
        # Projections cannot diverge, however far noise throws them from a good start.
        projects = method.name in ("trk", "trgs")
        self.cannot_diverge = projects and (options.steps is None or float(options.steps) < 2)
        b_norm = system.b_norm
        self.b_norm = torch.where(b_norm > 0, b_norm, safe_divisor(method.residual_norm()))
        self.eps = torch.finfo(b_norm.dtype).eps
        self.damp = None
        if system.damp is not None:
            self.damp = system.damp.abs().expand(system.b.shape[:-3]).flatten()
        self.by_gradient = self.damp is not None
        self.residuals = [self._measure_residual()]
        if not math.isfinite(self.residuals[0]):
            raise ValueError("A holds NaN or infinity, or A * x0 overflows")
        self._restart_history()

    def run(self, most: int, report: Callable[[int, float], bool], show_progress: bool) -> Status:
        """Do at most `most` iterations. `report(iterations, residual)` returns whether to stop.

        A method's own residual and gradient drift. So a success counts only if it also holds for
        the true ones, at the iterate as it will be returned. Otherwise the method goes on.
        """
        with tqdm(total=most, disable=not show_progress, unit="it") as progress:
            for _ in range(_ATTEMPTS):
                status = self._sweep_to_a_status(most, report, progress)
                if status not in ("converged", "least_squares"):
                    return status
                if earned := self._earned_status(status):
                    return earned
                self._restart_history()
        return "stalled"

    def _earned_status(self, claimed: Status) -> Status | None:
        method = self.method
        x = method.system.rounded(method.iterate(), method.system.b.dtype)
        if not x.isfinite().all():
            return "stalled"
        method.restart(method.split.pack(x))
        self.residuals[-1] = self._measure_residual()
        if self.converged():
            return "converged"
        is_certified = self.damp is not None and self._is_at_minimum(certified=True)
        is_minimal = claimed == "least_squares" and (is_certified or self._is_at_minimum())
        return "least_squares" if is_minimal else None

    def _sweep_to_a_status(
        self, most: int, report: Callable[[int, float], bool], progress: "tqdm[NoReturn]"
    ) -> Status:
        while not self.converged() and self.done < most:
            count = self.method.sweep(most - self.done)
            self.done += count
            status = self._status_after_sweep()
            if not progress.disable:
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
        if self.residuals[-1] > max(_FINAL_GROWTH * self.residuals[0], 1) and self._may_diverge():
            raise DivergenceError(self._describe_growth())
        is_minimal = self.rtol > 0 and self.done > 0 and self._is_at_minimum()
        return "least_squares" if is_minimal else "max_iter"

    def _status_after_sweep(self) -> Status | None:
        """A reason to stop short of the tolerance, if there is one."""
        self.residuals.append(self._measure_residual())
        if self.selector is not None and not self.by_gradient:
            method = self.selector(self.method, self.residuals[self.history_start :], self.b_norm)
            if method is not self.method:
                self.method = method
                self.residuals[-1] = self._measure_residual()
                self._restart_history()
                return None
        if not self.method.at_schedule_end and math.isfinite(self.residuals[-1]):
            return None
        self.history.append(self._monitored_value())
        if self.by_gradient and self._is_at_minimum(certified=self.damp is not None):
            return "least_squares"
        if not (self._adapt_step() if self.adapts_step else self._check_fixed_step()):
            return None
        if self._is_at_minimum():
            return "least_squares"
        if self.by_gradient or not self.method.reaches_least_squares:
            return "stalled"
        self.by_gradient = True
        self._restart_history()
        return None

    def _measure_residual(self) -> float:
        self.item_residuals = self.method.residual_norm() / self.b_norm
        self.cached_gradient: Tensor | None = None
        return float(self.item_residuals.max())

    def _gradient_norm(self) -> Tensor:
        if self.cached_gradient is None:
            self.cached_gradient = self.method.gradient_norm() / self.b_norm
        return self.cached_gradient

    def _monitored_value(self) -> float:
        if not self.by_gradient:
            return self.residuals[-1]
        return float((self._gradient_norm() / self.method.operator_norm()).max())

    def _restart_history(self) -> None:
        self.history = [self._monitored_value()]
        self.history_start = len(self.residuals) - 1
        self.best_value = self.history[0]
        self.best_x = self.method.x
        self.plateau = math.inf

    def _objective(self) -> Tensor:
        """`√(‖R‖² + λ² ‖X‖²) / ‖B‖`, for each batch item."""
        if self.damp is None:
            return self.item_residuals
        return torch.hypot(
            self.item_residuals, self.damp * self.method.iterate_norm() / self.b_norm
        )

    def converged(self) -> bool:
        if not self.residuals[-1] <= self.rtol:
            return False
        return self.damp is None or bool((self._objective() <= self.rtol).all())

    def _is_at_minimum(self, certified: bool = False) -> bool:
        """Whether the gradient is below `rtol ‖A‖ ‖R‖`, as in LSQR, or is only rounding.

        If `certified`, whether the damping proves that `X` is within `rtol` of the minimum.
        """
        a_norm = self.method.operator_norm()
        x_norm = (self.method.iterate_norm() + self.method.system.prior_norm) / self.b_norm
        objective = self._objective()
        if certified:
            assert self.damp is not None
            # The objective is λ²-strongly convex, so ‖X - X*‖ <= ‖gradient‖ / λ².
            allowed = self.rtol * self.damp**2 * x_norm
            allowed = torch.maximum(allowed, self.eps * a_norm * objective)
        else:
            rounding = _ROUNDING_EPSILONS * self.eps * (1 + a_norm * x_norm)
            floor = torch.minimum(rounding, _MAX_GRADIENT_RATIO * objective)
            allowed = a_norm * torch.maximum(self.rtol * objective, floor)
            # A residual that is itself rounding has no gradient to speak of.
            allowed = torch.where(objective > rounding, allowed, -1)
            if self.damp is not None:  # unless damping keeps it from zero
                allowed = torch.where(self.damp > 0, allowed.maximum(a_norm * rounding), allowed)
        return bool(((self._gradient_norm() <= allowed) | (objective <= self.rtol)).all())

    def _has_stalled(self) -> bool:
        if self.method.has_stagnated and (self.method.name == "cgls" or not self.by_gradient):
            return True
        return stalled(self.history, self.method.is_random, _STALL_EPSILONS * self.eps)

    def _may_diverge(self) -> bool:
        return self.method.at_schedule_end and not self.cannot_diverge and self.selector is None

    def _describe_growth(self) -> str:
        first = self.residuals[0]
        last = self.residuals[-1]
        return f"the residual went from {first:.2g} to {last:.2g} in {self.done} iterations"

    def _check_fixed_step(self) -> bool:
        """Raise if the run diverges, and return whether it has stalled."""
        limit = math.inf
        if self._may_diverge():
            limit = _DIVERGENT_GROWTH * max(self.residuals[0], _MIN_START_RESIDUAL)
        if not self.residuals[-1] < limit:
            raise DivergenceError(self._describe_growth())
        return self._has_stalled()

    def _adapt_step(self) -> bool:
        """Lower the step and restart from the best iterate, if need be. Return whether to stop."""
        run = self.method
        assert isinstance(run, Descent)
        if self.history[-1] < self.best_value:
            self.best_value = self.history[-1]
            self.best_x = run.x
        rising = not self.history[-1] <= _RISE * min(self.history)
        if not rising:
            if not self._has_stalled():
                return False
            # The noise horizon shrinks with α: go on for as long as that pays.
            if self.best_value > _STALL_RATIO * self.plateau or len(run.blocks) == 1:
                return True
            self.plateau = self.best_value
        run.step = run.step * (_REDUCTION_ON_RISE if rising else _REDUCTION_ON_STALL)
        run.restart(self.best_x)
        self.residuals[-1] = self._measure_residual()
        self.history = [self.best_value]
        return False
