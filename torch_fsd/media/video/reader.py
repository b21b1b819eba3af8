"""A video file, decoded as far as FFmpeg can."""

import contextlib
import functools
import itertools
import math
from collections import deque
from collections.abc import Callable, Generator, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._devices import on_device_or_cpu
from torch_fsd.media.frames import Frame, LazyFrame, upright
from torch_fsd.media.sources import TIME_TOLERANCE, Source
from torch_fsd.media.still import images
from torch_fsd.media.video import chroma, colour
from torch_fsd.media.video.clocks import MENDED_SOUND, Clock
from torch_fsd.media.video.containers import check_whole, open_container, video_stream

SHORT = 120  # frames; decoding them all is quick
_LONGEST_SCAN = 1500  # frames that are decoded at most, to take samples without keyframes
_REORDERED = 16  # the most frames that H.264 and HEVC hold back
# Data that is embedded in the frames, and that no encoder here is given.
_SIDE_DATA = {
    "A53_CC": "embedded captions",
    "MASTERING_DISPLAY_METADATA": "HDR mastering data",
    "CONTENT_LIGHT_LEVEL": "HDR mastering data",
    "DYNAMIC_HDR_PLUS": "HDR10+ data",
    "DOVI_RPU_BUFFER": "Dolby Vision data",
    "DOVI_METADATA": "Dolby Vision data",
    "SPHERICAL": "360° tags",
    "STEREO3D": "3D tags",
}
_SIDE_DATA_FRAMES = 8
_MAX_DRIFT = 2  # frames by which the length may differ from what the header's rate gives
_MAX_RATE = 240  # above this, FFmpeg's guess is a clock's rate
INTERLACED = (
    "is interlaced, and its fields are restored as one picture. Deinterlace it first: "
    "ffmpeg -i IN -vf bwdif -f yuv4mpegpipe - | torch-fsd deblur - OUT"
)
_DAMAGED = "has damaged packets, so some frames may be spoiled or missing"


