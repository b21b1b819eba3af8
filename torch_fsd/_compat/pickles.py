"""Whole modules that were pickled. Each function is one class's `__setstate__`."""

from typing import Any

from torch import nn


def set_layer_state(layer: nn.Module, state: dict[str, Any]) -> None:
    """An `UnrolledFSD` of model format 1 has no rules, damping or exact unit."""
    nn.Module.__setstate__(layer, state)
    if not hasattr(layer, "rules"):
        layer.rules = nn.ModuleList()
        layer.register_buffer("damp", None)
        layer.register_buffer("exact_unit", None)


def set_implicit_solve_state(layer: nn.Module, state: dict[str, Any]) -> None:
    """An `ImplicitSolve` of model format 1 has no damping."""
    nn.Module.__setstate__(layer, state)
    if not hasattr(layer, "damp"):
        layer.register_buffer("damp", None)


def set_dense_state(operator: nn.Module, state: dict[str, Any]) -> None:
    """A `Dense` of format 1 has its support as a plain attribute. Before 3 it has no transform."""
    nn.Module.__setstate__(operator, {"_support": state.get("support")} | state)
    if not hasattr(operator, "transform"):
        vars(operator)["transform"] = "fft"


def set_deblurrer_state(deblurrer: Any, state: dict[str, Any]) -> None:
    """A `Deblurrer` of model format 1, or of 2 without `outliers`, lacks that attribute."""
    nn.Module.__setstate__(deblurrer, state)
    if not hasattr(deblurrer, "caution"):
        deblurrer.caution = None


def set_handheld_state(model: nn.Module, state: dict[str, Any]) -> None:
    """A `HandheldDeblurrer` before model format 4 is windowed."""
    nn.Module.__setstate__(model, {"recurrent": False} | state)


def set_multiframe_stage_state(stage: nn.Module, state: dict[str, Any]) -> None:
    """A `MultiFrameStage` of model format 2 has no `outliers`."""
    nn.Module.__setstate__(stage, {"outliers": False} | state)


def set_noise_curve_state(curve: nn.Module, state: dict[str, Any]) -> None:
    """A `NoiseCurve` of model formats 1 and 2 may have its `lr_multiplier` as `pace`."""
    if "pace" in state:
        state["lr_multiplier"] = state.pop("pace")
    nn.Module.__setstate__(curve, state)
