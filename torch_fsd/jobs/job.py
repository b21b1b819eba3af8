"""One pass from a source to an output, whatever is done to the frames."""

import contextlib
import itertools
import math
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import av
import torch
from tqdm import tqdm

from torch_fsd._files import atomic
from torch_fsd._tensors import check_count
from torch_fsd.jobs import streaming
from torch_fsd.jobs.outputs import Kind, check_output, output_kind
from torch_fsd.media import images
from torch_fsd.media.encoding import check_codec
from torch_fsd.media.reading import Source, Video, frame_range, open_source
from torch_fsd.media.writing import PictureSink, Sink, VideoSink, tell

PathLike = str | os.PathLike[str]
_CHUNK_PIXELS = 1 << 20


def best_device(name: torch.device | str | None) -> torch.device:
    if name is None or name == "auto":
        return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"device {name} is not available") from None
    return torch.device(name)


class Job:
    """Checks everything that can be known beforehand, then streams."""

    def __init__(
        self,
        source: PathLike | Source,
        output: PathLike,
        inputs: list[object],
        *,
        frames: slice | None = None,
        compare: bool = False,
        codec: str | None = None,
        crf: int | None = None,
        fps: float | None = None,
        chunk: int | None = None,
        device: torch.device | str | None = None,
        overwrite: bool = False,
        progress: bool = False,
    ) -> None:
        self.device = best_device(device)
        self.start, self.stop = frame_range(frames)
        self.kind: Kind = output_kind(output)
        self.source = source if isinstance(source, Source) else open_source(source)
        self.path, self.compare, self.progress = Path(output), compare, progress
        self.codec, self.crf, self.fps = codec and codec.lower(), crf, fps
        self.total = min(self.stop or self.source.length, self.source.length) - self.start
        self.chunk = max(1, min(16, _CHUNK_PIXELS // math.prod(self.source.size)))
        if chunk is not None:
            check_count("chunk", chunk)
            self.chunk = chunk
        self._check_format()
        if self.start >= self.source.length:
            raise ValueError(f"{self.source.path} ends before frame {self.start}")
        self.overwrite = overwrite
        named = [name for name in inputs if isinstance(name, str | os.PathLike)]
        self.inputs = [Path(name) for name in named if os.path.isfile(name)]  # noqa: PTH113
        check_output(self.path, self.kind, self.source, self.inputs, overwrite)

    def _check_format(self) -> None:
        if self.kind == "video":
            check_codec(self.path.suffix.lower(), self.codec, self.crf)
        elif (self.codec, self.crf, self.fps) != (None, None, None):
            raise ValueError(f"codec, crf and fps are for video, and {self.path} is a {self.kind}")
        if self.fps is not None and isinstance(self.source, Video):
            raise ValueError("fps is for video made from pictures: a video keeps its own timing")
        if self.fps is not None and not 0.001 <= self.fps <= 1000:
            raise ValueError(f"fps must be from 0.001 to 1000, not {self.fps}")
        if self.kind == "picture" and self.total > 1:
            raise ValueError(
                f"{self.path} can hold one frame, not {self.total}: write a folder or a video, "
                "or pick one with --frames"
            )

    def run(
        self, process: streaming.Process, radius: int, left: streaming.Process | None = None
    ) -> int:
        """`left` gives the left half of a comparison, in place of the input."""
        target, beside = self.path, left or (streaming.unchanged if self.compare else None)
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            before = set(images.list_frames(target)) if target.is_dir() else set()
            with atomic(target) as temporary, contextlib.ExitStack() as stack, torch.no_grad():
                count = self._stream(self._sink(temporary), process, beside, radius, stack)
                older = [file for file in before if not (temporary / file.name).exists()]
        except OSError as error:
            if error.errno is None or error.filename in map(str, self.source.files):
                raise
            raise OSError(f"cannot write {self.path}: {error.strerror}") from None
        except av.FFmpegError as error:
            raise ValueError(f"FFmpeg failed on {self.source.path}: {error.strerror}") from None
        if older:
            tell(
                [f"{self.path} also holds {len(older)} older pictures, which were left as they are"]
            )
        return count

    def _sink(self, path: Path) -> Sink:
        if self.kind != "video":
            return PictureSink(path, self.kind == "folder", self.start)
        preview = self.start > 0, self.stop is not None and self.stop < self.source.length
        fps = self.fps or 25
        return VideoSink(
            path, self.source, codec=self.codec, crf=self.crf, fps=fps, preview=preview
        )

    def _stream(
        self,
        sink: Sink,
        process: streaming.Process,
        beside: streaming.Process | None,
        radius: int,
        stack: contextlib.ExitStack,
    ) -> int:
        lead = min(radius, self.start)
        decoded = stack.enter_context(contextlib.closing(self.source.frames(self.start - lead)))
        head = list(itertools.islice(decoded, lead + 1))
        if len(head) <= lead:
            raise ValueError(f"{self.source.path} ends before frame {self.start}")
        sink.open(
            streaming.finished(head[-1], head[-1].pixels.repeat(1, 1, 2 if beside else 1)), stack
        )
        if isinstance(self.source, Video) and self.source.interlaced:
            tell([f"{self.source.path} is interlaced: deinterlace it first for a clean result"])
        frames = itertools.chain((head.pop(0) for _ in range(len(head))), decoded)
        reader, writer = (stack.enter_context(ThreadPoolExecutor(1)) for _ in range(2))
        for pool in (reader, writer):
            stack.callback(pool.shutdown, cancel_futures=True)
        results = streaming.process_chunks(
            streaming.read_ahead(frames, reader, self.chunk - 1),
            process,
            lead=lead,
            count=None if self.stop is None else self.stop - self.start,
            radius=radius,
            chunk=self.chunk,
            clock=self.source.times,
            beside=beside,
        )
        count = 0
        with _bar(self.total, self.progress) as bar:
            for _ in streaming.write_behind(results, sink.write, writer, self.chunk):
                count += 1
                bar.update()
            sink.finish()
            bar.total, bar.delay = count, 0
        return count


def _bar(total: int, show: bool) -> Any:
    pause = 0.1 if sys.stderr.isatty() else 10  # a log file gets a line now and then
    return tqdm(
        total=total,
        unit=" frames",
        bar_format="{l_bar}{bar}| {n_fmt}/{total_fmt} [{remaining} left, {rate_noinv_fmt}]",
        smoothing=0.05,
        mininterval=pause,
        delay=pause,
        disable=not show,
    )
