"""Stopping a run between two steps, on SIGTERM or Ctrl-C, so that it can go on exactly."""

import os
import signal
import threading
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.exceptions import SIGTERMException


class StopBetweenSteps(pl.Callback):
    """Takes over from Lightning's handler, which broadcasts in the middle of a step and so hangs.

    The ranks agree after each step. Lightning then raises `SIGTERMException` on all of them. A
    second Ctrl-C stops the run at once.

    Attributes:
        received: The signal that this process got, if any.
    """

    def __init__(self, checkpoint: str | None) -> None:
        self.checkpoint = checkpoint
        self.received: int | None = None

    def on_train_start(self, trainer: Any, module: Any) -> None:
        """Lightning has set its handlers by now, and restores the earlier ones at the end."""
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._note)
            if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
                signal.signal(signal.SIGINT, self._note)

    def on_sanity_check_start(self, trainer: Any, module: Any) -> None:
        self.on_train_start(trainer, module)

    def on_train_batch_start(self, trainer: Any, module: Any, batch: Any, index: int) -> None:
        """A checkpoint lacks the random stream, so dropout and shuffled orders follow the step."""
        if (seed := os.environ.get("PL_GLOBAL_SEED")) is not None:
            keys = int(seed), trainer.global_rank, trainer.global_step, index
            torch.manual_seed(int(np.random.SeedSequence(keys).generate_state(1)[0]))

    def on_train_batch_end(
        self, trainer: Any, module: Any, outputs: Any, batch: Any, index: int
    ) -> None:
        has_stepped = (index + 1) % trainer.accumulate_grad_batches == 0 or trainer.is_last_batch
        is_asked = self.received is not None
        if has_stepped and trainer.strategy.reduce_boolean_decision(is_asked, all=False):
            trainer._signal_connector.received_sigterm = True

    def on_exception(self, trainer: Any, module: Any, exception: BaseException) -> None:
        if isinstance(exception, SIGTERMException) and self.checkpoint is not None:
            trainer.save_checkpoint(self.checkpoint, weights_only=False)

    def _note(self, number: int, frame: object) -> None:
        if number == self.received == signal.SIGINT:
            raise KeyboardInterrupt
        self.received = number
