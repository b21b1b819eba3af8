"""Weights of a hand-held model of the other design.

A shipped model's name does not fix whether it is windowed or recurrent. Recipes that start from
that name, and weights that were trained on from it, must load either way.
"""

from collections.abc import Mapping
from typing import Any

_PLAIN_CHANGES = 8  # inputs of a windowed U-Net without `outliers`


def design_of(state: Mapping[str, Any], prefix: str) -> dict[str, Any] | None:
    """The arguments that a `HandheldDeblurrer`'s `state_dict` shows; None for any other."""
    first = f"{prefix}stages.0."
    recurrent = f"{first}unet.changes.weight" in state
    changes = state.get(f"{first}{'unet' if recurrent else 'mender'}.changes.weight")
    if changes is None:
        return None
    names = (
        key.removeprefix(f"{prefix}stages.") for key in state if key.startswith(prefix + "stages.")
    )
    return {
        "stages": len({name.partition(".")[0] for name in names}),
        "iterations": len(state.get(f"{first}steps.roots", ())),
        "width": len(changes),
        "outliers": not recurrent and changes.shape[1] > _PLAIN_CHANGES,
        "recurrent": recurrent,
    }
