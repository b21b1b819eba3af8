"""A layer's arguments as plain data, for its file, and back."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_fsd.nn.files import MAX_STEPS
from torch_fsd.nn.rules import BarzilaiBorwein, Feedback, LineSearch, Momentum, Preconditioner
from torch_fsd.nn.steps import ParameterSteps, Steps


def config_of(layer: Any) -> dict[str, Any] | None:
    """None if rebuilding it takes the user's code. What is absent keeps the keys of format 1."""
    steps = layer.steps
    rules = [_described_rule(rule) for rule in layer.rules]
    if not isinstance(steps, Steps) or layer.prox is not None or None in rules:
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
    if rules:
        config["rules"] = rules
    return config


def arguments(config: dict[str, Any]) -> dict[str, Any]:
    """For a layer whose values are still to be loaded."""
    tensors = {key: _placeholder(**config[key]) for key in ("step", "damp") if key in config}
    rules = [_rule(**stored) for stored in config.get("rules", ())]
    return {"step": 1.0} | config | tensors | {"rules": rules}


def _described_rule(rule: nn.Module) -> dict[str, Any] | None:
    name = {"name": type(rule).__name__}
    if type(rule) is Momentum:
        return name | {"count": len(rule.change), "nesterov": rule.nesterov}
    if type(rule) is Preconditioner:
        return name | {"size": list(rule.weight.shape)}
    if type(rule) is BarzilaiBorwein:
        return name | {"short": rule.short}
    return name if type(rule) in (Feedback, LineSearch) else None


def _rule(name: str | None = None, **stored: Any) -> nn.Module:
    name = name or ("Momentum" if stored else "Feedback")  # before format 4 they had no names
    if name == "Momentum":
        return Momentum(_placeholder([stored["count"]]).tolist(), nesterov=stored["nesterov"])
    if name == "Preconditioner":
        return Preconditioner(_placeholder(stored["size"]).shape)
    kinds = {kind.__name__: kind for kind in (BarzilaiBorwein, Feedback, LineSearch)}
    rule: nn.Module = kinds[name](**stored)
    return rule


def _described(tensor: Tensor) -> dict[str, Any]:
    return {"shape": list(tensor.shape), "trains": isinstance(tensor, nn.Parameter)}


def _placeholder(shape: list[int], trains: bool = False) -> Tensor:
    if math.prod(shape) > MAX_STEPS:
        raise ValueError(f"shape {shape} is past the limit of {MAX_STEPS} numbers")
    return nn.Parameter(torch.ones(shape)) if trains else torch.ones(shape, dtype=torch.float64)
