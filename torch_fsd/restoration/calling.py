"""Calling any model as its `Needs` say. Jobs and training both do it here, so they cannot differ.

Whatever the model does not do itself is done around it: choosing frames, converting to linear
intensity, padding and tiling.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fsd._devices import is_out_of_memory
from torch_fsd._tensors import full_precision
from torch_fsd.imaging.blending import process_in_parts
from torch_fsd.imaging.curves import Gamma, TransferCurve
from torch_fsd.imaging.opponent import from_opponent, to_opponent
from torch_fsd.operators.blur import Blur
from torch_fsd.operators.motion import MotionBlur
from torch_fsd.operators.protocol import Operator
from torch_fsd.restoration.context import NO_CONTEXT, ClipContext
from torch_fsd.restoration.contract import Needs, name_of, needs_of
from torch_fsd.restoration.kernel.boundary import extrapolate
from torch_fsd.restoration.kernel.padding import PaddedGrid

DEFAULT_TILE = 1280  # pixels a side, so that 720p is solved whole
# For the scene beyond a frame's edges. One noise level serves all, as the result hardly feels it.
_EDGE_ITERATIONS = 8
_EDGE_NOISE = 0.005


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """All that the caller knows of a clip. A model gets the part that it asks for.

    Tensors start with axes that broadcast to `(N, T)`, except as `HandheldDeblurrer` takes them.

    Attributes:
        frames: Those to return. The rest are their neighbours.
        kernel: `(..., h, w)`, if the blur is the same across a frame.
        is_circular: Whether that blur wrapped around the frame's edges, as a simulated one may.
        flow: `(..., 2, H, W)` as for `MotionBlur`, if the blur follows the motion.
        noise: As for `Deblurrer`.
        state: What the model returned with the last frame. The rest are as for `HandheldDeblurrer`.
    """

    frames: slice
    kernel: Tensor | None = None
    is_circular: bool = False
    flow: Tensor | None = None
    noise: float | Tensor | None = None
    state: Any = None
    shutter: float | Tensor | None = None
    gamma: Gamma = 1.0
    times: Tensor | None = None
    focus: Tensor | None = None
    tile: int | None = None
    context: ClipContext = NO_CONTEXT


def call_model(model: nn.Module, video: Tensor, inputs: Inputs) -> tuple[Tensor, Any]:
    """The restored `inputs.frames` of `(N, T, C, H, W)` or `(T, C, H, W)`, and the next state."""
    needs = needs_of(model)
    if video.ndim == 4 and needs.blur in (None, "operator"):
        restored, state = call_model(model, video[None], inputs)
        return restored[0], state
    channels = video.shape[-3]
    if channels == 1 and not needs.takes_grey:
        restored, state = call_model(model, video.repeat_interleave(3, -3), inputs)
        return restored.mean(-3, keepdim=True), state
    if needs.blur is None or "gamma" in needs.keywords:
        return _call_in_tiles(model, needs, video, inputs)
    curve = _curve(inputs.gamma)
    restored, state = _call_in_tiles(
        model, needs, curve.to_linear(video), replace(inputs, gamma=1.0)
    )
    return curve.to_encoded(restored), state


def _call_in_tiles(
    model: nn.Module, needs: Needs, video: Tensor, inputs: Inputs
) -> tuple[Tensor, Any]:
    if needs.tile_overlap is None or inputs.is_circular:
        return _call_padded(model, needs, video, inputs)

    def restore_tile(rows: slice, columns: slice) -> Tensor:
        flow = None if inputs.flow is None else inputs.flow[..., rows, columns]
        return _call_padded(model, needs, video[..., rows, columns], replace(inputs, flow=flow))[0]

    side = inputs.tile or DEFAULT_TILE
    overlap = needs.tile_overlap + needs.tile_overlap % 2
    return process_in_parts(restore_tile, video, side, overlap, needs.size_multiple), None


def _call_padded(
    model: nn.Module, needs: Needs, video: Tensor, inputs: Inputs
) -> tuple[Tensor, Any]:
    H, W = video.shape[-2:]
    top = left = 0
    if needs.blur == "operator" and inputs.kernel is not None and not inputs.is_circular:
        grid = PaddedGrid(video, inputs.kernel, needs.size_multiple)
        video = _extrapolated(video, inputs.kernel, inputs.gamma, grid)
        top, left = grid.top, grid.left
    elif needs.size_multiple > 1:
        flow = None if inputs.flow is None else _replicated(inputs.flow, needs.size_multiple)
        video = _replicated(video, needs.size_multiple)
        inputs = replace(inputs, flow=flow)
    restored, state = _call_checked(model, needs, video, inputs)
    return restored[..., top : top + H, left : left + W], state


def _call_checked(
    model: nn.Module, needs: Needs, video: Tensor, inputs: Inputs
) -> tuple[Tensor, Any]:
    arguments: tuple[Any, ...] = ()
    if needs.blur == "operator":
        arguments = (_operator(inputs, needs, video),)
    elif needs.blur == "kernel":
        arguments = inputs.kernel, inputs.noise
    elif needs.blur == "shutter":
        arguments = (inputs.shutter,)
    known = {name: getattr(inputs, name) for name in needs.keywords}
    keywords = {name: value for name, value in known.items() if value is not None}
    if needs.warm_up is not None:
        keywords["state"] = inputs.state
    chooses_frames = "frames" in needs.keywords
    expected = video[..., inputs.frames, :, :, :].shape if chooses_frames else video.shape
    try:
        # A network may work in place, and later calls need these frames.
        result = model(video if chooses_frames else video.clone(), *arguments, **keywords)
    except Exception as error:
        if not is_out_of_memory(error):
            error.add_note(f"{name_of(model)} was given frames of shape {tuple(video.shape)}")
        raise
    restored, state = _checked_result(model, result, expected)
    return restored if chooses_frames else restored[..., inputs.frames, :, :, :], state


def _checked_result(model: nn.Module, result: Any, expected: torch.Size) -> tuple[Tensor, Any]:
    state = None
    if needs_of(model).warm_up is not None:
        if not isinstance(result, tuple) or len(result) != 2:
            raise ValueError(f"{name_of(model)} declares warm_up, so must return (frames, state)")
        result, state = result
    if not isinstance(result, Tensor) or not result.is_floating_point():
        returned = getattr(result, "dtype", type(result).__name__)
        raise ValueError(f"{name_of(model)} must return a floating-point tensor, not {returned}")
    if result.shape != expected:
        raise ValueError(
            f"{name_of(model)} must return shape {tuple(expected)}, not {tuple(result.shape)}"
        )
    return result, state


def _operator(inputs: Inputs, needs: Needs, video: Tensor) -> Operator:
    if inputs.flow is not None:
        return MotionBlur(inputs.flow, needs.moments)
    assert inputs.kernel is not None
    return Blur(inputs.kernel, video.shape[-2:])


def _curve(gamma: Gamma) -> TransferCurve:
    """For `(N, T, C, H, W)` frames, where a tensor holds one gamma for each of the `N`."""
    return TransferCurve(gamma.reshape(-1, 1, 1, 1, 1) if isinstance(gamma, Tensor) else gamma)


@torch.no_grad()
def _extrapolated(video: Tensor, kernel: Tensor, gamma: Gamma, grid: PaddedGrid) -> Tensor:
    """On `grid`, with the borders that make the frames a circular blur of some scene."""
    curve = _curve(gamma)
    if kernel.shape[:-2].numel() > 1:
        kernel = kernel.expand(*video.shape[:2], -1, -1)
    kernels = kernel.reshape(-1, *kernel.shape[-2:])
    with full_precision(video.device):
        frames = to_opponent(curve.to_linear(video).flatten(0, 1))
        noise = frames.new_full((1,), _EDGE_NOISE)
        padded = extrapolate(frames, kernels, noise, _EDGE_ITERATIONS, grid=grid)
    return curve.to_encoded(from_opponent(padded, video.shape[-3]).unflatten(0, video.shape[:2]))


def _replicated(planes: Tensor, multiple: int) -> Tensor:
    """With the last row and column repeated, until both sides are multiples of `multiple`."""
    H, W = planes.shape[-2:]
    padded = F.pad(planes.flatten(0, -3), (0, -W % multiple, 0, -H % multiple), "replicate")
    return padded.unflatten(0, planes.shape[:-2])
