"""Accuracy against depth for classical methods and learned ones, on a blur and on dense systems.

    python training/depth.py docs/images/depth.png

The blur is Gaussian (σ=1.6, 11 slices) with circular edges and noise 0.002. Steps learn on one part
of the built-in photograph and are scored on another. Dense systems are 30x10x1x8 with noise of
0.1%; they are drawn afresh for each batch, and 64 others are scored.

Each classical method gets its best scale, interval or β from a grid, on the scored problems
themselves. A learned one starts from its classical twin as tuned on training problems. Feedback
is not trained. CG is CGLS with the same arithmetic: one iteration for each sweep.
"""

import argparse
import warnings

import torch
from matplotlib.figure import Figure
from torchvision.transforms import v2

import torch_fsd as fsd
from torch_fsd.data.simulate.built_in import DIVIDE, held_out
from torch_fsd.data.simulate.footage import photograph

SCALES = [1.2**k for k in range(-3, 13)]
BETAS = (0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9)
SCHEDULES = ("constant", "Chebyshev", "silver")
CLASSICAL = (*SCHEDULES, "heavy-ball", "Nesterov", "feedback")


class Blurred:
    name, slices, unit = "blur", 11, "PSNR (dB)"

    def __init__(self):
        self.scored = self.problem(held_out(1)[..., 64:256, :192])
        self.photo = photograph()[..., :DIVIDE]

    def draw(self):
        return self.problem(torch.stack([v2.RandomCrop(48)(self.photo) for _ in range(6)]))

    def problem(self, images):
        X, blur = images.transpose(1, 2), fsd.Blur(fsd.kernels.gaussian(1.6), images.shape[-2:])
        return blur, blur(X) + 0.002 * torch.randn_like(X), X

    def accuracy(self, result, X):
        return -10 * (result - X).square().mean().log10()


class Random:
    slices, unit = 8, "accuracy (dB)"

    def __init__(self, name, entries):
        self.name, self.entries = name, entries
        self.scored = self.draw(64)

    def draw(self, count=16):
        A, X = self.entries(count, 30, 10, self.slices), torch.randn(count, 10, 1, self.slices)
        A = A / fsd.spectral_norm(A)[:, None, None, None]  # so that absolute steps are relative
        B = fsd.tprod(A, X)
        return A, B + 1e-3 * B.std((1, 2, 3), keepdim=True) * torch.randn_like(B), X

    def accuracy(self, result, X):
        errors = (result - X).square().sum((1, 2, 3)) / X.square().sum((1, 2, 3))
        return -10 * errors.log10().mean()


def candidates(name, depth, size, order):
    def layer(steps, rule=None):
        return fsd.UnrolledFSD(depth, steps, size, order, rules=rule)

    if name == "Chebyshev":
        lowers = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
        bases = [fsd.schedules.chebyshev(depth, lower) for lower in lowers]
        return (layer([s * step for step in base]) for base in bases for s in SCALES)
    if name in SCHEDULES:
        return (layer([s * step for step in getattr(fsd.schedules, name)(depth)]) for s in SCALES)
    if name == "feedback":
        return (layer(scale, fsd.rules.Feedback()) for scale in SCALES[1::2])
    betas = [[beta] * depth for beta in BETAS] + [[t / (t + 3) for t in range(depth)]]
    options = {"nesterov": name == "Nesterov"}
    return (layer(s, fsd.rules.Momentum(beta, **options)) for s in SCALES for beta in betas)


@torch.no_grad()
def score(family, layer, problem):
    A, B, X = problem
    value = family.accuracy(layer(A, B, generator=torch.Generator().manual_seed(0)), X)
    return float(value.nan_to_num(-999, -999, -999))


def learned(family, names, setting, batches):
    problem = family.draw()
    starts = (layer for name in names for layer in candidates(name, *setting))
    layer = max(starts, key=lambda layer: score(family, layer, problem))
    optimizer = torch.optim.Adam(layer.parameters(), 0.03)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.03, total_steps=batches)
    for _ in range(batches):
        A, B, X = family.draw()
        optimizer.zero_grad()
        (-family.accuracy(layer(A, B), X)).backward()
        torch.nn.utils.clip_grad_norm_(layer.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    return score(family, layer, family.scored)


def point(family, setting, batches):
    (depth, size, _), (A, B, X) = setting, family.scored
    scores = {
        name: max(score(family, layer, family.scored) for layer in candidates(name, *setting))
        for name in CLASSICAL
    }
    scores["learned steps"] = learned(family, SCHEDULES, setting, batches)
    scores["learned momentum"] = learned(family, ["heavy-ball"], setting, batches)
    sweeps = depth // -(-family.slices // size)
    scores["CG"] = float(family.accuracy(fsd.solve(A, B, "cgls", max_iter=sweeps, rtol=0).x, X))
    return scores


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("picture")
    parser.add_argument("--batches", type=int, default=400, help="of training, for each point")
    args = parser.parse_args()
    warnings.simplefilter("ignore", fsd.ConvergenceWarning)
    torch.manual_seed(0)
    blur, dense = Blurred(), [Random("Gaussian", torch.randn), Random("uniform", torch.rand)]
    panels = [(blur, size, "cyclic") for size in (11, 4, 1)] + [(blur, 1, "shuffled")]
    panels += [(family, size, "cyclic") for family in dense for size in (8, 1)]
    figure = Figure(figsize=(13, 6.4), layout="constrained")
    for axes, (family, size, order) in zip(figure.subplots(2, 4).flat, panels, strict=True):
        depths = [family.slices * k for k in (1, 2, 4)]
        points = [point(family, (depth, size, order), args.batches) for depth in depths]
        title = f"{family.name}, blocks of {size}, {order}"
        for name in points[0]:
            values = [scores[name] for scores in points]
            style = "k--" if name == "CG" else "o-" if name.startswith("learned") else ".:"
            axes.plot(depths, values, style, label=name)
            print(f"{title:30} {name:17}", *(f"{value:6.2f}" for value in values), flush=True)
        top = max(max(scores.values()) for scores in points)
        axes.set(title=title, xlabel="iterations", xticks=depths, ylabel=family.unit)
        axes.set_ylim(max(axes.get_ylim()[0], top - 6) if family is blur else None, top + 0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=9)
    figure.savefig(args.picture, dpi=90)


if __name__ == "__main__":
    main()
