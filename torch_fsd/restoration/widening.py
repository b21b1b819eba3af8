"""Loading the weights of a narrower Deblurrer into a wider one, to train on from them."""

from typing import Any

import torch
from torch import Tensor, nn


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
