"""PSNR against depth for classical schedules, learned steps and CGLS, by block size and order.

    python training/depth.py docs/images/depth.png

The blur is Gaussian (σ=1.6, 11 slices) with circular edges and noise 0.002. Steps learn on one
part of the built-in photograph and are scored on another. Each classical schedule gets its best
scale, and Chebyshev its best interval, on the scored frames themselves.
"""

import argparse
import warnings

import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure

import torch_fsd as fsd
from torch_fsd.data.built_in import held_out
from torch_fsd.lightning import DeblurData, DeblurModule
from torch_fsd.lightning.runs import hush

SETTINGS = [(11, "cyclic"), (4, "cyclic"), (1, "cyclic"), (1, "shuffled")]
KERNEL, NOISE = "gaussian:1.6", 0.002


def candidates(name, depth):
    if name == "Chebyshev":
        bases = [fsd.schedules.chebyshev(depth, lower) for lower in (0.3, 0.1, 0.03, 0.01, 0.003)]
    else:
        bases = [getattr(fsd.schedules, name)(depth)]
    scales = [1.15**k for k in range(-4, 12)]
    return [[scale * step for step in base] for base in bases for scale in scales]


def train(depth, size, order, batches):
    # With one block the steps commute, so equal ones get equal gradients and never part.
    start, lr = (fsd.schedules.chebyshev(depth, 0.03), 0.01) if size == 11 else (None, 0.05)
    layer = fsd.UnrolledFSD(depth, start, size, order)
    data = DeblurData(kernels=[KERNEL], noise=NOISE, circular=True, crop=64, batches=batches)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
    trainer = pl.Trainer(
        devices=1,
        max_epochs=1,
        gradient_clip_val=1.0,
        limit_val_batches=0,
        enable_progress_bar=False,
        **quiet,
    )
    trainer.fit(DeblurModule(layer, lr=lr), data)
    return layer.cpu()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("picture")
    parser.add_argument("--depths", type=int, nargs="+", default=[11, 22, 44])
    parser.add_argument("--batches", type=int, default=500, help="of training, for each point")
    args = parser.parse_args()
    hush()
    warnings.simplefilter("ignore", fsd.ConvergenceWarning)
    torch.manual_seed(0)
    X = held_out(1)[..., 64:256, :192].transpose(1, 2)
    blur = fsd.Blur(fsd.load_kernel(KERNEL), (192, 192))
    B = blur(X) + NOISE * torch.randn_like(X)

    def psnr(result):
        return float(-10 * (result.nan_to_num().clamp(0, 1) - X).square().mean().log10())

    @torch.no_grad()
    def score(layer):
        return psnr(layer(blur, B, generator=torch.Generator().manual_seed(0)))

    figure = Figure(figsize=(12, 3.2), layout="constrained")
    cgls = [psnr(fsd.solve(blur, B, "cgls", max_iter=depth, rtol=0).x) for depth in args.depths]
    for axes, (size, order) in zip(figure.subplots(1, 4, sharey=True), SETTINGS, strict=True):
        curves = {"constant": [], "Chebyshev": [], "silver": [], "learned": []}
        for depth in args.depths:
            for name in ("constant", "Chebyshev", "silver"):
                layers = (fsd.UnrolledFSD(depth, s, size, order) for s in candidates(name, depth))
                curves[name].append(max(map(score, layers)))
            learned = train(depth, size, order, args.batches)
            curves["learned"].append(score(learned))
        for name, values in (curves | {"CGLS (whole A)": cgls}).items():
            axes.plot(args.depths, values, "k--" if name.startswith("CGLS") else "o-", label=name)
            print(f"block {size:2} {order:8} {name:15}", *(f"{value:6.2f}" for value in values))
        axes.set(title=f"block size {size}, {order}", xlabel="iterations", xticks=args.depths)
    figure.axes[0].set(ylabel="PSNR (dB)", ylim=(psnr(B) - 3, None))
    figure.axes[0].legend()
    figure.savefig(args.picture)


if __name__ == "__main__":
    main()
