"""Y4M on standard input and output: a line of parameters, and then raw frames.

PyAV decodes the frames. They are cut from the stream here, since FFmpeg passes in silence over one
that is cut short.
"""

import contextlib
import io
import itertools
import math
import sys
import tempfile
import threading
from collections.abc import Callable, Generator, Iterator
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import av

from torch_fsd.media.frames import Frame
from torch_fsd.media.sinks import Sink, warn_all
from torch_fsd.media.sources import UNKNOWN_LENGTH, Source
from torch_fsd.media.still import images, tags
from torch_fsd.media.video import colour
from torch_fsd.media.video.reader import SHORT, Video
from torch_fsd.media.video.streams import Stream

PIPE = "-"
_SIGNATURE = b"YUV4MPEG2 "
_FRAME = b"FRAME\n"
_MAX_LINE = 1024  # bytes
_CHROMA_NAMES = {(2, 2): "420", (1, 2): "422", (1, 1): "444", (1, 4): "411"}
_SITING_NAMES = {"center": "jpeg", "topleft": "paldv"}
_DEPTHS = (8, 9, 10, 12, 14, 16)


class _Spool:
    """The frames of a stream, kept in a temporary folder from when one reader needs them until all
    are past. So looking a few seconds ahead takes no memory."""

    def __init__(self, stream: BinaryIO) -> None:
        self.stream = io.BufferedReader(Stream(stream))
        line = self.stream.readline(_MAX_LINE)
        self.fields = {word[0]: word for word in line.decode("latin-1").split()[1:]}
        self.header = line.replace(b" Im", b" It")  # FFmpeg refuses a mixed order of fields
        self.frame_bytes = _frame_bytes(self.header)
        self.folder = tempfile.TemporaryDirectory(prefix="torch-fsd-")
        self.count = 0
        self.released = 0
        self.has_ended = False
        self.failure: str | None = None
        self.lock = threading.Lock()

    def file(self, number: int) -> Path:
        """That frame, as a video of its own."""
        return Path(self.folder.name, f"{number}.y4m")

    def has(self, number: int) -> bool:
        """Read on to that frame, and return whether there is one."""
        while number >= self.count and not self.has_ended:
            with self.lock:
                if number >= self.count and not self.has_ended:
                    self._read_frame()
        return number < self.count

    def release(self, before: int) -> None:
        """The first frame stays, as the file that describes the stream."""
        for number in range(max(self.released, 1), min(before, self.count)):
            self.file(number).unlink(missing_ok=True)
        self.released = max(self.released, before)

    def _read_frame(self) -> None:
        line = self.stream.readline(_MAX_LINE)
        data = self.stream.read(self.frame_bytes) if line.startswith(_FRAME[:-1]) else b""
        if len(data) < self.frame_bytes:
            if line:
                self.failure = f"standard input is cut or damaged in frame {self.count}"
            self.has_ended = True
            return
        if self.count >= self.released:
            try:
                self.file(self.count).write_bytes(self.header + _FRAME + data)
            except OSError as error:
                folder = Path(self.folder.name).parent
                problem = f"frames that wait cannot be kept in {folder}: {error.strerror}"
                raise OSError(f"{problem}; set TMPDIR to another folder") from None
        self.count += 1


def _frame_bytes(header: bytes) -> int:
    problem = "standard input is not Y4M: pipe it from ffmpeg -i IN -f yuv4mpegpipe -"
    if not header.startswith(_SIGNATURE):
        raise ValueError(problem if header else "standard input is empty")
    try:
        with av.open(io.BytesIO(header), "r", format="yuv4mpegpipe") as container:
            context: Any = container.streams.video[0].codec_context
            images.check_size(context.width, context.height, "standard input")
            planes = av.VideoFrame(context.width, context.height, context.format.name).planes
            sample_bytes = 1 if colour.depth_of(context.format) == 8 else 2
    except av.FFmpegError:
        raise ValueError(problem) from None
    return sample_bytes * sum(plane.width * plane.height for plane in planes)


