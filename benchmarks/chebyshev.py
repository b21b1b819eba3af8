"""Steps that `SystemModule` learns from a constant start, against Takabe and Wadayama's figure.

Their setting: 25 gradient steps on one 600x300 matrix of N(0, 1/300) entries, scored by the mean
squared error over unit Gaussian starts. Starting from 0 towards a Gaussian solution is the same.
"""

import warnings

import pytorch_lightning as pl
import torch
from common import parser, table, verdict
from torch.utils.data import DataLoader, IterableDataset

import torch_fsd as fsd
from torch_fsd.lightning import SystemModule
from torch_fsd.lightning.runs import silence_lightning

PUBLISHED = 3.9e-7
ITERATIONS = 25
TRAINING_STEPS = 600
SEEDS = range(3)


class Solutions(IterableDataset):
    """An endless stream of batches, each with new solutions as its lateral slices."""

    def __init__(self, A, count):
        self.A = A
        self.count = count

    def __iter__(self):
        while True:
            X = torch.randn(self.A.shape[1], self.count, 1)
            yield self.A, fsd.tprod(self.A, X), X


def learned(A, grow, device):
    layer = fsd.UnrolledFSD(ITERATIONS, 0.3)
    trainer = pl.Trainer(
        accelerator=device.type, devices=1, max_steps=TRAINING_STEPS, barebones=True
    )
    trainer.fit(SystemModule(layer, grow), DataLoader(Solutions(A, 8), None))
    return layer.cpu()


def main():
    device = parser(__doc__).parse_args().device
    silence_lightning()
    warnings.simplefilter("ignore", UserWarning)
    rows = []
    met = True
    for seed in SEEDS:
        torch.manual_seed(seed)
        A = torch.randn(600, 300, 1) / 300**0.5
        upper, *_, lower = torch.linalg.svdvals(A[..., 0]).square().tolist()
        chebyshev = torch.as_tensor(fsd.schedules.chebyshev(ITERATIONS, lower / upper)) / upper
        layers = [
            fsd.UnrolledFSD(ITERATIONS, 2 / (lower + upper)),
            fsd.UnrolledFSD(ITERATIONS, chebyshev),
            learned(A, False, device),
            learned(A, True, device),
        ]
        _, B, X = next(iter(Solutions(A, 1000)))
        with torch.no_grad():
            errors = [float((layer(A, B) - X).square().mean()) for layer in layers]
        worst = fsd.theory.worst_case(layers[-1], lower, upper) ** 2
        met &= errors[-1] <= PUBLISHED
        rows.append([seed, *(f"{value:.1e}" for value in (*errors, worst))])
    header = ["matrix", "best constant", "Chebyshev", "learned", "grown", "grown, worst case"]
    table(f"Mean squared error; published, {PUBLISHED}: {verdict(met)}", header, rows)


if __name__ == "__main__":
    main()
