"""What the package's own models share: their files, their shipped weights and their batching."""

import os
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torch_fsd._tensors import is_eager
from torch_fsd.nn import files

Name = str | os.PathLike[str]
SHIPPED = ("quality", "fast")
HANDHELD = "handheld-"  # before one of those, it names the hand-held model


class StoredModel(nn.Module):
    """A model that a file can rebuild. `_config` holds the arguments that built it."""

    _config: dict[str, Any]

    def reset_parameters(self) -> None:
        """Make it an untrained model again."""
        for part in self.modules():
            if part is not self and hasattr(part, "reset_parameters"):
                part.reset_parameters()  # type: ignore[operator]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the architecture and the weights to one safetensors file."""
        files.save(self, path)


def register(cls: type[StoredModel]) -> None:
    """Let files rebuild the class, under its own name."""
    files.register(cls, config_of=lambda model: model._config)


def shipped_name(name: object) -> str | None:
    """`name` in lower case, if it is that of a shipped model."""
    is_shipped = isinstance(name, str) and name.lower().removeprefix(HANDHELD) in SHIPPED
    return str(name).lower() if is_shipped else None


def model_file(name: Name) -> Path:
    if shipped := shipped_name(name):
        return Path(str(resources.files(__package__)), "weights", f"{shipped}.safetensors")
    if not Path(name).is_file():
        raise FileNotFoundError(f"model {name} is neither a file nor one of {', '.join(SHIPPED)}")
    return Path(name)


def restore_in_groups(restore: Callable[[range], Tensor], frames: range, size: int) -> Tensor:
    """Join `restore(group)`, `(N, len(group), C, H, W)`, over groups of `size` frames or one."""
    size = max(size, 1)
    starts = range(frames.start, frames.stop, size)
    groups = [range(start, min(start + size, frames.stop)) for start in starts]
    if len(groups) == 1:
        return restore(groups[0])
    return torch.cat([recomputed(restore, group) for group in groups], 1)


def recomputed(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, which the backward pass runs again.

    That keeps a long clip within memory when the caller forgot `no_grad`.
    """
    if torch.is_grad_enabled() and is_eager():
        return checkpoint(function, *args, use_reentrant=False)
    return function(*args)


def clamp_to_range(restored: Tensor, blurred: Tensor, white_level: float) -> Tensor:
    """To `[0, white_level]`, widened to the range of each `(C, H, W)` frame of `blurred`."""
    low = blurred.amin((-3, -2, -1), keepdim=True).clamp(max=0)
    high = blurred.amax((-3, -2, -1), keepdim=True).clamp(min=white_level)
    return restored.clamp(low, high)
