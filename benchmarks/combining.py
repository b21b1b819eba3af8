"""What combining operators costs, against code that is written by hand for the one problem."""

import torch
from common import best_times, parser, table, verdict
from torch.nn import functional as F

import torch_fsd as fsd

SUBSETS = 8
SWEEPS = 4
STACK_TARGET = 1.15
CLOSED_FORM_TARGET = 3


def matrices(device):
    """Dense rows on a vector, each part with its adjoint."""
    each = torch.randn(SUBSETS, 512, 4096, device=device) / 64
    functions = [(lambda x, M=M: x @ M.T, lambda r, M=M: r @ M) for M in each]
    operators = [fsd.LinearMap(f, (4096,), adjoint, device=device) for f, adjoint in functions]
    return functions, operators, torch.randn(16, 4096, device=device), -1


def blurs(device):
    """Views of colour frames, each under its own streak. The plain loop keeps their spectra."""
    size = 256, 256
    kernels = [fsd.kernels.motion(9, 180 * k / SUBSETS).to(device) for k in range(SUBSETS)]

    def filtering(K):
        return lambda x: torch.fft.irfft2(torch.fft.rfft2(x, dim=(-3, -1)) * K, size, (-3, -1))

    functions = []
    for kernel in kernels:
        h, w = kernel.shape
        centred = F.pad(kernel, (0, size[1] - w, 0, size[0] - h)).roll(
            (-(h // 2), -(w // 2)), (0, 1)
        )
        K = torch.fft.rfft2(centred)[:, None]
        functions.append((filtering(K), filtering(K.conj().resolve_conj())))
    operators = [fsd.Blur(kernel, size) for kernel in kernels]
    return functions, operators, torch.rand(4, size[0], 3, size[1], device=device), -3


def against_a_loop(device, problem, trains):
    functions, operators, X, rows = problem(device)
    each = [forward(X) for forward, _ in functions]
    A, B = fsd.Stack(operators), torch.cat(each, rows)
    layer = fsd.UnrolledFSD(SUBSETS * SWEEPS, 0.3).to(device)
    steps = torch.full((SUBSETS * SWEEPS,), 0.3, device=device, requires_grad=True)

    def loop():
        x = torch.zeros_like(X)
        for t, step in enumerate(steps.unbind()):
            forward, adjoint = functions[t % SUBSETS]
            x = x + step * adjoint(each[t % SUBSETS] - forward(x))
        return x

    def timed(solve):
        return (lambda: solve().square().sum().backward()) if trains else solve

    with torch.set_grad_enabled(trains):
        torch.testing.assert_close(layer(A, B), loop(), atol=1e-4, rtol=1e-4)
        times = best_times(device, timed(lambda: layer(A, B)), timed(loop))
    name = f"{problem.__name__}, {'training step' if trains else 'forward'}"
    return row(name, [time / SWEEPS for time in times], STACK_TARGET)


@torch.no_grad()
def against_an_fft(device, shape):
    images, kernel = torch.rand(shape, device=device), fsd.kernels.gaussian(1.6).to(device)
    size, damp = shape[-2:], 0.05
    blur, solve = fsd.Blur(kernel, size), fsd.ImplicitSolve(damp=damp).to(device)

    def bare():
        h, w = kernel.shape
        centred = F.pad(kernel, (0, size[1] - w, 0, size[0] - h)).roll(
            (-(h // 2), -(w // 2)), (0, 1)
        )
        K = torch.fft.rfft2(centred)
        return torch.fft.irfft2(
            torch.fft.rfft2(images) * (K.conj() / (K.abs() ** 2 + damp**2)), size
        )

    def ours():
        return solve(blur, images.unsqueeze(-2)).squeeze(-2)

    torch.testing.assert_close(ours(), bare(), atol=1e-3, rtol=1e-3)
    times = best_times(device, ours, bare, repeats=30)
    return row("x".join(map(str, shape)), times, CLOSED_FORM_TARGET)


def row(name, times, target):
    ratio = times[0] / times[1]
    ours, peer = (f"{1e3 * time:.2f}" for time in times)
    return [name, ours, peer, f"{ratio:.2f}", f"{target}: {verdict(ratio <= target)}"]


def main():
    device = parser(__doc__).parse_args().device
    header = ["", "ours (ms)", "by hand (ms)", "ratio", "target"]
    rows = [
        against_a_loop(device, one, trains) for one in (matrices, blurs) for trains in (False, True)
    ]
    table(f"A sweep over a `Stack` of {SUBSETS}, against a plain loop", header, rows)
    rows = [against_an_fft(device, shape) for shape in ((1, 3, 64, 64), (8, 3, 256, 256))]
    table("`ImplicitSolve` on a `Blur`, against a bare FFT solve", header, rows)


if __name__ == "__main__":
    main()
