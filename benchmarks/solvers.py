"""Time to a residual of 1e-6: each method against the direct solve and SciPy's LSQR."""

import warnings

import numpy as np
import scipy.fft
import torch
from common import best_times, parser, table
from scipy.sparse.linalg import LinearOperator, lsqr

import torch_fsd as fsd

SYSTEMS = [
    ("Gaussian", (100, 20, 10, 10)),
    ("uniform", (100, 20, 10, 10)),
    ("Gaussian", (100, 20, 10, 100)),
    ("Gaussian", (2000, 400, 1, 8)),
]


def scipy_lsqr(A, B):
    """LSQR on the same FFT product that we use, with `A` transformed once."""
    (n1, n2, n), n3 = A.shape, B.shape[1]
    slices = np.ascontiguousarray(scipy.fft.rfft(A.transpose(2, 0, 1), axis=0))

    def product(vector, adjoint):
        spectrum = scipy.fft.rfft(vector.reshape(n, -1, n3), axis=0)
        result = (
            (slices.transpose(0, 2, 1) @ spectrum.conj()).conj() if adjoint else slices @ spectrum
        )
        return scipy.fft.irfft(result, n, axis=0).ravel()

    shape = n * n1 * n3, n * n2 * n3
    operator = LinearOperator(
        shape, lambda v: product(v, False), lambda v: product(v, True), dtype=float
    )
    x = lsqr(operator, B.transpose(2, 0, 1).ravel(), atol=0, btol=1e-6)[0]
    return torch.from_numpy(x.reshape(n, n2, n3).transpose(1, 2, 0))


def main():
    device = parser(__doc__).parse_args().device
    torch.manual_seed(0)
    warnings.simplefilter("error", fsd.ConvergenceWarning)
    solvers = {
        "fsd": lambda A, B: fsd.solve(A, B).x,
        "gd": lambda A, B: fsd.solve(A, B, "gd").x,
        "trk": lambda A, B: fsd.solve(A, B, "trk", order="uniform").x,
        "trgs": lambda A, B: fsd.solve(A, B, "trgs", order="uniform").x,
        "cgls": lambda A, B: fsd.solve(A, B, "cgls").x,
        "tlstsq": fsd.tlstsq,
        "SciPy LSQR": lambda A, B: scipy_lsqr(A.cpu().numpy(), B.cpu().numpy()).to(device),
    }
    rows = []
    for name, (n1, n2, n3, n) in SYSTEMS:
        A = (torch.randn if name == "Gaussian" else torch.rand)(n1, n2, n).to(device, torch.float64)
        B = fsd.tprod(A, torch.randn(n2, n3, n).to(A))
        row = [f"{name} {n1}x{n2}x{n3}x{n}"]
        for solver in solvers.values():
            assert (fsd.tprod(A, solver(A, B)) - B).norm() <= 1.01e-6 * B.norm()
            (seconds,) = best_times(device, lambda f=solver, A=A, B=B: f(A, B), repeats=1)
            row.append(f"{seconds * 1e3:.0f}" if seconds > 0.01 else f"{seconds * 1e3:.1f}")
        rows.append(row)
    table("Milliseconds in float64, with the choice of step included", ["system", *solvers], rows)


if __name__ == "__main__":
    main()
