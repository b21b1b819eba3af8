"""The threads that decode and encode while the main one restores, and its progress bar."""

import contextlib
import dataclasses
import itertools
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from tqdm import tqdm

from torch_fsd._devices import download
from torch_fsd.jobs.resuming import PartialOutput
from torch_fsd.media.frames import Frame
from torch_fsd.media.sinks import Sink


def io_threads(stack: contextlib.ExitStack) -> tuple[ThreadPoolExecutor, ThreadPoolExecutor]:
    """One to read and one to write. Both have stopped once `stack` has closed."""
    reader, writer = (stack.enter_context(ThreadPoolExecutor(1)) for _ in range(2))
    for pool in (reader, writer):
        stack.callback(pool.shutdown, cancel_futures=True)
    return reader, writer


def segment_writer(sink: Sink, partial: PartialOutput, segment: int) -> Callable[[Frame], None]:
    """Writes a frame, and records each segment that it completes."""
    numbers = itertools.count(partial.done + 1)
    failed = threading.Event()

    def write(frame: Frame) -> None:
        if failed.is_set():  # frames that were queued behind a failure must not be counted
            return
        try:
            if not sink.any_device:
                frame = dataclasses.replace(frame, pixels=download(frame.pixels))
            sink.write(frame)
            if (number := next(numbers)) % segment == 0:
                sink.keep(number)
                partial.record(number)
        except BaseException:
            failed.set()
            raise

    return write


def chain_and_release(head: list[Frame], rest: Iterator[Frame]) -> Iterator[Frame]:
    """Both in turn, without holding on to the frames of `head`."""
    return itertools.chain((head.pop(0) for _ in range(len(head))), rest)


def progress_bar(total: int, done: int, show: bool) -> Any:
    pause = 0.1 if sys.stderr.isatty() else 10  # a log file gets a line now and then
    return tqdm(
        total=total,
        initial=done,
        unit=" frames",
        bar_format="{l_bar}{bar}| {n_fmt}/{total_fmt} [{remaining} left, {rate_noinv_fmt}]",
        smoothing=0.05,
        mininterval=pause,
        delay=pause,
        disable=not show,
    )
