"""Conjugate gradients, for a batch on any device or for one system on the CPU."""

import math

import torch
from torch import Tensor

from torch_fsd._tensors import safe_divisor
from torch_fsd.solvers.iterative import Updating, moved, scaled
from torch_fsd.solvers.system import System


class Cgls(Updating):
    """Conjugate gradients on the normal equations, in the least-squares form.

    `push` is added to their right-hand side, `Aᵀ * B`.
    """

    name = "cgls"

    def __init__(
        self, system: System, rtol: float, x: Tensor | None = None, push: Tensor | None = None
    ) -> None:
        super().__init__(system, system.whole)
        self.start(None if x is None else self.split.pack(x), rtol)
        self.push = None if push is None else self.split.pack(push)
        self.direction = self._gradient()
        self.steepness = self.split.norm(self.direction)
        self.gain = torch.zeros_like(self.size)
        self.going = self.steepness != 0
        self.limits = torch.finfo(system.b.dtype)
        self.noise = 4 * self.limits.eps

    def sweep(self, most: int) -> int:
        if self.size.is_cpu and self.size.numel() == 1:
            self._step_alone()
        else:
            self._step_together()
        return 1

    def _step_together(self) -> None:
        split = self.split
        damp = self.damp
        tiny = self.limits.tiny
        # Unit directions keep the powers of A's scale from piling up.
        length = split.norm(self.direction).clamp_(min=tiny)
        unit = scaled(self.direction, length.reciprocal())
        image = split.apply(0, unit)
        size = split.norm(image) if damp is None else torch.hypot(split.norm(image), damp)
        self.gain = torch.maximum(self.gain, size)
        step = torch.where(self.going & (size > 0), (self.steepness / size).square_() / length, 0)
        self.x = moved(self.x, step, unit)
        self.r = moved(self.r, -step, image)
        gradient = self._gradient()
        steepness = split.norm(gradient)
        self.size = split.norm(self.r)
        # Past the least-squares solution, further steps only amplify rounding.
        left = self.size if damp is None else torch.hypot(self.size, damp * split.norm(self.x))
        self.going &= steepness > self.gain * left * self.noise
        share = torch.where(self.going, (steepness / self.steepness).square_(), 0)
        self.direction = moved(gradient, share, self.direction)
        self.steepness = steepness
        self.levelled = not self.going.any()

    def _step_alone(self) -> None:
        """The same with Python's numbers: on a small system, tensors of one entry cost the most."""
        split = self.split
        damp = 0.0 if self.damp is None else float(self.damp)
        length = max(float(split.norm(self.direction)), self.limits.tiny)
        unit = self.direction * (1 / length)
        image = split.apply(0, unit)
        size = math.hypot(float(split.norm(image)), damp)
        before = float(self.steepness)
        if size > float(self.gain):
            self.gain.fill_(size)
        if self.levelled or before == 0 or size == 0:
            self.levelled = True
            return
        step = before / size * (before / size / length)
        step = math.inf if step > self.limits.max else step  # torch refuses what it cannot convert
        self.x = self.x.add(unit, alpha=step)
        self.r = self.r.add(image, alpha=-step)
        gradient = self._gradient()
        self.steepness = split.norm(gradient)
        self.size = split.norm(self.r)
        left = math.hypot(float(self.size), damp and damp * float(split.norm(self.x)))
        after = float(self.steepness)
        self.levelled = not after > float(self.gain) * left * self.noise
        share = 0 if self.levelled else min(after / before * (after / before), self.limits.max)
        self.direction = gradient.add(self.direction, alpha=share)

    def slope(self) -> Tensor:
        return self.steepness.flatten()

    def norm(self) -> Tensor:
        return safe_divisor(self.gain).flatten()

    def _gradient(self) -> Tensor:
        gradient = self.split.adjoint(0, self.r)
        if self.damp is not None:
            gradient = moved(gradient, -(self.damp**2), self.x)
        return gradient if self.push is None else gradient + self.push
