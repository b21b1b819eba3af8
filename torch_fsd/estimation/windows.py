"""Which frames are a frame's neighbours, in a clip that may repeat some."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_fsd._tensors import is_eager_cpu
from torch_fsd.estimation.flow import local_mean, shrink
from torch_fsd.estimation.tracking import halved

OFFSETS = (0, -2, -1, 1, 2)  # the frames of a window, in their order
RADIUS = 4  # how far they are looked for, since each may be shown twice
_REPEAT = 0.004  # the most that any part of a repeated frame differs, after compression


@dataclass(frozen=True)
class Window:
    """The neighbours of some frames. Its batch axis has those frames, and within each the clips.

    Attributes:
        clips: `(N, T, C, H, W)`, which is copied from only as needed.
        chosen: `(frames, N, F)`, numbers in `clips`.
        times: `(frames * N, F)`, from each window's first.
        present: `(frames * N, F)`, 0 past a clip's end.
    """

    clips: Tensor
    chosen: Tensor
    times: Tensor
    present: Tensor

    def picked(self, values: Tensor, which: slice = slice(None)) -> Tensor:
        """`(N, T, ...)` values as `(frames * N, F, ...)`, or only `which` of the `F`."""
        numbers = self.chosen[..., which].transpose(0, 1)
        rest = values.shape[2:]
        index = numbers.reshape(len(values), -1, *[1] * len(rest)).expand(-1, -1, *rest)
        return values.gather(1, index).unflatten(1, numbers.shape[1:]).transpose(0, 1).flatten(0, 1)

    def frame(self, k: int) -> Tensor:
        if self.chosen[..., k].numel() == 1 and is_eager_cpu(self.chosen):  # a view spares a copy
            return self.clips[:, int(self.chosen[..., k])]
        return self.picked(self.clips, slice(k, k + 1))[:, 0]

    def lumas(self) -> Tensor:
        return self.picked(self.clips.detach().mean(2))


def reduced(clips: Tensor) -> tuple[Tensor, Tensor]:
    """All that motion is measured from: lumas in cells of 4 pixels, and at half size."""
    lumas = clips.detach().mean(2)
    return shrink(lumas, 4), halved(lumas)


def around(frames: range, length: int) -> slice:
    """The part of a clip that the windows of `frames` draw on."""
    return slice(max(frames.start - RADIUS, 0), min(frames.stop + RADIUS, length))


def window_at(clips: Tensor, t: int, times: Tensor | None = None) -> Window:
    """Frame `t` of `(N, T, C, H, W)`, and the nearest frames that are not repeats."""
    near = around(range(t, t + 1), clips.shape[1])
    return windows_at(clips, range(t, t + 1), times, shrink(clips[:, near].detach().mean(2), 4))


def windows_at(clips: Tensor, frames: range, times: Tensor | None, cells: Tensor) -> Window:
    """As `window_at`, given the `cells` of what is `around` those frames.

    Repeats take no time, as in footage that was converted to a higher rate.
    """
    near = around(frames, clips.shape[1])
    several = near.stop - near.start > 1
    change = local_mean(shrink(cells.diff(dim=1).abs(), 2), 3) if several else cells[:, :0]
    new = (change.flatten(2).amax(2) > _REPEAT).to(cells.dtype)
    gaps = new if times is None else new * times[:, near].diff()
    each = [_chosen(new, gaps, t - near.start) for t in frames]
    chosen, stamps, present = zip(*each, strict=True)
    return Window(clips[:, near], torch.stack(chosen), torch.cat(stamps), torch.cat(present))


def _chosen(new: Tensor, gaps: Tensor, t: int) -> tuple[Tensor, Tensor, Tensor]:
    """`new` is 1 between frames that differ, and `gaps` is the time between them."""
    near = around(range(t, t + 1), new.shape[1] + 1)
    own = t - near.start
    zero = new.sum(1, keepdim=True) * 0
    ranks, clock = (
        torch.cat([zero, step[:, near.start : near.stop - 1].cumsum(1)], 1) for step in (new, gaps)
    )
    wanted = torch.stack([ranks[:, own] + offset for offset in OFFSETS], 1)
    distance = (torch.arange(near.start, near.stop, device=new.device) - t).abs()
    miss = (ranks[:, None] - wanted[..., None]).abs()
    chosen = (miss * 2 * RADIUS + distance).argmin(-1)
    present = (miss.amin(-1) == 0).to(new.dtype)
    stamps = (clock.gather(1, chosen) - clock[:, own, None]).lerp(
        wanted - wanted[:, :1], 1 - present
    )
    return chosen + near.start, stamps, present
