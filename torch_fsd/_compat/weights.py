"""`state_dict`s of model format 1. Each function is called as its module loads `state`."""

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


def set_step_unit(layer: Any, state: dict[str, Any], prefix: str) -> None:
    """Relative steps of format 1 lack the buffer `exact_unit`, and are in units of `rough_norm`."""
    marker = f"{prefix}exact_unit"
    if layer.relative and marker in state:
        if layer.exact_unit is None:
            layer.exact_unit = torch.ones_like(state[marker])
    elif layer.exact_unit is not None:
        is_built_in = hasattr(layer.steps, "start_name")
        names = [layer.steps.start_name] if is_built_in else layer.steps.state_dict()
        has_steps = all(f"{prefix}steps.{name}" in state for name in names)
        if has_steps and any(key.startswith(prefix) for key in state):
            layer.exact_unit = None
        else:
            state[marker] = layer.exact_unit


def merge_start_and_gain(steps: Any, state: dict[str, Any], prefix: str) -> None:
    """Format 1 took an `nn.Parameter` only as a start, and stored a learned gain beside it."""
    start = prefix + steps.start_name
    gain = prefix + "log_gain"
    if start in state and gain in state:
        values = (state.pop(start) + state.pop(gain)).exp()
        if steps.given.shape != values.shape:
            steps.given.data = steps.given.data.expand(values.shape).clone()
        state[prefix + steps.name] = values
