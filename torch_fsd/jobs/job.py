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
from torch_fsd.jobs import passing, resuming, streaming, team
from torch_fsd.jobs.outputs import Kind, check_output, output_kind
from torch_fsd.media import images, tiff
from torch_fsd.media.encoding import check_codec
from torch_fsd.media.pictures import Stack
from torch_fsd.media.reading import Source, Video, frame_range, open_source
from torch_fsd.media.sinks import PictureSink, Sink, StackSink, tell
from torch_fsd.media.writing import VideoSink

PathLike = str | os.PathLike[str]
_CHUNK_PIXELS = 1 << 20
# A segment is what an interruption can cost, and each starts with a keyframe: 48 frames of 720p.
_SEGMENT_PIXELS = 48 * 1280 * 720
_SEGMENT_FRAMES = (12, 96)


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
        self.team = team.current.get()
        self.device = best_device(self.team.device(device))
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
        pixels = max(_CHUNK_PIXELS, pixels_per_batch(self.device))
        self.chunk = max(1, min(16, pixels // math.prod(self.source.size)))
        if chunk is not None:
            check_count("chunk", chunk)
            self.chunk = chunk
        if self.source.mixed or not self.source.related:
            self.chunk = 1
        frames_each = _SEGMENT_PIXELS // math.prod(self.source.size)
        self.segment = min(max(frames_each, _SEGMENT_FRAMES[0]), _SEGMENT_FRAMES[1])
        self.segment = self.segment if self.kind == "video" else self.chunk
        self.done = 0  # the frames that an earlier run left, or that other ranks take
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
        if self.source.mixed and self.kind == "video":
            raise ValueError(f"{self.source.mixed}; write a folder, to restore each on its own")
        if self.kind == "picture" and self.total > 1 and not self._whole_stack():
            raise ValueError(
                f"{self.path} can hold one frame, not {self.total}: write a folder or a video, "
                "or pick one with --frames"
            )

    def _whole_stack(self) -> bool:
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
        if identity is None and self.team.rank:  # it cannot be cut into runs
            return 0
        crew = self.team if identity else team.ALONE
        own = crew.share(self.total, self.segment)
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            before = set(images.list_frames(target)) if target.is_dir() else set()
            with (
                resuming.working_on(target, identity, crew, own.start) as work,
                contextlib.ExitStack() as stack,
                torch.no_grad(),
            ):
                self.done = work.done
                sink = self._sink(work)
                count = 0
                if own:
                    count = self._stream(sink, work, own, process, beside, radius, stack)
                    sink.keep(own.start + count)
                counts, notes = zip(*crew.everyones((count, self.source.notes)), strict=True)
                if crew.rank:
                    return count
                sink.finish([work.of_rank(k) for k in range(1, crew.size) if counts[k]])
                older = [file for file in before if not (work.output / file.name).exists()]
        except OSError as error:
            if error.errno is None or error.filename in map(str, self.source.files):
                raise
            raise _with_notes(OSError(f"cannot write {target}: {error.strerror}"), error) from None
        except av.FFmpegError as error:
            failure = ValueError(f"FFmpeg failed on {self.source.path}: {error.strerror}")
            raise _with_notes(failure, error) from None
        tell(list(dict.fromkeys(itertools.chain(*notes))))
        if older:
            tell([f"{target} also holds {len(older)} older pictures, which were left as they are"])
        return sum(counts)

    def _identity(self, settings: Sequence[object]) -> str:
        own = self.start, self.stop, self.compare, self.codec, self.crf, self.fps, self.chunk
        run = self.kind, av.__version__, self.team.size
        return resuming.fingerprint(self.source.files, [*own, *run, *settings])

    def _sink(self, work: resuming.Work) -> Sink:
        if self._whole_stack():
            return StackSink(work.output, self.total)
        if self.kind != "video":
            return PictureSink(work.output, self.kind == "folder", self.start + work.done)
        preview = self.start > 0, self.stop is not None and self.stop < self.source.length
        options: dict[str, Any] = {"codec": self.codec, "crf": self.crf, "fps": self.fps or 25}
        return VideoSink(
            work.output, self.source, preview=preview, folder=work.folder, done=work.done, **options
        )

    def _stream(
        self,
        sink: Sink,
        work: resuming.Work,
        own: range,
        process: streaming.Process,
        beside: streaming.Process | None,
        radius: int,
        stack: contextlib.ExitStack,
    ) -> int:
        """Write the job's frames that are numbered in `own`, and return how many there were."""
        start = self.start + work.done
        count = work.done - own.start
        stop = self.stop if own.stop == self.total else self.start + own.stop
        lead = min(radius, start)
        decoded = stack.enter_context(contextlib.closing(self.source.frames(start - lead)))
        head = list(itertools.islice(decoded, lead + 1))
        if work.done:  # the job's first frame decides the output's format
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
            for frame in passing.drained(head, decoded)
        )
        reader, writer = passing.threads(stack)
        results = streaming.process_chunks(
            streaming.read_ahead(frames, reader, self.chunk - 1),
            process,
            lead=lead,
            count=None if stop is None else stop - start,
            radius=radius,
            sizes=streaming.chunk_sizes(self.chunk, self.segment),
            clock=self.source.times,
            beside=beside,
        )
        write = passing.keeping(sink, work, self.segment)
        with passing.progress_bar(len(own), count, self.progress) as bar:
            for _ in streaming.write_behind(results, write, writer, self.chunk):
                count += 1
                bar.update()
            bar.total = count
            bar.delay = 0
        return count

    def _open(
        self, sink: Sink, first: images.Frame, double: bool, stack: contextlib.ExitStack
    ) -> None:
        sink.open(passing.sample(first, double), stack)
        if isinstance(self.source, Video):
            if self.source.interlaced:
                tell([f"{self.source.path} is interlaced: deinterlace it first for a clean result"])
            if self.kind == "folder" and self.source.has_sound:
                tell([f"a folder of frames cannot hold the sound of {self.source.path}"])


def _with_notes(failure: Exception, cause: BaseException) -> Exception:
    for note in getattr(cause, "__notes__", ()):
        failure.add_note(note)
    return failure
