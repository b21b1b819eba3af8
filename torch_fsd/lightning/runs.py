"""A training run that survives being killed."""

import logging
import warnings
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO
from pytorch_lightning.utilities.exceptions import SIGTERMException

from torch_fsd._compat.checkpoints import began_from_format_1_model
from torch_fsd._compat.imports import old_names
from torch_fsd.lightning import reporting
from torch_fsd.lightning.folders import list_matching, local_copy, writing_to
from torch_fsd.nn import files
from torch_fsd.restoration import model_files
from torch_fsd.restoration.deblurrer import Deblurrer

__getattr__ = old_names(__name__)

_SETTINGS = "torch_fsd_settings"
_IRRELEVANT_WARNINGS = (
    ".*does not have many workers",
    ".*LeafSpec",
    ".*Checkpoint directory .* exists and is not empty",
    ".*smaller than the logging interval",
    ".*Total length of `list` across ranks is zero",
    ".*it is recommended to use `Trainer.devices=1",  # the padding of ranks is undone when scoring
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


class _SaveOnSigterm(pl.Callback):
    """Lightning stops all ranks between two steps, so the state is whole."""

    def __init__(self, folder: str) -> None:
        self.folder = folder

    def on_exception(self, trainer: Any, module: Any, exception: BaseException) -> None:
        if isinstance(exception, SIGTERMException):
            trainer.save_checkpoint(f"{self.folder}/last.ckpt", weights_only=False)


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
    """Fit, with `last.ckpt` written after each epoch and read back if it is there."""
    folder = str(trainer.default_root_dir)
    settings = settings or {}
    if trainer.max_steps == -1 and trainer.max_epochs is None:
        trainer.fit_loop.max_epochs = 10
    if (start := starting_point(folder, resume)) is not None:
        with local_copy(start) as path:
            if getattr(module, "_shipped", False) and path.is_file():
                header, _ = files.read(path)
                if began_from_format_1_model(header, module.model):
                    module.model = Deblurrer.pretrained(path).train()
            model_files.check_resumable(path, module.model)
            _announce(trainer, start, torch.load(path, "cpu", weights_only=True), settings)
    if trainer.checkpoint_callbacks:
        # Lightning's own default has no folder yet; one that the recipe set up is kept.
        unused = [
            c for c in trainer.checkpoint_callbacks if not (c.dirpath or c.monitor or c.filename)
        ]
        ours = ModelCheckpoint(
            folder, "last", save_on_train_epoch_end=True, enable_version_counter=False
        )
        kept = [c for c in trainer.callbacks if c not in unused]
        trainer.callbacks = [*kept, _Settings(settings), _SaveOnSigterm(folder), ours]
        trainer.strategy.checkpoint_io = _AtomicCheckpoints()
    trainer.fit(module, datamodule=data, ckpt_path=start, weights_only=True)
    if trainer.is_global_zero:
        reporting.export(module)


def _announce(trainer: Any, start: str, stored: dict[str, Any], settings: dict[str, str]) -> None:
    before = stored.get(_SETTINGS, {})
    changed = ", ".join(key for key, value in settings.items() if before.get(key, value) != value)
    finished = 0 <= trainer.max_steps <= stored["global_step"] or (
        0 < (trainer.max_epochs or 0) <= stored["epoch"] + 1
    )
    if finished and changed:
        raise ValueError(
            f"the run in {start} has finished, so the new {changed} would have no effect: raise "
            "trainer.max_steps, or set trainer.default_root_dir to a new folder"
        )
    trainer.print(f"resuming from {start}" + f", with a new {changed}" * bool(changed))
