"""A video, a picture or a folder of frames, as one stream of upright frames."""

import contextlib
import functools
import itertools
import math
import os
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
import torch
from torch import Tensor

from torch_fsd.media import colour, images
from torch_fsd.media.containers import check_whole, open_container, video_stream
from torch_fsd.media.images import Frame

VIDEO_SUFFIXES = (
    *(".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".mpg", ".mpeg", ".ts", ".mts", ".m2ts"),
    *(".flv", ".wmv", ".ogv", ".y4m", ".mxf", ".3gp", ".gif"),
)
# By ITU-T H.273 number. The other common ones are all near a camera's gamma.
_TRANSFERS: dict[int, float | str] = {5: 2.8, 8: 1.0, 16: "pq", 18: "hlg"}
_SHORT, _LONGEST_SCAN = 120, 1500  # frames; decoding them all is quick, and is bearable
_REORDERED = 16  # the most frames that H.264 and HEVC hold back


class Source(ABC):
    """Opening one checks all that can be checked without decoding every frame."""

    path: Path
    files: list[Path]
    size: tuple[int, int]  # (width, height) as displayed
    length: int  # for some codecs, a few more than there are

    transfer: float | str | None = None  # the gamma or HDR curve that the file names

    @abstractmethod
    def frames(self, start: int = 0) -> Generator[Frame, None, None]: ...

    def runs(self, starts: list[int], count: int) -> Iterator[list[Frame]]:
        """Up to `count` frames from each rising start, or from one that is quicker to reach."""
        return (list(itertools.islice(self.frames(start), count)) for start in starts)

    def sample(self, numbers: list[int]) -> list[Frame]:
        return [run[0] for run in self.runs(numbers, 1)]

    def times(self, frames: list[Frame]) -> Tensor:
        """When each of these consecutive frames was taken, in mean frame times from the first."""
        return torch.arange(len(frames), dtype=torch.float32, device="cpu")


class Pictures(Source):
    def __init__(self, path: Path) -> None:
        self.path, self.files = path, images.list_frames(path) if path.is_dir() else [path]
        if not self.files:
            raise ValueError(f"{path} holds no frames ({', '.join(images.SUFFIXES)})")
        self.size, self.length = images.displayed_size(self.files[0]), len(self.files)
        for file in self.files[1:]:
            _check_same_size(self.size, images.displayed_size(file), self.files[0].name, file)
        self.transfer = images.stated_gamma(self.files[0])

    def frames(self, start: int = 0) -> Generator[Frame, None, None]:
        return (images.read_image(file) for file in self.files[start:])


class Video(Source):
    def __init__(self, path: Path) -> None:
        self.path, self.files = path, [path]
        check_whole(path)
        with open_container(path) as container:
            stream = video_stream(container, path)
            images.check_size(stream.codec_context.width, stream.codec_context.height, path)
            self.time_base: Fraction = stream.time_base
            self.rate: Fraction = stream.average_rate or stream.guessed_rate or Fraction(25)
            self.aspect: Fraction | None = stream.sample_aspect_ratio or None
            self.length, first_pts, last_pts = 0, math.inf, -math.inf
            self.keyframes: list[int] = []
            for packet in container.demux(stream):
                if packet.is_keyframe and packet.size and not packet.is_discard:
                    self.keyframes.append(self.length)
                if packet.is_corrupt:
                    raise ValueError(f"{path} is truncated or damaged at frame {self.length}")
                self.length += bool(packet.size) and not packet.is_discard
                if packet.pts is not None:
                    first_pts, last_pts = min(first_pts, packet.pts), max(last_pts, packet.pts)
        if last_pts > first_pts:  # some headers give the clock's rate in place of the frames'
            measured = (self.length - 1) / (int(last_pts - first_pts) * self.time_base)
            self.rate = (
                measured.limit_denominator(1001) if 0 < 2 * measured < self.rate else self.rate
            )
        with contextlib.closing(self._decode()) as decoded:
            first = next(decoded, None)
        if first is None:
            raise ValueError(f"{path} has a video stream with no frames")
        self.layout, self.colour = first.format, colour.Colour.of(first)
        self.transfer = _TRANSFERS.get(self.colour.transfer)
        self.interlaced, self.start = bool(first.interlaced_frame), first.pts or 0
        self.swap, self.flips = _orientation(first)
        self.stored_size = first.width, first.height
        self.size = self.stored_size[::-1] if self.swap else self.stored_size
        if self.swap and self.aspect:
            self.aspect = 1 / self.aspect

    def frames(self, start: int = 0) -> Generator[Frame, None, None]:
        with contextlib.closing(self.lazy_frames()) as stream:
            yield from (convert() for convert in itertools.islice(stream, start, None))

    def runs(self, starts: list[int], count: int) -> Iterator[list[Frame]]:
        found = False
        if self.length > _SHORT and len(self.keyframes) >= len(starts):
            nearest = {min(self.keyframes, key=lambda key: abs(key - n)) for n in starts}
            for run in self._from_keyframes(nearest, count):
                found = True
                yield run
        if found:
            return
        ends = [start * min(self.length, _LONGEST_SCAN) // self.length + count for start in starts]
        recent: deque[Callable[[], Frame]] = deque(maxlen=count)
        with contextlib.closing(self.lazy_frames()) as stream:
            position = 0
            for end in ends:  # a stream can end before its packet count
                recent += itertools.islice(stream, end - position)
                position = end
                yield [convert() for convert in recent]

    def times(self, frames: list[Frame]) -> Tensor:
        ticks = [(frame.pts or 0) - (frames[0].pts or 0) for frame in frames]
        return torch.tensor(ticks, device="cpu") * float(self.time_base * self.rate)

    def _from_keyframes(self, numbers: set[int], count: int) -> Iterator[list[Frame]]:
        """Decoding can start at each, so the rest of the file is only read past."""
        with open_container(self.path) as container:
            stream = video_stream(container, self.path)
            decoder, position = stream.codec_context, 0
            packets = (p for p in container.demux(stream) if p.size and not p.is_discard)
            # Frames are stored out of order, so a run needs some packets past its end.
            needed = count if count == 1 else count + _REORDERED
            for number in sorted(numbers):
                if number < position:
                    continue
                group = list(
                    itertools.islice(packets, number - position, number - position + needed)
                )
                frames, position = [], number + needed
                with contextlib.suppress(av.InvalidDataError):
                    for packet in [*group, None]:
                        frames += decoder.decode(packet)
                decoder.flush_buffers()
                # Frames that show before the keyframe may draw on ones that were skipped.
                frames = list(itertools.dropwhile(lambda f: not f.key_frame, frames))[:count]
                stamps = [f.pts for f in frames]
                if None in stamps or stamps != sorted(set(stamps)):
                    stamps = [k * self._usual for k in range(len(frames))]
                if frames and all((f.width, f.height) == self.stored_size for f in frames):
                    yield [self._convert(f, t, 1) for f, t in zip(frames, stamps, strict=True)]

    @property
    def _usual(self) -> int:
        """The mean duration of a frame, in ticks."""
        return max(1, round(1 / (self.rate * self.time_base)))

    def lazy_frames(self) -> Generator[Callable[[], Frame], None, None]:
        """Decode in order, since a seek can land on a broken frame; convert only on request."""
        usual, previous = self._usual, None
        with contextlib.closing(self._decode()) as decoded:
            for number, frame in enumerate(decoded):
                size = frame.width, frame.height
                _check_same_size(
                    self.stored_size, size, "frame 0", f"frame {number} of {self.path}"
                )
                pts = frame.pts
                if pts is None or (previous is not None and pts <= previous):
                    pts = 0 if previous is None else previous + usual
                previous = pts
                yield functools.partial(self._convert, frame, pts, frame.duration or usual)

    def _convert(self, frame: Any, pts: int, duration: int) -> Frame:
        pixels, alpha = colour.to_rgb(frame)
        alpha = None if alpha is None else images.upright(alpha, self.swap, self.flips)
        pixels = images.upright(pixels, self.swap, self.flips)
        return Frame(pixels, alpha, colour.depth_of(frame.format), pts=pts, duration=duration)

    def _decode(self) -> Generator[Any, None, None]:
        with open_container(self.path) as container:
            stream = video_stream(container, self.path)
            decoder = stream.codec_context
            if {k.lower(): v for k, v in stream.metadata.items()}.get("alpha_mode") == "1":
                # Only libvpx reads WebM's alpha plane.
                name = {"vp8": "libvpx", "vp9": "libvpx-vp9"}.get(decoder.name)
                decoder = av.CodecContext.create(name, "r") if name else decoder
            for packet in container.demux(stream):
                yield from decoder.decode(packet)


def open_source(path: str | os.PathLike[str]) -> Source:
    file = Path(path)
    if not file.exists():
        hint = " (only local files are read)" if "://" in os.fspath(path) else ""
        raise FileNotFoundError(f"{os.fspath(path)} does not exist{hint}")
    if not (file.is_dir() or file.is_file()):
        raise ValueError(f"{file} is a pipe or a device, not a file or a folder")
    return (
        Pictures(file) if file.is_dir() or file.suffix.lower() in images.SUFFIXES else Video(file)
    )


def frame_range(frames: slice | None) -> tuple[int, int | None]:
    frames = frames or slice(None)
    start, stop = frames.start or 0, frames.stop
    if frames.step not in (None, 1) or start < 0 or (stop is not None and stop <= start):
        raise ValueError(f"frames must be START:STOP with 0 <= START < STOP, not {start}:{stop}")
    return start, stop


def read_video(path: str | os.PathLike[str], frames: slice | None = None) -> Tensor:
    """Read a video, a picture or a folder of frames as `(T, C, H, W)` in [0, 1], upright.

    All of it, or the `frames` asked for, is held in memory: `deblur_file` streams instead.
    """
    start, stop = frame_range(frames)
    with contextlib.closing(open_source(path).frames(start)) as stream:
        wanted = itertools.islice(stream, None if stop is None else stop - start)
        pixels = [frame.pixels for frame in wanted]
    if not pixels:
        raise ValueError(f"{path} has no frame {start}")
    return torch.stack(torch.broadcast_tensors(*pixels)).clamp_(0, 1)


def _check_same_size(
    size: tuple[int, int], other: tuple[int, int], first: str, name: object
) -> None:
    if other != size:
        raise ValueError(
            f"frames have mixed sizes: {first} is {size[0]}x{size[1]} but {name} is "
            f"{other[0]}x{other[1]}"
        )


def _orientation(frame: Any) -> tuple[bool, list[int]]:
    """Whether to swap the axes, and which to flip then, to show a frame as a player does."""
    data = frame.side_data.get("DISPLAYMATRIX")
    if data is None:
        return False, []
    # The matrix sends (x, y) to (a x + c y, b x + d y).
    a, b, _, c, d = np.frombuffer(bytes(data), np.int32)[:5].tolist()
    swap = abs(b) > abs(a)
    down, across = (b, c) if swap else (d, a)
    return swap, [axis for axis, sign in ((1, down), (2, across)) if sign < 0]
