"""What a run leaves behind: pictures, the step schedule and the exported model."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from pytorch_lightning.loggers import TensorBoardLogger
from torch import Tensor
from torchvision.utils import make_grid

from torch_fsd.lightning.folders import writing_to
from torch_fsd.media.frames import Frame
from torch_fsd.media.still.images import write_image
from torch_fsd.nn import files
from torch_fsd.nn.unrolled import UnrolledFSD
from torch_fsd.operators.blur import Blur
from torch_fsd.operators.protocol import Operator
from torch_fsd.restoration import bare_layer
from torch_fsd.restoration.contract import needs_of, uncompiled
from torch_fsd.restoration.kernel.noise_conditioning import NoiseSteps

_NOISE = 0.01  # the level at which noise-dependent steps are shown


def log_progress(module: Any, operator: Operator | None, *frames: Tensor) -> None:
    """Log every α, as it is on `operator`, and one sample as blurred, restored and sharp."""
    steps = _schedule(module, operator)
    grid = make_grid(list(frames), padding=4, pad_value=1).cpu()
    for logger in module.loggers:
        scalars = {f"alpha/{t:03d}": step for t, step in enumerate(steps)}
        logger.log_metrics(scalars, module.global_step)
        if isinstance(logger, TensorBoardLogger):
            logger.experiment.add_image("sample", grid, module.global_step)
            if steps:
                logger.experiment.add_figure("alpha", plot_steps(steps), module.global_step)
    if module.loggers:
        with writing_to(f"{module.trainer.default_root_dir}/sample.png") as temporary:
            write_image(temporary, Frame(grid))
    if module.loggers and steps:
        with writing_to(f"{module.trainer.default_root_dir}/steps.png") as temporary:
            plot_steps(steps).savefig(temporary)


def export(module: Any) -> None:
    """Write the model without its optimiser, and any learned kernel."""
    folder = module.trainer.default_root_dir
    with writing_to(f"{folder}/model.safetensors") as temporary:
        files.write(uncompiled(module.model), module._header(), temporary)
    if module.kernel is not None:
        with writing_to(f"{folder}/kernel.npy") as temporary:
            np.save(temporary, module.kernel().detach().float().cpu().numpy())


def plot_steps(steps: list[float], constant: float | None = None) -> Figure:
    figure = Figure(figsize=(6.4, 3), layout="constrained")
    axes = figure.subplots()
    axes.semilogy(range(1, len(steps) + 1), steps, "o-", markersize=3, label="learned")
    if constant is not None:
        axes.axhline(constant, color="grey", linestyle="--", label="best constant")
        axes.legend()
    axes.set(xlabel="iteration", ylabel="step α")
    return figure


@torch.no_grad()
def _schedule(module: Any, operator: Operator | None) -> list[float]:
    """The steps of each layer in the model, as far as the blur tells which they are."""
    parts = list(module.model.modules())
    device = module.device
    if schedules := [part for part in parts if isinstance(part, NoiseSteps)]:
        noise = torch.full((), _NOISE, device=device)
        return [step for steps in schedules for step in steps([], noise).tolist()]
    if needs_of(bare_layer.for_kernel(module.model)).blur is None:
        return []
    if operator is None:
        kernel = torch.ones(1, module.kernel_size, device=device) / module.kernel_size
        operator = Blur(kernel, kernel.shape)
    layers = [part for part in parts if isinstance(part, UnrolledFSD)]
    return [step for layer in layers for step in layer.step_sizes(operator).flatten().tolist()]
