"""The demo: learn 45 steps against the best constant, and restore a hand-held clip."""

from pathlib import Path

import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_fsd._files import atomic
from torch_fsd.data.simulate.built_in import held_out
from torch_fsd.data.simulate.camera import quantise
from torch_fsd.data.simulate.footage import photograph
from torch_fsd.data.simulate.handheld_camera import HandheldCamera, RandomMotion
from torch_fsd.imaging.curves import CAMERA_GAMMA, TransferCurve
from torch_fsd.lightning.data import DeblurData
from torch_fsd.lightning.module import DeblurModule
from torch_fsd.lightning.reporting import plot_steps
from torch_fsd.lightning.runs import silence_lightning
from torch_fsd.lightning.scores import quality
from torch_fsd.media.kernels.files import load_kernel
from torch_fsd.media.video.writer import write_video
from torch_fsd.nn.unrolled import UnrolledFSD
from torch_fsd.operators.blur import Blur
from torch_fsd.operators.convolution import convolve_valid, crop_valid
from torch_fsd.restoration.handheld.model import HandheldDeblurrer
from torch_fsd.restoration.kernel.model import LayerDeblurrer

KERNEL = "gaussian:1.6"
NOISE = 0.002
ITERATIONS = 45
_CONSTANT_STEPS = [0.5 * 1.1**k for k in range(26)]  # from safe to past divergence
FILES = ("restored.mp4", "before_after.png", "steps.png", "handheld.mp4", "handheld.png")
_HANDHELD_SIZE = (300, 440)
_HANDHELD_SPEED = 13.0  # pixels a frame
_JERK = 0.6
_SHUTTER = 0.9
_FRAMES = 12


def run_demo(folder: Path, overwrite: bool, progress: bool) -> dict[str, tuple[float, float]]:
    """Write `FILES` into `folder`, and return PSNR and SSIM for each row of the comparison."""
    if not overwrite and any((folder / name).exists() for name in FILES):
        raise FileExistsError(f"{folder} holds an earlier demo: pass --overwrite to replace it")
    folder.mkdir(parents=True, exist_ok=True)
    layer = _train(progress)
    kernel = load_kernel(KERNEL)
    scene = held_out(24)
    sharp = crop_valid(scene, kernel)
    blurred = convolve_valid(scene, kernel)
    noise = torch.randn(blurred.shape, generator=torch.Generator().manual_seed(0))
    blurred = quantise(blurred + NOISE * noise)

    @torch.no_grad()
    def restore(step: float | None, frames: slice) -> Tensor:
        model = layer if step is None else UnrolledFSD(ITERATIONS, step)
        result: Tensor = LayerDeblurrer(model)(blurred[frames], kernel, NOISE)
        return result

    # The constant gets to see the truth of this very clip; the learned steps do not.
    some = slice(0, None, 12)
    best = max(
        _CONSTANT_STEPS, key=lambda step: float(quality(restore(step, some), sharp[some])[0])
    )
    clips = {
        "blurred input": blurred,
        f"best constant step ({best:.2f})": restore(best, slice(None)),
        "learned steps": restore(None, slice(None)),
    }
    scores = {name: quality(clip, sharp) for name, clip in clips.items()}
    _write_pairs(folder / FILES[0], blurred, clips["learned steps"])
    with atomic(folder / FILES[1]) as temporary:
        panels = {f"{name}: {scores[name][0]:.1f} dB": clip[0] for name, clip in clips.items()}
        _side_by_side(panels | {"truth": sharp[0]}).savefig(temporary)
    with atomic(folder / FILES[2]) as temporary:
        plot_steps(layer.step_sizes(Blur(kernel, kernel.shape)).tolist(), best).savefig(temporary)
    scores |= _handheld(folder / FILES[3], folder / FILES[4])
    return {name: (float(psnr), float(ssim)) for name, (psnr, ssim) in scores.items()}


@torch.no_grad()
def _handheld(video: Path, picture: Path) -> dict[str, tuple[Tensor, Tensor]]:
    curve = TransferCurve(CAMERA_GAMMA)
    generator = torch.Generator().manual_seed(0)
    camera = HandheldCamera(
        curve.to_linear(photograph()),
        _HANDHELD_SIZE,
        RandomMotion(_HANDHELD_SPEED, _JERK, generator),
    )
    times = range(-_FRAMES // 2, _FRAMES // 2)
    blurred, sharp = (
        curve.to_encoded(torch.stack([camera.expose(t, shutter) for t in times])).clamp(0, 1)
        for shutter in (_SHUTTER, 0)
    )
    noise = torch.randn(blurred.shape, generator=generator)
    blurred = quantise(blurred + NOISE * noise)
    clips = {
        "hand-held input": blurred,
        "restored with no kernel": HandheldDeblurrer.pretrained()(blurred),
    }
    _write_pairs(video, *clips.values())
    shown = slice(_FRAMES // 2, _FRAMES // 2 + 1)
    panels = {
        f"{name}: {quality(clip[shown], sharp[shown])[0]:.1f} dB": clip[shown][0]
        for name, clip in clips.items()
    }
    with atomic(picture) as temporary:
        _side_by_side(panels).savefig(temporary)
    return {name: quality(clip, sharp) for name, clip in clips.items()}


def _write_pairs(path: Path, before: Tensor, after: Tensor) -> None:
    write_video(path, torch.cat([before, after], -1))


def _train(progress: bool) -> UnrolledFSD:
    silence_lightning()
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
    height, width = next(iter(panels.values())).shape[1:]
    inches = (width + 20) / 100 * len(panels), (height + 45) / 100
    figure = Figure(figsize=inches, layout="constrained")
    for axes, (title, pixels) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(pixels.permute(1, 2, 0).clamp(0, 1), interpolation="nearest")
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    return figure
