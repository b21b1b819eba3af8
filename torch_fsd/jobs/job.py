"""A source, an output and the options between them, checked before any work."""

import math
import sys
from pathlib import Path
from typing import Any

from torch_fsd._devices import best_device, pixels_per_batch
from torch_fsd.jobs.memory import memory_plan
from torch_fsd.jobs.options import DEFAULT_FPS, JobOptions, PathLike
from torch_fsd.jobs.output.paths import Kind, check_output, output_kind
from torch_fsd.jobs.restore.workers import WORKERS
from torch_fsd.jobs.stream.ranges import chosen_frames
from torch_fsd.media.reading import open_source
from torch_fsd.media.sources import UNKNOWN_LENGTH, Source
from torch_fsd.media.still import tiff
from torch_fsd.media.still.sources import Stack
from torch_fsd.media.video.formats import check_codec, codec_name
from torch_fsd.media.video.reader import Video

# A chunk is the frames that are processed in one call.
_MIN_CHUNK_PIXELS = 1 << 20  # so that small frames share the cost of a call
_MAX_CHUNK_FRAMES = 16
# A segment is what an interruption can cost, and each starts with a keyframe: 48 frames of 720p.
_SEGMENT_PIXELS = 48 * 1280 * 720
_MIN_SEGMENT_FRAMES = 12  # with fewer, the keyframes would swell the file
_MAX_SEGMENT_FRAMES = 96


def chunk_length(source: Source, asked: int | None) -> int:
    """For the source's device."""
    if source.mixed or not source.related:
        return 1
    pixels = max(_MIN_CHUNK_PIXELS, pixels_per_batch(source.device))
    least = WORKERS if memory_plan(source.size).works_ahead else 1
    return asked or max(least, min(_MAX_CHUNK_FRAMES, pixels // math.prod(source.size)))


def frames_to_take(source: Source, options: JobOptions) -> tuple[int, int | None]:
    """The first frame's number, and the one after the last."""
    fps = options.fps or DEFAULT_FPS
    return chosen_frames(source, options.frames, options.start, options.end, fps)


class Job:
    """Checks everything that can be known beforehand. `run_job` then streams it."""

    # For one of a `TreeJob`.
    shared_bar: Any = None
    label = ""

    def __init__(self, source: PathLike | Source, output: PathLike, options: JobOptions) -> None:
        self.options = options
        self.device = best_device(options.ranks.device(options.device))
        self.kind: Kind = output_kind(output)
        if options.ranks.size > 1 and (self.kind == "pipe" or source == "-"):
            raise ValueError("several processes cannot share a pipe: give them files")
        if self.kind == "pipe" and sys.stdout.isatty():
            raise ValueError("- writes Y4M to standard output, but that is a terminal")
        self.source = source if isinstance(source, Source) else open_source(source)
        self.source.device = self.device
        self.path = Path(output)
        self.warned: set[str] = set()
        self.codec = options.codec and codec_name(options.codec)
        self._check_format()
        self.start, self.stop = frames_to_take(self.source, options)
        self.total = min(self.stop or self.source.length, self.source.length) - self.start
        self._check_length()
        self.chunk = chunk_length(self.source, options.chunk)
        if self.kind != "pipe":
            check_output(self.path, self.kind, self.source, options.inputs, options.overwrite)

    @property
    def segment(self) -> int:
        if self.kind != "video":
            return self.chunk
        frames = _SEGMENT_PIXELS // math.prod(self.source.size)
        return min(max(frames, _MIN_SEGMENT_FRAMES), _MAX_SEGMENT_FRAMES)

    def _check_format(self) -> None:
        crf = self.options.crf
        fps = self.options.fps
        is_video = self.kind in ("video", "pipe")
        if self.kind == "video":
            check_codec(self.path.suffix.lower(), self.codec, crf)
        elif (self.codec, crf) != (None, None) or (self.options.has_idle_fps and not is_video):
            raise ValueError(f"codec, crf and fps are for video, and {self.path} is a {self.kind}")
        if fps is not None and isinstance(self.source, Video):
            raise ValueError("fps is for video made from pictures: a video keeps its own timing")
        if self.source.mixed and is_video:
            raise ValueError(f"{self.source.mixed}; write a folder, to restore each on its own")

    def _check_length(self) -> None:
        if self.start >= self.source.length:
            raise ValueError(f"{self.source.path} ends before frame {self.start}")
        if self.kind == "picture" and self.total > 1 and not self.writes_whole_stack():
            count = self.total if self.has_known_length() else "a stream"
            raise ValueError(
                f"{self.path} can hold one frame, not {count}: write a folder or a video, "
                "or pick one with --frames"
            )

    def has_known_length(self) -> bool:
        return self.start + self.total < UNKNOWN_LENGTH

    def writes_whole_stack(self) -> bool:
        whole = isinstance(self.source, Stack) and self.total == self.source.length
        return whole and self.kind == "picture" and self.path.suffix.lower() in tiff.SUFFIXES
