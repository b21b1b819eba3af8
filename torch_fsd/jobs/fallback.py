"""Going on when memory runs out."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_fsd._devices import CPU, is_out_of_memory, release_freed_memory
from torch_fsd.jobs.streaming import Chunk
from torch_fsd.media.encoding import LARGE_FRAME
from torch_fsd.media.sinks import warn_all

# Sides of a tile, in pixels.
_DEFAULT_TILE = 1280  # the models' own
_MIN_TILE = 256  # a smaller one is mostly overlap
# A window of 4K frames and the codecs take over 2 GB. With these tiles the job stays under 4.
_LARGE_FRAME_TILE = 768


class OutOfMemoryFallback:
    """Calls `restore(chunk, tile)`; if need be with fewer frames, smaller tiles, or on the CPU.

    A `tile` of None is the model's default. `move_to_cpu` moves all that `restore` needs.
    """

    def __init__(
        self, restore: Callable[[Chunk, int | None], Tensor], move_to_cpu: Callable[[], None]
    ) -> None:
        self.restore = restore
        self.move_to_cpu = move_to_cpu
        self.on_cpu = False
        self.max_frames = math.inf
        self.tile: int | None = None

    def go_on_from(self, earlier: "OutOfMemoryFallback") -> None:
        """Start with the measures that an earlier part of the job needed."""
        self.max_frames = earlier.max_frames
        self.tile = earlier.tile
        self.on_cpu = earlier.on_cpu
        if self.on_cpu:
            self.move_to_cpu()

    def __call__(self, chunk: Chunk) -> Tensor:
        if math.prod(chunk.video.shape[-2:]) <= LARGE_FRAME:
            return self._restore_in_parts(chunk)
        self.tile = self.tile or _LARGE_FRAME_TILE
        # What the codecs' threads freed is of no use to this one, nor ours to them.
        release_freed_memory()
        result = self._restore_in_parts(chunk)
        release_freed_memory()
        return result

    def _restore_in_parts(self, chunk: Chunk) -> Tensor:
        results = []
        start = chunk.wanted.start
        while start < chunk.wanted.stop:
            stop = int(min(start + self.max_frames, chunk.wanted.stop))
            part = chunk._replace(wanted=slice(start, stop))
            if self.on_cpu:
                part = part._replace(video=chunk.video.to(CPU), times=chunk.times.to(CPU))
            try:
                results.append(self.restore(part, self.tile).to(chunk.video.device))
                start = stop
            except (RuntimeError, MemoryError) as error:
                if not (is_out_of_memory(error) and self._use_less_memory(part)):
                    raise
        return results[0] if len(results) == 1 else torch.cat(results)

    def _use_less_memory(self, failed: Chunk) -> bool:
        """Take the next measure, and return whether there was one left."""
        count = failed.wanted.stop - failed.wanted.start
        side = min(self.tile or _DEFAULT_TILE, max(failed.video.shape[-2:]))
        if count > 1:
            self.max_frames = count // 2
        elif side > _MIN_TILE:
            self.tile = max(side // 2, _MIN_TILE)
            warn_all([f"memory ran out, so frames are solved in tiles of {self.tile} pixels"])
        elif failed.video.device != CPU:
            self.on_cpu = True
            self.tile = None
            self.move_to_cpu()
            warn_all([f"memory ran out on {failed.video.device}, so the job goes on with the CPU"])
        else:
            return False
        return True
