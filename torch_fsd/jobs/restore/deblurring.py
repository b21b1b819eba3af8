"""Deblurring as the `Work` of a pipeline, with what is said and saved once it is done."""

import contextlib
import functools
from collections.abc import Generator, Iterator
from pathlib import Path

import torch
from torch import Tensor

from torch_fsd._devices import using_device
from torch_fsd._files import atomic
from torch_fsd.estimation.clip.shots import LOOK_BACK
from torch_fsd.jobs.analysis.clip import SingleFrame
from torch_fsd.jobs.job import chunk_length
from torch_fsd.jobs.memory import memory_plan
from torch_fsd.jobs.options import DeblurOptions, check_kernel_fits
from torch_fsd.jobs.restore.dispatch import Dispatcher
from torch_fsd.jobs.restore.summary import Summary
from torch_fsd.jobs.stream.chunks import Chunk, unchanged
from torch_fsd.jobs.stream.pipeline import Pipeline, Work
from torch_fsd.media.frames import Frame
from torch_fsd.media.kernels.files import write_kernel
from torch_fsd.media.sinks import warn_all
from torch_fsd.media.sources import UNKNOWN_LENGTH, Source


@contextlib.contextmanager
def deblurring(
    source: Source, options: DeblurOptions, summary: Summary, stop: int
) -> Iterator[Work]:
    """The work on `source`, up to frame `stop`."""
    if isinstance(options.blur.kernel, Tensor):
        check_kernel_fits(options.blur.kernel, source)
    if options.strength == 0 and not options.draw_kernels and options.kernel_file is None:
        yield Work(unchanged, left=options.left(unchanged))
        return
    memory = memory_plan(source.size)
    if source.mixed:
        with memory.lowering_peak():
            yield _for_each_plane(source, options, summary)
        return
    with (
        memory.lowering_peak(),
        contextlib.closing(Dispatcher(source, options, summary, stop)) as dispatcher,
    ):
        yield Work(
            dispatcher.restore,
            dispatcher.radius,
            options.left(dispatcher.draw),
            LOOK_BACK if options.models.asks_for_blur else 0,
            dispatcher.skip,
            dispatcher.begin_for,
        )
    summary.end_line()
    others = options.ranks.all_gather(summary)[1:]
    if options.ranks.is_first:
        summary.finish(others)
        if options.kernel_file is not None:
            _save_kernel(dispatcher, options.kernel_file)


def restored_frames(
    source: Source, options: DeblurOptions, start: int = 0, stop: int | None = None
) -> Generator[Frame, None, None]:
    """Restored on the source's device, as they are asked for, and in the caller's thread."""

    def restore() -> Generator[Frame, None, None]:
        chunk = chunk_length(source, options.chunk)
        with (
            deblurring(source, options, Summary(options.progress), stop or UNKNOWN_LENGTH) as work,
            contextlib.closing(Pipeline(source, work, start, stop)) as pipeline,
            contextlib.suppress(GeneratorExit),  # a caller who stops early still gets the warnings
        ):
            yield from pipeline.results(chunk, segment=chunk)

    with contextlib.closing(restore()) as frames:
        while True:
            with using_device(source.device), torch.no_grad():  # neither may reach the caller
                frame = next(frames, None)
            if frame is None:
                return
            yield frame


def _for_each_plane(source: Source, options: DeblurOptions, summary: Summary) -> Work:
    """For a stack of mixed sizes: each plane gets its own estimate."""

    @functools.lru_cache(1)  # drawing and restoring ask in turn
    def dispatcher_of(video: Tensor, number: int) -> Dispatcher:
        own = Summary(summary.show, label=f"{summary.label}plane {number}: ")
        return Dispatcher(SingleFrame(source, video[0]), options.for_one_process(), own, stop=1)

    def draw(chunk: Chunk) -> Tensor:
        return dispatcher_of(chunk.video, chunk.first).draw(chunk)

    def restore(chunk: Chunk) -> Tensor:
        dispatcher = dispatcher_of(chunk.video, chunk.first)
        restored = dispatcher.restore(chunk)
        dispatcher.summary.finish([])
        return restored

    return Work(restore, left=options.left(draw))


def _save_kernel(dispatcher: Dispatcher, path: Path) -> None:
    kernel = dispatcher.kernel
    if dispatcher.has_other_blurs and kernel is None:
        warn_all([f"the blur changes with each frame, so {path} is not written"])
        return
    if dispatcher.has_other_blurs:
        warn_all([f"the blur changes along the clip, and {path} holds only its first kernel"])
    with atomic(path) as temporary:
        write_kernel(temporary, torch.ones(1, 1) if kernel is None else kernel)
