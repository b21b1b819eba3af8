"""The layer against deepinv's unfolded gradient descent, and against its floors."""

import deepinv
import torch
from common import best_times, parser, table, verdict

import torch_fsd as fsd

ITERATIONS = 50


def against_deepinv(device):
    kernel, x = fsd.kernels.gaussian(1.6).to(device), torch.rand(8, 3, 256, 256, device=device)
    physics = deepinv.physics.BlurFFT((3, 256, 256), kernel[None, None], device=device)
    y = physics(x)
    peer = deepinv.unfolded.unfolded_builder(
        "GD",
        params_algo={"stepsize": [1.0] * ITERATIONS, "lambda": 0.0},
        trainable_params=["stepsize"],
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.ZeroPrior(),
        max_iter=ITERATIONS,
        custom_init=lambda y, physics: {"est": (torch.zeros_like(y), torch.zeros_like(y))},
        device=device,
    )
    layer = fsd.UnrolledFSD(ITERATIONS, 1.0, block_size=256).to(device)

    def ours():
        return layer(fsd.Blur(kernel, (256, 256)), y.transpose(1, 2)).transpose(1, 2)

    def theirs():
        return peer(y, physics)

    def training(model, forward):
        optimizer = torch.optim.Adam(model.parameters(), 1e-3)

        def step():
            optimizer.zero_grad()
            torch.nn.functional.mse_loss(forward(), x).backward()
            optimizer.step()

        return step

    with torch.no_grad():
        torch.testing.assert_close(ours(), theirs(), atol=1e-4, rtol=0)
        forward = best_times(device, ours, theirs, lambda: torch.fft.irfft2(torch.fft.rfft2(y)))
    train = best_times(device, training(layer, ours), training(peer, theirs), repeats=3)
    rows = [
        [
            name,
            f"{a * 1e3:.1f}",
            f"{b * 1e3:.0f}",
            f"{b / a:.0f}",
            f"{goal}: {verdict(b / a >= goal)}",
        ]
        for name, (a, b, *_), goal in [("forward", forward, 200), ("training step", train, 100)]
    ]
    title = f"50 iterations on 8x3x256x256; one FFT pair takes {forward[2] * 1e3:.1f} ms"
    table(title, ["", "torch-fsd (ms)", "deepinv (ms)", "speed-up", "target"], rows)


@torch.no_grad()
def against_gemms(device, shape, iterations, goal):
    n1, n2, n3, n = shape
    A, B = torch.randn(n1, n2, n, device=device), torch.randn(n1, n3, n, device=device)
    matrix = A[..., 0].contiguous()
    x, r = torch.randn(n * n3, n2, device=device), torch.randn(n * n3, n1, device=device)
    forward, backward = torch.empty_like(r), torch.empty_like(x)
    layer = fsd.UnrolledFSD(iterations, 0.01 / (n1 * n)).to(device)

    def by_rows():
        for _ in range(iterations):
            torch.mm(x, matrix.T, out=forward)
            torch.mm(r, matrix, out=backward)

    def by_columns():
        for _ in range(iterations):
            torch.mm(matrix, x.view(n2, -1), out=forward.view(n1, -1))
            torch.mm(matrix.T, r.view(n1, -1), out=backward.view(n2, -1))

    times = best_times(device, lambda: layer(A, B), by_rows, by_columns, repeats=3)
    ours, floor = (t / iterations * 1e6 for t in (times[0], min(times[1:])))
    size, ratio = "x".join(map(str, shape)), ours / floor
    return [
        size,
        f"{ours:.0f}",
        f"{floor:.0f}",
        f"{ratio:.2f}",
        f"{goal}: {verdict(ratio <= goal)}",
    ]


def main():
    device = parser(__doc__).parse_args().device
    against_deepinv(device)
    rows = [
        against_gemms(device, (100, 100, 100, 100), 300, 1.25),
        against_gemms(device, (100, 20, 10, 10), 2000, 3),
    ]
    header = ["system", "iteration (µs)", "two GEMMs (µs)", "ratio", "target"]
    table("A single-slice iteration without gradients, set-up included", header, rows)


if __name__ == "__main__":
    main()
