"""One pass from a job's source to its output, whatever is done to the frames."""

import contextlib
import dataclasses
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import av
import torch

from torch_fsd._devices import describe_device, download, using_device
from torch_fsd.jobs import messages
from torch_fsd.jobs.job import Job
from torch_fsd.jobs.options import DEFAULT_FPS
from torch_fsd.jobs.output import resuming
from torch_fsd.jobs.output.identity import fingerprint
from torch_fsd.jobs.ranks import SINGLE_PROCESS
from torch_fsd.jobs.stream import chunks, threads
from torch_fsd.jobs.stream.pipeline import Pipeline, Work
from torch_fsd.media.frames import Frame
from torch_fsd.media.sinks import PictureSink, Sink, StackSink, warn_all
from torch_fsd.media.still import images
from torch_fsd.media.still.sources import Stack
from torch_fsd.media.video.pipes import PipeSink
from torch_fsd.media.video.reader import Video
from torch_fsd.media.video.writer import VideoSink

_STARTING_AFRESH = (
    "starting afresh: the unfinished job had another input, option, model or version of torch-fsd, "
    "or has lost a file"
)


class WriteError(OSError):
    """The output cannot be written, as against the input read."""


def run_job(job: Job, work: Work) -> int:
    """Do the work, and return the number of frames."""
    ranks = job.options.ranks
    job.chunk = min(ranks.all_gather(job.chunk))  # or cards of two sizes would cut other segments
    identity = _identity(job) if work.is_repeatable else None
    if identity is None and not ranks.is_first:  # it cannot be cut into runs
        return 0
    with _naming_errors(job), using_device(job.device), torch.no_grad():
        count = _run_to_pipe(job, work) if job.kind == "pipe" else _run_to_disk(job, work, identity)
    if job.source.failure and job.start + count == job.source.known_length:
        raise ValueError(f"{job.source.failure}; the {count} frames before that were written")
    return count


def _identity(job: Job) -> str | None:
    """Of the options, and of how the work is cut up and encoded. None if it cannot be resumed."""
    is_single = job.kind == "picture" and not job.writes_whole_stack()
    if is_single or job.kind == "pipe" or job.source.is_pipe:
        return None
    layout = job.kind, job.chunk, job.options.ranks.size, av.__version__
    return fingerprint(job.source.files, [job.options, layout])


@contextlib.contextmanager
def _naming_errors(job: Job) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        is_input = error.filename in map(str, job.source.files)
        if error.errno is None or is_input or isinstance(error, BrokenPipeError):
            raise
        failure = WriteError(f"cannot write {job.path}: {error.strerror}")
        raise _with_notes(failure, error) from None
    except av.FFmpegError as error:
        problem = ValueError(f"FFmpeg failed on {job.source.path}: {error.strerror}")
        raise _with_notes(problem, error) from None


def _run_to_pipe(job: Job, work: Work) -> int:
    sink = PipeSink(job.source, job.options.fps or DEFAULT_FPS)
    with contextlib.ExitStack() as stack:
        count = _stream(job, sink, None, range(job.total), work, stack)
    _check_count(job, count, job.source.known_length)
    _warn_of_notes(job)
    return count


def _run_to_disk(job: Job, work: Work, identity: str | None) -> int:
    ranks = job.options.ranks if identity else SINGLE_PROCESS
    own = ranks.own_frames(job.total, job.segment)
    job.path.parent.mkdir(parents=True, exist_ok=True)
    before = images.list_frames(job.path) if job.path.is_dir() else []
    with (
        resuming.partial_output(job.path, identity, ranks, own.start) as partial,
        contextlib.ExitStack() as stack,
    ):
        if partial.discarded:
            _say(job, _STARTING_AFRESH)
        sink = _sink(job, partial)
        count = 0
        if own:
            count = _stream(job, sink, partial, own, work, stack)
            sink.keep(own.start + count)
        report = count, job.source.known_length, job.source.notes
        counts, lengths, notes = zip(*ranks.all_gather(report), strict=True)
        if not ranks.is_first:
            return count
        job.source.notes[:] = dict.fromkeys(itertools.chain(*notes))
        _check_count(job, sum(counts), min(lengths))
        sink.finish([partial.of_rank(k) for k in range(1, ranks.size) if counts[k]])
        sink.check(sum(counts))
        older = [file for file in before if not (partial.output / file.name).exists()]
    _warn_of_notes(job)
    if older and job.shared_bar is None:
        held = f"{job.path} also holds {len(older)} older pictures"
        warn_all([f"{held}, which were left as they are"])
    return int(sum(counts))


