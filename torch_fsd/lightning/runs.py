"""A training run that survives being killed."""

import logging
import signal
import warnings
import zipfile
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO
from pytorch_lightning.utilities.exceptions import SIGTERMException

from torch_fsd._compat.checkpoints import began_from_earlier_model
from torch_fsd._compat.imports import old_names
from torch_fsd.lightning import reporting
from torch_fsd.lightning.folders import list_matching, local_copy, writing_to
from torch_fsd.lightning.stopping import StopBetweenSteps
from torch_fsd.nn import files
from torch_fsd.restoration.contract import uncompiled
from torch_fsd.restoration.registry import load_any

__getattr__ = old_names(__name__)

_SETTINGS = "torch_fsd_settings"
_IRRELEVANT_WARNINGS = (
    ".*does not have many workers",
    ".*LeafSpec",
    ".*Checkpoint directory .* exists and is not empty",
    ".*smaller than the logging interval",
    ".*Total length of `list` across ranks is zero",
    ".*it is recommended to use `Trainer.devices=1",  # the padding of ranks is undone when scoring
    ".*resuming from a checkpoint that ended before the epoch",  # the loader skips what is done
    ".*`IterableDataset` has `__len__` defined",  # workers split an epoch between them
)


def silence_lightning() -> None:
    """Silence Lightning's advice that does not apply to these modules."""
    for pattern in _IRRELEVANT_WARNINGS:
        warnings.filterwarnings("ignore", pattern)
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)


class _AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with writing_to(path) as temporary:
            torch.save(checkpoint, temporary)


class _Settings(pl.Callback):
    """Keeps the recipe's settings in each checkpoint, to tell what a later command changes."""

    def __init__(self, settings: dict[str, str]) -> None:
        self.settings = settings

    def on_save_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint[_SETTINGS] = self.settings


def starting_point(folder: str, resume: bool | str) -> str | None:
    """The checkpoint to go on from. SLURM's requeue leaves one that is newer than last.ckpt."""
    if isinstance(resume, str) or not resume:
        return resume or None
    found = list_matching(folder, "last.ckpt") + list_matching(folder, "hpc_ckpt_*.ckpt")
    if len(found) < 2:
        return found[0] if found else None

    def progress(location: str) -> int:
        with local_copy(location) as path:
            try:
                return int(torch.load(path, "cpu", weights_only=True)["global_step"])
            except Exception:  # cut off by the end of the job's time
                return -1

    return max(found, key=progress)


def fit(
    trainer: Any,
    module: Any,
    data: pl.LightningDataModule,
    resume: bool | str,
    settings: dict[str, str] | None = None,
) -> None:
    """Fit, with `last.ckpt` written after each epoch and read back if it is there.

    After a signal it is written too, and `SIGTERMException` or `KeyboardInterrupt` is raised.
    """
    folder = str(trainer.default_root_dir)
    settings = settings or {}
    if trainer.max_steps == -1 and trainer.max_epochs is None:
        trainer.fit_loop.max_epochs = 10
    if (start := starting_point(folder, resume)) is not None:
        with local_copy(start) as path:
            if getattr(module, "_began_as_shipped", False) and path.is_file():
                header, _ = files.read(path)
                if began_from_earlier_model(header, files.header_of(uncompiled(module.model))):
                    module.model = load_any(path).train()
            check_resumable(path, module.model)
            _announce(trainer, start, torch.load(path, "cpu", weights_only=True), settings)
    stopper = StopBetweenSteps(f"{folder}/last.ckpt" if trainer.checkpoint_callbacks else None)
    trainer.callbacks.insert(0, stopper)
    if trainer.checkpoint_callbacks:
        # Lightning's own default has no folder yet; one that the recipe set up is kept.
        unused = [
            c for c in trainer.checkpoint_callbacks if not (c.dirpath or c.monitor or c.filename)
        ]
        ours = ModelCheckpoint(
            folder, "last", save_on_train_epoch_end=True, enable_version_counter=False
        )
        kept = [c for c in trainer.callbacks if c not in unused]
        trainer.callbacks = [*kept, _Settings(settings), ours]
        trainer.strategy.checkpoint_io = _AtomicCheckpoints()
    try:
        trainer.fit(module, datamodule=data, ckpt_path=start, weights_only=True)
    except SIGTERMException as error:
        stop = KeyboardInterrupt() if stopper.received == signal.SIGINT else error
        if stopper.checkpoint is not None:
            stop.add_note(
                f"step {trainer.global_step} is kept in {stopper.checkpoint}, and the same command "
                "goes on from there"
            )
        raise stop from None
    if trainer.is_global_zero:
        reporting.export(module)


def check_resumable(path: Path, model: torch.nn.Module) -> None:
    if not path.is_file():
        raise FileNotFoundError(f"checkpoint {path} does not exist")
    header, weights = files.read(path)
    files.check_version(header, path)
    if not zipfile.is_zipfile(path):
        raise ValueError(f"{path} has no optimiser state to resume: start from it with --model")
    model = uncompiled(model)
    config = files.header_of(model).get("config")
    if header.get("config") != config or (config is None and not _fit_into(weights, model)):
        raise ValueError(
            f"{path} is from a run with another model: set trainer.default_root_dir to a new "
            "folder, or resume to false to replace that run"
        )


def _fit_into(weights: dict[str, torch.Tensor], model: torch.nn.Module) -> bool:
    """Tried, and not compared, since a model may migrate older weights as it loads them."""
    try:
        model.load_state_dict(weights)
    except RuntimeError:
        return False
    return True


def _announce(trainer: Any, start: str, stored: dict[str, Any], settings: dict[str, str]) -> None:
    before = stored.get(_SETTINGS, {})
    changed = ", ".join(key for key, value in settings.items() if before.get(key, value) != value)
    epochs = stored["loops"]["fit_loop"]["epoch_progress"]["total"]["processed"]
    finished = (
        0 <= trainer.max_steps <= stored["global_step"] or 0 < (trainer.max_epochs or 0) <= epochs
    )
    if finished and changed:
        raise ValueError(
            f"the run in {start} has finished, so the new {changed} would have no effect: raise "
            "trainer.max_steps, or set trainer.default_root_dir to a new folder"
        )
    trainer.print(f"resuming from {start}" + f", with a new {changed}" * bool(changed))
