"""The LightningModule."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau
from torchmetrics import CatMetric

from torch_fsd._compat.imports import old_names
from torch_fsd._tensors import full_precision
from torch_fsd.data.samples.batches import (
    AlignedBatch,
    FlowBatch,
    KernelBatch,
    StreamBatch,
    VideoBatch,
)
from torch_fsd.estimation.kernel.pairs import fit_kernels
from torch_fsd.lightning import reporting, restoring, scores
from torch_fsd.lightning.optimizer import MuonAdam, total_steps, warm_up_and_decay
from torch_fsd.lightning.restoring import Record, Scored
from torch_fsd.nn import files
from torch_fsd.operators.convolution import convolve_valid, crop_valid
from torch_fsd.restoration import bare_layer
from torch_fsd.restoration.base import SHIPPED, shipped_name
from torch_fsd.restoration.contract import Needs, name_of, needs_of, uncompiled
from torch_fsd.restoration.registry import load_any, load_weights

__getattr__ = old_names(__name__)

BatchDict = dict[str, Any]  # as loaders carry the records of `data/samples/batches.py`
Loss = nn.Module | Callable[[Tensor, Tensor], Tensor]  # a recipe's parser needs both
MakeOptimizer = Callable[[Iterable[Any]], Optimizer]
MakeScheduler = Callable[[Optimizer], LRScheduler]
_DEFAULT_LR = 3e-3
_KERNEL_LOSS_FLOOR = 1e-7  # a squared error under that of rounding to 8 bits
_KERNEL_LR_MULTIPLIER = 20  # a kernel's logits must travel far further than steps do


class _Choices(NamedTuple):
    """A tuple hides a loss's own weights from the optimiser and from checkpoints."""

    loss: Loss | None
    optimizer: MakeOptimizer | None
    scheduler: MakeScheduler | None


