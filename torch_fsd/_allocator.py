"""What glibc's allocator does with freed memory. On any other system these do nothing."""

import contextlib
import ctypes
import functools
import mmap
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

# The numbers of mallopt's parameters.
_TRIM_THRESHOLD = -1
_TOP_PAD = -2
_MMAP_THRESHOLD = -3


class Limits(NamedTuple):
    """In bytes. glibc returns other memory to the system, and faults it in again page by page."""

    block: int  # the largest that is kept for reuse once it is freed
    free: int  # how much may stay free at the top of the heap
    pad: int = 1 << 17  # how much a heap grows ahead of need; this is glibc's default


# A block holds a network's inputs at 720p, and the rest is about one such frame's temporaries.
# Other threads have heaps of 64 MB, which glibc unmaps whenever they are empty, unless `pad` is
# as large.
FOR_SPEED = Limits(block=1 << 26, free=1 << 29, pad=1 << 26)
# Planes of 4K are returned. Kept, they would leave the heap with a gigabyte of holes.
FOR_MEMORY = Limits(block=30 << 20, free=1 << 28)
_USUAL = Limits(block=1 << 25, free=1 << 26)  # where glibc's own rule ends up
_PEAK_SLACK = 1 << 26  # bytes; a smaller one returns memory more often, only to fault it in again
_POLL_SECONDS = 0.01  # in which a process faults in about half of that
_MEMORY_STATUS = Path("/proc/self/statm")


@contextlib.contextmanager
def keeping_freed_memory(limits: Limits) -> Iterator[None]:
    """Apply the limits for a while, unless the user has tuned the allocator."""
    libc = _glibc()
    if libc is None or any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ):
        yield
        return
    _apply(libc, limits)
    try:
        yield
    finally:
        _apply(libc, _USUAL)
        libc.malloc_trim(0)


@contextlib.contextmanager
def returning_freed_memory() -> Iterator[None]:
    """Return freed memory to the system whenever the process is about to reach a new peak.

    glibc keeps freed blocks, and takes those of another size or thread from elsewhere. With large
    frames, that adds a quarter to the peak. Returning them at all times would slow a job.
    """
    libc = _glibc()
    if libc is None or not _MEMORY_STATUS.exists():
        yield
        return
    has_ended = threading.Event()

    def watch() -> None:
        limit = 0
        while not has_ended.wait(_POLL_SECONDS):
            if _resident_bytes() > limit:
                libc.malloc_trim(0)
                limit = max(limit, _resident_bytes() + _PEAK_SLACK)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        has_ended.set()


def _resident_bytes() -> int:
    return int(_MEMORY_STATUS.read_text().split()[1]) * mmap.PAGESIZE


def _apply(libc: ctypes.CDLL, limits: Limits) -> None:
    if not libc.mallopt(_MMAP_THRESHOLD, limits.block):  # before 2.35, it refuses more than this
        libc.mallopt(_MMAP_THRESHOLD, _USUAL.block)
    libc.mallopt(_TRIM_THRESHOLD, limits.free)
    libc.mallopt(_TOP_PAD, limits.pad)


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    with contextlib.suppress(AttributeError, ValueError, OSError):  # each system's way to say no
        if os.confstr("CS_GNU_LIBC_VERSION"):
            return ctypes.CDLL(None)
    return None
