"""Loading the weights of a narrower model into a wider one, to train on from them."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F


def widen_state(model: nn.Module, state: dict[str, Any], prefix: str) -> None:
    """Pad the denoisers' weights in `state`, in place, so that they compute what they did.

    Added channels keep their own filters, so that they can train, but no stored channel reads them.
    """
    for name, own in model.named_parameters():
        stored = state.get(prefix + name)
        has_width = name.startswith(("priors.", "caution.gain"))
        if stored is not None and has_width and _is_narrower(stored, own):
            state[prefix + name] = _widened(stored, own, transposed=name.endswith(".up.weight"))


def _is_narrower(stored: Tensor, own: Tensor) -> bool:
    """Whether they differ only in that `stored` has fewer channels."""
    if stored.ndim != own.ndim or stored.shape == own.shape:
        return False
    others = slice(2, None) if own.ndim == 4 else slice(-1)  # channels come first only in a filter
    fits = all(old <= new for old, new in zip(stored.shape, own.shape, strict=True))
    return fits and stored.shape[others] == own.shape[others]


@torch.no_grad()
def _widened(stored: Tensor, own: Tensor, transposed: bool) -> Tensor:
    if own.ndim == 4:
        wider = own.detach().to(stored, copy=True)
        output_axis = 1 if transposed else 0
        wider.narrow(output_axis, 0, stored.shape[output_axis]).zero_()
    else:
        wider = stored.new_zeros(own.shape)
    wider[tuple(slice(size) for size in stored.shape)] = stored
    return wider


def add_inputs(model: nn.Module, state: dict[str, Any], prefix: str) -> None:
    """Pad with zeros, in place, the filters in `state` that lack the last of their inputs."""
    for name, own in model.named_parameters():
        stored = state.get(prefix + name)
        if stored is not None and own.ndim == 4 and _is_narrower(stored, own):
            missing = own.shape[1] - stored.shape[1]
            state[prefix + name] = F.pad(stored, (0, 0, 0, 0, 0, missing))
