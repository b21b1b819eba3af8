"""`state_dict`s of model format 1. Each function is called as its module loads `state`."""

import inspect
from typing import Any

import torch
from torch import nn


def add_outlier_damping(deblurrer: nn.Module, state: dict[str, Any], prefix: str) -> None:
    """Format 1 has no `outliers`, so the model keeps its own weights for that."""
    if any(key.startswith(f"{prefix}caution.") for key in state):
        return
    for name, parameter in deblurrer.named_parameters():
        if name.startswith("caution."):
            state[prefix + name] = parameter.detach()


def set_step_unit(layer: Any, state: dict[str, Any], prefix: str, metadata: dict[str, Any]) -> None:
    """Relative steps of format 1 lack the buffer `exact_unit`, and are in units of `rough_norm`.

    So does a dictionary of a layer's parameters alone, as for a moving average. That is told apart
    by what else it lacks.
    """
    marker = f"{prefix}exact_unit"
    if layer.relative and marker in state:
        if layer.exact_unit is None:
            layer.exact_unit = torch.ones_like(state[marker])
    elif layer.exact_unit is not None:
        is_built_in = hasattr(layer.steps, "start_name")
        names = [layer.steps.start_name] if is_built_in else layer.steps.state_dict()
        has_steps = all(f"{prefix}steps.{name}" in state for name in names)
        has_buffers = is_built_in or len(names) > len(list(layer.steps.parameters()))
        is_whole = has_buffers or "version" in metadata or _is_strict()
        if has_steps and is_whole and any(key.startswith(prefix) for key in state):
            layer.exact_unit = None
        elif is_whole:
            state[marker] = layer.exact_unit


def _is_strict() -> bool:
    """The `strict` of the running `load_state_dict`, which torch does not pass on to modules."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not nn.Module.load_state_dict.__code__:
        frame = frame.f_back
    return frame is None or bool(frame.f_locals["strict"])


def merge_start_and_gain(steps: Any, state: dict[str, Any], prefix: str) -> None:
    """Format 1 took an `nn.Parameter` only as a start, and stored a learned gain beside it."""
    start = prefix + steps.start_name
    gain = prefix + "log_gain"
    if start in state and gain in state:
        values = (state.pop(start) + state.pop(gain)).exp()
        if steps.given.shape != values.shape:
            steps.given.data = steps.given.data.expand(values.shape).clone()
        state[prefix + steps.name] = values
