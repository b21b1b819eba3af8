"""A source, an output and the options between them, checked before any work."""

import math
import os
import sys
from pathlib import Path
from typing import Any

import torch

from torch_fsd._devices import best_device, pixels_per_batch
from torch_fsd._tensors import check_count
from torch_fsd.jobs.outputs import Kind, check_output, output_kind
from torch_fsd.jobs.ranks import SINGLE_PROCESS, Ranks
from torch_fsd.jobs.selection import Time, chosen_frames
from torch_fsd.jobs.workers import WORKERS
from torch_fsd.media import tiff
from torch_fsd.media.encoding import check_codec, codec_name, is_large
from torch_fsd.media.pictures import Stack
from torch_fsd.media.reading import open_source
from torch_fsd.media.sources import UNKNOWN_LENGTH, Source
from torch_fsd.media.video import Video

PathLike = str | os.PathLike[str]
# A chunk is the frames that are processed in one call.
_MIN_CHUNK_PIXELS = 1 << 20  # so that small frames share the cost of a call
_MAX_CHUNK_FRAMES = 16
DEFAULT_FPS = 25
# A segment is what an interruption can cost, and each starts with a keyframe: 48 frames of 720p.
_SEGMENT_PIXELS = 48 * 1280 * 720
_MIN_SEGMENT_FRAMES = 12  # with fewer, the keyframes would swell the file
_MAX_SEGMENT_FRAMES = 96


class Job:
    """Checks everything that can be known beforehand. `run_job` then streams it.

    Args:
        source: What to read.
        output: What to write.
        inputs: Further arguments that may name files, which must not be overwritten either.
        ranks: The processes that share the job. The other options are those of `deblur_file`.
    """

    # For one of a batch.
    shared_bar: Any = None
    label = ""

    def __init__(
        self,
        source: PathLike | Source,
        output: PathLike,
        inputs: list[object],
        *,
        frames: slice | None = None,
        start: Time | None = None,
        end: Time | None = None,
        compare: bool = False,
        codec: str | None = None,
        crf: int | None = None,
        fps: float | None = None,
        chunk: int | None = None,
        device: torch.device | str | None = None,
        overwrite: bool = False,
        progress: bool = False,
        ranks: Ranks = SINGLE_PROCESS,
    ) -> None:
        self.ranks = ranks
        self.device = best_device(self.ranks.device(device))
        self.kind: Kind = output_kind(output)
        if ranks.size > 1 and (self.kind == "pipe" or source == "-"):
            raise ValueError("several processes cannot share a pipe: give them files")
        if self.kind == "pipe" and sys.stdout.isatty():
            raise ValueError("- writes Y4M to standard output, but that is a terminal")
        self.source = source if isinstance(source, Source) else open_source(source)
        self.source.device = self.device
        self.path = Path(output)
        self.compare = compare
        self.progress = progress
        self.codec = codec and codec_name(codec)
        self.crf = crf
        self.fps = fps
        self._check_format()
        self.start, self.stop = chosen_frames(self.source, frames, start, end, fps or DEFAULT_FPS)
        self.total = min(self.stop or self.source.length, self.source.length) - self.start
        self._check_length()
        self.chunk = self._chunk_length(chunk)
        self.overwrite = overwrite
        self.inputs = self.files_among(inputs)
        if self.kind != "pipe":
            check_output(self.path, self.kind, self.source, self.inputs, overwrite)

    @staticmethod
    def files_among(arguments: list[object]) -> list[Path]:
        named = [name for name in arguments if isinstance(name, str | os.PathLike)]
        return [Path(name) for name in named if os.path.isfile(name)]  # noqa: PTH113

    @property
    def segment(self) -> int:
        if self.kind != "video":
            return self.chunk
        frames = _SEGMENT_PIXELS // math.prod(self.source.size)
        return min(max(frames, _MIN_SEGMENT_FRAMES), _MAX_SEGMENT_FRAMES)

    def _chunk_length(self, asked: int | None) -> int:
        if asked is not None:
            check_count("chunk", asked)
        if self.source.mixed or not self.source.related:
            return 1
        pixels = max(_MIN_CHUNK_PIXELS, pixels_per_batch(self.device))
        least = 1 if is_large(self.source.size) else WORKERS
        return asked or max(least, min(_MAX_CHUNK_FRAMES, pixels // math.prod(self.source.size)))

    def _check_format(self) -> None:
        is_video = self.kind in ("video", "pipe")
        if self.kind == "video":
            check_codec(self.path.suffix.lower(), self.codec, self.crf)
        elif (self.codec, self.crf) != (None, None) or (self.fps is not None and not is_video):
            raise ValueError(f"codec, crf and fps are for video, and {self.path} is a {self.kind}")
        if self.fps is not None and isinstance(self.source, Video):
            raise ValueError("fps is for video made from pictures: a video keeps its own timing")
        if self.fps is not None and not 0.001 <= self.fps <= 1000:
            raise ValueError(f"fps must be from 0.001 to 1000, not {self.fps}")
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
