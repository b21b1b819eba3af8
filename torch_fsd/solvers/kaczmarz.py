"""The paper's rival, which works by rows, and its counterpart by columns."""

import torch
from torch import Tensor

from torch_fsd.algebra.fourier import rounding, to_slices
from torch_fsd.operators.dense import as_tensor
from torch_fsd.operators.splitting import FourierSplitting
from torch_fsd.solvers.iterative import Method
from torch_fsd.solvers.orders import RANDOM, Order, Visits
from torch_fsd.solvers.system import System


class Kaczmarz(Method):
    """Projects onto one row slice at a time (TRK), or minimises over one column slice (TRGS).

    Under damping TRK solves `A * X + λ² Z = B` with `X = Aᵀ * Z`, which is consistent.
    """

    def __init__(
        self,
        system: System,
        name: str,
        relaxation: float,
        order: Order,
        generator: torch.Generator | None,
        x: Tensor | None = None,
    ) -> None:
        A = as_tensor(system.operator).to(system.b.dtype)
        self.name = name
        super().__init__(system, FourierSplitting([to_slices(A)], A.shape[-1]))
        self.rows = name == "trk"
        self.exact = name == "trgs" or self.damp is not None
        if self.rows and self.damp is not None and not system.from_zero:
            raise ValueError("with damp, trk must start from zero: leave out x0, or use trgs")
        self.x = self.split.pack(system.x0 if x is None else x).clone()
        self.r = self.true_residual(self.x, self.b)
        self.target = self.b if self.damp is None else self.b.clone()  # B - λ² Z
        assert self.split.tensors is not None
        slices = self.split.tensors[0]
        axis, along = (-2, -1) if self.rows else (-1, -2)
        energy = torch.view_as_real(slices).square().sum(-1).sum(along, keepdim=True)
        # A frequency that a slice lacks holds only rounding noise, and is left alone.
        noise = (8 + rounding(A.shape[-1])) * torch.finfo(A.dtype).eps
        present = energy > noise**2 * energy.amax(-3, keepdim=True)
        if self.damp is not None:
            energy = energy + self.damp**2
            present = present | (self.damp != 0)
        scale = torch.where(present, relaxation / energy, 0)
        self.parts = slices.split(1, axis)
        self.inverses = (slices * scale).mH.resolve_conj().split(1, along)
        self.leaks = None if self.damp is None else (self.damp**2 * scale).split(1, axis)
        norms = A.square().movedim(axis - 1, 0).flatten(1).sum(1)
        self.visits = Visits(order, len(self.parts), lambda: norms, generator)
        self.random = order in RANDOM

    def sweep(self, most: int) -> int:
        visits = self.visits.sweep()[:most]
        for i in visits:
            if self.rows:
                miss = self.target.narrow(-2, i, 1) - self.parts[i] @ self.x
                self.x.addcmul_(self.inverses[i], miss)
                if self.leaks is not None:
                    self.target.narrow(-2, i, 1).sub_(self.leaks[i] * miss)
            else:
                change = self.inverses[i] @ self.r
                own = self.x.narrow(-2, i, 1)
                if self.leaks is not None:
                    change = change - self.leaks[i] * own
                own.add_(change)
                self.r.addcmul_(self.parts[i], change, value=-1)
        self.r = self.true_residual(self.x, self.b)
        return len(visits)
