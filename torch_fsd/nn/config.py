"""A layer's arguments as plain data, for its file, and back."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_fsd.nn.files import MAX_STEPS
from torch_fsd.nn.rules import Feedback, Momentum
from torch_fsd.nn.steps import ParameterSteps, Steps


def config_of(layer: Any) -> dict[str, Any] | None:
    """None if rebuilding it takes the user's code. What is absent keeps the keys of format 1."""
    steps = layer.steps
    known = all(type(rule) in (Momentum, Feedback) for rule in layer.rules)
    if not isinstance(steps, Steps) or layer.prox is not None or not known:
        return None
    config = {
        "iterations": layer._safe_from or layer.iterations,
        "block_size": layer.block_size,
        "order": layer.order,
        "learn": str(steps.learn),
        "slices": len(steps.values()) if steps.learn == "slice" else None,
        "relative": bool(layer.relative),
    }
    if layer._safe_from:
        config["safe_until"] = layer.iterations
    if layer.checkpoint:
        config["checkpoint"] = True
    if isinstance(steps, ParameterSteps):
        config["step"] = _described(steps.given)
    if layer.damp is not None:
        config["damp"] = _described(layer.damp)
    if len(layer.rules):
        config["rules"] = [
            {"count": len(rule.change), "nesterov": rule.nesterov} if type(rule) is Momentum else {}
            for rule in layer.rules
        ]
    return config


def arguments(config: dict[str, Any]) -> dict[str, Any]:
    """For a layer whose values are still to be loaded."""
    tensors = {key: _placeholder(**config[key]) for key in ("step", "damp") if key in config}
    rules = [
        Momentum(_placeholder([rule["count"]]).tolist(), nesterov=rule["nesterov"])
        if rule
        else Feedback()
        for rule in config.get("rules", ())
    ]
    return {"step": 1.0} | config | tensors | {"rules": rules}


def _described(tensor: Tensor) -> dict[str, Any]:
    return {"shape": list(tensor.shape), "trains": isinstance(tensor, nn.Parameter)}


def _placeholder(shape: list[int], trains: bool = False) -> Tensor:
    if math.prod(shape) > MAX_STEPS:
        raise ValueError(f"shape {shape} is past the limit of {MAX_STEPS} numbers")
    return nn.Parameter(torch.ones(shape)) if trains else torch.ones(shape, dtype=torch.float64)
