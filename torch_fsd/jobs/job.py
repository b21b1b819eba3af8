"""One pass from a source to an output, whatever is done to the frames."""

import contextlib
import itertools
import math
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import av
import torch

from torch_fsd._devices import best_device, describe_device, pixels_per_batch, using_device
from torch_fsd._tensors import check_count
from torch_fsd.jobs import messages, resuming, streaming, threads
from torch_fsd.jobs.outputs import Kind, check_output, output_kind
from torch_fsd.jobs.ranks import SINGLE_PROCESS, Ranks
from torch_fsd.jobs.selection import Time, chosen_frames
from torch_fsd.media import images, tiff
from torch_fsd.media.encoding import check_codec, codec_name
from torch_fsd.media.pictures import Stack
from torch_fsd.media.pipes import PipeSink
from torch_fsd.media.reading import open_source
from torch_fsd.media.sinks import PictureSink, Sink, StackSink, warn_all
from torch_fsd.media.sources import UNKNOWN_LENGTH, Source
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


class WriteError(OSError):
    """The output cannot be written, as against the input read."""


class Work(NamedTuple):
    """What is done to the frames.

    Attributes:
        process: Gives the results.
        radius: The neighbours that it needs on each side.
        left: Gives the left half of a comparison, in place of the input.
        settings: All else that the result depends on. With them, the job can be resumed.
        look_back: How many frames before the job's first it may read for itself.
    """

    process: streaming.Process
    radius: int = 0
    left: streaming.Process | None = None
    settings: Sequence[object] | None = None
    look_back: int = 0


