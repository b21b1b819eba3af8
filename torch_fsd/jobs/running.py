"""One pass from a job's source to its output, whatever is done to the frames."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import av
import torch

from torch_fsd._devices import describe_device, using_device
from torch_fsd.jobs import messages, resuming, streaming, threads
from torch_fsd.jobs.job import DEFAULT_FPS, Job
from torch_fsd.jobs.ranks import SINGLE_PROCESS
from torch_fsd.media import images
from torch_fsd.media.encoding import is_large
from torch_fsd.media.pictures import Stack
from torch_fsd.media.pipes import PipeSink
from torch_fsd.media.sinks import PictureSink, Sink, StackSink, warn_all
from torch_fsd.media.video import Video
from torch_fsd.media.writing import VideoSink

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
        skip: Whether the frames with those numbers stay as they are, without `process`.
    """

    process: streaming.Process
    radius: int = 0
    left: streaming.Process | None = None
    settings: Sequence[object] | None = None
    look_back: int = 0
    skip: Callable[[range], bool] | None = None


def run_job(job: Job, work: Work) -> int:
    """Do the work, and return the number of frames."""
    # Cards of different sizes would cut different segments.
    job.chunk = min(job.ranks.all_gather(job.chunk))
    identity = _identity(job, work.settings)
    if identity is None and not job.ranks.is_first:  # it cannot be cut into runs
        return 0
    left = work.left or (streaming.unchanged if job.compare else None)
    work = work._replace(radius=work.radius if job.source.related else 0, left=left)
    with _naming_errors(job), using_device(job.device), torch.no_grad():
        if job.kind == "pipe":
            return _run_to_pipe(job, work)
        return _run_to_disk(job, work, identity)


def _identity(job: Job, settings: Sequence[object] | None) -> str | None:
    """None if the job cannot be resumed."""
    is_single = job.kind == "picture" and not job.writes_whole_stack()
    if settings is None or is_single or job.kind == "pipe" or job.source.is_pipe:
        return None
    own = job.start, job.stop, job.compare, job.codec, job.crf, job.fps, job.chunk
    run = job.kind, av.__version__, job.ranks.size
    return resuming.fingerprint(job.source.files, [*own, *run, *settings])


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
    sink = PipeSink(job.source, job.fps or DEFAULT_FPS)
    with contextlib.ExitStack() as stack:
        count = _stream(job, sink, None, range(job.total), work, stack)
    _check_count(job, count, job.source.known_length)
    warn_all(job.source.notes)
    return count


def _run_to_disk(job: Job, work: Work, identity: str | None) -> int:
    ranks = job.ranks if identity else SINGLE_PROCESS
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
    warn_all(job.source.notes)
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
        crf=job.crf,
        fps=job.fps or DEFAULT_FPS,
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
    lead = min(work.radius, start)
    job.source.release(start - lead - work.look_back)
    decoded = stack.enter_context(contextlib.closing(job.source.frames(start - lead)))
    head = list(itertools.islice(decoded, lead + 1))
    if done:  # the job's first frame decides the output's format
        with contextlib.closing(job.source.frames(job.start)) as early:
            _open(job, sink, next(early), bool(work.left), stack)
    elif len(head) > lead:
        _open(job, sink, head[-1], bool(work.left), stack)
    else:
        raise ValueError(f"{job.source.path} ends before frame {job.start}")
    if count:
        _say(job, f"going on from frame {start}")

    def process(chunk: streaming.Chunk) -> torch.Tensor:
        result = work.process(chunk)
        job.source.release(chunk.first)
        return result

    is_skipping = False

    def skip(numbers: range) -> bool:
        nonlocal is_skipping
        is_skipping = work.skip is not None and work.left is None and work.skip(numbers)
        if is_skipping:
            job.source.release(numbers.start - work.radius)
        return is_skipping

    reader, writer = threads.io_threads(stack, job.device)
    frames = threads.chain_and_release(head, decoded)
    spares_memory = job.device.type == "cpu" and is_large(job.source.size)
    frames = threads.uploaded(frames, job.device, lambda: is_skipping or spares_memory)
    results = streaming.process_chunks(
        streaming.read_ahead(frames, reader, job.chunk - 1),
        process,
        lead=lead,
        count=None if stop is None else stop - start,
        radius=work.radius,
        sizes=streaming.chunk_sizes(job.chunk, job.segment),
        clock=job.source.times,
        beside=work.left,
        first=start - lead,
        skip=skip,
    )
    write = threads.segment_writer(sink, partial, job.segment)
    with _bar(job, len(own), count) as bar:
        for _ in streaming.write_behind(results, write, writer, job.chunk):
            count += 1
            bar.update()
    return count


@contextlib.contextmanager
def _bar(job: Job, total: int, done: int) -> Iterator[Any]:
    if job.shared_bar is not None:
        job.shared_bar.update(done)
        yield job.shared_bar
        return
    if job.progress:
        messages.say(f"working on {describe_device(job.device)}", to_stderr=True)
    length = total if job.has_known_length() else None
    with messages.progress_bar(length, done, job.progress) as bar:
        yield bar
        messages.finish_bar(bar)


def _say(job: Job, line: str) -> None:
    if job.progress:
        messages.say(job.label + line, to_stderr=job.kind == "pipe")


def _open(
    job: Job, sink: Sink, first: images.Frame, side_by_side: bool, stack: contextlib.ExitStack
) -> None:
    sink.open(streaming.output_sample(first, side_by_side), stack)
    if isinstance(job.source, Video):
        if job.source.interlaced:
            warn_all([f"{job.source.path} is interlaced: deinterlace it first for a clean result"])
        if job.kind in ("folder", "pipe") and job.source.has_sound:
            output = "Y4M" if job.kind == "pipe" else "a folder of frames"
            warn_all([f"{output} cannot hold the sound of {job.source.path}"])


def _with_notes(failure: Exception, cause: BaseException) -> Exception:
    for note in getattr(cause, "__notes__", ()):
        failure.add_note(note)
    return failure
