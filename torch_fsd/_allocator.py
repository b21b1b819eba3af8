"""What glibc's allocator does with freed memory. On any other system these do nothing."""

import contextlib
import ctypes
import functools
import os
import platform
from collections.abc import Iterator

# The numbers of mallopt's parameters.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_KEPT_BYTES = 1 << 29  # about what one 720p frame's temporaries take
_MAX_REUSED_BLOCK = 1 << 26  # holds a network's inputs at 720p; more would fragment the heap
_USUAL_MAX_BLOCK = 1 << 25  # where glibc's own rule ends up; it trims at twice that


@contextlib.contextmanager
def reusing_freed_memory() -> Iterator[None]:
    """Keep freed blocks for the next frame, unless the user has tuned the allocator.

    glibc returns large blocks to the system, and each is then faulted in again page by page.
    """
    libc = _glibc()
    if libc is None or any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ):
        yield
        return
    libc.mallopt(_MMAP_THRESHOLD, _MAX_REUSED_BLOCK)
    libc.mallopt(_TRIM_THRESHOLD, _KEPT_BYTES)
    try:
        yield
    finally:
        libc.mallopt(_MMAP_THRESHOLD, _USUAL_MAX_BLOCK)
        libc.mallopt(_TRIM_THRESHOLD, 2 * _USUAL_MAX_BLOCK)
        release_freed_memory()


def release_freed_memory() -> None:
    """Return freed memory to the system. glibc keeps it, and takes large blocks from elsewhere."""
    if (libc := _glibc()) is not None:
        libc.malloc_trim(0)


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
