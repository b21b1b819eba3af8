"""One job for each item of a `Tree`, past bad files and across interruptions."""

import contextlib
import shutil
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch_fsd._devices import best_device, describe_device, is_out_of_memory
from torch_fsd.jobs import messages
from torch_fsd.jobs.job import Job
from torch_fsd.jobs.options import DeblurOptions
from torch_fsd.jobs.output import resuming
from torch_fsd.jobs.output.identity import fingerprint
from torch_fsd.jobs.output.paths import check_not_inputs
from torch_fsd.jobs.output.trees import Item, Tree
from torch_fsd.jobs.output.writing import WriteError
from torch_fsd.media.sinks import warn_all
from torch_fsd.media.video.formats import check_codec, codec_name

# It holds two files for each item, named by the job's fingerprint: `.started` and `.done`.
_JOURNAL = ".partial-tree"
_MAX_NAMED = 5  # failures in the last message; each has had a warning of its own
_Restore = Callable[[Job, DeblurOptions], int]


class TreeJob:
    """Checks what can be known beforehand. Ranks take the items in turn."""

    def __init__(self, tree: Tree, options: DeblurOptions) -> None:
        self.tree = tree
        self.ranks = options.ranks
        self.device = best_device(options.ranks.device(options.device))
        self.options = options
        self.identity = fingerprint([], options)
        self.journal = tree.output / _JOURNAL
        self._check_options()
        self._check_output()

    def run(self, restore: _Restore) -> int:
        """Return the number of frames. If any file was skipped, raise once the others are done."""
        self.ranks.all_gather(None)  # every rank has seen the output as it was
        self.journal.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack:
            if self.ranks.is_first:
                stack.callback(resuming.lock_in(self.journal, self.tree.output).release)
            self.ranks.all_gather(None)  # no rank starts without it
            counts, failures = zip(*self.ranks.all_gather(self._run_own(restore)), strict=True)
        self._finish(sorted(set().union(*failures)))
        return int(sum(counts))

    def _run_own(self, restore: _Restore) -> tuple[int, set[Path]]:
        """This rank's frames, and the files that failed."""
        warn_all([f"skipped: {reason}" for reason in self.tree.failures.values()])
        own = self.tree.items[self.ranks.rank :: self.ranks.size]
        finished = {item.target: count for item in own if (count := self._frames_done(item))}
        pending = [item for item in own if item.target not in finished]
        if self.options.progress:
            messages.say(f"working on {describe_device(self.device)}", to_stderr=True)
            if finished:
                messages.say(f"going on: {len(finished)} of {len(own)} are already done")
        count = sum(finished.values())
        failures = set(self.tree.failures)
        total = count + sum(item.source.length for item in pending)
        with messages.progress_bar(total, count, self.options.progress) as bar:
            for item in pending:
                expected = bar.n + item.source.length
                with _naming_warnings(self._label(item), self.ranks.is_first):
                    try:
                        count += self._run_item(item, restore, bar)
                    except (ValueError, OSError, MemoryError, RuntimeError) as error:
                        _skip(item, error)
                        failures.add(item.source.path)
                bar.total -= expected - bar.n
            messages.finish_bar(bar)
        return count, failures

    def _label(self, item: Item) -> str:
        return str(item.source.path.relative_to(self.tree.root))

    def _run_item(self, item: Item, restore: _Restore, bar: Any) -> int:
        started = self._marker(item, "started")
        existing = [path for path in self._outputs(item) if path.exists()]
        if existing and not (self.options.overwrite or started.exists()):
            raise FileExistsError(f"output {existing[0]} exists: pass --overwrite to replace it")
        started.touch()
        target = self.tree.output / item.target
        (target if item.kind == "folder" else target.parent).mkdir(parents=True, exist_ok=True)
        options = self._options_for(item)
        job = Job(item.source, target, options)
        job.shared_bar = bar
        job.label = f"{self._label(item)}: "
        count = restore(job, options)
        written = [path.name for path in self._outputs(item) if path.exists()]
        resuming.mark_done(self._marker(item, "done"), count, written)
        return count

    def _options_for(self, item: Item) -> DeblurOptions:
        """Without those that mean nothing for its kind."""
        unused = set() if item.kind == "video" else {"codec", "crf"}
        unused |= set() if item.kind == "folder" else {"fps"}
        if item.kind == "picture":
            unused |= {"start", "end", "frames"} if item.is_photograph else {"start", "end"}
        cleared: dict[str, Any] = dict.fromkeys(unused)
        return replace(
            self.options.for_one_process(), device=self.device, overwrite=True, **cleared
        )

    def _frames_done(self, item: Item) -> int:
        """By an earlier run with the same input and settings, whose output is still there."""
        folder = self._outputs(item)[0].parent
        return resuming.marked_done(self._marker(item, "done"), folder)

    def _marker(self, item: Item, state: str) -> Path:
        name = fingerprint(item.source.files, [self.identity, item.target])
        return self.journal / f"{name}.{state}"

    def _outputs(self, item: Item) -> list[Path]:
        return [self.tree.output / file for file in item.files]

    def _finish(self, failed: list[Path]) -> None:
        if not failed:
            if self.ranks.is_first:
                shutil.rmtree(self.journal)
            return
        names = ", ".join(str(path) for path in failed[:_MAX_NAMED])
        more = f" and {len(failed) - _MAX_NAMED} more" if len(failed) > _MAX_NAMED else ""
        raise ValueError(
            f"could not restore {names}{more}. All else is in {self.tree.output}, and the same "
            "command tries only what is missing"
        )

    def _check_options(self) -> None:
        has_video = any(item.kind == "video" for item in self.tree.items)
        codec, crf = self.options.codec, self.options.crf
        if self.options.has_idle_fps or not (has_video or (codec, crf) == (None, None)):
            raise ValueError(
                f"codec, crf and fps are for video, and {self.tree.output} is a folder"
            )
        if codec is not None:
            check_codec(".mkv", codec_name(codec), crf)  # that container takes every codec

    def _check_output(self) -> None:
        tree = self.tree
        inputs = [file for item in tree.items for file in item.source.files]
        inputs += [tree.root, *tree.failures, *self.options.inputs]
        outputs = [path for item in tree.items for path in self._outputs(item)]
        check_not_inputs([tree.output, *outputs], inputs)
        if tree.output.exists() and not tree.output.is_dir():
            raise ValueError(f"output {tree.output} exists, and is not a folder")
        if any(tree.output.glob("[!.]*")) and not (self.options.overwrite or self.journal.is_dir()):
            raise FileExistsError(f"output {tree.output} exists: pass --overwrite to replace it")


@contextlib.contextmanager
def _naming_warnings(name: str, is_first_rank: bool) -> Iterator[None]:
    """Each warning names its file. Any rank shows them, since no other has that file."""
    with warnings.catch_warnings():
        if not is_first_rank:
            warnings.simplefilter("default", UserWarning)
        show = warnings.showwarning

        def show_named(message: Warning | str, category: type[Warning], *rest: Any) -> None:
            is_named = category is not UserWarning or name in str(message)
            show(message if is_named else UserWarning(f"{name}: {message}"), category, *rest)

        warnings.showwarning = show_named  # type: ignore[assignment]
        yield


def _skip(item: Item, error: Exception) -> None:
    """Warn; or raise, if the next item would meet the error too, or if it is our fault."""
    is_fault = isinstance(error, RuntimeError) and not is_out_of_memory(error)
    if is_fault or isinstance(error, WriteError):
        raise error
    reason = str(error) or "out of memory"
    named = reason if str(item.source.path) in reason else f"{item.source.path}: {reason}"
    warn_all([f"skipped: {named}"])
