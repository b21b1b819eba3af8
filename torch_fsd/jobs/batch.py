"""One job for each item of a `Tree`, past bad files and across interruptions."""

import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torch_fsd._devices import best_device, describe_device, is_out_of_memory
from torch_fsd.jobs import messages, resuming
from torch_fsd.jobs.job import Job
from torch_fsd.jobs.outputs import check_not_inputs
from torch_fsd.jobs.ranks import SINGLE_PROCESS, Ranks
from torch_fsd.jobs.running import WriteError
from torch_fsd.jobs.selection import checked_times
from torch_fsd.jobs.trees import Item, Tree
from torch_fsd.media.encoding import check_codec, codec_name
from torch_fsd.media.sinks import warn_all

# It holds two files for each item, named by the job's fingerprint: `.started` and `.done`.
_JOURNAL = ".partial-tree"
_MAX_NAMED = 5  # failures in the last message; each has had a warning of its own


class Batch:
    """Checks what can be known beforehand. Ranks take the items in turn.

    Args:
        tree: What to restore, and where to.
        inputs: As for `Job`.
        settings: All that the results depend on, besides the options.
        options: Those of `Job`.
    """

    def __init__(
        self, tree: Tree, inputs: list[object], settings: Sequence[object], options: dict[str, Any]
    ) -> None:
        self.tree = tree
        self.inputs = inputs
        self.options = dict(options)
        self.ranks: Ranks = self.options.pop("ranks", SINGLE_PROCESS)
        self.overwrite: bool = self.options.pop("overwrite", False)
        self.progress: bool = options.get("progress", False)
        self.device = self.options["device"] = best_device(self.ranks.device(options.get("device")))
        names = "frames", "start", "end", "compare", "codec", "crf"
        self.identity = resuming.fingerprint([], [*settings, *map(options.get, names)])
        self.journal = tree.output / _JOURNAL
        self._check_options()
        self._check_output()

    def run(self, restore: Callable[[Job], int]) -> int:
        """Return the number of frames. If any file was skipped, raise once the others are done."""
        self.ranks.all_gather(None)  # every rank has seen the output as it was
        self.journal.mkdir(parents=True, exist_ok=True)
        warn_all([f"skipped: {reason}" for reason in self.tree.failures.values()])
        own = self.tree.items[self.ranks.rank :: self.ranks.size]
        finished = {item.target: count for item in own if (count := self._frames_done(item))}
        pending = [item for item in own if item.target not in finished]
        if self.progress:
            messages.say(f"working on {describe_device(self.device)}", to_stderr=True)
            if finished:
                messages.say(f"going on: {len(finished)} of {len(own)} are already done")
        count = sum(finished.values())
        failures = set(self.tree.failures)
        total = count + sum(item.source.length for item in pending)
        with messages.progress_bar(total, count, self.progress) as bar:
            for item in pending:
                expected = bar.n + item.source.length
                try:
                    count += self._run_item(item, restore, bar)
                except (ValueError, OSError, MemoryError, RuntimeError) as error:
                    _skip(item, error)
                    failures.add(item.source.path)
                bar.total -= expected - bar.n
            messages.finish_bar(bar)
        counts, each = zip(*self.ranks.all_gather((count, failures)), strict=True)
        self._finish(sorted(set().union(*each)))
        return int(sum(counts))

    def _run_item(self, item: Item, restore: Callable[[Job], int], bar: Any) -> int:
        started = self._marker(item, "started")
        existing = [path for path in self._outputs(item) if path.exists()]
        if existing and not (self.overwrite or started.exists()):
            raise FileExistsError(f"output {existing[0]} exists: pass --overwrite to replace it")
        started.touch()
        target = self.tree.output / item.target
        (target if item.kind == "folder" else target.parent).mkdir(parents=True, exist_ok=True)
        job = Job(item.source, target, self.inputs, overwrite=True, **self._options_for(item))
        job.shared_bar = bar
        job.label = f"{item.source.path.relative_to(self.tree.root)}: "
        count = restore(job)
        written = [path.name for path in self._outputs(item) if path.exists()]
        resuming.mark_done(self._marker(item, "done"), count, written)
        return count

    def _options_for(self, item: Item) -> dict[str, Any]:
        """Without those that mean nothing for its kind."""
        unused = set() if item.kind == "video" else {"codec", "crf"}
        if item.kind == "picture":
            unused |= {"start", "end", "frames"} if item.is_photograph else {"start", "end"}
        return {name: value for name, value in self.options.items() if name not in unused}

    def _frames_done(self, item: Item) -> int:
        """By an earlier run with the same input and settings, whose output is still there."""
        folder = self._outputs(item)[0].parent
        return resuming.marked_done(self._marker(item, "done"), folder)

    def _marker(self, item: Item, state: str) -> Path:
        name = resuming.fingerprint(item.source.files, [self.identity, item.target])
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
        options = self.options
        checked_times(options.get("frames"), options.get("start"), options.get("end"))
        has_video = any(item.kind == "video" for item in self.tree.items)
        codec, crf = options.get("codec"), options.get("crf")
        if options.get("fps") is not None or not (has_video or (codec, crf) == (None, None)):
            raise ValueError(
                f"codec, crf and fps are for video, and {self.tree.output} is a folder"
            )
        if codec is not None:
            check_codec(".mkv", codec_name(codec), crf)  # that container takes every codec

    def _check_output(self) -> None:
        tree = self.tree
        inputs = [file for item in tree.items for file in item.source.files]
        inputs += [tree.root, *tree.failures, *Job.files_among(self.inputs)]
        outputs = [path for item in tree.items for path in self._outputs(item)]
        check_not_inputs([tree.output, *outputs], inputs)
        if tree.output.exists() and not tree.output.is_dir():
            raise ValueError(f"output {tree.output} exists, and is not a folder")
        if any(tree.output.glob("[!.]*")) and not (self.overwrite or self.journal.is_dir()):
            raise FileExistsError(f"output {tree.output} exists: pass --overwrite to replace it")


def _skip(item: Item, error: Exception) -> None:
    """Warn; or raise, if the next item would meet the error too, or if it is our fault."""
    is_fault = isinstance(error, RuntimeError) and not is_out_of_memory(error)
    if is_fault or isinstance(error, WriteError):
        raise error
    reason = str(error) or "out of memory"
    named = reason if str(item.source.path) in reason else f"{item.source.path}: {reason}"
    warn_all([f"skipped: {named}"])
