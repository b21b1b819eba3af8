"""From a source to processed frames. Files, frames in memory and scoring all go through here."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from torch import Tensor

from torch_fsd._devices import on_device_or_cpu, upload
from torch_fsd.jobs.memory import memory_plan
from torch_fsd.jobs.stream import chunks
from torch_fsd.media.frames import Frame, LazyFrame
from torch_fsd.media.sources import Source


class Work(NamedTuple):
    """What is done to the frames.

    Attributes:
        process: Gives the results.
        radius: The neighbours that it needs on each side.
        left: Gives the left half of a comparison, if there is to be one.
        look_back: How many frames before the first it may read for itself.
        skip: Whether the frames with those numbers stay as they are, without `process`.
        begin_for: Where `process` must begin, for its results to be right from that frame on.
        is_repeatable: Whether it gives the same for a frame, whichever frame the job starts at.
    """

    process: chunks.Process
    radius: int = 0
    left: chunks.Process | None = None
    look_back: int = 0
    skip: Callable[[range], bool] | None = None
    begin_for: Callable[[int], int] = lambda start: start
    is_repeatable: bool = True


class Pipeline:
    """Does the `work` on the frames of `source` from `start` to before `stop`, on its device."""

    def __init__(self, source: Source, work: Work, start: int, stop: int | None) -> None:
        self.source = source
        self.work = work
        self.start = start
        self.stop = stop
        self.radius = work.radius if source.related else 0
        self.begin = work.begin_for(start) if source.related else start
        self.lead = min(self.radius, self.begin)
        self.is_skipping = False
        source.release(self.begin - self.lead - work.look_back)
        self.decoded = source.frames(self.begin - self.lead)
        self.head = list(itertools.islice(self.decoded, self.lead + 1))

    def close(self) -> None:
        self.decoded.close()

    def frame_at(self, number: int) -> Frame | None:
        """As it comes, or None past the end. Ask before `results`."""
        if number == self.begin:
            return self.head[-1] if len(self.head) > self.lead else None
        with contextlib.closing(self.source.frames(number)) as frames:
            return next(frames, None)

    def results(
        self, chunk: int, segment: int, reader: ThreadPoolExecutor | None = None
    ) -> Iterator[Frame]:
        """In chunks that never straddle a segment. `reader`, if given, decodes a chunk ahead."""
        frames = self._on_device()
        early_sizes = (min(chunk, self.start - t) for t in range(self.begin, self.start, chunk))
        results = chunks.process_chunks(
            frames if reader is None else chunks.read_ahead(frames, reader, chunk - 1),
            self._process,
            lead=self.lead,
            count=None if self.stop is None else self.stop - self.begin,
            radius=self.radius,
            sizes=itertools.chain(early_sizes, chunks.chunk_sizes(chunk, segment)),
            clock=self.source.times,
            beside=self.work.left,
            first=self.begin - self.lead,
            skip=self._skip,
        )
        return itertools.islice(results, self.start - self.begin, None)

    def _on_device(self) -> Iterator[Frame]:
        """Each goes there if there is room. One that may not be needed yet stays unconverted."""
        device = self.source.device
        waits = device.type == "cpu" and not memory_plan(self.source.size).works_ahead
        head = (self.head.pop(0) for _ in range(len(self.head)))  # so that it is not held on to
        for frame in itertools.chain(head, self.decoded):
            if not (isinstance(frame, LazyFrame) and (waits or self.is_skipping)):
                frame.pixels = on_device_or_cpu(functools.partial(upload, frame.pixels), device)
            yield frame

    def _process(self, chunk: chunks.Chunk) -> Tensor:
        result = self.work.process(chunk)
        self.source.release(chunk.first)
        return result

    def _skip(self, numbers: range) -> bool:
        skip = self.work.skip
        self.is_skipping = skip is not None and self.work.left is None and skip(numbers)
        if self.is_skipping:
            self.source.release(numbers.start - self.radius)
        return self.is_skipping
