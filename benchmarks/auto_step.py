"""The automatic step against the best constant from a grid, in iterations to one residual."""

import warnings

import torch
from common import best_times, parser, table, verdict

import torch_fsd as fsd

FAMILIES = {
    "Gaussian": torch.randn,
    "uniform": torch.rand,
    "mixed": lambda *shape: (torch.randn(*shape) + torch.rand(*shape)) / 2,
}


def best_constant(A, B, start, limit, **options):
    """Search a factor of 3 each way from `start`, in steps of 15%, for a run below `limit`."""
    best = limit
    for k in sorted(range(-8, 9), key=abs):
        try:
            run = fsd.solve(A, B, step=start * 1.15**k, max_iter=best, **options)
        except fsd.DivergenceError:
            continue
        if run.status == "converged":
            best = run.iterations
    return best


def systems(device):
    for name, draw in FAMILIES.items():
        for n in (2, 10, 100):
            A = draw(100, 20, n).to(device)
            # Uniform entries make one mode n times stronger than the rest, and runs long.
            rtol = 1e-6 if n < 100 or name == "Gaussian" else 0.9
            X = torch.randn(20, 10 if n < 100 else 2, n).to(device)
            X -= X.mean((0, 2), keepdim=True)  # or that mode would be most of B
            yield f"{name}, n={n}", A, fsd.tprod(A, X), rtol
    frame = fsd.demo_footage(1, (64, 64))[0].transpose(0, 1).to(device, torch.float64)
    for spec in ("gaussian:1.6", "disk:4", "motion:15,30"):
        blur = fsd.Blur(fsd.load_kernel(spec).to(device), (64, 64))
        yield spec, blur, blur(frame), 1e-3


def main():
    device = parser(__doc__).parse_args().device
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", fsd.ConvergenceWarning)
    rows, worst, worst_mixed = [], 0, 0
    for name, A, B, rtol in systems(device):
        auto = fsd.solve(A, B, rtol=rtol)
        assert auto.status == "converged", name
        best = best_constant(A, B, auto.step, auto.iterations, rtol=rtol)
        whole, given = best_times(
            device,
            lambda A=A, B=B: fsd.solve(A, B, rtol=0, max_iter=1),
            lambda A=A, B=B, step=auto.step: fsd.solve(A, B, step=step, rtol=0, max_iter=1),
        )
        (total,) = best_times(device, lambda A=A, B=B, r=rtol: fsd.solve(A, B, rtol=r), repeats=1)
        worst = max(worst, auto.iterations / best)
        cost = f"{auto.tuning_iterations}, {(whole - given) / total:.0%}"
        mixed = fsd.solve(A, B, rtol=rtol, accelerate=True)
        assert mixed.status == "converged", name
        worst_mixed = max(worst_mixed, mixed.iterations / auto.iterations)
        ratio = f"{auto.iterations / best:.2f}"
        rows.append([name, f"{rtol:g}", auto.iterations, best, ratio, cost, mixed.iterations])
    header = [
        "system",
        "residual",
        "automatic",
        "best constant",
        "ratio",
        "choice: iterations, time",
        "accelerated",
    ]
    table(f"Worst ratio {worst:.2f}; target 2: {verdict(worst <= 2)}", header, rows)
    print(f"\nAccelerated / plain: at most {worst_mixed:.2f}; 1.1: {verdict(worst_mixed <= 1.1)}")


if __name__ == "__main__":
    main()
