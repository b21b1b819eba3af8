"""What both deblurrers do around their stages."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_fsd._tensors import is_eager


def restore_in_groups(restore: Callable[[range], Tensor], frames: range, size: int) -> Tensor:
    """Join `restore(group)`, `(N, len(group), C, H, W)`, over groups of `size` frames or one."""
    size = max(size, 1)
    starts = range(frames.start, frames.stop, size)
    groups = [range(start, min(start + size, frames.stop)) for start in starts]
    if len(groups) == 1:
        return restore(groups[0])
    # Recomputing keeps a long clip within memory when the caller forgot no_grad.
    if torch.is_grad_enabled() and is_eager():
        return torch.cat([checkpoint(restore, group, use_reentrant=False) for group in groups], 1)
    return torch.cat([restore(group) for group in groups], 1)


def clamp_to_range(restored: Tensor, blurred: Tensor, white_level: float) -> Tensor:
    """To `[0, white_level]`, widened to the range of each `(C, H, W)` frame of `blurred`."""
    low = blurred.amin((-3, -2, -1), keepdim=True).clamp(max=0)
    high = blurred.amax((-3, -2, -1), keepdim=True).clamp(min=white_level)
    return restored.clamp(low, high)