class DeblurModule(pl.LightningModule):
    """Trains any model of video, or a bare `UnrolledFSD`, on batches from `DeblurData`.

    Calling the module calls its model. It belongs to `pytorch_lightning`, whose Trainer is not
    `lightning`'s.

    Args:
        restorer: Any module that maps `(N, T, C, H, W)` to the same: see `Needs`. Or a model's
            file, or `"quality"`, `"fast"`, `"handheld-quality"` or `"handheld-fast"`.
        lr: The peak learning rate of the default optimiser.
        learn_kernel: Learn one kernel for the whole dataset with the steps, as `.kernel()`.
            Otherwise a model that asks for a kernel gets one fitted to each pair of windows.
        kernel_size: The odd side of a learned or fitted kernel.
        start: A model file or checkpoint whose weights `restorer` starts from. For one of our
            models it has the same stages, but may be narrower or lack `outliers`.
        loss: `loss(restored, sharp)` gives one number. By default it is the mean log of each
            sample's squared error, which follows mean PSNR.
        optimizer: `optimizer(parameters)` makes it. By default convolution filters train with
            Muon, and the steps and all else with Adam.
        scheduler: `scheduler(optimizer)` makes it, and it advances at each step. A
            `ReduceLROnPlateau` follows `val/psnr` at each epoch. By default the rate warms up over
            the first 2% of the run, and falls to 0 over the last 60%.
    """

    def __init__(
        self,
        restorer: nn.Module | str = "quality",
        lr: float = _DEFAULT_LR,
        learn_kernel: bool = False,
        kernel_size: int = 21,
        start: str | None = None,
        loss: Loss | None = None,
        optimizer: MakeOptimizer | None = None,
        scheduler: MakeScheduler | None = None,
    ) -> None:
        super().__init__()
        self.save_hyperparameters({"lr": float(lr), "kernel_size": int(kernel_size)}, logger=False)
        if kernel_size < 1 or kernel_size % 2 == 0:
            raise ValueError(f"kernel_size must be odd and positive, not {kernel_size}")
        model = restorer if isinstance(restorer, nn.Module) else _loaded(restorer)
        self.model: Any = bare_layer.unwrapped(model)
        if learn_kernel and self._needs_in_training().blur in (None, "shutter"):
            raise ValueError(f"{name_of(model)} takes no single kernel: leave out learn_kernel")
        self._shipped = shipped_name(restorer) in SHIPPED
        # Its run may have begun from an earlier model of that name, which `runs.fit` then resumes.
        self._began_as_shipped = bool(shipped_name(restorer) or shipped_name(start))
        if start is not None:
            load_weights(start, self.model)
        self._choices = _Choices(loss, optimizer, scheduler)
        for name, choice in self._choices._asdict().items():
            if choice is not None and not callable(choice):
                raise TypeError(f"{name} must be a callable, not a {type(choice).__name__}")
        if optimizer is not None and lr != _DEFAULT_LR:
            warnings.warn("lr is for the default optimiser: give yours its own", stacklevel=2)
        self.lr = lr
        self.kernel_size = kernel_size
        self.kernel = _LearnedKernel(kernel_size) if learn_kernel else None
        self._scores = CatMetric(nan_strategy="disable")
        self._moments: int | None = None  # of the flows that it trained on
        self._states: dict[int, Any] = {}  # of a recurrent model, between batches
        self._peak_rates: list[list[float | None]] = []  # for each optimiser and group

    @property
    def needs(self) -> Needs:
        """Its model's, so that a job can be given the module itself."""
        return needs_of(self.model)

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        result: Tensor = self.model(*args, **kwargs)
        return result

    def predict_step(self, batch: BatchDict, index: int) -> Tensor:
        """The frames that `test` would score. Given a `kernel`, the batch needs no `sharp`."""
        if "sharp" not in batch:
            has_blur = "kernel" in batch or "moments" in batch
            if not (has_blur or self.kernel or self._needs_in_training().blur in (None, "shutter")):
                raise ValueError("a batch to predict needs a kernel beside its blurred frames")
            batch = batch | {"sharp": batch["blurred"]}
        return self._restore(self._record(batch)).restored

    def training_step(self, batch: BatchDict, index: int) -> Tensor:
        record = self._record(batch)
        scored = self._restore(record)
        kept_axes = max(torch.as_tensor(record.floor).ndim, 1)
        errors = (scored.restored - scored.sharp).square().flatten(kept_axes).mean(-1)
        if self._choices.loss is None:
            loss = (errors + record.floor).log().mean()
        else:
            loss = _checked_loss(self._choices.loss(scored.restored, scored.sharp))
        if self.kernel is not None and isinstance(record, KernelBatch):
            with full_precision(self.device):
                kernel = self.kernel()
                misfit = convolve_valid(record.sharp, kernel) - crop_valid(record.blurred, kernel)
            loss = loss + (misfit.square().mean() + _KERNEL_LOSS_FLOOR).log()
        if not loss.isfinite():
            self._check_finite(scored.restored)
            raise FloatingPointError(
                f"the loss is not finite at step {self.global_step}: lower lr or the starting step"
            )
        # A batch may leave some weights idle, such as the neighbours'. DDP takes that for a bug.
        if self.trainer.world_size > 1:
            loss = loss + 0 * sum(p.sum() for p in self.parameters() if p.requires_grad)
        self.log("train/loss", loss.detach())
        self.log("train/psnr", -10 * errors.detach().log10().mean(), prog_bar=True)
        return loss

    def validation_step(self, batch: BatchDict, index: int) -> None:
        record = self._record(batch)
        if not isinstance(record.index, Tensor):
            raise ValueError("a batch to score needs an index, which tells its samples apart")
        restored, sharp, blurred = (
            frames.float().flatten(0, 1) for frames in self._restore(record)
        )
        self._check_finite(restored)
        restored = scores.as_stored(restored)
        row = torch.cat([record.index[:1].float(), scores.metrics(restored, sharp, blurred)])
        self._scores.update(row[None])
        if index == 0 and self.trainer.is_global_zero and not self.trainer.sanity_checking:
            reporting.log_progress(
                self, restoring.example_operator(record), blurred[0], restored[0], sharp[0]
            )

    test_step = validation_step

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def setup(self, stage: str) -> None:
        if stage == "fit" and not any(p.requires_grad for p in self.parameters()):
            raise ValueError(
                "the model has nothing to learn, because its steps are fixed: "
                "score it with evaluate, or let its steps learn"
            )

    def configure_optimizers(self) -> Any:
        _, make_optimizer, make_scheduler = self._choices
        parameters = [p for p in self.parameters() if p.requires_grad]
        optimizer = make_optimizer(parameters) if make_optimizer else MuonAdam(parameters, self.lr)
        schedule: dict[str, Any] = {"interval": "step"}
        if make_scheduler is None:
            schedule["scheduler"] = warm_up_and_decay(optimizer, total_steps(self.trainer))
        else:
            schedule["scheduler"] = make_scheduler(optimizer)
        if isinstance(schedule["scheduler"], ReduceLROnPlateau):
            if schedule["scheduler"].mode != "max":
                raise ValueError('ReduceLROnPlateau follows val/psnr, so give it mode="max"')
            schedule |= {"interval": "epoch", "monitor": "val/psnr"}
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def on_fit_start(self) -> None:
        if isinstance(self._choices.loss, nn.Module):
            self._choices.loss.to(self.device)
        self._peak_rates = [
            [group.get("initial_lr") for group in optimizer.param_groups]
            for optimizer in self.trainer.optimizers
        ]

    def on_train_start(self) -> None:
        """A resumed run takes today's peak rates, at the point that its schedule had reached."""
        for optimizer, peaks in zip(self.trainer.optimizers, self._peak_rates, strict=False):
            for group, peak in zip(optimizer.param_groups, peaks, strict=True):
                if peak is not None and group.get("initial_lr") not in (None, 0, peak):
                    group.update(lr=group["lr"] * peak / group["initial_lr"], initial_lr=peak)
        for config in self.trainer.lr_scheduler_configs:
            if hasattr(schedule := config.scheduler, "base_lrs"):
                schedule.base_lrs = [
                    group["initial_lr"] for group in schedule.optimizer.param_groups
                ]

    def on_train_end(self) -> None:
        if self.trainer.is_global_zero and self.loggers:
            reporting.export(self)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[files.KEY] = self._header()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        header = checkpoint.get(files.KEY, {})
        files.check_version(header, "the checkpoint")
        if self._trainer is None:  # load_from_checkpoint, which knows nothing else of the model
            self._rebuild(header, checkpoint["state_dict"])
        self._moments = header.get("moments")

    def _header(self) -> dict[str, Any]:
        moments = {} if self._moments is None else {"moments": self._moments}
        return files.header_of(uncompiled(self.model)) | moments

    def _needs_in_training(self) -> Needs:
        """These differ from `needs` for a bare layer."""
        return needs_of(bare_layer.for_kernel(self.model))

    def _rebuild(self, header: dict[str, Any], state: dict[str, Tensor]) -> None:
        if "kernel.logits" in state:
            self.kernel_size = len(state["kernel.logits"])
            self.kernel = _LearnedKernel(self.kernel_size)
        if not self._shipped:  # the caller passed a restorer
            return
        if header["kind"] is None:
            raise ValueError("the checkpoint's model has parts of your own: pass it as restorer")
        self.model = files.build(header["kind"], header["config"])

    def _record(self, batch: BatchDict) -> Record:
        """The one place that reads a batch's keys to tell its kind."""
        if self._needs_in_training().blur == "shutter":
            if "aligned" in batch:
                return StreamBatch.from_dict(batch)
            kind = AlignedBatch if "evidence" in batch else VideoBatch
            return kind.from_dict(batch)
        if "moments" not in batch:
            return KernelBatch.from_dict(batch)
        self._moments = restoring.shared_value(batch["moments"])
        takes_kernel = needs_of(bare_layer.for_flow(self.model, self._moments)).blur == "kernel"
        if takes_kernel or self.kernel is not None:
            raise ValueError(
                "moments is for a plain UnrolledFSD or a model that takes an operator, without "
                "learn_kernel"
            )
        return FlowBatch.from_dict(batch)

    def _restore(self, batch: Record) -> Scored:
        if isinstance(batch, AlignedBatch):
            return restoring.restore_aligned(self.model, batch)
        if isinstance(batch, StreamBatch):
            return restoring.restore_stream(self.model, batch, self._states)
        if isinstance(batch, VideoBatch):
            return restoring.restore_video(self.model, batch)
        needs = self._needs_in_training()
        if (
            needs.blur != "kernel"
            and not (needs.radius or needs.warm_up)
            and batch.blurred.shape[1] > 1
        ):
            warnings.warn(
                f"{name_of(self.model)} declares no radius, so deblur will give it one frame at a "
                "time: if it uses its neighbours, set its needs to fsd.Needs(radius=...)",
                stacklevel=1,
            )
        if isinstance(batch, FlowBatch):
            return restoring.restore_along_flow(self.model, batch, self.training)
        kernel = None if needs.blur is None else self._kernel_for(batch)
        return restoring.restore_with_kernel(self.model, batch, kernel, self.training)

    def _check_finite(self, restored: Tensor) -> None:
        if not restored.isfinite().all():
            raise FloatingPointError(
                f"{name_of(self.model)} returned NaN or infinity at step {self.global_step}, so "
                "the loss is not finite: lower lr or the starting step"
            )

    def _kernel_for(self, batch: KernelBatch) -> Tensor:
        """`(N or 1, h, w)`: the learned one, the batch's own, or one fitted to each pair."""
        if self.kernel is not None:
            # Only the fit to the pairs moves it; restoring would bend it into a regulariser.
            learned: Tensor = self.kernel().detach()
            return learned[None]
        if batch.kernel is not None:
            return batch.kernel
        with full_precision(self.device):
            return fit_kernels(batch.sharp, batch.blurred, self.kernel_size)

    def _log_scores(self, stage: str) -> None:
        # DDP pads the ranks with repeats, so each window is counted once by its index.
        table = self._scores.compute().reshape(-1, 1 + len(scores.METRICS))
        rows = {int(row[0]): row[1:] for row in table}
        self._scores.reset()
        means = torch.stack([rows[index] for index in sorted(rows)]).mean(0)
        for name, mean in zip(scores.METRICS, means, strict=True):
            self.log(f"{stage}/{name}", mean, prog_bar=name == "psnr", sync_dist=True)


def _loaded(name: str) -> nn.Module:
    if callable(name):
        raise TypeError(f"restorer must be an instance of nn.Module, not {name!r}")
    return load_any(name).train()


def _checked_loss(loss: object) -> Tensor:
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        returned = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
        raise ValueError(f"loss must return a tensor with one number, not {returned}")
    return loss.reshape(())


class _LearnedKernel(nn.Module):
    """A kernel that stays positive and sums to 1."""

    def __init__(self, side: int) -> None:
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(side, side))

    def forward(self) -> Tensor:
        return (_KERNEL_LR_MULTIPLIER * self.logits).flatten().softmax(0).view_as(self.logits)
