"""What glibc's allocator does with freed memory. On any other system these do nothing."""

import contextlib
import ctypes
import functools
import os
from collections.abc import Iterator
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
        release_freed_memory()


def release_freed_memory() -> None:
    """Return freed memory to the system. glibc keeps it, and takes large blocks from elsewhere."""
    if (libc := _glibc()) is not None:
        libc.malloc_trim(0)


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
