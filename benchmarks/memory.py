"""Memory of deep gradients, and of a 4 GB system solved from disk."""

import tempfile
from pathlib import Path

import numpy as np
from common import in_fresh_process, parser, table, verdict

SYSTEM = """
import torch.utils.checkpoint, torch._dynamo
A, B = torch.randn(200, 100, 10, device=device), torch.randn(200, 100, 10, device=device)
B.requires_grad_()
"""
FROM_DISK = """
A = fsd.OnDisk({path!r}, slices_first=True, device=device)
X = torch.randn(A.shape[1], 1, A.shape[2], device=device)
solution = fsd.solve(A, A(X), rtol=1e-4)
assert solution.status == "converged" and (solution.x - X).norm() < 1e-3 * X.norm()
"""


def gradients(device):
    layers = {
        "1,000 iterations": "fsd.UnrolledFSD(1000, 1e-4).to(device)",
        "the same, checkpointed": "fsd.UnrolledFSD(1000, 1e-4, checkpoint=True).to(device)",
        "ImplicitSolve": "fsd.ImplicitSolve()",
    }
    runs = {
        name: in_fresh_process(device, SYSTEM, f"{layer}(A, B).square().sum().backward()")
        for name, layer in layers.items()
    }
    plain, saving, _ = (run[1] for run in runs.values())
    rows = [[name, f"{seconds:.1f}", f"{added:.0f}"] for name, (seconds, added, _) in runs.items()]
    title = f"A training step on 200x100x100x10; target a fifth: {verdict(saving <= plain / 5)}"
    table(title, ["layer", "seconds", "MB added"], rows)


def from_disk(device, folder):
    shape, rng = (32, 32_768, 1024), np.random.default_rng(0)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        path = Path(scratch) / "A.npy"
        with path.open("wb") as file:
            header = {"descr": "<f4", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for _ in range(shape[0]):
                (rng.random(shape[1:], np.float32) - 0.5).tofile(file)
        seconds, added, _ = in_fresh_process(device, "", FROM_DISK.format(path=str(path)))
    title = f"A of 4.3 GB, to a residual of 1e-4; target 1,000 MB: {verdict(added <= 1000)}"
    table(title, ["seconds", "MB above importing torch"], [[f"{seconds:.0f}", f"{added:.0f}"]])


def main():
    options = parser(__doc__)
    options.add_argument("--scratch", type=Path, help="a folder with 4.3 GB free")
    args = options.parse_args()
    gradients(args.device)
    from_disk(args.device, args.scratch)


if __name__ == "__main__":
    main()
