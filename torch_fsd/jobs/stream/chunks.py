"""Decode, process and encode at once, holding a bounded number of frames."""

import copy
import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd._devices import concatenated, on_device_or_cpu
from torch_fsd.media.frames import Frame, LazyFrame, with_pixels

_SLIDING_ENTRIES = 1 << 26  # room for two windows of 720p; larger frames hardly feel being moved


class Chunk(NamedTuple):
    """Consecutive frames to process, among their neighbours."""

    video: Tensor  # (T, C, H, W)
    wanted: slice  # the frames to return; the rest are neighbours
    times: Tensor  # (T,), in frame intervals
    first: int = 0  # the number in the clip of the first frame of `video`
    unseen: Tensor | None = None  # (T, 1, H, W), 1 where a pixel is transparent
    tile: int | None = None  # the side of the parts to solve a frame in, if not the model's own

    def to(self, device: torch.device) -> "Chunk":
        unseen = None if self.unseen is None else self.unseen.to(device)
        return self._replace(
            video=self.video.to(device), times=self.times.to(device), unseen=unseen
        )

    def around_wanted(self, radius: int) -> "Chunk":
        """Without the neighbours that are further off."""
        wanted = range(self.first, self.first + len(self.video))[self.wanted]
        stop = min(wanted.stop + radius, self.first + len(self.video))
        return self.part(range(max(wanted.start - radius, self.first), stop), wanted)

    def part(self, visible: range, wanted: range) -> "Chunk":
        """Only the `visible` frames. Both ranges count from the start of the clip."""
        places = slice(visible.start - self.first, visible.stop - self.first)
        return self._replace(
            video=self.video[places],
            wanted=slice(wanted.start - visible.start, wanted.stop - visible.start),
            times=self.times[places],
            first=visible.start,
            unseen=None if self.unseen is None else self.unseen[places],
        )


Process = Callable[[Chunk], Tensor]


