"""One pass from a source to an output, whatever is done to the frames."""

import contextlib
import dataclasses
import itertools
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import av
import torch

from torch_fsd._devices import best_device, pixels_per_batch, upload
from torch_fsd._tensors import check_count
from torch_fsd.jobs import resuming, streaming, threads
from torch_fsd.jobs.outputs import Kind, check_output, output_kind
from torch_fsd.jobs.ranks import SINGLE_PROCESS, Ranks
from torch_fsd.media import images, tiff
from torch_fsd.media.encoding import check_codec
from torch_fsd.media.pictures import Stack
from torch_fsd.media.reading import frame_range, open_source
from torch_fsd.media.sinks import PictureSink, Sink, StackSink, warn_all
from torch_fsd.media.sources import Source
from torch_fsd.media.video import Video
from torch_fsd.media.writing import VideoSink

PathLike = str | os.PathLike[str]
# A chunk is the frames that are processed in one call.
_MIN_CHUNK_PIXELS = 1 << 20  # so that small frames share the cost of a call
_MAX_CHUNK_FRAMES = 16
_DEFAULT_FPS = 25
# A segment is what an interruption can cost, and each starts with a keyframe: 48 frames of 720p.
_SEGMENT_PIXELS = 48 * 1280 * 720
_MIN_SEGMENT_FRAMES = 12  # with fewer, the keyframes would swell the file
_MAX_SEGMENT_FRAMES = 96
_STARTING_AFRESH = (
    "starting afresh: the unfinished job had another input, option, model or version of torch-fsd, "
    "or has lost a file"
)


