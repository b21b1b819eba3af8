"""Computations whose results must be the same on a device as on the CPU."""

import functools
import logging
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import torch_fsd as fsd
from torch_fsd._graphs import Graphs
from torch_fsd.cli.check import scenes
from torch_fsd.restoration.context import ClipContext

_TRAINING_STEPS = 5


class Comparison(NamedTuple):
    """`compute(device, is_reference)`. The reference is on the CPU, and computed another way.

    The error is `‖result - reference‖ / ‖reference‖`.
    """

    compute: Callable[[torch.device, bool], Tensor]
    limit: float
    needs_cuda: bool = False


def _dtype(is_reference: bool) -> torch.dtype:
    return torch.float64 if is_reference else torch.float32


def _system() -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(0)
    A, X = (torch.randn(*shape, generator=generator) for shape in ((60, 20, 8), (20, 5, 8)))
    return A, X


@torch.no_grad()
def _forward(device: torch.device, is_reference: bool) -> Tensor:
    place = device, _dtype(is_reference)
    video, kernel = scenes.panned(scenes.SMALL).to(*place), scenes.streak().to(*place)
    return scenes.through_layer(scenes.layer().to(*place), video, kernel)


def _backward(device: torch.device, is_reference: bool) -> Tensor:
    place = device, _dtype(is_reference)
    A, X = (tensor.to(*place) for tensor in _system())
    layer = fsd.UnrolledFSD(16).to(*place)
    loss = (layer(A.requires_grad_(), fsd.tprod(A, X)) - X).square().sum()
    gradients = torch.autograd.grad(loss, [A, *layer.parameters()])
    return torch.cat([gradient.flatten() / gradient.norm() for gradient in gradients])


def _autocast(device: torch.device, is_reference: bool) -> Tensor:
    with torch.autocast(device.type, enabled=not is_reference):
        return _forward(device, is_reference)


@torch.no_grad()
def _model(name: str, device: torch.device, is_reference: bool, **options: object) -> Tensor:
    """What the model changes, since the frames themselves would hide an error in that."""
    video = scenes.panned(scenes.SMALL).to(device, _dtype(is_reference))
    model = scenes.shipped(name).to(video)
    return scenes.restored(name, model, video, frames=slice(1, 3), **options) - video[1:3]


def _captured(device: torch.device, is_reference: bool) -> Tensor:
    graphs = Graphs()
    result = _model("handheld-fast", device, is_reference, context=ClipContext(graphs=graphs))
    if not is_reference and not graphs.captured:
        raise RuntimeError("the step was not captured")
    return result


def _training(device: torch.device, is_reference: bool) -> Tensor:
    """How the parameters moved."""
    import pytorch_lightning as pl

    from torch_fsd.lightning import SystemModule

    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    A, X = (tensor.to(_dtype(is_reference)) for tensor in _system())
    layer = fsd.UnrolledFSD(4).to(A.dtype)
    before = torch.nn.utils.parameters_to_vector(layer.parameters()).detach()
    batches: list[tuple[Tensor, ...]] = [(A, fsd.tprod(A, X), X)] * _TRAINING_STEPS
    trainer = pl.Trainer(
        accelerator=device.type,
        devices=1 if device.index is None else [device.index],
        max_epochs=1,
        barebones=True,
        precision="64-true" if is_reference else "32-true",
    )
    trainer.fit(SystemModule(layer, grow=False), torch.utils.data.DataLoader(batches))  # type: ignore[arg-type]
    return torch.nn.utils.parameters_to_vector(layer.parameters()).detach().cpu() - before


def _job(device: torch.device, is_reference: bool) -> Tensor:
    """What a job changes in a video. The reference restores its frames in memory."""
    from torch_fsd.media.video.writer import write_video

    settings = {"model": "fast", "shutter": scenes.SHUTTER, "gamma": 1.0, "device": device}
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.mkv"), Path(folder, "out.mkv")
        write_video(source, scenes.panned(scenes.SMALL), codec="ffv1")
        video = fsd.read_video(source)
        if is_reference:
            frames = fsd.deblur_frames((255 * video).round().byte(), **settings)  # type: ignore[arg-type]
            return torch.stack([*frames]) / 255 - video
        fsd.deblur_file(source, output, codec="ffv1", **settings)  # type: ignore[arg-type]
        return fsd.read_video(output) - video


# The layer keeps to float32 on any device. A network may use a GPU's TF32, which has 10 bits, and
# rounding may move a hand-held model's motion a little.
_EXACT = 1e-4
_CLOSE = 0.03
COMPARISONS = {
    "layer, forward": Comparison(_forward, _EXACT),
    "layer, backward": Comparison(_backward, 10 * _EXACT),
    "layer, autocast": Comparison(_autocast, _EXACT),
    "graph capture": Comparison(_captured, _CLOSE, needs_cuda=True),
    **{
        f"model {name}": Comparison(functools.partial(_model, name), _CLOSE)
        for name in scenes.MODELS
    },
    "Lightning": Comparison(_training, _CLOSE),
    "file to file": Comparison(_job, _CLOSE),
}
