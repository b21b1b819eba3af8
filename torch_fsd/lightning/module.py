"""The LightningModule."""

from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torchmetrics import CatMetric
from torchmetrics.functional.image import (
    peak_signal_noise_ratio,
    structural_similarity_index_measure,
)

from torch_fsd._compat.imports import old_names
from torch_fsd._tensors import full_precision
from torch_fsd.data.batches import AlignedBatch, FlowBatch, KernelBatch, VideoBatch
from torch_fsd.estimation.kernel.pairs import fit_kernels
from torch_fsd.lightning import reporting, restoring
from torch_fsd.lightning.optimizer import MuonAdam
from torch_fsd.lightning.restoring import Record, Scored
from torch_fsd.nn import files
from torch_fsd.nn.unrolled import UnrolledFSD
from torch_fsd.operators.convolution import convolve_valid, crop_valid
from torch_fsd.restoration import model_files
from torch_fsd.restoration.deblurrer import KINDS, Deblurrer, LayerDeblurrer
from torch_fsd.restoration.handheld import HandheldDeblurrer, load_any

__getattr__ = old_names(__name__)

BatchDict = dict[str, Any]  # as loaders carry the records of `data/batches.py`
_METRICS = ("psnr", "ssim", "input_psnr", "input_ssim")
# Shares of the run.
_WARM_UP = 0.02
_DECAY = 0.6
_KERNEL_LOSS_FLOOR = 1e-7  # a squared error under that of rounding to 8 bits
_KERNEL_LR_MULTIPLIER = 20  # a kernel's logits must travel far further than steps do
_MAX_PSNR = 100  # for a frame that is exact


