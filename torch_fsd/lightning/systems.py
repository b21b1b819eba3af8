"""Learning a layer's steps on any family of systems."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pytorch_lightning as pl
import torch
from torch import Tensor

from torch_fsd._tensors import compute_dtype
from torch_fsd.lightning.optimizer import total_steps
from torch_fsd.nn import files
from torch_fsd.nn.unrolled import UnrolledFSD, truncated
from torch_fsd.operators.convolution import abs_squared
from torch_fsd.operators.dense import as_operator
from torch_fsd.operators.protocol import Operator, layouts_of

_GROWTH_SHARE = 0.7  # of the run; in the rest the layer is whole, and the learning rate falls to 0
_ADAM_BETAS = (0.7, 0.9)  # short memories, since each new iteration changes the gradients
_LAYER_KEYS = ("x0", "prior", "damp", "context")

Batch = Sequence[Any] | Mapping[str, Any]


class _System(NamedTuple):
    A: Operator
    B: Tensor
    X: Tensor | None
    options: dict[str, Any]  # for the layer's call


class SystemModule(pl.LightningModule):
    """Trains an `UnrolledFSD` on batches of `(A, B, X)`, or of `(A, B)` by the residual.

    `A` is a tensor or an `Operator`, and batch axes broadcast as they do in the layer. The loss is
    the mean over the systems of `log mean |layer(A, B) - X|²`. Without `X`, the residual
    `A * layer(A, B) - B` takes the error's place. Adam trains all of the layer's parameters.

    A fourth entry is the layer's `context`, which a step module and the rules get. A batch may also
    be a dictionary of `"A"`, `"B"` and `"X"`. Its `"x0"`, `"prior"`, `"damp"` and `"context"` go to
    the layer, and any other entries form the `context` together, as a dictionary.

    It logs the mean squared error or residual as `train/mse`, `val/mse` and `test/mse`.
    `UnrolledFSD.pretrained` reads its checkpoints.

    Args:
        layer: Trained in place. Only `load_from_checkpoint` may leave it out.
        grow: Train the first iteration alone, and add one at a time over the first 70% of the run
            (Takabe and Wadayama's incremental training). Steps that start equal then come apart.
            Validation always runs the whole layer.
        lr: The learning rate, which falls to 0 over the last 30%. It suits steps, which learn
            as logarithms; a network needs far less.
        all_depths: Take the mean of the loss over all iterates, so that the layer can be stopped
            after any of them. That costs some accuracy at the last.

    Examples:
        >>> import pytorch_lightning as pl
        >>> from torch_fsd.lightning import SystemModule
        >>> A, X = torch.randn(30, 10, 4), torch.randn(10, 8, 4)
        >>> batches = torch.utils.data.DataLoader([(A, fsd.tprod(A, X), X)] * 20)
        >>> module = SystemModule(fsd.UnrolledFSD(4))
        >>> quiet = {"barebones": True, "accelerator": "cpu"}
        >>> pl.Trainer(max_epochs=1, **quiet).fit(module, batches)
    """

    def __init__(
        self,
        layer: UnrolledFSD | None = None,
        grow: bool = True,
        lr: float = 0.07,
        all_depths: bool = False,
    ) -> None:
        super().__init__()
        if layer is not None and not isinstance(layer, UnrolledFSD):
            raise TypeError(f"layer must be an UnrolledFSD, not {type(layer).__name__}")
        if not 0 < lr < math.inf:
            raise ValueError(f"lr must be positive and finite, not {lr}")
        options = {"grow": bool(grow), "lr": float(lr), "all_depths": bool(all_depths)}
        self.save_hyperparameters(options, logger=False)
        self.model = layer  # under the name that `DeblurModule`'s checkpoints have for it
        self.grow = grow
        self.lr = lr
        self.all_depths = all_depths
        self._trained_depth: int | None = None  # in the latest step

    @property
    def layer(self) -> UnrolledFSD:
        if self.model is None:
            raise ValueError("SystemModule needs a layer: pass an UnrolledFSD")
        return self.model

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        result: Tensor = self.layer(*args, **kwargs)
        return result

    def training_step(self, batch: Batch, index: int) -> Tensor:
        if index == 0:
            self._warn_of_idle_parameters(_unpacked(batch).A)
        depth = self._trained_depth = self._depth()
        errors = _squared_errors(truncated(self.layer, depth), batch, self.all_depths)
        loss = (errors + torch.finfo(errors.dtype).tiny).log().mean()
        errors = errors[-1] if self.all_depths else errors
        if not loss.isfinite():
            raise FloatingPointError(
                f"the loss is not finite at step {self.global_step}: check the batch for NaN, or "
                "lower lr or the starting step"
            )
        self.log("train/mse", errors.detach().mean(), prog_bar=True, batch_size=errors.numel())
        self.log("train/depth", float(depth), batch_size=errors.numel())
        # A short layer may leave some parameters idle, which autograd and DDP take for a bug.
        return loss + 0 * sum(p.sum() for p in self.parameters() if p.requires_grad)

    def validation_step(self, batch: Batch, index: int) -> None:
        self._log_score("val", batch)

    def test_step(self, batch: Batch, index: int) -> None:
        self._log_score("test", batch)

    def predict_step(self, batch: Batch, index: int) -> Tensor:
        A, B, _, options = _unpacked(batch)
        return self.forward(A, B, **options)

    def configure_optimizers(self) -> Any:
        parameters = [p for p in self.layer.parameters() if p.requires_grad]
        if not parameters:
            raise ValueError('the layer has nothing to learn: leave out learn="none"')
        total = total_steps(self.trainer)
        optimizer = torch.optim.Adam(parameters, self.lr, _ADAM_BETAS)

        def share_of_peak(step: int) -> float:
            return max(0.0, min(1.0, (1 - step / total) / (1 - _GROWTH_SHARE)))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, share_of_peak)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_end(self) -> None:
        depth = self._trained_depth
        if depth is not None and depth < self.layer.iterations:
            warnings.warn(
                f"training ended while the layer was growing, so only {depth} of its "
                f"{self.layer.iterations} iterations were trained: let the run reach "
                f"{_GROWTH_SHARE:.0%} of its steps, as with min_steps, or pass grow=False",
                stacklevel=1,
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[files.KEY] = files.header_of(self.layer)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        header = checkpoint.get(files.KEY, {})
        files.check_version(header, "the checkpoint")
        if self.model is not None:
            return
        if header["kind"] is None:
            raise ValueError("the checkpoint's layer has parts of your own: pass it as layer")
        layer = files.build(header["kind"], header["config"])
        if not isinstance(layer, UnrolledFSD):
            raise ValueError(f"the checkpoint holds a {header['kind']}, not an UnrolledFSD")
        self.model = layer

    def _warn_of_idle_parameters(self, A: Operator) -> None:
        groups = (group for one in self.trainer.optimizers for group in one.param_groups)
        trained = {parameter for group in groups for parameter in group["params"]}
        if idle := [k for k, p in A.named_parameters() if p.requires_grad and p not in trained]:
            warnings.warn(
                f"SystemModule trains only the layer, so the operator's parameter {idle[0]} stays "
                "as it is: add it to the optimiser in a subclass's configure_optimizers",
                stacklevel=1,
            )

    def _depth(self) -> int:
        """It follows from the step alone, so a resumed run goes on where it was."""
        iterations = self.layer.iterations
        if not self.grow:
            return iterations
        progress = self.global_step / (_GROWTH_SHARE * self.trainer.estimated_stepping_batches)
        return min(1 + int(progress * iterations), iterations)

    def _log_score(self, stage: str, batch: Batch) -> None:
        errors = _squared_errors(self.layer, batch)
        self.log(
            f"{stage}/mse", errors.mean(), prog_bar=True, batch_size=errors.numel(), sync_dist=True
        )


def _unpacked(batch: Batch) -> _System:
    if isinstance(batch, list | tuple) and 2 <= len(batch) <= 4:
        batch = dict(zip(("A", "B", "X", "context"), batch, strict=False))
    if not isinstance(batch, Mapping) or "A" not in batch or "B" not in batch:
        raise ValueError(
            "a batch must be (A, B, X) or (A, B), as a tuple or a list; or (A, B, X, context); "
            'or a dictionary with "A" and "B"'
        )
    options = {key: batch[key] for key in _LAYER_KEYS if key in batch}
    others = {
        key: value for key, value in batch.items() if key not in ("A", "B", "X", *_LAYER_KEYS)
    }
    if others and "context" in options:
        raise ValueError(f"the batch has a context, so nothing would get its {', '.join(others)}")
    options |= {"context": others} if others else {}
    return _System(as_operator(batch["A"]), batch["B"], batch.get("X"), options)


def _squared_errors(layer: UnrolledFSD, batch: Batch, all_depths: bool = False) -> Tensor:
    """The mean for each system, in the batch's shape; with `all_depths`, after the iterations."""
    A, B, X, options = _unpacked(batch)
    estimate = layer(A, B, **options, **({"return_iterates": True} if all_depths else {}))
    x_layout, b_layout = layouts_of(A)
    axes = list(range(-len((b_layout if X is None else x_layout).sizes), 0))
    shape = estimate.shape[1:] if all_depths else estimate.shape
    if X is None:
        error = A(estimate) - A.clear_missing(B)
    elif X.shape[axes[0] :] == shape[axes[0] :] and X.ndim <= len(shape):
        error = estimate - X
    else:
        raise ValueError(f"X must have shape {tuple(shape)}, not {tuple(X.shape)}")
    error = error.to(compute_dtype(error.dtype))
    return (abs_squared(error) if error.is_complex() else error.square()).mean(axes)
