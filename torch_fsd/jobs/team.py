"""The processes that `torchrun` starts for one command. They share a disk, and a few messages."""

import contextlib
import datetime
import os
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import psutil
import torch
from torch import distributed

Value = TypeVar("Value")
_PATIENCE = datetime.timedelta(days=30)  # a quick rank waits for the slowest


@dataclass(frozen=True)
class Team:
    rank: int = 0
    size: int = 1

    def everyones(self, value: Value) -> list[Value]:
        """Each rank's `value`, once all have got this far."""
        values: list[Any] = [value] * self.size
        if self.size > 1:
            try:
                distributed.all_gather_object(values, value)
            except RuntimeError:
                raise ValueError("another rank has stopped, so this one does too") from None
        return values

    def decided(self, decide: Callable[[], Value]) -> Value:
        """By the first rank, since other devices might round their way to another answer."""
        return self.everyones(None if self.rank else decide())[0]  # type: ignore[return-value]

    def share(self, frames: int, segment: int) -> range:
        """This rank's frames: a run of whole segments. The first rank always has some."""
        count = -(-frames // segment)
        start, stop = (-(-count * k // self.size) * segment for k in (self.rank, self.rank + 1))
        return range(min(start, frames), min(stop, frames))

    def device(self, name: torch.device | str | None) -> torch.device | str | None:
        """A GPU for each rank of a machine, unless the user named one."""
        if self.size > 1 and str(name) in ("None", "auto", "cuda") and torch.cuda.is_available():
            return f"cuda:{int(os.environ['LOCAL_RANK']) % torch.cuda.device_count()}"
        return name


ALONE = Team()
current: ContextVar[Team] = ContextVar("team", default=ALONE)


@contextlib.contextmanager
def together(task: object) -> Iterator[Team]:
    """Jobs within this are shared, if `torchrun` started this process and all have one `task`."""
    if not _is_a_rank():
        yield ALONE
        return
    distributed.init_process_group("gloo", timeout=_PATIENCE)
    team = Team(distributed.get_rank(), distributed.get_world_size())
    token = current.set(team if all(other == task for other in team.everyones(task)) else ALONE)
    try:
        with warnings.catch_warnings():
            if current.get().rank:  # the first rank says it all
                warnings.simplefilter("ignore", UserWarning)
            yield current.get()
    finally:
        current.reset(token)
        distributed.destroy_process_group()


def _is_a_rank() -> bool:
    """A command that a rank's own script runs inherits its variables, but has no peers."""
    if "LOCAL_RANK" not in os.environ or int(os.environ.get("WORLD_SIZE", 1)) < 2:
        return False
    if not distributed.is_available() or distributed.is_initialized():
        return False
    with contextlib.suppress(psutil.Error):
        parent = psutil.Process().parent()
        return parent is None or "LOCAL_RANK" not in parent.environ()
    return True