class DeblurModule(pl.LightningModule):
    """Trains or scores either deblurrer, or a bare `UnrolledFSD`, on batches from `DeblurData`.

    The loss is the log of each sample's squared error, so it follows mean PSNR. Convolution filters
    train with Muon, and the steps and all else with Adam. Calling the module calls its model. It
    belongs to `pytorch_lightning`, whose Trainer is not `lightning`'s.

    Args:
        restorer: The model or its file, or `"quality"`, `"fast"`, `"handheld-quality"` or
            `"handheld-fast"`.
        lr: The peak learning rate. It warms up briefly, and falls to 0 over the last 60%.
        learn_kernel: Learn one kernel for the whole dataset with the steps, as `.kernel()`.
            Otherwise paired data gets a kernel fitted to each window.
        kernel_size: The odd side of a learned or fitted kernel.
        start: A model whose weights `restorer` starts from. It has the same stages, but may be
            narrower or lack `outliers`.
    """

    def __init__(
        self,
        restorer: Deblurrer | HandheldDeblurrer | UnrolledFSD | str = "quality",
        lr: float = 3e-3,
        learn_kernel: bool = False,
        kernel_size: int = 21,
        start: str | None = None,
    ) -> None:
        super().__init__()
        self.save_hyperparameters({"lr": float(lr), "kernel_size": int(kernel_size)}, logger=False)
        if kernel_size < 1 or kernel_size % 2 == 0:
            raise ValueError(f"kernel_size must be odd and positive, not {kernel_size}")
        model = load_any(restorer).train() if isinstance(restorer, str) else restorer
        if learn_kernel and isinstance(model, HandheldDeblurrer):
            raise ValueError("a hand-held model has no single kernel: leave out learn_kernel")
        self.model: Any = model.layer if isinstance(model, LayerDeblurrer) else model
        self._shipped = isinstance(restorer, str) and restorer.lower() in model_files.SHIPPED
        if start is not None:
            _copy_weights(start, self.model)
        self.lr = lr
        self.kernel_size = kernel_size
        self.kernel = _LearnedKernel(kernel_size) if learn_kernel else None
        self._scores = CatMetric(nan_strategy="disable")

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        result: Tensor = self.model(*args, **kwargs)
        return result

    def predict_step(self, batch: BatchDict, index: int) -> Tensor:
        """The frames that `test` would score. Given a `kernel`, the batch needs no `sharp`."""
        if "sharp" not in batch:
            has_blur = "kernel" in batch or "moments" in batch
            if not (has_blur or self.kernel or isinstance(self.model, HandheldDeblurrer)):
                raise ValueError("a batch to predict needs a kernel beside its blurred frames")
            batch = batch | {"sharp": batch["blurred"]}
        return self._restore(self._record(batch)).restored

    def training_step(self, batch: BatchDict, index: int) -> Tensor:
        record = self._record(batch)
        scored = self._restore(record)
        errors = (scored.restored - scored.sharp).square().flatten(1).mean(1)
        loss = (errors + record.floor).log().mean()
        if self.kernel is not None and isinstance(record, KernelBatch):
            with full_precision(self.device):
                kernel = self.kernel()
                misfit = convolve_valid(record.sharp, kernel) - crop_valid(record.blurred, kernel)
            loss = loss + (misfit.square().mean() + _KERNEL_LOSS_FLOOR).log()
        if not loss.isfinite():
            raise FloatingPointError(
                f"the loss is not finite at step {self.global_step}: lower lr or the starting step"
            )
        # A batch may leave some weights idle, such as the neighbours'. DDP takes that for a bug.
        if self.trainer.world_size > 1:
            loss = loss + 0 * sum(p.sum() for p in self.parameters() if p.requires_grad)
        self.log("train/psnr", -10 * errors.detach().log10().mean(), prog_bar=True)
        return loss

    def validation_step(self, batch: BatchDict, index: int) -> None:
        record = self._record(batch)
        if not isinstance(record.index, Tensor):
            raise ValueError("a batch to score needs an index, which tells its samples apart")
        restored, sharp, blurred = (
            frames.float().flatten(0, 1) for frames in self._restore(record)
        )
        restored = restored.clamp(0, 1)
        if isinstance(self.model, HandheldDeblurrer):  # as papers score it, from 8-bit files
            restored = (restored * 255).round() / 255
        with full_precision(self.device):
            row = [record.index[0], *quality(restored, sharp), *quality(blurred, sharp)]
        self._scores.update(torch.stack([value.float() for value in row])[None])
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
        total = self.trainer.estimated_stepping_batches
        if not 0 < total < float("inf"):
            raise ValueError("the learning rate needs an end: set trainer.max_steps or max_epochs")
        optimizer = MuonAdam((p for p in self.parameters() if p.requires_grad), self.lr)

        def share_of_peak(step: int) -> float:
            warm_up = (step + 1) / (_WARM_UP * total + 1)
            decay = (1 - step / total) / _DECAY
            return max(0.0, min(warm_up, 1, decay))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, share_of_peak)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_end(self) -> None:
        if self.trainer.is_global_zero and self.loggers:
            reporting.export(self)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[files.KEY] = model_files.describe(self.model)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        header = checkpoint.get(files.KEY, {})
        files.check_version(header, "the checkpoint")
        if self._trainer is None:  # load_from_checkpoint, which knows nothing else of the model
            self._rebuild(header, checkpoint["state_dict"])
        # A resumed run takes this module's rate, at the point that its schedule had reached.
        states = checkpoint.get("optimizer_states", ()), checkpoint.get("lr_schedulers", ())
        for optimizer, schedule in zip(*states, strict=False):
            for group in optimizer["param_groups"]:
                share = group["lr"] / (group["initial_lr"] or 1)
                group.update(lr=share * self.lr, initial_lr=self.lr)
            schedule["base_lrs"] = [self.lr] * len(schedule["base_lrs"])

    def _rebuild(self, header: dict[str, Any], state: dict[str, Tensor]) -> None:
        if "kernel.logits" in state:
            self.kernel_size = len(state["kernel.logits"])
            self.kernel = _LearnedKernel(self.kernel_size)
        if not self._shipped:  # the caller passed a restorer
            return
        if header["kind"] is None:
            raise ValueError("the checkpoint's model has parts of your own: pass it as restorer")
        kinds = {**KINDS, "HandheldDeblurrer": HandheldDeblurrer}
        self.model = files.build(kinds, header["kind"], header["config"])

    def _record(self, batch: BatchDict) -> Record:
        """The one place that reads a batch's keys to tell its kind."""
        if isinstance(self.model, HandheldDeblurrer):
            kind = AlignedBatch if "evidence" in batch else VideoBatch
            return kind.from_dict(batch)
        if "moments" not in batch:
            return KernelBatch.from_dict(batch)
        if not isinstance(self.model, UnrolledFSD) or self.kernel is not None:
            raise ValueError("moments is for a plain UnrolledFSD, without learn_kernel")
        return FlowBatch.from_dict(batch)

    def _restore(self, batch: Record) -> Scored:
        if isinstance(batch, AlignedBatch):
            return restoring.restore_aligned(self.model, batch)
        if isinstance(batch, VideoBatch):
            return restoring.restore_video(self.model, batch)
        if isinstance(batch, FlowBatch):
            return restoring.restore_along_flow(self.model, batch)
        kernel = self._kernel_for(batch)
        if not isinstance(self.model, UnrolledFSD):
            return restoring.restore_padded(self.model, batch, kernel, self.training)
        if batch.circular is not None and restoring.shared_value(batch.circular):
            return restoring.restore_circular(self.model, batch, kernel)
        return restoring.restore_padded(LayerDeblurrer(self.model), batch, kernel, self.training)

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
        rows = {
            int(row[0]): row[1:] for row in self._scores.compute().reshape(-1, 1 + len(_METRICS))
        }
        self._scores.reset()
        means = torch.stack([rows[index] for index in sorted(rows)]).mean(0)
        for name, mean in zip(_METRICS, means, strict=True):
            self.log(f"{stage}/{name}", mean, prog_bar=name == "psnr", sync_dist=True)


def _copy_weights(source: str, model: nn.Module) -> None:
    stored = load_any(source)
    try:
        model.load_state_dict(getattr(stored, "layer", stored).state_dict())
    except RuntimeError:
        raise ValueError(f"cannot start from {source}: it is wider, or has other stages") from None


def quality(frames: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """Mean PSNR and SSIM over `(T, C, H, W)` frames, with a peak of 1."""
    psnr = peak_signal_noise_ratio(frames, truth, data_range=1.0, dim=(1, 2, 3), reduction="none")
    ssim = structural_similarity_index_measure(frames, truth, data_range=1.0)
    assert isinstance(ssim, Tensor)
    return psnr.clamp(max=_MAX_PSNR).mean(), ssim


class _LearnedKernel(nn.Module):
    """A kernel that stays positive and sums to 1."""

    def __init__(self, side: int) -> None:
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(side, side))

    def forward(self) -> Tensor:
        return (_KERNEL_LR_MULTIPLIER * self.logits).flatten().softmax(0).view_as(self.logits)
