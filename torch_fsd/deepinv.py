"""Adapters for deepinv, which `pip install "torch-fsd[deepinv]"` brings."""

from typing import Any

import torch
from torch import Tensor

try:
    from deepinv.models import Reconstructor
    from deepinv.physics import Blur, BlurFFT, LinearPhysics
except ModuleNotFoundError as error:
    raise ImportError(
        'torch_fsd.deepinv needs deepinv: pip install "torch-fsd[deepinv]"'
    ) from error

from torch_fsd.operators.base import Operator
from torch_fsd.operators.dense import as_operator
from torch_fsd.operators.varying import VaryingBlur
from torch_fsd.restoration.deblurrer import Deblurrer

__all__ = ["DeblurReconstructor", "TProductPhysics"]


class TProductPhysics(LinearPhysics):
    """A tensor or an operator as `LinearPhysics`, on deepinv's `(batch, C, H, W)` images.

    Channels are the lateral slices, and the width is the tube.

    Args:
        A: A tensor `(n1, n2, n)` or an operator, such as `Blur`.
        **kwargs: For `LinearPhysics`, such as `noise_model`.
    """

    def __init__(self, A: Tensor | Operator, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.operator = as_operator(A)

    def A(self, x: Tensor, **kwargs: Any) -> Tensor:
        result: Tensor = self.operator(x.transpose(-3, -2))
        return result.transpose(-3, -2)

    def A_adjoint(self, y: Tensor, **kwargs: Any) -> Tensor:
        return self.operator.adjoint(y.transpose(-3, -2)).transpose(-3, -2)


class DeblurReconstructor(Reconstructor):
    """A `Deblurrer` as a `Reconstructor`, for `(batch, C, H, W)` or `(batch, C, T, H, W)`.

    The kernel comes from the physics: deepinv's `Blur` or `BlurFFT`, or a `TProductPhysics` of
    our `Blur` or `VaryingBlur`. So does the level of Gaussian noise; any other is estimated.
    The result has the size of `y`, which under `padding="valid"` is the centre of the image.

    Args:
        model: A `Deblurrer`, or whatever `Deblurrer.pretrained` loads.
    """

    def __init__(self, model: Deblurrer | str = "quality") -> None:
        super().__init__()
        self.model = model if isinstance(model, Deblurrer) else Deblurrer.pretrained(model)

    def forward(self, y: Tensor, physics: Any, **kwargs: Any) -> Tensor:
        if y.ndim not in (4, 5):
            raise ValueError(
                f"y must be (batch, C, H, W) or (batch, C, T, H, W), not {tuple(y.shape)}"
            )
        video = y.unsqueeze(1) if y.ndim == 4 else y.transpose(1, 2)
        sigma = getattr(physics.noise_model, "sigma", None)
        noise = None if sigma is None else torch.as_tensor(sigma).to(y.device).reshape(-1, 1)
        restored: Tensor = self.model(video, _kernel(physics), noise)
        return restored.squeeze(1) if y.ndim == 4 else restored.transpose(1, 2)


def _kernel(physics: Any) -> Tensor:
    """Shaped `(batch, 1, h, w)`, or for a grid `(batch, 1, rows, columns, h, w)`."""
    operator = getattr(physics, "operator", None)
    if isinstance(operator, VaryingBlur):
        return operator.kernels.reshape(-1, 1, *operator.kernels.shape[-4:])
    kernel = getattr(operator, "kernel", None)
    if isinstance(kernel, Tensor):
        return kernel.reshape(-1, 1, *kernel.shape[-2:])
    kernel = getattr(physics, "filter", None)
    if not isinstance(kernel, Tensor) or not isinstance(physics, Blur | BlurFFT):
        raise TypeError(f"physics must be a blur with a kernel, not {type(physics).__name__}")
    if kernel.ndim != 4 or kernel.shape[1] != 1:
        raise ValueError(f"the filter must be (batch, 1, h, w), not {tuple(kernel.shape)}")
    return kernel
