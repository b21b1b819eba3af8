"""The processes that `torchrun` starts for one command. They share a disk, and a few messages."""

import contextlib
import datetime
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import psutil
import torch
from torch import distributed

Value = TypeVar("Value")
_TIMEOUT = datetime.timedelta(days=30)  # a quick rank waits for the slowest


@dataclass(frozen=True)
class Ranks:
    """This process's `rank`, among `size` that share a job."""

    rank: int = 0
    size: int = 1

    @property
    def is_first(self) -> bool:
        return self.rank == 0

    def all_gather(self, value: Value) -> list[Value]:
        """Each rank's `value`, once all have got this far."""
        values: list[Any] = [value] * self.size
        if self.size > 1:
            try:
                distributed.all_gather_object(values, value)
            except RuntimeError:
                raise ValueError("another rank has stopped, so this one does too") from None
        return values

    def from_first(self, decide: Callable[[], Value]) -> Value:
        """What the first rank computes, since other devices might round to another answer."""
        return self.all_gather(decide() if self.is_first else None)[0]  # type: ignore[return-value]

    def own_frames(self, frames: int, segment: int) -> range:
        """This rank's frames: a run of whole segments. The first rank always has some."""
        count = -(-frames // segment)
        start, stop = (-(-count * k // self.size) * segment for k in (self.rank, self.rank + 1))
        return range(min(start, frames), min(stop, frames))

    def device(self, name: torch.device | str | None) -> torch.device | str | None:
        """A GPU for each rank of a machine, unless the user named one."""
        if self.size > 1 and str(name) in ("None", "auto", "cuda") and torch.cuda.is_available():
            return f"cuda:{int(os.environ['LOCAL_RANK']) % torch.cuda.device_count()}"
        return name


SINGLE_PROCESS = Ranks()


@contextlib.contextmanager
def join_ranks(task: object) -> Iterator[Ranks]:
    """The ranks that share a job: all, if `torchrun` started them with the same `task`."""
    if not _is_a_rank():
        yield SINGLE_PROCESS
        return
    distributed.init_process_group("gloo", timeout=_TIMEOUT)
    try:
        ranks = Ranks(distributed.get_rank(), distributed.get_world_size())
        if any(other != task for other in ranks.all_gather(task)):
            ranks = SINGLE_PROCESS
        with warnings.catch_warnings():
            if not ranks.is_first:  # the first rank says it all
                warnings.simplefilter("ignore", UserWarning)
            yield ranks
    finally:
        distributed.destroy_process_group()


def _is_a_rank() -> bool:
    """A command that a rank's own script runs inherits its variables, but has no peers."""
    if "LOCAL_RANK" not in os.environ or int(os.environ.get("WORLD_SIZE", 1)) < 2:
        return False
    if not distributed.is_available() or distributed.is_initialized():
        return False
    with contextlib.suppress(psutil.Error):
        for ancestor in psutil.Process().parents():
            if "LOCAL_RANK" not in ancestor.environ():
                return True
            if not _is_launcher(ancestor):
                return False
    return True


def _is_launcher(process: psutil.Process) -> bool:
    """Whether it only hands our arguments on, as the `python.exe` of a venv on Windows does."""
    arguments = sys.argv[1:]
    return bool(arguments) and process.cmdline()[-len(arguments) :] == arguments
