"""The paper's baseline, which works by rows, and its counterpart by columns."""

import torch
from torch import Tensor

from torch_fsd.algebra.fourier import rounding
from torch_fsd.operators.dense import as_tensor
from torch_fsd.operators.protocol import transform_for
from torch_fsd.operators.transformed import TransformSplitting
from torch_fsd.solvers.iterative import Method
from torch_fsd.solvers.orders import RANDOM, Order, Visits
from torch_fsd.solvers.system import System

_ROUNDING_EPSILONS = 8  # that the entries themselves may carry, beside the FFT's


class Kaczmarz(Method):
    """Projects onto one row slice at a time (TRK), or minimises over one column slice (TRGS).

        TRK:   X += ω A_i⁺ * (B_i - A_i * X)      for row slice i
        TRGS:  X_j += ω A_j⁺ * (B - A * X)        for column slice j

    ω is the `relaxation`. Under damping TRK solves `A * X + λ² Z = B` with `X = Aᵀ * Z`, which is
    consistent.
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
        transform = transform_for(system.operator, A.dtype)
        slices = transform.to_slices(transform.unflatten(A))
        super().__init__(system, TransformSplitting([slices], transform, A.dtype))
        self.by_rows = name == "trk"
        self.reaches_least_squares = name == "trgs" or self.damp is not None
        if self.by_rows and self.damp is not None and not system.from_zero:
            raise ValueError("with damp, trk must start from zero: leave out x0, or use trgs")
        self.x = self.split.pack(system.x0 if x is None else x).clone()
        self.r = self.true_residual(self.x, self.b)
        self.target = self.b if self.damp is None else self.b.clone()  # B - λ² Z
        axis, along = (-2, -1) if self.by_rows else (-1, -2)
        energy = (slices * slices.conj()).real.sum(along, keepdim=True)
        # A frequency that a slice lacks holds only rounding noise, and is left alone.
        noise = (_ROUNDING_EPSILONS + rounding(A.shape[-1])) * torch.finfo(A.dtype).eps
        is_nonzero = energy > noise**2 * energy.amax(-3, keepdim=True)
        if self.damp is not None:
            energy = energy + self.damp**2
            is_nonzero = is_nonzero | (self.damp != 0)
        scale = torch.where(is_nonzero, relaxation / energy, 0)
        self.slices_of_a = slices.split(1, axis)
        self.pseudo_inverses = (slices * scale).mH.resolve_conj().split(1, along)
        self.damping_shares = None if self.damp is None else (self.damp**2 * scale).split(1, axis)
        norms = A.abs().square().movedim(axis - 1, 0).flatten(1).sum(1)
        self.visits = Visits(order, len(self.slices_of_a), lambda: norms, generator)
        self.is_random = order in RANDOM

    def sweep(self, most: int) -> int:
        visits = self.visits.sweep()[:most]
        for i in visits:
            if self.by_rows:
                row_residual = self.target.narrow(-2, i, 1) - self.slices_of_a[i] @ self.x
                self.x.addcmul_(self.pseudo_inverses[i], row_residual)
                if self.damping_shares is not None:
                    self.target.narrow(-2, i, 1).sub_(self.damping_shares[i] * row_residual)
            else:
                change = self.pseudo_inverses[i] @ self.r
                own = self.x.narrow(-2, i, 1)
                if self.damping_shares is not None:
                    change = change - self.damping_shares[i] * own
                own.add_(change)
                self.r.addcmul_(self.slices_of_a[i], change, value=-1)
        self.r = self.true_residual(self.x, self.b)
        return len(visits)