class Job:
    """Checks everything that can be known beforehand, then streams.

    Args:
        source: What to read.
        output: What to write.
        inputs: Further arguments that may name files, which must not be overwritten either.
        ranks: The processes that share the job. The other options are those of `deblur_file`.
    """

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
        ranks: Ranks = SINGLE_PROCESS,
    ) -> None:
        self.ranks = ranks
        self.device = best_device(self.ranks.device(device))
        self.start, self.stop = frame_range(frames)
        self.kind: Kind = output_kind(output)
        self.source = source if isinstance(source, Source) else open_source(source)
        self.source.device = self.device
        self.path = Path(output)
        self.compare = compare
        self.progress = progress
        self.codec = codec and codec.lower()
        self.crf = crf
        self.fps = fps
        self.total = min(self.stop or self.source.length, self.source.length) - self.start
        self.chunk = self._chunk_length(chunk)
        self.segment = self._segment_length()
        self.done = 0  # the frames that an earlier run left, or that other ranks take
        self._check_format()
        if self.start >= self.source.length:
            raise ValueError(f"{self.source.path} ends before frame {self.start}")
        self.overwrite = overwrite
        named = [name for name in inputs if isinstance(name, str | os.PathLike)]
        self.inputs = [Path(name) for name in named if os.path.isfile(name)]  # noqa: PTH113
        check_output(self.path, self.kind, self.source, self.inputs, overwrite)

    def take_frames_singly(self) -> None:
        self.chunk = 1
        self.segment = self._segment_length()

    def _chunk_length(self, asked: int | None) -> int:
        if asked is not None:
            check_count("chunk", asked)
        if self.source.mixed or not self.source.related:
            return 1
        pixels = max(_MIN_CHUNK_PIXELS, pixels_per_batch(self.device))
        return asked or max(1, min(_MAX_CHUNK_FRAMES, pixels // math.prod(self.source.size)))

    def _segment_length(self) -> int:
        if self.kind != "video":
            return self.chunk
        frames = _SEGMENT_PIXELS // math.prod(self.source.size)
        return min(max(frames, _MIN_SEGMENT_FRAMES), _MAX_SEGMENT_FRAMES)

    def _check_format(self) -> None:
        if self.kind == "video":
            check_codec(self.path.suffix.lower(), self.codec, self.crf)
        elif (self.codec, self.crf, self.fps) != (None, None, None):
            raise ValueError(f"codec, crf and fps are for video, and {self.path} is a {self.kind}")
        if self.fps is not None and isinstance(self.source, Video):
            raise ValueError("fps is for video made from pictures: a video keeps its own timing")
        if self.fps is not None and not 0.001 <= self.fps <= 1000:
            raise ValueError(f"fps must be from 0.001 to 1000, not {self.fps}")
        if self.source.mixed and self.kind == "video":
            raise ValueError(f"{self.source.mixed}; write a folder, to restore each on its own")
        if self.kind == "picture" and self.total > 1 and not self._writes_whole_stack():
            raise ValueError(
                f"{self.path} can hold one frame, not {self.total}: write a folder or a video, "
                "or pick one with --frames"
            )

    def _writes_whole_stack(self) -> bool:
        whole = isinstance(self.source, Stack) and self.total == self.source.length
        return whole and self.kind == "picture" and self.path.suffix.lower() in tiff.SUFFIXES

    def run(
        self,
        process: streaming.Process,
        radius: int,
        left: streaming.Process | None = None,
        settings: Sequence[object] | None = None,
    ) -> int:
        """Return the number of frames.

        Args:
            process: What is done to them.
            radius: The neighbours that it needs on each side.
            left: Gives the left half of a comparison, in place of the input.
            settings: All else that the result depends on. With them, the job can be resumed.
        """
        target = self.path
        beside = left or (streaming.unchanged if self.compare else None)
        radius = radius if self.source.related else 0
        identity = None if settings is None or self.kind == "picture" else self._identity(settings)
        if identity is None and not self.ranks.is_first:  # it cannot be cut into runs
            return 0
        ranks = self.ranks if identity else SINGLE_PROCESS
        own = ranks.own_frames(self.total, self.segment)
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            before = set(images.list_frames(target)) if target.is_dir() else set()
            with (
                resuming.partial_output(target, identity, ranks, own.start) as partial,
                contextlib.ExitStack() as stack,
                torch.no_grad(),
            ):
                self.done = partial.done
                if self.progress and partial.discarded:
                    print(_STARTING_AFRESH, flush=True)
                sink = self._sink(partial)
                count = 0
                if own:
                    count = self._stream(sink, partial, own, process, beside, radius, stack)
                    sink.keep(own.start + count)
                counts, notes = zip(*ranks.all_gather((count, self.source.notes)), strict=True)
                if not ranks.is_first:
                    return count
                sink.finish([partial.of_rank(k) for k in range(1, ranks.size) if counts[k]])
                older = [file for file in before if not (partial.output / file.name).exists()]
        except OSError as error:
            if error.errno is None or error.filename in map(str, self.source.files):
                raise
            raise _with_notes(OSError(f"cannot write {target}: {error.strerror}"), error) from None
        except av.FFmpegError as error:
            failure = ValueError(f"FFmpeg failed on {self.source.path}: {error.strerror}")
            raise _with_notes(failure, error) from None
        warn_all(list(dict.fromkeys(itertools.chain(*notes))))
        if older:
            warn_all(
                [f"{target} also holds {len(older)} older pictures, which were left as they are"]
            )
        return sum(counts)

    def _identity(self, settings: Sequence[object]) -> str:
        own = self.start, self.stop, self.compare, self.codec, self.crf, self.fps, self.chunk
        run = self.kind, av.__version__, self.ranks.size
        return resuming.fingerprint(self.source.files, [*own, *run, *settings])

    def _sink(self, partial: resuming.PartialOutput) -> Sink:
        if self._writes_whole_stack():
            return StackSink(partial.output, self.total)
        if self.kind != "video":
            return PictureSink(partial.output, self.kind == "folder", self.start + partial.done)
        preview = self.start > 0, self.stop is not None and self.stop < self.source.length
        options: dict[str, Any] = {
            "codec": self.codec,
            "crf": self.crf,
            "fps": self.fps or _DEFAULT_FPS,
        }
        return VideoSink(
            partial.output,
            self.source,
            preview=preview,
            folder=partial.folder,
            done=partial.done,
            **options,
        )

    def _stream(
        self,
        sink: Sink,
        partial: resuming.PartialOutput,
        own: range,
        process: streaming.Process,
        beside: streaming.Process | None,
        radius: int,
        stack: contextlib.ExitStack,
    ) -> int:
        """Write the job's frames that are numbered in `own`, and return how many there were."""
        start = self.start + partial.done
        count = partial.done - own.start
        stop = self.stop if own.stop == self.total else self.start + own.stop
        lead = min(radius, start)
        decoded = stack.enter_context(contextlib.closing(self.source.frames(start - lead)))
        head = list(itertools.islice(decoded, lead + 1))
        if partial.done:  # the job's first frame decides the output's format
            with contextlib.closing(self.source.frames(self.start)) as early:
                self._open(sink, next(early), bool(beside), stack)
            if self.progress and count:
                print(f"going on from frame {start}", flush=True)
        elif len(head) > lead:
            self._open(sink, head[-1], bool(beside), stack)
        else:
            raise ValueError(f"{self.source.path} ends before frame {self.start}")
        frames = (
            dataclasses.replace(frame, pixels=upload(frame.pixels, self.device))
            for frame in threads.chain_and_release(head, decoded)
        )
        reader, writer = threads.io_threads(stack)
        results = streaming.process_chunks(
            streaming.read_ahead(frames, reader, self.chunk - 1),
            process,
            lead=lead,
            count=None if stop is None else stop - start,
            radius=radius,
            sizes=streaming.chunk_sizes(self.chunk, self.segment),
            clock=self.source.times,
            beside=beside,
            first=start - lead,
        )
        write = threads.segment_writer(sink, partial, self.segment)
        with threads.progress_bar(len(own), count, self.progress) as bar:
            for _ in streaming.write_behind(results, write, writer, self.chunk):
                count += 1
                bar.update()
            bar.total = count
            bar.delay = 0
        return count

    def _open(
        self, sink: Sink, first: images.Frame, side_by_side: bool, stack: contextlib.ExitStack
    ) -> None:
        sink.open(streaming.output_sample(first, side_by_side), stack)
        if isinstance(self.source, Video):
            if self.source.interlaced:
                warn_all(
                    [f"{self.source.path} is interlaced: deinterlace it first for a clean result"]
                )
            if self.kind == "folder" and self.source.has_sound:
                warn_all([f"a folder of frames cannot hold the sound of {self.source.path}"])


def _with_notes(failure: Exception, cause: BaseException) -> Exception:
    for note in getattr(cause, "__notes__", ()):
        failure.add_note(note)
    return failure
