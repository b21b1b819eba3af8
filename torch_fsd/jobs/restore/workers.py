"""Restoring two parts of a chunk at once, each on half of a CPU's cores.

A linear model's operators are short, and take about as long in all as the codecs do. OpenMP's
workers would spend much of that time waiting for one that a codec has pushed off its core.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import torch
from torch import Tensor

from torch_fsd._devices import CPU
from torch_fsd.jobs.stream.chunks import Chunk
from torch_fsd.jobs.stream.threads import thread_with_cores

WORKERS = 2  # each adds a frame's temporaries to the memory, and all share Python's lock
_MIN_PIXELS = 1 << 18  # in each part; in smaller ones, waiting for that lock costs what is gained


class FrameWorkers:
    """Its threads start when they are first needed, and last until `close`."""

    def __init__(self) -> None:
        self.threads: list[ThreadPoolExecutor] = []

    def run(self, process: Callable[[Chunk], Tensor], chunk: Chunk) -> Tensor:
        """`process(chunk)`, without gradients. `process` must be safe to call from two threads."""
        wanted = range(len(chunk.video))[chunk.wanted]
        pixels = len(wanted) // WORKERS * chunk.video.shape[-2:].numel()
        cores = torch.get_num_threads() // WORKERS
        if not (chunk.video.is_cpu and cores and pixels >= _MIN_PIXELS):
            return process(chunk)
        self.threads = self.threads or [thread_with_cores(cores, CPU) for _ in range(WORKERS)]
        cuts = [wanted.start + k * len(wanted) // WORKERS for k in range(WORKERS + 1)]
        parts = [chunk._replace(wanted=slice(*cuts[k : k + 2])) for k in range(WORKERS)]
        futures = [
            thread.submit(torch.no_grad()(process), part)
            for thread, part in zip(self.threads, parts, strict=True)
        ]
        wait(futures)  # so that no part is still running when another's error is raised
        return torch.cat([future.result() for future in futures])

    def close(self) -> None:
        for thread in self.threads:
            thread.shutdown()
