"""Random access to a few frames at a time, for datasets."""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor
from torchvision.transforms import v2

from torch_fsd.data.layouts.splits import Clip
from torch_fsd.estimation.sampling import evenly_spaced
from torch_fsd.media.frames import Frame
from torch_fsd.media.still.images import SUFFIXES, list_frames, read_image
from torch_fsd.media.video.reader import Video

OPEN_CLIPS = 16  # each holds a decoder, so this bounds the memory
_MAX_SKIP = 64  # frames that an open video is decoded past, to reach a random start
_MAX_FLOAT_VALUE = 1.3  # a float picture with more does not have white as 1


def frames_of_clips(clips: Sequence[Clip], per_clip: int | None) -> list[tuple[Clip, int]]:
    """That many evenly spaced frame numbers from each clip, or all of them."""
    items = []
    for clip in clips:
        length = len(Windows(clip.sharp))
        count = min(per_clip or length, length)
        items += [(clip, t) for t in evenly_spaced(length, count)]
    return items


def shrunk(frames: Tensor, factor: float) -> Tensor:
    if factor == 1:
        return frames
    size = [max(1, round(side / factor)) for side in frames.shape[-2:]]
    return v2.functional.resize(frames, size, v2.InterpolationMode.BICUBIC).clamp(0, 1)


class Windows:
    """A picture, a folder of frames, or a video, which rewinds only when it must.

    A video stays open between reads, so a loader's forked workers may inherit it. Its decoder
    therefore has no threads, which a fork does not copy. Each process also opens the file for
    itself, since an inherited one shares its read offset with the parent.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files = list_frames(path) if path.is_dir() else [path]
        is_video = not path.is_dir() and path.suffix.lower() not in SUFFIXES
        self.video = Video(path, threaded=False) if is_video else None
        self.stream: Iterator[Callable[[], Frame]] | None = None
        self.stream_pid: int | None = None  # of the process that opened `stream`
        self.position = 0
        self.recent = dict[int, Tensor]()

    def __len__(self) -> int:
        return len(self.files) if self.video is None else self.video.length

    def cheap_start(self, starts: int, draw: float) -> int:
        """A start below `starts`, from a uniform `draw`: in an open video, one a little ahead."""
        if self.stream is None:
            return int(draw * starts)
        return (self.position + int(draw * min(starts, _MAX_SKIP))) % starts

    def read(self, numbers: Sequence[int]) -> Tensor:
        """Those frames, in rising order, as `(T, 3, H, W)`."""
        held = {number: self.recent.get(number) for number in numbers}
        frames = {k: self._frame(k) if pixels is None else pixels for k, pixels in held.items()}
        if len({pixels.shape[1:] for pixels in frames.values()}) > 1:
            raise ValueError(f"the frames of {self.path} have mixed sizes")
        if self.video is not None:  # windows that overlap would otherwise rewind it
            self.recent = frames
        return torch.stack([frames[k].expand(3, -1, -1) for k in numbers]).clamp_(0, 1)

    def _frame(self, number: int) -> Tensor:
        if self.video is None:
            frame = read_image(self.files[number])
            if frame.depth > 16 and frame.pixels.max() > _MAX_FLOAT_VALUE:
                raise ValueError(f"{self.files[number]} has values far past 1, which must be white")
            return frame.pixels
        if self.stream is None or self.stream_pid != os.getpid() or number < self.position:
            self.stream = self.video.lazy_frames()
            self.stream_pid = os.getpid()
            self.position = 0
        for convert in itertools.islice(self.stream, number + 1 - self.position):
            self.position = self.position + 1
            self.last = convert
        return self.last().pixels  # a stream can end a few frames before its packet count
