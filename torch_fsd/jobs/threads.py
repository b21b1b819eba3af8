"""The threads that decode and encode while the main one restores."""

import contextlib
import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import torch

from torch_fsd._devices import download, on_device_or_cpu, select_device, upload
from torch_fsd.jobs.resuming import PartialOutput
from torch_fsd.media.frames import Frame, LazyFrame
from torch_fsd.media.sinks import Sink


def io_threads(
    stack: contextlib.ExitStack, device: torch.device
) -> tuple[ThreadPoolExecutor, ThreadPoolExecutor]:
    """One to read and one to write. Both have stopped once `stack` has closed."""
    reader, writer = (thread_with_cores(1, device) for _ in range(2))
    for pool in (reader, writer):
        stack.callback(pool.shutdown, cancel_futures=True)
    return reader, writer


def thread_with_cores(cores: int, device: torch.device) -> ThreadPoolExecutor:
    """A pool of one thread, in which PyTorch's operators use only so many cores.

    Once OpenMP has more workers than cores, all of them sleep between operators instead of
    spinning, and each operator has to wake them.
    """
    usual = torch.get_num_threads()
    pool = ThreadPoolExecutor(1, initializer=select_device, initargs=(device,))
    pool.submit(torch.get_num_threads).result()  # a thread's first call resets its count
    pool.submit(torch.set_num_threads, cores).result()
    torch.set_num_threads(usual)  # that call also set the count for threads yet to start
    return pool


def segment_writer(
    sink: Sink, partial: PartialOutput | None, segment: int
) -> Callable[[Frame], None]:
    """Writes a frame, and records each segment that it completes."""
    numbers = itertools.count(partial.done + 1 if partial else 1)
    failed = threading.Event()

    def write(frame: Frame) -> None:
        if failed.is_set():  # frames that were queued behind a failure must not be counted
            return
        try:
            if not sink.any_device:
                frame = dataclasses.replace(frame, pixels=download(frame.pixels))
            sink.write(frame)
            if partial and (number := next(numbers)) % segment == 0:
                sink.keep(number)
                partial.record(number)
        except BaseException:
            failed.set()
            raise

    return write


def chain_and_release(head: list[Frame], rest: Iterator[Frame]) -> Iterator[Frame]:
    """Both in turn, without holding on to the frames of `head`."""
    return itertools.chain((head.pop(0) for _ in range(len(head))), rest)


def uploaded(
    frames: Iterator[Frame], device: torch.device, can_wait: Callable[[], bool]
) -> Iterator[Frame]:
    """Each goes to `device` if there is room. While `can_wait()`, lazy ones stay unconverted."""
    for frame in frames:
        if not (isinstance(frame, LazyFrame) and can_wait()):
            frame.pixels = on_device_or_cpu(functools.partial(upload, frame.pixels), device)
        yield frame