class PipedVideo(Video):
    """Standard input. What holds for the whole clip is judged on its first `SHORT` frames."""

    is_pipe = True

    def __init__(self) -> None:
        if sys.stdin.isatty():
            raise ValueError("- reads Y4M from standard input, but that is a terminal")
        self.spool = _Spool(sys.stdin.buffer)
        if not self.spool.has(0):
            raise ValueError(self.spool.failure or "standard input has no frames")
        super().__init__(self.spool.file(0))
        self.path = Path("standard input")
        self.notes = [note.replace(str(self.file), str(self.path)) for note in self.notes]
        self.files = []
        self.length = UNKNOWN_LENGTH if self.spool.has(SHORT) else self.spool.count

    @property
    def sampled_length(self) -> int:
        return min(self.length, SHORT)

    @property
    def failure(self) -> str | None:
        return self.spool.failure if self.ends else None

    def stop_waiting(self) -> None:
        self.spool.stream.raw.is_abandoned = True

    def lazy_frames(self) -> Generator[Callable[[], Frame], None, None]:
        for number in itertools.takewhile(self.spool.has, itertools.count()):
            yield partial(self._read, number)
        self.ends.append(self.spool.count)

    def runs(self, starts: list[int], count: int) -> Iterator[Iterator[Frame]]:
        return Source.runs(self, starts, count)

    def frames_between(self, start: float, end: float | None, rate: float) -> slice:
        return Source.frames_between(self, start, end, float(self.rate))

    def release(self, before: int) -> None:
        self.spool.release(before)

    def _read(self, number: int) -> Frame:
        with av.open(io.BytesIO(self.spool.file(number).read_bytes()), "r") as container:
            frame = next(container.decode(video=0))
        return self._convert(frame, number * self._mean_duration, self._mean_duration)


class PipeSink(Sink):
    """Standard output, in the input's chroma sampling and depth where Y4M has those."""

    any_device = True

    def __init__(self, source: Source, fps: float) -> None:
        self.stream = Stream(sys.stdout.buffer)
        self.video = source if isinstance(source, Video) else None
        self.rate = self.video.mean_rate if self.video else Fraction(fps).limit_denominator(1001)
        self.given = source.spool.fields if isinstance(source, PipedVideo) else {}
        self.previous: int | None = None  # the last frame's time
        self.is_even = True

    def open(self, sample: Frame, stack: contextlib.ExitStack) -> None:
        channels, height, width = sample.pixels.shape
        video = self.video
        is_yuv = video is not None and not colour.is_rgb(video.layout)
        self.layout, chroma_tag = self._format(sample)
        # Y4M cannot name a matrix, so pictures get the one that a player will assume.
        untagged = colour.Colour(matrix=colour.assumed_matrix(width, height))
        self.colour = video.colour if video and is_yuv else untagged
        if chroma_tag == "420":  # only with 8 bits can Y4M say where the chroma lies
            chroma_tag += _SITING_NAMES.get(self.colour.siting.name, "mpeg2")
        is_full = colour.is_full_range(self.colour, grey=channels == 1)
        aspect = video.aspect if video else None
        fields = [
            f"W{width} H{height} F{self.rate.numerator}:{self.rate.denominator}",
            self.given.get("I", "Ip").replace("Im", "I?"),
            f"A{aspect.numerator}:{aspect.denominator}" if aspect else "A0:0",
            f"C{chroma_tag}",
            f"XCOLORRANGE={'FULL' if is_full else 'LIMITED'}",
        ]
        self.stream.send(_SIGNATURE + " ".join(fields).encode() + b"\n")
        notes = [*sample.notes, *tags.lost_tags("Y4M", sample)]
        if sample.alpha is not None:
            notes.append("Y4M cannot hold the alpha channel, so it is dropped")
        warn_all(notes)

    def write(self, frame: Frame) -> None:
        picture = colour.from_frame(frame, self.layout, self.colour)
        self._check_timing(frame)
        self.stream.send(_FRAME + b"".join(plane.tobytes() for plane in colour.samples(picture)))

    def stop_waiting(self) -> None:
        self.stream.is_abandoned = True

    def _format(self, sample: Frame) -> tuple[str, str]:
        """FFmpeg's name for the planes, and Y4M's."""
        depth = next(depth for depth in _DEPTHS if depth >= min(sample.depth, _DEPTHS[-1]))
        if sample.channels == 1:
            depth = 16 if depth == 14 else depth  # Y4M has no such grey
            return colour.planar_name("gray", depth), "mono" if depth == 8 else f"mono{depth}"
        name = "444"
        if self.video is not None and not colour.is_rgb(self.video.layout):
            name = _CHROMA_NAMES.get(colour.subsampling(self.video.layout), name)
        return colour.planar_name(f"yuv{name}p", depth), name if depth == 8 else f"{name}p{depth}"

    def _check_timing(self, frame: Frame) -> None:
        if self.video and self.is_even and frame.pts is not None and self.previous is not None:
            intervals = (frame.pts - self.previous) * self.video.time_base * self.rate
            self.is_even = math.isclose(intervals, 1, abs_tol=0.25)
            if not self.is_even:
                warn_all(["Y4M has no timestamps, so frames are evenly spaced, at their mean rate"])
        self.previous = frame.pts
