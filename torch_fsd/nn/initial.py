"""The values that a module was built with, kept for its `reset_parameters`."""

import torch
from torch import Tensor, nn

from torch_fsd._tensors import register_tensor
from torch_fsd.solvers.operands import checked_damp


def remember(module: nn.Module, name: str, value: Tensor) -> None:
    """A plain attribute, which `to_empty` leaves alone."""
    kept = getattr(module, "_initial", {})
    vars(module)["_initial"] = kept | {name: value.detach().clone()}


def remembered(module: nn.Module, name: str) -> Tensor:
    """In a module that an older release pickled, the present value."""
    value: Tensor = getattr(module, "_initial", {}).get(name, getattr(module, name))
    return value


def remember_present(module: nn.Module) -> None:
    """For a module whose values were loaded from its file."""
    for part in module.modules():
        for name in getattr(part, "_initial", {}):
            remember(part, name, getattr(part, name))


@torch.no_grad()
def restore(module: nn.Module) -> None:
    for name, value in getattr(module, "_initial", {}).items():
        tensor = getattr(module, name)
        if tensor.is_meta:
            continue
        if value.is_meta:
            raise RuntimeError(
                f"{name} was made on the meta device, so it has no value to go back to: make it "
                'with device="cpu"'
            )
        if value.numel() == 1:  # this also suits a sharded parameter
            tensor.fill_(value.item())
        else:
            tensor.copy_(value)


def register_damp(module: nn.Module, damp: float | Tensor) -> None:
    tensor = checked_damp(damp)
    register_tensor(module, "damp", tensor)
    if tensor is not None:
        home = damp.device if isinstance(damp, Tensor) else "cpu"
        remember(module, "damp", torch.as_tensor(damp, dtype=tensor.dtype, device=home))