def _check_count(job: Job, count: int, length: int) -> None:
    """`length` is the source's, which a decoder may have corrected."""
    expected = min(job.total, length - job.start)
    if count != expected:
        raise ValueError(f"{count} frames were restored, but {job.source.path} has {expected}")


def _sink(job: Job, partial: resuming.PartialOutput) -> Sink:
    if isinstance(job.source, Stack) and job.writes_whole_stack():
        return StackSink(partial.output, job.path.name, job.source, partial.done)
    if job.kind != "video":
        first = job.start + partial.done
        return PictureSink(partial.output, job.kind == "folder", first, job.path.name)
    return VideoSink(
        partial.output,
        job.source,
        codec=job.codec,
        crf=job.options.crf,
        fps=job.options.fps or DEFAULT_FPS,
        preview=(job.start > 0, job.stop is not None and job.stop < job.source.length),
        folder=partial.folder,
        done=partial.done,
    )


def _stream(
    job: Job,
    sink: Sink,
    partial: resuming.PartialOutput | None,
    own: range,
    work: Work,
    stack: contextlib.ExitStack,
) -> int:
    """Write the job's frames that are numbered in `own`, and return how many there were."""
    done = partial.done if partial else 0
    start = job.start + done
    count = done - own.start
    stop = job.stop if own.stop == job.total else job.start + own.stop
    pipeline = stack.enter_context(contextlib.closing(Pipeline(job.source, work, start, stop)))
    first = pipeline.frame_at(job.start)  # it decides the output's format
    if first is None:
        raise ValueError(f"{job.source.path} ends before frame {job.start}")
    _open(job, sink, first, bool(work.left), stack)
    del first
    if count:
        _say(job, f"going on from frame {start}")
    reader, writer = threads.io_threads(stack, job.device)
    for side in (job.source, sink):  # before those threads are waited for
        stack.callback(side.stop_waiting)
    results = pipeline.results(job.chunk, job.segment, reader)
    write = _segment_writer(sink, partial, job.segment)
    with _bar(job, len(own), count) as bar:
        for _ in chunks.write_behind(results, write, writer, job.chunk):
            count += 1
            bar.update()
    return count


def _segment_writer(
    sink: Sink, partial: resuming.PartialOutput | None, segment: int
) -> Callable[[Frame], None]:
    """Writes a frame, and records each segment that it completes."""
    numbers = itertools.count(partial.done + 1 if partial else 1)
    failed = threading.Event()

    def write(frame: Frame) -> None:
        if failed.is_set():  # frames that were queued behind a failure must not be counted
            return
        try:
            if not sink.any_device:
                frame = dataclasses.replace(frame, pixels=download(frame.pixels))
            sink.write(frame)
            if partial and (number := next(numbers)) % segment == 0:
                sink.keep(number)
                partial.record(number)
        except BaseException:
            failed.set()
            raise

    return write


@contextlib.contextmanager
def _bar(job: Job, total: int, done: int) -> Iterator[Any]:
    if job.shared_bar is not None:
        job.shared_bar.update(done)
        yield job.shared_bar
        return
    if job.options.progress:
        messages.say(f"working on {describe_device(job.device)}", to_stderr=True)
    length = total if job.has_known_length() else None
    with messages.progress_bar(length, done, job.options.progress) as bar:
        yield bar
        messages.finish_bar(bar)


def _say(job: Job, line: str) -> None:
    if job.options.progress:
        messages.say(job.label + line, to_stderr=job.kind == "pipe")


def _open(
    job: Job, sink: Sink, first: Frame, side_by_side: bool, stack: contextlib.ExitStack
) -> None:
    sink.open(chunks.output_sample(first, side_by_side), stack)
    if isinstance(job.source, Video):
        _warn_of_notes(job)
        if job.kind in ("folder", "pipe") and job.source.has_sound:
            output = "Y4M" if job.kind == "pipe" else "a folder of frames"
            warn_all([f"{output} cannot hold the sound of {job.source.path}"])


def _warn_of_notes(job: Job) -> None:
    """Of those on the source that are new. Some are known at once, and others only at the end."""
    new = [note for note in job.source.notes if note not in job.warned]
    job.warned.update(new)
    warn_all(new)


def _with_notes(failure: Exception, cause: BaseException) -> Exception:
    for note in getattr(cause, "__notes__", ()):
        failure.add_note(note)
    return failure
