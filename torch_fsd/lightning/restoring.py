"""Running a model on each kind of batch, for the frames that are scored."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd.data.batches import AlignedBatch, FlowBatch, KernelBatch, VideoBatch
from torch_fsd.estimation.motion.estimate import AlignedWindow
from torch_fsd.imaging.curves import CAMERA_GAMMA, TransferCurve
from torch_fsd.nn.unrolled import UnrolledFSD
from torch_fsd.operators.blur import Blur
from torch_fsd.operators.motion import MotionBlur
from torch_fsd.operators.protocol import Operator
from torch_fsd.restoration.deblurrer import Deblurrer
from torch_fsd.restoration.handheld import HandheldDeblurrer, run_stages

Record = KernelBatch | FlowBatch | VideoBatch | AlignedBatch


class Scored(NamedTuple):
    """The frames of a batch that are scored, each `(N, T, C, H, W)`."""

    restored: Tensor
    sharp: Tensor
    blurred: Tensor


def restore_aligned(model: HandheldDeblurrer, batch: AlignedBatch) -> Scored:
    window = AlignedWindow(*batch.evidence)  # a loader may have made a plain list of it
    restored = run_stages(model, window)[:, None]
    # A clipped truth is a lower bound too.
    restored = torch.where(batch.sharp >= 1, restored.clamp(max=1), restored)
    return Scored(restored, batch.sharp, window.frames[:, :1])


def restore_video(model: HandheldDeblurrer, batch: VideoBatch) -> Scored:
    centre = batch.blurred.shape[1] // 2 if batch.centre is None else shared_value(batch.centre)
    scored = slice(centre, centre + 1)
    gamma = CAMERA_GAMMA if batch.gamma is None else batch.gamma
    focus = {} if batch.focus is None else {"focus": batch.focus}
    restored = model(batch.blurred, batch.shutter, gamma=gamma, frames=scored, **focus)
    sharp = batch.sharp if batch.sharp.shape[1] == 1 else batch.sharp[:, scored]
    return Scored(restored, sharp, batch.blurred[:, scored])


def restore_circular(layer: UnrolledFSD, batch: KernelBatch, kernel: Tensor) -> Scored:
    """Every frame and colour is a lateral slice of one system."""
    B = batch.blurred.flatten(1, 2).transpose(1, 2)
    X = layer(Blur(kernel, batch.blurred.shape[-2:]), B)
    return Scored(X.transpose(1, 2).reshape(batch.blurred.shape), batch.sharp, batch.blurred)


def restore_along_flow(layer: UnrolledFSD, batch: FlowBatch) -> Scored:
    """In linear intensity, starting from the blurred frames."""
    curve = TransferCurve.for_batch(1.0 if batch.gamma is None else batch.gamma)
    B = curve.to_linear(batch.blurred.flatten(1, 2).transpose(1, 2))
    X = curve.to_encoded(layer(MotionBlur(batch.flow, shared_value(batch.moments)), B, x0=B))
    return Scored(X.transpose(1, 2).reshape(batch.blurred.shape), batch.sharp, batch.blurred)


def example_operator(batch: Record) -> Operator | None:
    """The first sample's blur, if the batch gives one."""
    if isinstance(batch, FlowBatch):
        return MotionBlur(batch.flow[0], shared_value(batch.moments))
    if isinstance(batch, KernelBatch) and batch.kernel is not None:
        return Blur(batch.kernel[0], batch.kernel.shape[-2:])
    return None


def restore_padded(model: Deblurrer, batch: KernelBatch, kernel: Tensor, training: bool) -> Scored:
    """Only the middle frame is scored, unless a model that uses no neighbours is training."""
    middle = batch.blurred.shape[1] // 2
    scored = slice(None) if training and not model.radius else slice(middle, middle + 1)
    noise = None if batch.noise is None else batch.noise[:, None]
    gamma = 1.0 if batch.gamma is None else batch.gamma[:, None]
    restored = model(batch.blurred, kernel[:, None], noise, gamma=gamma, frames=scored)
    return Scored(restored, batch.sharp[:, scored], batch.blurred[:, scored])


def shared_value(values: Tensor | int) -> int:
    """Of a number that all samples of a batch share."""
    return int(torch.as_tensor(values).flatten()[0])
