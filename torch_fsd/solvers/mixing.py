"""FSD, accelerated by mixing its last sweeps."""

from collections import deque

import torch
from torch import Tensor

from torch_fsd._tensors import safe_divisor
from torch_fsd.solvers.descent import Sweeping
from torch_fsd.solvers.iterative import Updating, moved, repack, scaled
from torch_fsd.solvers.options import Options
from torch_fsd.solvers.recurrence import State, advance
from torch_fsd.solvers.system import System

_REMEMBERED = 8
# In units of 1 / ‖A‖². The mix sets the length of a step, and from 1 up blurs can stall.
_STEP = 0.5
# A sweep's lag bends it off the gradient in proportion to α, which matters once it gains little.
_SLOW = 0.01
_SHRINK = 0.1


class Mixing(Sweeping, Updating):
    """Moves along the mix of the last sweeps that leaves the least residual.

    That is Anderson mixing, weighted by the true residual. Each sweep starts from that residual,
    so only its change of `X` is remembered, and not FSD's history.
    """

    def __init__(self, system: System, options: Options) -> None:
        super().__init__(system, options, damped=False)
        self.sweeper = self.split
        self.split = self.whole
        self.start(None, options.rtol)
        if options.steps is None:
            self.step = _STEP * system.norm**-2
        self.least = self.step * torch.finfo(self.step.dtype).eps
        self.zero = self.sweeper.pack(torch.zeros_like(system.x0))
        self.past: deque[tuple[Tensor, Tensor]] = deque(maxlen=_REMEMBERED)

    def sweep(self, most: int) -> int:
        whole = self.whole
        visits = self.visits.sweep()[:most]
        change = self._swept(visits)
        image = whole.apply(0, change)
        before = self._dot(change, image, change, image)
        for old in self.past:
            share = -self._dot(change, image, *old)
            change = moved(change, share, old[0])
            image = moved(image, share, old[1])
        after = self._dot(change, image, change, image)
        # What is left of a sweep that repeats the others is rounding.
        fresh = after > torch.finfo(after.dtype).eps * before
        factor = torch.where(fresh, after.rsqrt(), 0)
        change = scaled(change, factor)
        image = scaled(image, factor)
        self.past.append((change, image))
        share = self._dot(-self.x, self.r, change, image)
        left = self._dot(*[self.x, self.r] * 2)
        self.x = moved(self.x, share, change)
        self.r = moved(self.r, -share, image)
        self.size = whole.norm(self.r)
        gain = (share.square() / safe_divisor(left)).reshape(self.system.b.shape[:-3])
        self.step = torch.where(gain < _SLOW, _SHRINK * self.step, self.step).maximum(self.least)
        self.levelled = bool((gain < torch.finfo(gain.dtype).eps ** 0.5).all())
        return len(visits)

    def _swept(self, visits: list[int]) -> Tensor:
        """What one sweep adds to `X`, at unit length."""
        sweeper = self.sweeper
        whole = self.whole
        step = sweeper.per_system(self.step) if self.step.ndim else self.step
        start = State.start(self.zero, repack(self.r, whole, sweeper), len(self.blocks))
        end = advance(sweeper, start, visits, [step] * len(visits), final=True)
        change = repack(end.x, sweeper, whole) / whole.per_system(self.step)
        if self.damp is not None:
            change = moved(change, -(self.damp**2), self.x)
        return change / safe_divisor(whole.norm(change))

    def _dot(self, change: Tensor, image: Tensor, other: Tensor, its_image: Tensor) -> Tensor:
        """The inner product of two images under `A` with `λI` below it."""
        product = self.whole.dot(image, its_image)
        if self.damp is None:
            return product
        return product + self.damp**2 * self.whole.dot(change, other)
