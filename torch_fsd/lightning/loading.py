"""The training loader, which goes on exactly where a stopped run was."""

import itertools
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from typing import Any

import pytorch_lightning as pl
from torch.utils.data import DataLoader

from torch_fsd.data.samples.epochs import RandomSamples


class EpochLoader(DataLoader[dict[str, Any]]):
    """Seeds each epoch by the step at which it began, and skips the batches that are done."""

    dataset: RandomSamples
    trainer: pl.Trainer | None = None

    def __len__(self) -> int:
        return self.dataset.batches

    def __iter__(self) -> Iterator[dict[str, Any]]:  # type: ignore[override]
        # A generator, since Lightning knows its place only once it asks for the first batch.
        done = 0
        if self.trainer is None:
            self.dataset.step += 1
        else:
            done = self.trainer.fit_loop.epoch_loop.batch_progress.current.completed % len(self)
            steps = done // self.trainer.accumulate_grad_batches
            self.dataset.step = max(self.trainer.global_step - steps, 0)
        yield from itertools.islice(super().__iter__(), done, None)


def leave_signals_to_parent(worker: int) -> None:
    """For a loader process. Schedulers signal a whole group, but the step must be finished."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    if parent is None or not hasattr(signal, "sigwaitinfo"):
        return

    def exit_when_parent_asks() -> None:
        while signal.sigwaitinfo({signal.SIGTERM}).si_pid != parent.pid:
            pass
        os._exit(0)

    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    threading.Thread(target=exit_when_parent_asks, daemon=True).start()
