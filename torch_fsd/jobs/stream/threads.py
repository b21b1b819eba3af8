"""The threads that decode and encode while the main one restores."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import torch

from torch_fsd._devices import select_device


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


@contextlib.contextmanager
def using_cores(most: int) -> Iterator[None]:
    """This thread's operators use at most so many cores, until the block ends."""
    usual = torch.get_num_threads()
    torch.set_num_threads(min(most, usual))
    try:
        yield
    finally:
        torch.set_num_threads(usual)
