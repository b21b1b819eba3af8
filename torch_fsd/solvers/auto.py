"""Choosing among the methods while a run goes on.

CGLS starts, since it is the quickest on most systems. Rows or columns of very different sizes slow
it down, and leave TRK or TRGS untouched. So if it is slow, each gets a short trial, and takes over
once it promises to end sooner. Costs are counted in CGLS iterations and not timed, so runs repeat.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd.operators.checks import has_unitary_transform
from torch_fsd.operators.dense import Dense, as_tensor
from torch_fsd.operators.protocol import flat_shape
from torch_fsd.solvers.cgls import Cgls
from torch_fsd.solvers.iterative import Method
from torch_fsd.solvers.kaczmarz import Kaczmarz
from torch_fsd.solvers.options import Options
from torch_fsd.solvers.system import System

_TRIAL_SWEEPS = 3  # the first may raise the residual
_MIN_CGLS_ITERATIONS = 24  # within these, CGLS solves a well-conditioned system
_STAGNANT_RATIO = 0.999  # a residual that keeps this much over a quarter of the run is at its least
_TRIAL_PAYOFF = 3  # the work to come must be this many times a trial's
# A Kaczmarz method is dropped below this share of CGLS's rate, which would have fallen too by then.
_MIN_RATE_SHARE = 0.25
_MIN_RATE = 0.01  # for each sweep; CGLS's counts as at least this

# The cost of a Kaczmarz sweep, in CGLS iterations, measured on a CPU.
_SWEEP_COST = 3  # its arithmetic
_SLICE_COST = 0.12  # each slice's overhead, on a small system
_SMALL_SYSTEM = 1e6  # multiplications that take as long as a CGLS iteration's overhead


class _Trial(NamedTuple):
    residual: float  # relative, at its end
    rate: float  # of convergence, for each CGLS iteration's worth of work


class MethodSelector:
    """A rate of convergence is the fall of `log residual` for each iteration.

    Attributes:
        used: The methods that have moved the iterate, in order.
        trial_iterations: How many iterations the trials took.
    """

    def __init__(self, system: System, options: Options) -> None:
        self.system = system
        self.rtol = options.rtol
        self.generator = options.generator or torch.Generator().manual_seed(0)
        self.used = ["cgls"]
        self.trial_iterations = 0
        self.sweep_costs = _sweep_costs(system)
        self.untried: list[str] | None = None
        self.trials: dict[str, _Trial] = {}
        self.trial_budget_used = 0.0
        self.cgls_rate = 0.0
        self.paused: tuple[Method, float] | None = None  # CGLS, and its residual then

    def __call__(self, method: Method, residuals: list[float], b_norm: Tensor) -> Method:
        """The method to go on with. `residuals` are the relative ones since `method` started."""
        if method.name != "cgls":
            return self._after_kaczmarz_sweep(method, residuals)
        count = len(residuals)
        if count < _MIN_CGLS_ITERATIONS or not self.sweep_costs or method.has_stagnated:
            return method
        if residuals[-1] > _STAGNANT_RATIO * residuals[3 * count // 4]:
            return method
        self.cgls_rate = _rate(residuals[count // 2 :])
        remaining = self._remaining_cost(residuals[-1], self.cgls_rate)
        just_tried = self._try_next(method, count, remaining, b_norm)
        for name, trial in self.trials.items():
            if self._remaining_cost(trial.residual, trial.rate) < remaining:
                del self.trials[name]
                self.paused = method, residuals[-1]
                self.used.append(name)
                if just_tried is not None and just_tried.name == name:
                    return just_tried
                return self._kaczmarz(name, method)
        return method

    def _try_next(
        self, cgls: Method, done: int, remaining: float, b_norm: Tensor
    ) -> Kaczmarz | None:
        """Run one trial, if it is small beside the work done so far and the work to come."""
        if self.untried is None:
            self.untried = sorted(self.sweep_costs, key=self._imbalance, reverse=True)
        cost = _TRIAL_SWEEPS * self.sweep_costs[self.untried[0]] if self.untried else math.inf
        if not (self.trial_budget_used + cost <= done and remaining > _TRIAL_PAYOFF * cost):
            return None
        self.trial_budget_used += 2 * cost
        method = self._kaczmarz(self.untried.pop(0), cgls)
        residuals = []
        for _ in range(_TRIAL_SWEEPS):
            self.trial_iterations += method.sweep(len(method.slices_of_a))
            residuals.append(float((method.residual_norm() / b_norm).max()))
        rate = _rate(residuals) / self.sweep_costs[method.name]
        self.trials[method.name] = _Trial(residuals[-1], rate)
        return method

    def _kaczmarz(self, name: str, start: Method) -> Kaczmarz:
        return Kaczmarz(self.system, name, 1.0, "shuffled", self.generator, start.iterate())

    def _after_kaczmarz_sweep(self, method: Method, residuals: list[float]) -> Method:
        """When it slows down, as noise in `B` makes it, CGLS takes over again."""
        assert self.paused is not None
        window = max(2 * _TRIAL_SWEEPS, len(residuals) // 4)
        if len(residuals) <= window + 1:
            return method
        # The best so far, since a shuffled order scatters them.
        rate = _rate([min(residuals[1:-window]), min(residuals[1:])]) / window
        cgls_rate = max(self.cgls_rate * self.sweep_costs[method.name], _MIN_RATE)
        if rate > _MIN_RATE_SHARE * cgls_rate:
            return method
        self.used.append("cgls")
        cgls, residual_then = self.paused
        if residuals[-1] > residual_then / 2:  # too little gained to give up its search directions
            return cgls
        return Cgls(self.system, self.rtol, method.iterate())

    def _remaining_cost(self, residual: float, rate: float) -> float:
        """To reach the tolerance, in CGLS iterations."""
        goal = max(self.rtol, torch.finfo(self.system.b.dtype).eps)
        if residual <= goal:
            return 0.0
        return math.log(residual / goal) / rate if rate > 0 else math.inf

    def _imbalance(self, name: str) -> float:
        """The largest norm of a row slice (TRK) or column slice (TRGS), over the mean."""
        A = as_tensor(self.system.operator).to(self.system.b.dtype)
        norms = torch.linalg.vector_norm(A, dim=(-2, -1) if name == "trk" else (-3, -1))
        return float((norms.amax(-1) / norms.mean(-1)).nan_to_num().max())


def _sweep_costs(system: System) -> dict[str, float]:
    """For each Kaczmarz method that is worth trying."""
    # They need all of A in memory. Damping bounds the conditioning, so CGLS is enough.
    if not isinstance(system.operator, Dense) or system.damp is not None:
        return {}
    if not has_unitary_transform(system.operator):
        return {}
    n1, n2, _ = flat_shape(system.operator)[-3:]
    slices = {"trk": n1, "trgs": n2} if n1 >= n2 else {"trk": n1}
    slice_cost = _SLICE_COST / (1 + system.b.numel() * n2 / _SMALL_SYSTEM)
    return {name: _SWEEP_COST + count * slice_cost for name, count in slices.items()}


def _rate(residuals: list[float]) -> float:
    first, last = (math.log(max(value, 1e-300)) for value in (residuals[0], residuals[-1]))
    return (first - last) / (len(residuals) - 1)
