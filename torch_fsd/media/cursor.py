"""Reading chosen frames of a source in one pass, beside the job's own."""

import copy
import itertools
from collections.abc import Callable, Generator

from torch_fsd._devices import CPU
from torch_fsd.media.frames import Frame
from torch_fsd.media.sources import Source


class Cursor:
    """Gives frames on the CPU. Those that are passed over are decoded, but not converted."""

    def __init__(self, source: Source) -> None:
        self.source = copy.copy(source)
        self.source.device = CPU
        self.stream: Generator[Callable[[], Frame], None, None] | None = None
        self.position = 0

    def read(self, number: int, grey: bool = False) -> Frame | None:
        """That frame, or None past the end. The numbers must rise from call to call.

        With `grey`, it may come as the mean of its channels.
        """
        self.source.grey_suffices = grey
        if self.stream is None:
            self.stream = self.source.lazy_frames()
        convert = next(itertools.islice(self.stream, max(number - self.position, 0), None), None)
        self.position = number + 1
        return None if convert is None else convert()

    def close(self) -> None:
        if self.stream is not None:
            self.stream.close()
