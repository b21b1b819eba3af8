"""What every kind of input offers."""

import dataclasses
import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator
from pathlib import Path

import torch
from torch import Tensor

from torch_fsd.media.frames import Frame

VIDEO_SUFFIXES = (
    *(".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".mpg", ".mpeg", ".ts", ".mts", ".m2ts"),
    *(".flv", ".wmv", ".ogv", ".y4m", ".mxf", ".3gp", ".3g2", ".gif", ".vob", ".mod", ".tod"),
    *(".m2t", ".m2v", ".dv", ".asf", ".f4v", ".divx", ".rm", ".rmvb", ".nut", ".ivf", ".qt"),
)
UNKNOWN_LENGTH = 1 << 40  # of a pipe that has not ended
TIME_TOLERANCE = 5e-4  # seconds, since times are written to the millisecond


class Source(ABC):
    """Opening one checks all that can be checked without decoding every frame."""

    path: Path
    files: list[Path]
    size: tuple[int, int]  # (width, height) as displayed
    length: int  # for some codecs, a few more than there are

    transfer: float | str | None = None  # the gamma or HDR curve that the file names
    device = torch.device("cpu")  # where a decoder's planes become pixels
    grey_suffices = False  # whether they may become the mean of the channels, if that is quicker
    related = True  # whether neighbouring frames show one scene
    is_pipe = False  # whether it can be read only once
    mixed: str | None = None  # says so, if the frames differ in size
    notes: list[str]  # what was wrong with it or is left out, as far as it has been read

    @property
    def sampled_length(self) -> int:
        """The frames that `sample` and `runs` can choose from."""
        return self.length

    @property
    def known_length(self) -> int:
        """`length`; or the true one, once any reader has come to the end."""
        return self.length

    @abstractmethod
    def frames(self, start: int = 0) -> Generator[Frame, None, None]: ...

    def lazy_frames(self) -> Generator[Callable[[], Frame], None, None]:
        """For each frame, a call that makes it, so that passing over it costs little."""
        for frame in self.frames():
            yield functools.partial(dataclasses.replace, frame)

    def runs(self, starts: list[int], count: int) -> Iterator[Iterator[Frame]]:
        """Up to `count` frames from each rising start, or from one that is quicker to reach.

        Each frame is made when it is asked for, since a whole run of 4K takes a gigabyte.
        """
        return (itertools.islice(self.frames(start), count) for start in starts)

    def sample(self, numbers: list[int]) -> list[Frame]:
        return [next(run) for run in self.runs(numbers, 1)]

    def frames_between(self, start: float, end: float | None, rate: float) -> slice:
        """Those taken from `start` seconds to before `end`. `rate` is for one that has no clock."""
        first, stop = (math.ceil((t - TIME_TOLERANCE) * rate) for t in (start, end or 0))
        return slice(first, None if end is None else stop)

    @property
    def failure(self) -> str | None:
        """Why it ended early, if it has. The frames before that are whole."""
        return None

    def stop_waiting(self) -> None:  # noqa: B027
        """Make any thread that waits for more of a pipe give up."""

    def release(self, before: int) -> None:  # noqa: B027
        """Promise that no frame before that number will be read."""

    def time_of(self, frame: Frame, number: int) -> float:
        """When the frame with that number was taken, in mean frame intervals."""
        return float(number)

    def seconds_at(self, time: float, rate: float) -> float:
        """From the first frame to a result of `time_of`. `rate` is for one that has no clock."""
        return time / rate

    def times(self, frames: list[Frame]) -> Tensor:
        """`time_of` each of these consecutive frames, counted from the first."""
        times = [self.time_of(frame, number) for number, frame in enumerate(frames)]
        return torch.tensor([time - times[0] for time in times], dtype=torch.float32, device="cpu")