class FrameBuffer:
    """One block for a sliding window. Stacking it anew would hold every frame twice.

    The window slides along the block, and is moved back to its start when it reaches the end.
    """

    block: Tensor | None = None

    def stacked(self, window: list[Frame], capacity: int) -> Tensor:
        """The frames' pixels become views of the result, which a later call overwrites."""
        channels = max(frame.channels for frame in window)  # grey frames may be among colour ones
        shape = torch.Size([channels, *window[0].pixels.shape[1:]])
        if self.block is None or self.block.shape[1:] != shape or len(self.block) < len(window):
            like = window[0].pixels
            length = max(capacity, min(_SLIDING_ENTRIES // shape.numel(), 2 * capacity))
            self.block = on_device_or_cpu(
                lambda device: like.new_empty(length, *shape, device=device), like.device
            )
        starts = range(len(self.block) - len(window) + 1)
        address = window[0].pixels.data_ptr()
        start = next((k for k in starts if self.block[k].data_ptr() == address), 0)
        places = self.block[start : start + len(window)]
        for frame, place in zip(window, places, strict=True):
            if frame.pixels.data_ptr() != place.data_ptr():
                frame.pixels = place.copy_(frame.pixels)[: len(frame.pixels)]
        return places


def read_ahead(frames: Iterator[Frame], pool: ThreadPoolExecutor, count: int) -> Iterator[Frame]:
    """`pool` has one thread, so its calls to `next` run in order."""
    pending: deque[Future[Frame | None]] = deque()
    while True:
        while len(pending) <= count:
            pending.append(pool.submit(lambda: next(frames, None)))
        frame = pending.popleft().result()
        if frame is None:
            return
        yield frame


def write_behind(
    frames: Iterable[Frame], write: Callable[[Frame], None], pool: ThreadPoolExecutor, count: int
) -> Iterator[None]:
    """Yield once for each frame handed to the encoder, and raise what the encoder raises."""
    pending: deque[Future[None]] = deque()
    for frame in frames:
        pending.append(pool.submit(write, frame))
        del frame  # or it would stay in memory while the next is restored
        while len(pending) > count:
            pending.popleft().result()
        yield
    for job in pending:
        job.result()


def process_chunks(
    frames: Iterator[Frame],
    process: Process,
    *,
    lead: int,
    count: int | None,
    radius: int,
    sizes: Iterator[int],
    clock: Callable[[list[Frame]], Tensor],
    beside: Process | None,
    first: int = 0,
    skip: Callable[[range], bool] = lambda numbers: False,
) -> Iterator[Frame]:
    """Process `count` frames after the first `lead`, each with `radius` neighbours in view.

    `sizes` gives each chunk's length. What `beside` returns goes to the left of each result.
    `first` is the number in the clip of the first of `frames`. Frames whose numbers `skip` accepts
    are yielded as they came.
    """
    window: list[Frame] = []
    buffer = FrameBuffer()

    def processed(wanted: slice, capacity: int) -> Iterator[Frame]:
        video = buffer.stacked(window, capacity) if radius else _stacked(window)
        part = Chunk(video, wanted, clock(window), first, _unseen(window))
        results = (
            process(part) if beside is None else concatenated([beside(part), process(part)], -1)
        )
        if radius and results.untyped_storage().data_ptr() == video.untyped_storage().data_ptr():
            results = concatenated([results])  # a copy: the buffer moves on before they are encoded
        for frame, pixels in zip(window[wanted], results, strict=True):
            yield on_device_or_cpu(functools.partial(_finished, frame, pixels), pixels.device)

    while count is None or count > 0:
        size = next(sizes) if count is None else min(next(sizes), count)
        window += itertools.islice(frames, lead + size + radius - len(window))
        wanted = slice(lead, min(lead + size, len(window)))
        if not window[wanted]:
            return
        if skip(range(first + wanted.start, first + wanted.stop)):
            yield from map(_as_it_came, window[wanted])
        else:
            yield from processed(wanted, size + 2 * radius)
        count = None if count is None else count - (wanted.stop - wanted.start)
        lead = min(radius, wanted.stop)
        window = window[wanted.stop - lead :]
        first = first + wanted.stop - lead


def chunk_sizes(chunk: int, segment: int) -> Iterator[int]:
    """No chunk straddles two segments, so a resumed job rounds as an unbroken one does."""
    return itertools.cycle([min(chunk, segment - start) for start in range(0, segment, chunk)])


def unchanged(chunk: Chunk) -> Tensor:
    return chunk.video[chunk.wanted]


def output_sample(first: Frame, side_by_side: bool) -> Frame:
    """A frame like those that will be written."""
    return with_pixels(first, first.pixels.cpu().repeat(1, 1, 2 if side_by_side else 1))


def _stacked(window: list[Frame]) -> Tensor:
    """For frames that no later chunk needs."""
    if len(window) == 1:
        return window[0].pixels[None]
    return concatenated(torch.broadcast_tensors(*(frame.pixels[None] for frame in window)))


def _as_it_came(frame: Frame) -> Frame:
    """A copy, since the frame itself may yet move into the buffer as a neighbour."""
    result = copy.copy(frame)
    result.is_unchanged = True
    if not isinstance(frame, LazyFrame) or frame.is_converted:
        result.pixels = concatenated([frame.pixels])  # they may be in the buffer already
    return result


def _finished(frame: Frame, pixels: Tensor, device: torch.device) -> Frame:
    pixels = pixels.to(device)
    before = frame.pixels.to(device)
    is_unchanged = torch.equal(pixels, before.expand(len(pixels), -1, -1))
    if len(before) < len(pixels):  # a grey picture in a folder of colour ones
        pixels = pixels.mean(0, keepdim=True)
    result = with_pixels(frame, pixels)
    result.is_unchanged = is_unchanged
    return result


def _unseen(window: list[Frame]) -> Tensor | None:
    masks = [frame.unseen for frame in window]
    like = next((mask for mask in masks if mask is not None), None)
    if like is None:
        return None
    return torch.stack([torch.zeros_like(like) if mask is None else mask for mask in masks])
