"""FSD, accelerated by mixing its last sweeps."""

from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd._tensors import safe_divisor
from torch_fsd.solvers.descent import BlockMethod
from torch_fsd.solvers.iterative import RecursiveResidualMethod, add_scaled, repack, scaled
from torch_fsd.solvers.options import Options
from torch_fsd.solvers.recurrence import State, advance
from torch_fsd.solvers.system import System

_DEPTH = 8  # sweeps that are mixed
# In units of 1 / ‖A‖². The mix sets the length of a step, and from 1 up blurs can stall.
_INITIAL_STEP = 0.5
# The delay bends a sweep off the gradient in proportion to α, which matters once it gains little.
_SLOW_PROGRESS = 0.01  # a share of the squared residual
_STEP_REDUCTION = 0.1


class _Update(NamedTuple):
    """A change of `X`, and its image under `A`."""

    change: Tensor
    image: Tensor


class AndersonMixing(BlockMethod, RecursiveResidualMethod):
    """Moves along the combination of the last sweeps that leaves the least residual.

    Each sweep starts from the true residual, and gives a change `D` of `X`. Gram-Schmidt makes
    `A D` orthonormal to the images of the earlier changes, and then `X += <R, A D> D`. Under
    damping, `A` has `λI` below it.

    Gram-Schmidt cancels most of a late `D`, which would magnify the rounding in its image at every
    sweep. So the image of what is left is computed anew.
    """

    def __init__(self, system: System, options: Options) -> None:
        super().__init__(system, options, damped=False)
        self.block_split = self.split
        self.split = self.whole
        self.start(None, options.rtol)
        if options.steps is None:
            self.step = _INITIAL_STEP * system.norm**-2
        self.min_step = self.step * torch.finfo(self.step.dtype).eps
        self.zero = self.block_split.pack(torch.zeros_like(system.x0))
        self.past: deque[_Update] = deque(maxlen=_DEPTH)

    def restart(self, x: Tensor) -> None:
        super().restart(x)
        self.past.clear()

    def sweep(self, most: int) -> int:
        self.is_residual_true = False
        visits = self.visits.sweep()[:most]
        update = self._orthonormalised(self._sweep_change(visits))
        self.past.append(update)
        alpha = self._dot(_Update(-self.x, self.r), update)
        objective = self._dot(_Update(self.x, self.r), _Update(self.x, self.r))
        self.x = add_scaled(self.x, alpha, update.change)
        self.r = add_scaled(self.r, -alpha, update.image)
        self.r_norm = self.whole.norm(self.r)

        progress = (alpha.square() / safe_divisor(objective)).reshape(self.system.b.shape[:-3])
        self.step = torch.where(progress < _SLOW_PROGRESS, _STEP_REDUCTION * self.step, self.step)
        self.step = self.step.maximum(self.min_step)
        self.has_stagnated = bool((progress < torch.finfo(progress.dtype).eps ** 0.5).all())
        return len(visits)

    def _sweep_change(self, visits: list[int]) -> Tensor:
        """What one sweep adds to `X`, at unit length."""
        blocks = self.block_split
        whole = self.whole
        step = blocks.per_system(self.step) if self.step.ndim else self.step
        start = State.start(self.zero, repack(self.r, whole, blocks), len(self.blocks))
        end = advance(blocks, start, visits, [step] * len(visits), final=True)
        change = repack(end.x, blocks, whole) / whole.per_system(self.step)
        if self.damp is not None:
            change = add_scaled(change, -(self.damp**2), self.x)
        return change / safe_divisor(whole.norm(change))

    def _orthonormalised(self, change: Tensor) -> _Update:
        """Against the past updates; or zero, if only rounding is left of it."""
        update = _Update(change, self.whole.apply(0, change))
        before = self._dot(update, update)
        for old in self.past:
            change = add_scaled(change, -self._dot(update, old), old.change)
        if self.past:
            update = _Update(change, self.whole.apply(0, change))
        after = self._dot(update, update)
        factor = torch.where(after > torch.finfo(after.dtype).eps * before, after.rsqrt(), 0)
        return _Update(scaled(update.change, factor), scaled(update.image, factor))

    def _dot(self, first: _Update, second: _Update) -> Tensor:
        """`<A D, A D'> + λ² <D, D'>`."""
        product = self.whole.dot(first.image, second.image)
        if self.damp is None:
            return product
        return product + self.damp**2 * self.whole.dot(first.change, second.change)
