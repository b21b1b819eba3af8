"""Time to a residual of 1e-6: each method against the direct solve and SciPy's LSQR."""

import math
import time
import warnings

import numpy as np
import scipy.fft
import torch
from common import best_times, parser, table, verdict
from scipy.sparse.linalg import LinearOperator, lsqr

import torch_fsd as fsd

SYSTEMS = [
    ("Gaussian", (100, 20, 10, 10)),
    ("uniform", (100, 20, 10, 10)),
    ("Gaussian", (100, 20, 10, 100)),
    ("Gaussian", (2000, 400, 1, 8)),
    ("uneven rows", (20, 100, 10, 10)),
    ("uneven columns", (100, 20, 10, 10)),
]
METHODS = {
    "fsd": {},
    "accelerated": {"accelerate": True},
    "gd": {"method": "gd"},
    "trk": {"method": "trk", "order": "shuffled"},
    "trgs": {"method": "trgs", "order": "shuffled"},
    "cgls": {"method": "cgls"},
    "auto": {"method": "auto"},
}
PATIENCE = 10  # seconds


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
    x = lsqr(operator, B.transpose(2, 0, 1).ravel(), atol=0, btol=1e-6, iter_lim=100_000)[0]
    return torch.from_numpy(x.reshape(n, n2, n3).transpose(1, 2, 0))


def system(name, shape, device):
    """Uneven slices fall in size over four decades."""
    n1, n2, n3, n = shape
    A = (torch.rand if name == "uniform" else torch.randn)(n1, n2, n).to(device, torch.float64)
    if name == "uneven rows":
        A *= torch.logspace(0, -4, n1).to(A)[:, None, None]
    if name == "uneven columns":
        A *= torch.logspace(0, -4, n2).to(A)[:, None]
    return A, fsd.tprod(A, torch.randn(n2, n3, n).to(A))


def first_run(A, B, options):
    """The solution and its seconds, or infinity if it does not converge in time."""
    start = time.perf_counter()
    run = fsd.solve(A, B, callback=lambda *_: time.perf_counter() > start + PATIENCE, **options)
    return run, time.perf_counter() - start if run.status == "converged" else math.inf


def measure(A, B, device):
    runs = {name: first_run(A, B, options) for name, options in METHODS.items()}
    times = {name: seconds for name, (_, seconds) in runs.items()}
    quick = {
        name: lambda options=METHODS[name]: fsd.solve(A, B, **options).x
        for name in METHODS
        if times[name] < 1.5
    }
    quick["tlstsq"] = lambda: fsd.tlstsq(A, B)
    quick["SciPy LSQR"] = lambda: scipy_lsqr(A.cpu().numpy(), B.cpu().numpy()).to(device)
    for name, solver in quick.items():
        assert (fsd.tprod(A, solver()) - B).norm() <= 1.01e-6 * B.norm(), name
        # One after another, since NumPy's threads and torch's would wait for each other.
        (times[name],) = best_times(device, solver, repeats=15 if times.get(name, 0) < 0.1 else 3)
    return times, {name: run for name, (run, _) in runs.items()}


def milliseconds(seconds):
    return "none" if seconds == math.inf else f"{seconds * 1e3:.{int(seconds < 0.01)}f}"


def main():
    device = parser(__doc__).parse_args().device
    torch.manual_seed(0)
    warnings.simplefilter("ignore", fsd.ConvergenceWarning)
    rows, ratios = [], []
    for name, shape in SYSTEMS:
        times, runs = measure(*system(name, shape, device), device)
        label = f"{name} {'x'.join(map(str, shape))}"
        rows.append([label, *map(milliseconds, times.values())])
        best = min(times[method] for method in METHODS if method != "auto")
        mixed = runs["accelerated"].iterations / runs["fsd"].iterations
        each = [
            (mixed, 0.1 if name == "uniform" else 1.1),
            (times["auto"] / best, 2),
            (times["cgls"] / times["SciPy LSQR"], 1.2),
        ]
        cells = [f"{ratio:.3g} ({most}: {verdict(ratio <= most)})" for ratio, most in each]
        if runs["accelerated"].status != "converged":
            cells[0] = "neither converges" if times["fsd"] == math.inf else verdict(False)
        ratios.append([label, *cells, ", ".join(runs["auto"].methods)])
    title = f"Milliseconds in float64, with the choice of step; none: not within {PATIENCE} s"
    table(title, ["system", *times], rows)
    header = [
        "system",
        "iterations, accelerated / plain",
        "auto / best",
        "CGLS / LSQR",
        "auto used",
    ]
    table("Ratios, and their targets", header, ratios)


if __name__ == "__main__":
    main()
