"""Running a model on each kind of batch, for the frames that are scored."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_fsd.data.samples.batches import (
    AlignedBatch,
    FlowBatch,
    KernelBatch,
    StreamBatch,
    VideoBatch,
)
from torch_fsd.estimation.motion.estimate import AlignedWindow
from torch_fsd.imaging.curves import CAMERA_GAMMA
from torch_fsd.operators.blur import Blur
from torch_fsd.operators.motion import MotionBlur
from torch_fsd.operators.protocol import Operator
from torch_fsd.restoration import bare_layer
from torch_fsd.restoration.calling import Inputs, call_model
from torch_fsd.restoration.contract import name_of, needs_of
from torch_fsd.restoration.handheld.aligned_frame import AlignedFrame, Planes, with_change
from torch_fsd.restoration.handheld.recurrent_system import State

Record = KernelBatch | FlowBatch | VideoBatch | AlignedBatch | StreamBatch


class Scored(NamedTuple):
    """The frames of a batch that are scored, each `(N, T, C, H, W)`."""

    restored: Tensor
    sharp: Tensor
    blurred: Tensor


def restore_aligned(model: Any, batch: AlignedBatch) -> Scored:
    window = AlignedWindow(*batch.evidence)  # a loader may have made a plain list of it
    restored = model.restore_aligned(window)[:, None]
    return Scored(_clipped_like(restored, batch.sharp), batch.sharp, window.frames[:, :1])


def restore_stream(model: Any, batch: StreamBatch, states: dict[int, State]) -> Scored:
    """`states` holds each stream's from its batch before, and gets that from this one."""
    stream = shared_value(batch.stream)
    state = states.get(stream)
    results = []
    for t, blurred in enumerate(batch.blurred.unbind(1)):
        frame = AlignedFrame._make(field[:, t] for field in batch.aligned)  # type: ignore[index]
        if state is None or state.luma.shape != frame.luma.shape:
            state = State.before(frame)
        goes_on = ~batch.is_start[:, t, None, None, None]
        state = model.stages(frame, state._replace(is_known=state.is_known * goes_on))
        results.append(with_change(blurred, Planes(*frame[:2]), Planes(*state[:2])))
    assert state is not None
    states[stream] = State._make(part.detach() for part in state)
    return Scored(_clipped_like(torch.stack(results, 1), batch.sharp), batch.sharp, batch.blurred)


def _clipped_like(restored: Tensor, sharp: Tensor) -> Tensor:
    """A clipped truth is a lower bound too."""
    return torch.where(sharp >= 1, restored.clamp(max=1), restored)


def restore_video(model: nn.Module, batch: VideoBatch) -> Scored:
    centre = batch.blurred.shape[1] // 2 if batch.centre is None else shared_value(batch.centre)
    inputs = Inputs(
        frames=slice(centre, centre + 1),
        shutter=batch.shutter,
        gamma=CAMERA_GAMMA if batch.gamma is None else batch.gamma,
        focus=batch.focus,
    )
    return _restore(model, batch, inputs)


def restore_along_flow(model: nn.Module, batch: FlowBatch, training: bool) -> Scored:
    moments = shared_value(batch.moments)
    model = bare_layer.for_flow(model, moments)
    needs = needs_of(model)
    if needs.blur == "operator" and needs.moments != moments:
        raise ValueError(
            f"the data has {moments} moments, but the Needs of {name_of(model)} have "
            f"{needs.moments}, with which it would then be run: make them agree"
        )
    inputs = Inputs(
        frames=scored_frames(model, batch.blurred.shape[1], training),
        flow=batch.flow if batch.flow.ndim == 5 else batch.flow[:, None],
        gamma=1.0 if batch.gamma is None else batch.gamma,
    )
    return _restore(model, batch, inputs)


def restore_with_kernel(
    model: nn.Module, batch: KernelBatch, kernel: Tensor | None, training: bool
) -> Scored:
    is_circular = batch.circular is not None and bool(shared_value(batch.circular))
    model = bare_layer.for_kernel(model, is_circular)
    inputs = Inputs(
        frames=scored_frames(model, batch.blurred.shape[1], training),
        kernel=None if kernel is None else kernel[:, None],
        is_circular=is_circular,
        noise=None if batch.noise is None else batch.noise[:, None],
        gamma=1.0 if batch.gamma is None else batch.gamma[:, None],
    )
    return _restore(model, batch, inputs)


def scored_frames(model: nn.Module, length: int, training: bool) -> slice:
    """The one frame of a window of which the model knows most; in training, all that it can use."""
    needs = needs_of(model)
    if needs.warm_up is not None:
        last = max(length - 1 - needs.radius, 0)
        return slice(0 if training else last, last + 1)
    if needs.radius == 0 and (training or needs.blur != "kernel"):
        return slice(0, length)
    return slice(length // 2, length // 2 + 1)


def _restore(
    model: nn.Module, batch: KernelBatch | FlowBatch | VideoBatch, inputs: Inputs
) -> Scored:
    if needs_of(model).warm_up is None:
        restored = call_model(model, batch.blurred, inputs)[0]
    else:
        restored = _frame_by_frame(model, batch.blurred, inputs)
    sharp = batch.sharp if batch.sharp.shape[1] == 1 else batch.sharp[:, inputs.frames]
    return Scored(restored, sharp, batch.blurred[:, inputs.frames])


def _frame_by_frame(model: nn.Module, video: Tensor, inputs: Inputs) -> Tensor:
    """For a model with a state, which starts at the first frame. Gradients flow through it."""
    radius = needs_of(model).radius
    results = []
    state = None
    for t in range(inputs.frames.stop):
        near = slice(max(t - radius, 0), t + radius + 1)
        flow, focus = (
            values if values is None or values.shape[1] == 1 else values[:, near]
            for values in (inputs.flow, inputs.focus)
        )
        wanted = slice(t - near.start, t - near.start + 1)
        step = replace(inputs, frames=wanted, state=state, flow=flow, focus=focus)
        restored, state = call_model(model, video[:, near], step)
        results.append(restored)
    return torch.cat(results[inputs.frames], 1)


def example_operator(batch: Record) -> Operator | None:
    """The first sample's blur, if the batch gives one."""
    if isinstance(batch, FlowBatch):
        return MotionBlur(batch.flow.flatten(0, -4)[0], shared_value(batch.moments))
    if isinstance(batch, KernelBatch) and batch.kernel is not None:
        return Blur(batch.kernel[0], batch.kernel.shape[-2:])
    return None


def shared_value(values: Tensor | int) -> int:
    """Of a number that all samples of a batch share."""
    return int(torch.as_tensor(values).flatten()[0])
