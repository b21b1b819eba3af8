"""A training run that survives being killed."""

import logging
import warnings
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO

from torch_fsd._files import atomic
from torch_fsd.restoration import model_files
from torch_fsd.restoration.deblurrer import Deblurrer

_NOISE = (
    ".*does not have many workers",
    ".*LeafSpec",
    ".*Checkpoint directory .* exists and is not empty",
    ".*smaller than the logging interval",
    ".*Total length of `list` across ranks is zero",
    ".*it is recommended to use `Trainer.devices=1",  # the padding of ranks is undone when scoring
    ".*`IterableDataset` has `__len__` defined",  # workers split an epoch between them
)


def hush() -> None:
    """Silence Lightning's advice that does not apply to these modules."""
    for pattern in _NOISE:
        warnings.filterwarnings("ignore", pattern)
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)


class _AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with atomic(Path(path)) as temporary:
            torch.save(checkpoint, temporary)


def _keep_earlier_model(module: Any, checkpoint: Path) -> None:
    """A run that began from a shipped model goes on with the model that had that name then."""
    if (
        getattr(module, "_shipped", False)
        and checkpoint.is_file()
        and not model_files.is_handheld(checkpoint)
    ):
        stored = Deblurrer.pretrained(checkpoint).train()
        header = model_files.describe(stored)
        if (
            header["kind"] == "Deblurrer"
            and "outliers" not in header["config"]
            and len(stored.stages) == len(module.model.stages)
        ):
            module.model = stored


def fit(trainer: Any, module: Any, data: pl.LightningDataModule, resume: bool | str) -> None:
    """Fit, with `last.ckpt` written after each epoch and read back if it is there."""
    last = Path(trainer.default_root_dir) / "last.ckpt"
    start = Path(resume) if isinstance(resume, str) else last if resume and last.exists() else None
    if start is not None:
        _keep_earlier_model(module, start)
        model_files.check_resumable(start, module.model)
        trainer.print(f"resuming from {start}")
    if trainer.checkpoint_callbacks:
        # Lightning's own default has no folder yet; one that the recipe set up is kept.
        unused = [
            c for c in trainer.checkpoint_callbacks if not (c.dirpath or c.monitor or c.filename)
        ]
        ours = ModelCheckpoint(
            last.parent, last.stem, save_on_train_epoch_end=True, enable_version_counter=False
        )
        trainer.callbacks = [c for c in trainer.callbacks if c not in unused] + [ours]
        trainer.strategy.checkpoint_io = _AtomicCheckpoints()
    if trainer.max_steps == -1 and trainer.max_epochs is None:
        trainer.fit_loop.max_epochs = 10
    trainer.fit(module, datamodule=data, ckpt_path=start, weights_only=True)
