"""Going on when memory runs out."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_fsd._devices import CPU, is_out_of_memory, release_freed_memory
from torch_fsd.jobs.streaming import Chunk
from torch_fsd.media.encoding import LARGE_FRAME
from torch_fsd.media.sinks import tell

_USUAL_TILE = 1280
_LEAST_TILE = 256  # under that, a tile is mostly overlap
# A window of 4K frames and the codecs take over 2 GB. With these tiles the job stays under 4.
_TILE_IN_LARGE = 768


class Fitting:
    """Calls `restore(chunk)`; if need be with fewer frames, a smaller `tile=`, or on the CPU.

    `leave` moves all that `restore` needs to the CPU.
    """

    def __init__(self, restore: Callable[..., Tensor], leave: Callable[[], None]) -> None:
        self.restore = restore
        self.leave = leave
        self.left = False
        self.frames = math.inf
        self.tile = dict[str, int]()

    def __call__(self, chunk: Chunk) -> Tensor:
        if math.prod(chunk.video.shape[-2:]) <= LARGE_FRAME:
            return self._fitted(chunk)
        self.tile = self.tile or {"tile": _TILE_IN_LARGE}
        release_freed_memory()
        result = self._fitted(chunk)
        release_freed_memory()
        return result

    def _fitted(self, chunk: Chunk) -> Tensor:
        video = chunk.video
        wanted = chunk.wanted
        parts = []
        start = wanted.start
        while start < wanted.stop:
            run = slice(start, int(min(start + self.frames, wanted.stop)))
            part = chunk._replace(wanted=run)
            if self.left:
                part = part._replace(video=video.to(CPU), times=chunk.times.to(CPU))
            try:
                parts.append(self.restore(part, **self.tile).to(video.device))
                start = run.stop
            except (RuntimeError, MemoryError) as error:
                if not (is_out_of_memory(error) and self._shrink(part)):
                    raise
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def _shrink(self, part: Chunk) -> bool:
        count = part.wanted.stop - part.wanted.start
        device = part.video.device
        side = min(self.tile.get("tile", _USUAL_TILE), max(part.video.shape[-2:]))
        if count > 1:
            self.frames = count // 2
        elif side > _LEAST_TILE:
            self.tile = {"tile": max(side // 2, _LEAST_TILE)}
            tell([f"memory ran out, so frames are solved in tiles of {self.tile['tile']} pixels"])
        elif device != CPU:
            self.left = True
            self.tile = {}
            self.leave()
            tell([f"memory ran out on {device}, so the job goes on with the CPU"])
        else:
            return False
        return True