class Video(Source):
    """Its three rates are the same, unless its frames are unevenly spaced.

    Attributes:
        rate: As its header says.
        mean_rate: At which evenly spaced frames would last as long as it does.
        peak_rate: At which each frame would have a tick of its own.
    """

    def __init__(self, path: Path, *, threaded: bool = True) -> None:
        """A process that is forked while a `threaded` decoder is open hangs if it frees it."""
        self.path = path
        self.threaded = threaded
        self.file = path  # to open; a pipe has one that stands in for it
        self.files = [path]
        self.notes = []
        self.ends: list[int] = []  # how many frames each reader found, once it came to the end
        check_whole(path)
        with open_container(path) as container:
            stream = video_stream(container, path)
            images.check_size(stream.codec_context.width, stream.codec_context.height, path)
            self.has_sound = bool(container.streams.audio)
            self.time_base: Fraction = stream.time_base
            self.rate: Fraction = stream.average_rate or stream.guessed_rate or Fraction(25)
            self.aspect: Fraction | None = stream.sample_aspect_ratio or None
            siting = chroma.siting_of(stream)
            guessed_rate = stream.guessed_rate or self.rate
            self.length = 0
            first_pts = math.inf
            last_pts = -math.inf
            self.keyframes: list[int] = []
            for packet in self._packets(container, stream):
                if packet.is_keyframe and not packet.is_discard:
                    self.keyframes.append(self.length)
                self.length += not packet.is_discard
                if packet.pts is not None and not packet.is_discard:
                    first_pts = min(first_pts, packet.pts)
                    last_pts = max(last_pts, packet.pts)
        span = int(max(last_pts - first_pts, 0)) * self.time_base
        measured = ((self.length - 1) / span).limit_denominator(1001) if span else 0
        if 0 < 2 * measured < self.rate:  # some headers give the clock's rate, and not the frames'
            self.rate = Fraction(measured)
        is_off = abs(self.length - 1 - span * self.rate) > _MAX_DRIFT
        self.mean_rate = Fraction(measured) if measured and is_off else self.rate
        self.peak_rate = max(self.rate, guessed_rate if guessed_rate <= _MAX_RATE else self.rate)
        with contextlib.closing(self._decode()) as decoded:
            first = next(decoded, None)
            if first is None:
                raise ValueError(f"{path} has a video stream with no frame that can be decoded")
            # Asking a frame for its side data keeps it alive for long, so only a few are asked.
            early = itertools.chain([first], itertools.islice(decoded, _SIDE_DATA_FRAMES - 1))
            found = [data for one in early for data in one.side_data]
            # Iterating gives the entries or their types, by the version of PyAV.
            kinds = {getattr(getattr(data, "type", data), "name", "") for data in found}
        self.side_data = sorted({words for kind, words in _SIDE_DATA.items() if kind in kinds})
        self.layout = first.format
        self.colour = colour.Colour.of(first, siting)
        self.transfer = colour.TRANSFERS.get(self.colour.transfer)
        self.start = first.pts or 0
        if self.start - first_pts > _REORDERED * self._mean_duration:
            self._note("starts with frames that cannot be decoded, which are left out")
        self.swap, self.flips = _orientation(first)
        self.stored_size = first.width, first.height
        self.size = self.stored_size[::-1] if self.swap else self.stored_size
        if self.swap and self.aspect:
            self.aspect = 1 / self.aspect

    @property
    def known_length(self) -> int:
        return self.ends[0] if self.ends else self.length

    @property
    def has_gaps(self) -> bool:
        """Whether a note gives a reason for the output to be of another length."""
        return any(not note.endswith((MENDED_SOUND, INTERLACED)) for note in self.notes)

    def frames_between(self, start: float, end: float | None, rate: float) -> slice:
        """By the frames' own times, counted from the first one's."""
        first = stop = 0
        with contextlib.closing(self._timed()) as timed:
            for _, pts in timed:
                time = (pts - self.start) * self.time_base + TIME_TOLERANCE
                if time >= (start if end is None else end):
                    break
                first += time < start
                stop += 1
            else:
                self.ends.append(stop)
        return slice(first, None if end is None else stop)

    def frames(self, start: int = 0) -> Generator[Frame, None, None]:
        with contextlib.closing(self.lazy_frames()) as stream:
            yield from (convert() for convert in itertools.islice(stream, start, None))

    def runs(self, starts: list[int], count: int) -> Iterator[Iterator[Frame]]:
        found = False
        if self.length > SHORT and len(self.keyframes) >= len(starts):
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
                yield (convert() for convert in list(recent))

    def time_of(self, frame: Frame, number: int) -> float:
        return float((frame.pts or 0) * self.time_base * self.rate)

    def seconds_at(self, time: float, rate: float) -> float:
        return time / float(self.rate) - float(self.start * self.time_base)

    def _from_keyframes(self, numbers: set[int], count: int) -> Iterator[Iterator[Frame]]:
        """Decoding can start at each, so the rest of the file is only read past."""
        with open_container(self.file) as container:
            stream = video_stream(container, self.path)
            decoder = stream.codec_context
            position = 0
            packets = (p for p in self._packets(container, stream) if not p.is_discard)
            # Frames are stored out of order, so a run needs some packets past its end.
            needed = count if count == 1 else count + _REORDERED
            for number in sorted(numbers):
                if number < position:
                    continue
                group = list(
                    itertools.islice(packets, number - position, number - position + needed)
                )
                frames = []
                position = number + needed
                with contextlib.suppress(av.FFmpegError):
                    for packet in [*group, None]:
                        frames += decoder.decode(packet)
                decoder.flush_buffers()
                # Frames that show before the keyframe may draw on ones that were skipped.
                frames = list(itertools.dropwhile(lambda f: not f.key_frame, frames))[:count]
                stamps = [f.pts for f in frames]
                if None in stamps or stamps != sorted(set(stamps)):
                    stamps = [k * self._mean_duration for k in range(len(frames))]
                if frames and all((f.width, f.height) == self.stored_size for f in frames):
                    yield (self._convert(f, t, 1) for f, t in zip(frames, stamps, strict=True))

    @property
    def _mean_duration(self) -> int:
        """The mean duration of a frame, in ticks."""
        return max(1, round(1 / (self.rate * self.time_base)))

    def lazy_frames(self) -> Generator[Callable[[], Frame], None, None]:
        """Decode in order, since a seek can land on a broken frame; convert only on request."""
        count = 0
        with contextlib.closing(self._timed()) as timed:
            for frame, pts in timed:
                count += 1
                yield functools.partial(
                    self._convert, frame, pts, frame.duration or self._mean_duration
                )
        self.ends.append(count)

    def _timed(self) -> Generator[tuple[Any, int], None, None]:
        """Each decoded frame, with a timestamp that always rises."""
        usual = self._mean_duration
        previous = None
        with contextlib.closing(self._decode()) as decoded:
            offset = 0
            for frame in decoded:
                pts = None if frame.pts is None else frame.pts + offset
                if pts is None or (previous is not None and pts <= previous):
                    mended = 0 if previous is None else previous + usual
                    if pts is not None and mended - pts > _REORDERED * usual:  # it has restarted
                        offset += mended - pts
                        self._note("has a clock that restarts, and its parts are joined")
                    pts = mended
                previous = pts
                yield frame, pts

    def _convert(self, frame: Any, pts: int, duration: int) -> Frame:
        as_grey = self.grey_suffices

        def shown(planes: Tensor) -> Tensor:
            if (frame.width, frame.height) != self.stored_size:
                self._note("changes size, and is scaled to its first, {}x{}".format(*self.size))
                size = self.stored_size[::-1]
                planes = F.interpolate(planes[None], size, mode="bicubic", antialias=True)[0]
            return upright(planes, self.swap, self.flips)

        def convert(device: torch.device) -> Frame:
            pixels, alpha = colour.to_rgb(frame, device, as_grey, self.colour.siting)
            return Frame(shown(pixels), None if alpha is None else shown(alpha))

        converted_now = functools.partial(on_device_or_cpu, convert, self.device)
        if colour.has_alpha(frame.format) or frame.format.has_palette or as_grey:
            converted = converted_now()
        else:
            channels = 1 if colour.is_grey(frame.format) else 3
            converted = LazyFrame.deferring(lambda: converted_now().pixels, channels)
        converted.depth = colour.depth_of(frame.format)
        converted.pts = pts
        converted.duration = duration
        if self.colour.needs_tags:
            converted.tags["cicp"] = self.colour.primaries, self.colour.transfer
        if (frame.width, frame.height) == self.stored_size and not (self.swap or self.flips):
            converted.original = frame
        return converted

    def _note(self, words: str) -> None:
        if (note := f"{self.path} {words}") not in self.notes:
            self.notes.append(note)

    def _packets(self, container: Any, stream: Any) -> Iterator[Any]:
        clock = Clock(container)
        for packet in clock:
            if packet.stream.index == stream.index:
                if packet.is_corrupt:
                    self._note(_DAMAGED)
                yield packet
        for words in clock.notes:
            self._note(words)

    def _decode(self) -> Generator[Any, None, None]:
        with open_container(self.file) as container:
            stream = video_stream(container, self.path)
            decoder = stream.codec_context
            if {k.lower(): v for k, v in stream.metadata.items()}.get("alpha_mode") == "1":
                # Only libvpx reads WebM's alpha plane.
                name = {"vp8": "libvpx", "vp9": "libvpx-vp9"}.get(decoder.name)
                decoder = av.CodecContext.create(name, "r") if name else decoder
            if not self.threaded:
                decoder.thread_count = 1
            # AVI says only when each packet is due, and FFmpeg's guess at the frames' order fails.
            due: deque[int] | None = deque() if container.format.name == "avi" else None
            for packet in itertools.chain(self._packets(container, stream), [None]):
                try:
                    frames = decoder.decode(packet)
                except (MemoryError, PermissionError):
                    raise
                except av.FFmpegError:
                    self._note(_DAMAGED)
                    continue
                if due is not None and packet is not None:
                    due.append(packet.dts)
                for frame in frames:
                    if frame.interlaced_frame:
                        self._note(INTERLACED)
                    if due is not None:
                        frame.pts = due.popleft() if due else None
                    yield frame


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
