"""The analysis of a clip without its restoring, and the files that are written from it."""

import contextlib
from pathlib import Path

import torch

from torch_fsd._devices import using_device
from torch_fsd._files import atomic
from torch_fsd.jobs import messages
from torch_fsd.jobs.job import frames_to_take
from torch_fsd.jobs.memory import memory_plan
from torch_fsd.jobs.options import DeblurOptions
from torch_fsd.jobs.output.paths import check_output
from torch_fsd.jobs.plan import Entry, VideoIdentity, plan_text
from torch_fsd.jobs.restore.assignments import Assignments
from torch_fsd.jobs.review.previews import previews_of
from torch_fsd.jobs.review.report import report_page
from torch_fsd.jobs.review.shots import Finding, Shot
from torch_fsd.media.sources import Source

_SUFFIXES = {"plan": (".toml", ".txt"), "report": (".html", ".htm")}


def check_review(source: Source, options: DeblurOptions) -> None:
    """All that can be known before any work."""
    if source.is_pipe:
        raise ValueError("a plan or a report needs a file, since a pipe can be read only once")
    if source.mixed:
        raise ValueError(f"{source.mixed}, so there is no one plan or report")
    for name, path in _files(options).items():
        # This also keeps it apart from the job's other outputs.
        if path.suffix.lower() not in _SUFFIXES[name] or path == options.kernel_file:
            raise ValueError(
                f"cannot write a {name} as {path}: end its name in {_SUFFIXES[name][0]}"
            )
        check_output(path, "picture", source, options.inputs, options.overwrite)


def write_review(source: Source, options: DeblurOptions, to_stderr: bool = False) -> None:
    """Write the plan, the report or both, on the source's device."""
    options = options.for_one_process()
    with (
        using_device(source.device),
        torch.no_grad(),
        memory_plan(source.size).lowering_peak(),
        contextlib.closing(Assignments(source, options)) as assignments,
    ):
        shots = _survey(assignments)
        for name, path in _files(options).items():
            if name == "plan":
                entries = ((Entry(one.frames, one.setting), one.lines()) for one in shots)
                text = plan_text(VideoIdentity.of(source), entries)
            else:
                text = report_page(source, shots, previews_of(shots, assignments))
            with atomic(path) as temporary:
                temporary.write_text(text, "utf-8", "backslashreplace")
            if options.progress:
                count = f"{len(shots)} shot{'s' * (len(shots) != 1)}"
                messages.say(f"wrote the {name} of {count} to {path}", to_stderr)


def _files(options: DeblurOptions) -> dict[str, Path]:
    files = {"plan": options.plan_file, "report": options.report_file}
    return {name: path for name, path in files.items() if path is not None}


def _survey(assignments: Assignments) -> list[Shot]:
    source, options = assignments.source, assignments.options
    start, stop = frames_to_take(source, options)
    stop = min(stop or source.length, source.length)
    shots: list[Shot] = []
    number = start
    with messages.progress_bar(max(stop - start, 0), 0, options.progress) as bar:
        while number < min(stop, source.known_length):
            assignment = assignments.at(number)
            frames = range(number, min(assignment.frames.stop, stop))
            starts_shot = not shots or number == assignment.shot.start
            if starts_shot or shots[-1].setting != assignment.setting:
                shots.append(Shot(assignment.setting, []))
            shots[-1].findings.append(Finding.of(assignment, frames))
            bar.update(len(frames))
            number = frames.stop
        messages.finish_bar(bar)
    if not shots:
        raise ValueError(f"{source.path} ends before frame {start}")
    return shots
