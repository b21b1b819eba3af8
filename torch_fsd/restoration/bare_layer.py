"""An `UnrolledFSD` maps `(A, B)` to `X`, so it is no model of video. These make it one."""

import warnings

import torch
from torch import Tensor, nn

from torch_fsd.nn.unrolled import UnrolledFSD
from torch_fsd.operators.blur import Blur
from torch_fsd.operators.motion import MotionBlur
from torch_fsd.operators.protocol import Operator
from torch_fsd.restoration.contract import Needs
from torch_fsd.restoration.kernel.model import LayerDeblurrer

_TILE_OVERLAP = 96  # pixels; over twice the longest streak that a job restores
_NEGLIGIBLE_RESIDUAL = 0.001  # a root mean square; about that of rounding to 8 bits


class LayerModel(nn.Module):
    """`layer(blur, B, x0)`, with each frame and colour of a clip as a lateral slice of `B`.

    Args:
        layer: The layer.
        starts_blurred: Whether `x0` is `B`, as along a flow, or 0, as under a circular kernel.
        moments: As in `Needs`.
    """

    def __init__(self, layer: UnrolledFSD, starts_blurred: bool, moments: int = 12) -> None:
        super().__init__()
        self.layer = layer
        self.starts_blurred = starts_blurred
        self.needs = Needs(
            blur="operator", moments=moments, tile_overlap=_TILE_OVERLAP, takes_grey=True
        )

    def forward(self, video: Tensor, blur: Operator) -> Tensor:
        B = video.flatten(1, 2).transpose(1, 2)
        X: Tensor = self.layer(_one_for_each_clip(blur), B, B if self.starts_blurred else None)
        return X.transpose(1, 2).reshape(video.shape)


def _one_for_each_clip(blur: Operator) -> Operator:
    """Without its axis of one frame, since a layer's prox may expect a single batch axis."""
    if isinstance(blur, MotionBlur):
        return MotionBlur(blur.flow[:, 0], blur.moments)
    assert isinstance(blur, Blur)
    return Blur(blur.kernel[:, 0], blur.size) if blur.kernel.ndim == 4 else blur


class _GuardedLayerModel(LayerModel):
    """For jobs. A layer's file does not say which blur its steps suit; on others they diverge."""

    def forward(self, video: Tensor, blur: Operator) -> Tensor:
        restored = super().forward(video, blur)
        B = video.transpose(-3, -2)
        before, after = (
            (blur(x.transpose(-3, -2)) - B).square().sum((-3, -2, -1), keepdim=True)
            for x in (video, restored)
        )
        # A frame that is nearly sharp has almost no residual to begin with.
        converges = after <= before + _NEGLIGIBLE_RESIDUAL**2 * B.shape[-3:].numel()
        if not converges.all():
            warnings.warn(
                "the layer's steps were learned for another blur, and raise the residual of some "
                "frames; those are left as they are",
                stacklevel=1,
            )
        return torch.where(converges, restored, video)


def for_kernel(model: nn.Module, is_circular: bool = False) -> nn.Module:
    """The model to run on frames that share a kernel. Any but a bare layer is that already."""
    if not isinstance(model, UnrolledFSD):
        return model
    return LayerModel(model, starts_blurred=False) if is_circular else LayerDeblurrer(model)


def for_flow(model: nn.Module, moments: int) -> nn.Module:
    """Likewise, for training along a flow."""
    if not isinstance(model, UnrolledFSD):
        return model
    return LayerModel(model, starts_blurred=True, moments=moments)


def for_footage(model: nn.Module, moments: int | None) -> nn.Module:
    """Likewise, for a job on hand-held footage. `moments` are those in the layer's file, if any."""
    if not isinstance(model, UnrolledFSD):
        return model
    if moments is None and not isinstance(model.order, str):
        moments = (max(model.order) + 1) * model.block_size
    return _GuardedLayerModel(model, starts_blurred=True, moments=moments or Needs.moments)


def unwrapped(model: nn.Module) -> nn.Module:
    """The bare layer, if `Deblurrer.pretrained` has wrapped one."""
    return model.layer if isinstance(model, LayerDeblurrer) else model
