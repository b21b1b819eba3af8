"""Standard input and output, in which a thread never waits for ever on a stalled pipe."""

import contextlib
import errno
import io
import os
import select
import stat
from typing import Any, BinaryIO

_POLL_SECONDS = 0.1


class Stream(io.RawIOBase):
    """Unbuffered. Once `is_abandoned` is set, a call that would have to wait raises instead."""

    def __init__(self, stream: BinaryIO) -> None:
        self.stream = stream
        self.is_abandoned = False
        self.pipe: int | None = None  # its descriptor, if it may stall and can be polled
        with contextlib.suppress(OSError):
            mode = os.fstat(stream.fileno()).st_mode
            if os.name == "posix" and (stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)):
                self.pipe = stream.fileno()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self.pipe is None:
            return int(self.stream.readinto(buffer))  # type: ignore[attr-defined]
        self._wait([self.pipe], [])
        return os.readv(self.pipe, [buffer])

    def send(self, data: bytes) -> None:
        """Write all of it, and flush."""
        try:
            if self.pipe is None:
                self.stream.write(data)
            self.stream.flush()
        except OSError as error:
            if error.errno == errno.EINVAL:  # which is how Windows says that the reader has left
                raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE)) from None
            raise
        rest = memoryview(data)
        while rest and self.pipe is not None:
            self._wait([], [self.pipe])
            rest = rest[os.write(self.pipe, rest[: select.PIPE_BUF]) :]  # more might block

    def _wait(self, to_read: list[int], to_write: list[int]) -> None:
        while not any(select.select(to_read, to_write, [], _POLL_SECONDS)):
            if self.is_abandoned:
                raise InterruptedError("the job has ended")
