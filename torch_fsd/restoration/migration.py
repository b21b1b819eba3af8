"""Weights of an earlier or narrower Deblurrer, fitted into a later one."""

from typing import Any

import torch
from torch import nn


def migrate(model: nn.Module, state: dict[str, Any], prefix: str) -> None:
    """Complete `state` in place, so that its networks compute in `model` what they did.

    A `Caution` that it lacks stays as it is. Added channels keep their own filters, so that they
    can train, but nothing that was stored reads them.
    """
    lacks_caution = not any(key.startswith(f"{prefix}caution.") for key in state)
    for name, own in model.named_parameters():
        stored = state.get(prefix + name)
        if stored is None and lacks_caution and name.startswith("caution."):
            state[prefix + name] = own.detach()
        if stored is None or not name.startswith(("priors.", "caution.gain")):
            continue
        axes = 2 if own.ndim == 4 else 1  # the channels come first in a filter, else last
        sizes = list(zip(stored.shape, own.shape, strict=False))
        fixed = sizes[2:] if axes == 2 else sizes[:-1]
        if stored.shape == own.shape or stored.ndim != own.ndim:
            continue
        if any(old > new for old, new in sizes) or any(old != new for old, new in fixed):
            continue
        wider = own.detach().to(stored, copy=True) if axes == 2 else stored.new_zeros(own.shape)
        with torch.no_grad():
            if axes == 2:
                outputs = int(name.endswith(".up.weight"))  # it is a transposed convolution
                wider.narrow(outputs, 0, stored.shape[outputs]).zero_()
            wider[tuple(slice(size) for size in stored.shape)] = stored
        state[prefix + name] = wider
