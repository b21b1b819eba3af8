"""The demo: learn 45 steps, and set them against the best constant."""

import contextlib
from pathlib import Path

import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_fsd._files import atomic
from torch_fsd.data.built_in import held_out
from torch_fsd.lightning.data import DeblurData
from torch_fsd.lightning.module import DeblurModule, quality
from torch_fsd.lightning.reporting import plot_steps
from torch_fsd.lightning.runs import hush
from torch_fsd.media.images import Frame
from torch_fsd.media.kernel_files import load_kernel
from torch_fsd.media.writing import VideoSink
from torch_fsd.nn.unrolled import UnrolledFSD
from torch_fsd.operators.blur import Blur
from torch_fsd.operators.convolution import blur_inside, inside
from torch_fsd.restoration.deblurrer import LayerDeblurrer

KERNEL, NOISE, ITERATIONS = "gaussian:1.6", 0.002, 45
FILES = ("restored.mp4", "before_after.png", "steps.png")


def run_demo(folder: Path, overwrite: bool, progress: bool) -> dict[str, tuple[float, float]]:
    """Write `FILES` into `folder`, and return PSNR and SSIM for each row of the comparison."""
    if not overwrite and any((folder / name).exists() for name in FILES):
        raise FileExistsError(f"{folder} holds an earlier demo: pass --overwrite to replace it")
    folder.mkdir(parents=True, exist_ok=True)
    layer, kernel = _train(progress), load_kernel(KERNEL)
    scene = held_out(24)
    sharp, blurred = inside(scene, kernel), blur_inside(scene, kernel)
    noise = torch.randn(blurred.shape, generator=torch.Generator().manual_seed(0))
    blurred = ((blurred + NOISE * noise).clamp(0, 1) * 255).round() / 255

    @torch.no_grad()
    def restore(step: float | None, frames: slice) -> Tensor:
        model = layer if step is None else UnrolledFSD(ITERATIONS, step)
        result: Tensor = LayerDeblurrer(model)(blurred[frames], kernel, NOISE)
        return result

    # The constant gets to see the truth of this very clip; the learned steps do not.
    some = slice(0, None, 12)
    grid = [0.5 * 1.1**k for k in range(26)]
    best = max(grid, key=lambda step: float(quality(restore(step, some), sharp[some])[0]))
    clips = {
        "blurred input": blurred,
        f"best constant step ({best:.2f})": restore(best, slice(None)),
        "learned steps": restore(None, slice(None)),
    }
    scores = {name: quality(clip, sharp) for name, clip in clips.items()}
    with atomic(folder / FILES[0]) as temporary, contextlib.ExitStack() as stack:
        sink, pairs = VideoSink(temporary), torch.cat([blurred, clips["learned steps"]], -1)
        sink.open(Frame(pairs[0]), stack)
        for pixels in pairs:
            sink.write(Frame(pixels))
        sink.finish()
    with atomic(folder / FILES[1]) as temporary:
        panels = {f"{name}: {scores[name][0]:.1f} dB": clip[0] for name, clip in clips.items()}
        _side_by_side(panels | {"truth": sharp[0]}).savefig(temporary)
    with atomic(folder / FILES[2]) as temporary:
        plot_steps(layer.step_sizes(Blur(kernel, kernel.shape)).tolist(), best).savefig(temporary)
    return {name: (float(psnr), float(ssim)) for name, (psnr, ssim) in scores.items()}


def _train(progress: bool) -> UnrolledFSD:
    hush()
    layer = UnrolledFSD(ITERATIONS)
    data = DeblurData(kernels=[KERNEL], noise=NOISE, circular=True, crop=64, batches=900)
    trainer = pl.Trainer(
        devices=1,
        accelerator="cuda" if torch.cuda.is_available() else "cpu",
        max_epochs=1,
        gradient_clip_val=1.0,
        limit_val_batches=0,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=progress,
    )
    trainer.fit(DeblurModule(layer, lr=0.06), data)
    return layer.cpu()


def _side_by_side(panels: dict[str, Tensor]) -> Figure:
    figure = Figure(figsize=(2.9 * len(panels), 3.7), layout="constrained")
    for axes, (title, pixels) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(pixels.permute(1, 2, 0).clamp(0, 1), interpolation="nearest")
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    return figure
