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

from torch_fsd._tensors import full_precision
from torch_fsd.estimation.curves import CAMERA_GAMMA
from torch_fsd.estimation.motion import Evidence
from torch_fsd.estimation.pairs import fit_kernels
from torch_fsd.lightning import reporting
from torch_fsd.lightning.optimizer import MuonAdam
from torch_fsd.nn import files
from torch_fsd.nn.unrolled import UnrolledFSD
from torch_fsd.operators.blur import Blur
from torch_fsd.operators.convolution import blur_inside, inside
from torch_fsd.restoration import model_files
from torch_fsd.restoration.deblurrer import KINDS, Deblurrer, LayerDeblurrer
from torch_fsd.restoration.handheld import HandheldDeblurrer, load_any, run_stages

Batch = dict[str, Any]
_METRICS = ("psnr", "ssim", "input_psnr", "input_ssim")


class DeblurModule(pl.LightningModule):
    """Trains or scores either deblurrer, or a bare `UnrolledFSD`, on batches from `DeblurData`.

    The loss is the log of each sample's squared error, so it follows mean PSNR. Calling the module
    calls its model. It belongs to `pytorch_lightning`, whose Trainer is not `lightning`'s.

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

    def predict_step(self, batch: Batch, index: int) -> Tensor:
        """The frames that `test` would score. Given a `kernel`, the batch needs no `sharp`."""
        if "sharp" not in batch:
            if not ("kernel" in batch or self.kernel or isinstance(self.model, HandheldDeblurrer)):
                raise ValueError("a batch to predict needs a kernel beside its blurred frames")
            batch = batch | {"sharp": batch["blurred"]}
        return self._restore(batch)[0]

    def training_step(self, batch: Batch, index: int) -> Tensor:
        restored, sharp, _ = self._restore(batch)
        errors = (restored - sharp).square().flatten(1).mean(1)
        # The floor keeps flat samples, which score without limit, from taking over.
        loss = (errors + batch.get("floor", 1e-4)).log().mean()
        if self.kernel is not None:
            with full_precision(self.device):
                kernel = self.kernel()
                misfit = blur_inside(batch["sharp"], kernel) - inside(batch["blurred"], kernel)
            loss = loss + (misfit.square().mean() + 1e-7).log()
        if not loss.isfinite():
            raise FloatingPointError(
                f"the loss is not finite at step {self.global_step}: lower lr or the starting step"
            )
        # A batch may leave some weights idle, such as the neighbours'. DDP takes that for a bug.
        if self.trainer.world_size > 1:
            loss = loss + 0 * sum(p.sum() for p in self.parameters() if p.requires_grad)
        self.log("train/psnr", -10 * errors.detach().log10().mean(), prog_bar=True)
        return loss

    def validation_step(self, batch: Batch, index: int) -> None:
        restored, sharp, blurred = (frames.float().flatten(0, 1) for frames in self._restore(batch))
        restored = restored.clamp(0, 1)
        if isinstance(self.model, HandheldDeblurrer):  # as papers score it, from 8-bit files
            restored = (restored * 255).round() / 255
        with full_precision(self.device):
            row = [batch["index"][0], *quality(restored, sharp), *quality(blurred, sharp)]
        self._scores.update(torch.stack([value.float() for value in row])[None])
        if index == 0 and self.trainer.is_global_zero and not self.trainer.sanity_checking:
            kernel = batch["kernel"][0] if "kernel" in batch else None
            reporting.log_progress(self, kernel, blurred[0], restored[0], sharp[0])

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
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer,
            lambda t: max(0.0, min((t + 1) / (0.02 * total + 1), 1, (1 - t / total) / 0.6)),
        )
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

    def _restore(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """The restored, sharp and blurred frames that are scored."""
        if isinstance(self.model, HandheldDeblurrer):
            return _restore_blind(self.model, batch)
        sharp = batch["sharp"]
        blurred = batch["blurred"]
        if self.kernel is not None:
            # Only the fit to the pairs moves it; restoring would bend it into a regulariser.
            kernel = self.kernel().detach()[None]
        elif "kernel" in batch:
            kernel = batch["kernel"]
        else:
            with full_precision(self.device):
                kernel = fit_kernels(sharp, blurred, self.kernel_size)
        model = self.model
        if isinstance(model, UnrolledFSD):
            if "circular" in batch and batch["circular"][0]:
                tubes = blurred.flatten(1, 2).transpose(1, 2)
                restored = model(Blur(kernel, blurred.shape[-2:]), tubes)
                return restored.transpose(1, 2).reshape(blurred.shape), sharp, blurred
            model = LayerDeblurrer(model)
        middle = blurred.shape[1] // 2
        scored = slice(middle, middle + 1) if model.radius or not self.training else slice(None)
        noise = batch["noise"][:, None] if "noise" in batch else None
        gamma = batch["gamma"][:, None] if "gamma" in batch else 1.0
        restored = model(blurred, kernel[:, None], noise, gamma=gamma, frames=scored)
        return restored, sharp[:, scored], blurred[:, scored]

    def _log_scores(self, stage: str) -> None:
        # DDP pads the ranks with repeats, so each window is counted once by its index.
        rows = {int(row[0]): row[1:] for row in self._scores.compute().reshape(-1, 5)}
        self._scores.reset()
        means = torch.stack([rows[index] for index in sorted(rows)]).mean(0)
        for name, mean in zip(_METRICS, means, strict=True):
            self.log(f"{stage}/{name}", mean, prog_bar=name == "psnr", sync_dist=True)


def _restore_blind(model: HandheldDeblurrer, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
    sharp = batch["sharp"]
    if "evidence" in batch:
        evidence = Evidence(*batch["evidence"])
        return run_stages(model, evidence)[:, None], sharp, evidence.frames[:, :1]
    blurred = batch["blurred"]
    centre = int(batch["centre"][0]) if "centre" in batch else blurred.shape[1] // 2
    scored = slice(centre, centre + 1)
    gamma = batch.get("gamma", CAMERA_GAMMA)
    result = model(blurred, batch.get("shutter"), gamma=gamma, frames=scored)
    return result, sharp if sharp.shape[1] == 1 else sharp[:, scored], blurred[:, scored]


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
    return psnr.clamp(max=100).mean(), ssim


class _LearnedKernel(nn.Module):
    """A kernel that stays positive and sums to 1."""

    def __init__(self, side: int) -> None:
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(side, side))

    def forward(self) -> Tensor:
        # Logits must travel far further than steps do at the same learning rate.
        return (20 * self.logits).flatten().softmax(0).view_as(self.logits)
