"""Choosing among the methods while a run goes on.

CGLS starts, since it is the quickest on most systems. Rows or columns of very different sizes slow
it down, and leave TRK or TRGS untouched. So if it is slow, each gets a short trial, and takes over
once it promises to end sooner. Costs are counted in CGLS iterations and not timed, so runs repeat.
"""

import math

import torch
from torch import Tensor

from torch_fsd.operators.dense import Dense
from torch_fsd.solvers.cgls import Cgls
from torch_fsd.solvers.iterative import Method
from torch_fsd.solvers.kaczmarz import Kaczmarz
from torch_fsd.solvers.options import Options
from torch_fsd.solvers.system import System

_TRIAL = 3  # sweeps; the first may raise the residual
_FADED = 0.25  # a rival's pace against that of CGLS, which would itself have fallen by then
_CRAWL = 0.01  # the least pace of a sweep that is worth keeping
_FLAT = 0.999  # a residual that keeps this much over a quarter of the run is at its least
_PATIENCE = 24  # iterations, within which CGLS solves a well-conditioned system
# Measured on a CPU: one slice's overhead against that of a CGLS iteration, and the size of a
# product whose arithmetic takes as long as that iteration's overhead.
_SLICE = 0.12
_WORK = 1e6


class Chooser:
    """`used` names the methods that have moved the iterate. `trials` counts trial iterations."""

    def __init__(self, system: System, options: Options) -> None:
        self.system = system
        self.rtol = options.rtol
        self.used = ["cgls"]
        self.trials = 0
        self.generator = options.generator or torch.Generator().manual_seed(0)
        n1, n2, _ = system.operator.shape[-3:]
        # The others need all of A in memory. Damping bounds the conditioning, so CGLS stays.
        rivals = isinstance(system.operator, Dense) and system.damp is None
        counts = {"trk": n1} | ({"trgs": n2} if n1 >= n2 else {}) if rivals else {}
        overhead = _SLICE / (1 + system.b.numel() * n2 / _WORK)
        self.costs = {name: 3 + count * overhead for name, count in counts.items()}
        self.waiting: list[str] | None = None
        self.tried: dict[str, tuple[float, float]] = {}  # the residual and pace that each reached
        self.spent = 0.0
        self.pace = 0.0
        self.paused: tuple[Method, float] | None = None

    def __call__(self, method: Method, recent: list[float], size: Tensor) -> Method:
        """The method to go on with. `recent` has the residuals since it started."""
        if method.name != "cgls":
            return self._watch(method, recent)
        if len(recent) < _PATIENCE or not self.costs or method.levelled:
            return method
        if recent[-1] > _FLAT * recent[3 * len(recent) // 4]:
            return method
        if self.waiting is None:
            self.waiting = sorted(self.costs, key=self._imbalance, reverse=True)
        self.pace = _pace(recent[len(recent) // 2 :])
        left = self._left(recent[-1], self.pace)
        rival = None
        cost = _TRIAL * self.costs[self.waiting[0]] if self.waiting else math.inf
        # A trial must be small beside the work done so far, and beside the work to come.
        if self.spent + cost <= len(recent) and left > 3 * cost:
            self.spent += 2 * cost
            rival = self._try(self._rival(self.waiting.pop(0), method), size)
        for name, (residual, pace) in self.tried.items():
            if self._left(residual, pace) < left:
                del self.tried[name]
                self.paused = method, recent[-1]
                self.used.append(name)
                return rival if rival and rival.name == name else self._rival(name, method)
        return method

    def _rival(self, name: str, method: Method) -> Kaczmarz:
        return Kaczmarz(self.system, name, 1.0, "shuffled", self.generator, method.iterate())

    def _try(self, rival: Kaczmarz, size: Tensor) -> Kaczmarz:
        residuals = []
        for _ in range(_TRIAL):
            self.trials += rival.sweep(len(rival.parts))
            residuals.append(float((rival.residual() / size).max()))
        self.tried[rival.name] = residuals[-1], _pace(residuals) / self.costs[rival.name]
        return rival

    def _watch(self, rival: Method, recent: list[float]) -> Method:
        """When the rival slows down, as noise in `B` makes it, CGLS takes over again."""
        assert self.paused is not None
        window = max(2 * _TRIAL, len(recent) // 4)
        cost = self.costs[rival.name]
        if len(recent) <= window + 1:
            return rival
        # The best so far, since a shuffled order scatters them.
        pace = _pace([min(recent[1:-window]), min(recent[1:])]) / window
        if pace > _FADED * max(self.pace * cost, _CRAWL):
            return rival
        self.used.append("cgls")
        paused, residual = self.paused
        if recent[-1] > residual / 2:  # too little gained to give up its search directions
            return paused
        return Cgls(self.system, self.rtol, rival.iterate())

    def _left(self, residual: float, pace: float) -> float:
        goal = max(self.rtol, torch.finfo(self.system.b.dtype).eps)
        if residual <= goal:
            return 0.0
        return math.log(residual / goal) / pace if pace > 0 else math.inf

    def _imbalance(self, name: str) -> float:
        assert isinstance(self.system.operator, Dense)
        A = self.system.operator.tensor.to(self.system.b.dtype)
        sizes = torch.linalg.vector_norm(A, dim=(-2, -1) if name == "trk" else (-3, -1))
        return float((sizes.amax(-1) / sizes.mean(-1)).nan_to_num().max())


def _pace(residuals: list[float]) -> float:
    """How far their logarithm falls from one to the next."""
    first, last = (math.log(max(value, 1e-300)) for value in (residuals[0], residuals[-1]))
    return (first - last) / (len(residuals) - 1)