class Job:
    """Checks everything that can be known beforehand, then streams.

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
        self.start, self.stop = chosen_frames(self.source, frames, start, end, fps or _DEFAULT_FPS)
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

    def run(self, work: Work) -> int:
        """Return the number of frames."""
        # Cards of different sizes would cut different segments.
        self.chunk = min(self.ranks.all_gather(self.chunk))
        identity = self._identity(work.settings)
        if identity is None and not self.ranks.is_first:  # it cannot be cut into runs
            return 0
        left = work.left or (streaming.unchanged if self.compare else None)
        work = work._replace(radius=work.radius if self.source.related else 0, left=left)
        with self._naming_errors(), using_device(self.device), torch.no_grad():
            if self.kind == "pipe":
                return self._run_to_pipe(work)
            return self._run_to_disk(work, identity)

    def _chunk_length(self, asked: int | None) -> int:
        if asked is not None:
            check_count("chunk", asked)
        if self.source.mixed or not self.source.related:
            return 1
        pixels = max(_MIN_CHUNK_PIXELS, pixels_per_batch(self.device))
        return asked or max(1, min(_MAX_CHUNK_FRAMES, pixels // math.prod(self.source.size)))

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
        if self.kind == "picture" and self.total > 1 and not self._writes_whole_stack():
            count = self.total if self._has_known_length() else "a stream"
            raise ValueError(
                f"{self.path} can hold one frame, not {count}: write a folder or a video, "
                "or pick one with --frames"
            )

    def _has_known_length(self) -> bool:
        return self.start + self.total < UNKNOWN_LENGTH

    def _writes_whole_stack(self) -> bool:
        whole = isinstance(self.source, Stack) and self.total == self.source.length
        return whole and self.kind == "picture" and self.path.suffix.lower() in tiff.SUFFIXES

    def _identity(self, settings: Sequence[object] | None) -> str | None:
        """None if the job cannot be resumed."""
        is_single = self.kind == "picture" and not self._writes_whole_stack()
        if settings is None or is_single or self.kind == "pipe" or self.source.is_pipe:
            return None
        own = self.start, self.stop, self.compare, self.codec, self.crf, self.fps, self.chunk
        run = self.kind, av.__version__, self.ranks.size
        return resuming.fingerprint(self.source.files, [*own, *run, *settings])

    @contextlib.contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            is_input = error.filename in map(str, self.source.files)
            if error.errno is None or is_input or isinstance(error, BrokenPipeError):
                raise
            failure = WriteError(f"cannot write {self.path}: {error.strerror}")
            raise _with_notes(failure, error) from None
        except av.FFmpegError as error:
            problem = ValueError(f"FFmpeg failed on {self.source.path}: {error.strerror}")
            raise _with_notes(problem, error) from None

    def _run_to_pipe(self, work: Work) -> int:
        sink = PipeSink(self.source, self.fps or _DEFAULT_FPS)
        with contextlib.ExitStack() as stack:
            count = self._stream(sink, None, range(self.total), work, stack)
        self._check_count(count, self.source.known_length)
        warn_all(self.source.notes)
        return count

    def _run_to_disk(self, work: Work, identity: str | None) -> int:
        ranks = self.ranks if identity else SINGLE_PROCESS
        own = ranks.own_frames(self.total, self.segment)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        before = images.list_frames(self.path) if self.path.is_dir() else []
        with (
            resuming.partial_output(self.path, identity, ranks, own.start) as partial,
            contextlib.ExitStack() as stack,
        ):
            if partial.discarded:
                self._say(_STARTING_AFRESH)
            sink = self._sink(partial)
            count = 0
            if own:
                count = self._stream(sink, partial, own, work, stack)
                sink.keep(own.start + count)
            report = count, self.source.known_length, self.source.notes
            counts, lengths, notes = zip(*ranks.all_gather(report), strict=True)
            if not ranks.is_first:
                return count
            self.source.notes[:] = dict.fromkeys(itertools.chain(*notes))
            self._check_count(sum(counts), min(lengths))
            sink.finish([partial.of_rank(k) for k in range(1, ranks.size) if counts[k]])
            sink.check(sum(counts))
            older = [file for file in before if not (partial.output / file.name).exists()]
        warn_all(self.source.notes)
        if older and self.shared_bar is None:
            held = f"{self.path} also holds {len(older)} older pictures"
            warn_all([f"{held}, which were left as they are"])
        return int(sum(counts))

    def _check_count(self, count: int, length: int) -> None:
        """`length` is the source's, which a decoder may have corrected."""
        expected = min(self.total, length - self.start)
        if count != expected:
            raise ValueError(f"{count} frames were restored, but {self.source.path} has {expected}")

    def _sink(self, partial: resuming.PartialOutput) -> Sink:
        if isinstance(self.source, Stack) and self._writes_whole_stack():
            return StackSink(partial.output, self.path.name, self.source, partial.done)
        if self.kind != "video":
            first = self.start + partial.done
            return PictureSink(partial.output, self.kind == "folder", first, self.path.name)
        return VideoSink(
            partial.output,
            self.source,
            codec=self.codec,
            crf=self.crf,
            fps=self.fps or _DEFAULT_FPS,
            preview=(self.start > 0, self.stop is not None and self.stop < self.source.length),
            folder=partial.folder,
            done=partial.done,
        )

    def _stream(
        self,
        sink: Sink,
        partial: resuming.PartialOutput | None,
        own: range,
        work: Work,
        stack: contextlib.ExitStack,
    ) -> int:
        """Write the job's frames that are numbered in `own`, and return how many there were."""
        done = partial.done if partial else 0
        start = self.start + done
        count = done - own.start
        stop = self.stop if own.stop == self.total else self.start + own.stop
        lead = min(work.radius, start)
        self.source.release(start - lead - work.look_back)
        decoded = stack.enter_context(contextlib.closing(self.source.frames(start - lead)))
        head = list(itertools.islice(decoded, lead + 1))
        if done:  # the job's first frame decides the output's format
            with contextlib.closing(self.source.frames(self.start)) as early:
                self._open(sink, next(early), bool(work.left), stack)
        elif len(head) > lead:
            self._open(sink, head[-1], bool(work.left), stack)
        else:
            raise ValueError(f"{self.source.path} ends before frame {self.start}")
        if count:
            self._say(f"going on from frame {start}")

        def process(chunk: streaming.Chunk) -> torch.Tensor:
            result = work.process(chunk)
            self.source.release(chunk.first)
            return result

        reader, writer = threads.io_threads(stack, self.device)
        frames = threads.uploaded(threads.chain_and_release(head, decoded), self.device)
        results = streaming.process_chunks(
            streaming.read_ahead(frames, reader, self.chunk - 1),
            process,
            lead=lead,
            count=None if stop is None else stop - start,
            radius=work.radius,
            sizes=streaming.chunk_sizes(self.chunk, self.segment),
            clock=self.source.times,
            beside=work.left,
            first=start - lead,
        )
        write = threads.segment_writer(sink, partial, self.segment)
        with self._bar(len(own), count) as bar:
            for _ in streaming.write_behind(results, write, writer, self.chunk):
                count += 1
                bar.update()
        return count

    @contextlib.contextmanager
    def _bar(self, total: int, done: int) -> Iterator[Any]:
        if self.shared_bar is not None:
            self.shared_bar.update(done)
            yield self.shared_bar
            return
        if self.progress:
            messages.say(f"working on {describe_device(self.device)}", to_stderr=True)
        length = total if self._has_known_length() else None
        with messages.progress_bar(length, done, self.progress) as bar:
            yield bar
            messages.finish_bar(bar)

    def _say(self, line: str) -> None:
        if self.progress:
            messages.say(self.label + line, to_stderr=self.kind == "pipe")

    def _open(
        self, sink: Sink, first: images.Frame, side_by_side: bool, stack: contextlib.ExitStack
    ) -> None:
        sink.open(streaming.output_sample(first, side_by_side), stack)
        if isinstance(self.source, Video):
            if self.source.interlaced:
                warn_all(
                    [f"{self.source.path} is interlaced: deinterlace it first for a clean result"]
                )
            if self.kind in ("folder", "pipe") and self.source.has_sound:
                output = "Y4M" if self.kind == "pipe" else "a folder of frames"
                warn_all([f"{output} cannot hold the sound of {self.source.path}"])


def _with_notes(failure: Exception, cause: BaseException) -> Exception:
    for note in getattr(cause, "__notes__", ()):
        failure.add_note(note)
    return failure
