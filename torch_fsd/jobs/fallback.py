"""Going on when memory runs out."""

import math

import torch
from torch import Tensor

from torch_fsd._allocator import release_freed_memory
from torch_fsd._devices import CPU, concatenated, is_out_of_memory
from torch_fsd.jobs.streaming import Chunk, Process
from torch_fsd.media.encoding import is_large
from torch_fsd.media.sinks import warn_all

# Sides of a tile, in pixels.
_DEFAULT_TILE = 1280  # the models' own
_MIN_TILE = 256  # a smaller one is mostly overlap
# A window of 4K frames and the codecs take over 2 GB. These tiles add about 0.6 GB to that.
_LARGE_FRAME_TILE = 544


class OutOfMemoryFallback:
    """Processes chunks on `device`; if need be with fewer frames, smaller tiles, or on the CPU.

    It keeps to each measure for the rest of the job.
    """

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.max_frames = math.inf
        self.tile: int | None = None

    def __call__(self, process: Process, chunk: Chunk) -> Tensor:
        if not is_large(chunk.video.shape):
            return self._in_parts(process, chunk)
        self.tile = self.tile or _LARGE_FRAME_TILE
        # What the codecs' threads freed is of no use to this one, nor ours to them.
        release_freed_memory()
        result = self._in_parts(process, chunk)
        release_freed_memory()
        return result

    def _in_parts(self, process: Process, chunk: Chunk) -> Tensor:
        results = []
        start = chunk.wanted.start
        while start < chunk.wanted.stop:
            stop = int(min(start + self.max_frames, chunk.wanted.stop))
            part = chunk._replace(wanted=slice(start, stop), tile=self.tile)
            try:
                results.append(process(part.to(self.device)))
                start = stop
            except (RuntimeError, MemoryError) as error:
                if not (is_out_of_memory(error) and self._use_less_memory(part)):
                    raise
        return results[0] if len(results) == 1 else concatenated(results)

    def _use_less_memory(self, failed: Chunk) -> bool:
        """Take the next measure, and return whether there was one left."""
        count = failed.wanted.stop - failed.wanted.start
        side = min(self.tile or _DEFAULT_TILE, max(failed.video.shape[-2:]))
        if count > 1:
            self.max_frames = count // 2
        elif side > _MIN_TILE:
            self.tile = max(side // 2, _MIN_TILE)
            warn_all([f"memory ran out, so frames are solved in tiles of {self.tile} pixels"])
        elif self.device != CPU:
            warn_all([f"memory ran out on {self.device}, so the job goes on with the CPU"])
            self.device = CPU
            self.tile = None
        else:
            return False
        return True
