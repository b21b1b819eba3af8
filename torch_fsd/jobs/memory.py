"""How a job spends memory, and how it goes on when that runs out."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd._allocator import FOR_MEMORY, FOR_SPEED, Limits, returning_freed_memory
from torch_fsd._devices import CPU, concatenated, is_out_of_memory
from torch_fsd.jobs.stream.chunks import Chunk, Process
from torch_fsd.media.sinks import warn_all
from torch_fsd.media.video.formats import is_large
from torch_fsd.restoration.calling import DEFAULT_TILE

_MIN_TILE = 256  # pixels a side; a smaller one is mostly overlap


class MemoryPlan(NamedTuple):
    """All that a job does otherwise for large frames.

    Attributes:
        tile: The side of a tile in pixels, if not the model's own.
        allocator: How much freed memory is kept for reuse.
        works_ahead: Whether frames are converted, restored two at a time, and analysed, before
            their turn.
        looks_past_repeats: Whether a frame's neighbours are sought beyond its repeats.
        returns_memory: Whether freed memory goes back to the system, to lower the peak.
    """

    tile: int | None
    allocator: Limits
    works_ahead: bool
    looks_past_repeats: bool
    returns_memory: bool

    def lowering_peak(self) -> contextlib.AbstractContextManager[None]:
        """Within it, freed memory goes back to the system if `returns_memory`."""
        return returning_freed_memory() if self.returns_memory else contextlib.nullcontext()


_USUAL = MemoryPlan(
    None, FOR_SPEED, works_ahead=True, looks_past_repeats=True, returns_memory=False
)
# A window of 4K frames and the codecs take over 2 GB. These tiles add about 0.6 GB to that.
_SPARING = MemoryPlan(
    544, FOR_MEMORY, works_ahead=False, looks_past_repeats=False, returns_memory=True
)


def memory_plan(size: Sequence[int]) -> MemoryPlan:
    return _SPARING if is_large(size) else _USUAL


class OutOfMemoryFallback:
    """Processes chunks on `device`; if need be with fewer frames, smaller tiles, or on the CPU.

    It keeps to each measure for the rest of the job.
    """

    def __init__(self, device: torch.device, plan: MemoryPlan) -> None:
        self.device = device
        self.plan = plan
        self.max_frames = math.inf
        self.tile = plan.tile

    def __call__(self, process: Process, chunk: Chunk, can_tile: bool = False) -> Tensor:
        """`can_tile` says whether `process` heeds the chunk's `tile`."""
        results = []
        start = chunk.wanted.start
        while start < chunk.wanted.stop:
            stop = int(min(start + self.max_frames, chunk.wanted.stop))
            part = chunk._replace(wanted=slice(start, stop), tile=self.tile)
            try:
                results.append(process(part.to(self.device)))
                start = stop
            except (RuntimeError, MemoryError) as error:
                if not (is_out_of_memory(error) and self._use_less_memory(part, can_tile)):
                    raise
        return results[0] if len(results) == 1 else concatenated(results)

    def _use_less_memory(self, failed: Chunk, can_tile: bool) -> bool:
        """Take the next measure, and return whether there was one left."""
        count = failed.wanted.stop - failed.wanted.start
        side = min(self.tile or DEFAULT_TILE, max(failed.video.shape[-2:]))
        if count > 1:
            self.max_frames = count // 2
        elif can_tile and side > _MIN_TILE:
            self.tile = max(side // 2, _MIN_TILE)
            warn_all([f"memory ran out, so frames are solved in tiles of {self.tile} pixels"])
        elif self.device != CPU:
            warn_all([f"memory ran out on {self.device}, so the job goes on with the CPU"])
            self.device = CPU
            self.tile = self.plan.tile
        else:
            return False
        return True
