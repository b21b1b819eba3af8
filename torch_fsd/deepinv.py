"""Adapters for deepinv, which `pip install "torch-fsd[deepinv]"` brings."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

try:
    from deepinv.models import Reconstructor
    from deepinv.physics import Blur, BlurFFT, GaussianNoise, LinearPhysics
except ModuleNotFoundError as error:
    raise ImportError(
        'torch_fsd.deepinv needs deepinv: pip install "torch-fsd[deepinv]"'
    ) from error

from torch_fsd.operators import blur
from torch_fsd.operators.dense import as_operator
from torch_fsd.operators.protocol import Operator, layouts_of
from torch_fsd.operators.varying import VaryingBlur
from torch_fsd.restoration.kernel.boundary import extrapolate
from torch_fsd.restoration.kernel.model import Deblurrer
from torch_fsd.restoration.kernel.padding import PaddedGrid

__all__ = ["DeblurReconstructor", "TProductPhysics"]
# For extrapolating the rim that no pixel of y is centred on.
_EDGE_NOISE = 0.02
_EDGE_ITERATIONS = 16


class TProductPhysics(LinearPhysics):
    """A tensor or an operator as `LinearPhysics`, on deepinv's `(batch, C, H, W)` images.

    Channels are the lateral slices, and the width is the tube. A `Blur` may have a kernel of
    deepinv's shape, `(batch, C, h, w)`, and takes a new one as `filter=`, as deepinv's own do. An
    operator with a `LinearMap` in it takes and gives the shapes that it was made for, except that
    frames `(H, C, W)` of a blur are still given as images.

    Args:
        A: A tensor `(n1, n2, n)` or an operator, such as `Blur` or `MotionBlur`.
        **kwargs: For `LinearPhysics`, such as `noise_model`.
    """

    def __init__(self, A: Tensor | Operator, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.operator = as_operator(A)

    @property
    def implicit_backward_solver(self) -> bool:
        """deepinv's implicit gradient misses the operator, so it is off while that trains."""
        held = (*self.parameters(), *self.buffers())
        trains = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in held)
        return bool(vars(self)["implicit_backward_solver"]) and not trains

    @implicit_backward_solver.setter
    def implicit_backward_solver(self, is_wanted: bool) -> None:
        self.__dict__["implicit_backward_solver"] = is_wanted

    def A(self, x: Tensor, **kwargs: Any) -> Tensor:
        return self._apply_operator(x, False, kwargs.get("filter"))

    def A_adjoint(self, y: Tensor, **kwargs: Any) -> Tensor:
        return self._apply_operator(y, True, kwargs.get("filter"))

    def update_parameters(self, filter: Tensor | None = None, **kwargs: Any) -> None:
        if filter is not None:
            if not isinstance(self.operator, blur.Blur):
                raise TypeError(f"filter is for a Blur, not {type(self.operator).__name__}")
            self.operator = blur.Blur(filter, self.operator.size, self.operator.padding)
        super().update_parameters(**kwargs)

    def _apply_operator(self, images: Tensor, adjoint: bool, filter: Tensor | None) -> Tensor:
        if filter is not None:
            self.update_parameters(filter)
        multiply = self.operator.adjoint if adjoint else self.operator
        if isinstance(self.operator, blur.Blur) and self.operator.kernel.ndim == 4:
            return multiply(images.unsqueeze(-2)).squeeze(-2)  # each channel is a system
        x, b = layouts_of(self.operator)
        # A function that follows a blur keeps its frames' layout, if it keeps their three axes.
        are_frames = x.has_laterals or b.has_laterals
        given, wanted = (
            are_frames and len(one.sizes) >= 3 for one in ((b, x) if adjoint else (x, b))
        )
        result: Tensor = multiply(images.transpose(-3, -2) if given else images)
        return result.transpose(-3, -2) if wanted else result


class DeblurReconstructor(Reconstructor):
    """A `Deblurrer` as a `Reconstructor`, for `(batch, C, H, W)` or `(batch, C, T, H, W)`.

    The kernel comes from the physics: deepinv's `Blur` or `BlurFFT`, or a `TProductPhysics` of
    our `Blur` or `VaryingBlur`. It may differ by channel, and need not sum to 1. The level of
    `GaussianNoise` comes from there too; any other noise is estimated. Under `padding="valid"` the
    result is larger than `y`, as the image was.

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
        kernel = _kernel(physics)
        noise = None
        if type(physics.noise_model) is GaussianNoise:
            noise = torch.as_tensor(physics.noise_model.sigma).to(y.device).reshape(-1, 1, 1)
        if kernel.shape[1] > 1 and torch.equal(kernel[:, 1:], kernel[:, :-1]):
            kernel = kernel[:, :1]
        # Channels with kernels of their own are restored as grey clips.
        apart = kernel.shape[1] > 1 or video.shape[2] not in (1, 3)
        clips = video.transpose(1, 2).unsqueeze(3) if apart else video.unsqueeze(1)
        kernel = kernel.unsqueeze(2)
        gain = kernel.sum((-2, -1)).flatten(2).mean(-1, keepdim=True)
        if not (gain > 0).all():
            raise ValueError("the filter must have a positive sum, or it is no blur")
        clips = clips / gain[..., None, None, None]
        noise = None if noise is None else noise / gain
        if isinstance(physics, Blur) and physics.padding == "valid":
            clips = _widened(clips, kernel / gain[..., None, None])
        restored: Tensor = self.model(clips, kernel, noise)
        restored = restored.squeeze(3) if apart else restored[:, 0].transpose(1, 2)
        return restored.squeeze(2) if y.ndim == 4 else restored


def _widened(clips: Tensor, kernel: Tensor) -> Tensor:
    """`(batch, groups, T, C, H, W)`, with the blurred rim that a valid convolution leaves out."""
    frames = clips.flatten(0, 2)
    h, w = kernel.shape[-2:]
    taps = kernel.expand(*clips.shape[:3], h, w).flatten(0, 2).to(frames)
    noise = frames.new_full((len(frames),), _EDGE_NOISE)
    padded = extrapolate(frames.expand(-1, 3, -1, -1), taps, noise, _EDGE_ITERATIONS)
    left, right, top, bottom = PaddedGrid(frames, taps).padding()
    rim = (w - 1) // 2 - left, w // 2 - right, (h - 1) // 2 - top, h // 2 - bottom
    return F.pad(padded[:, : frames.shape[1]], rim).unflatten(0, clips.shape[:3])


def _kernel(physics: Any) -> Tensor:
    """Shaped `(batch, C, h, w)`, or for a grid `(batch, 1, rows, columns, h, w)`."""
    operator = getattr(physics, "operator", None)
    if isinstance(operator, VaryingBlur):
        return operator.kernels.reshape(-1, 1, *operator.kernels.shape[-4:])
    kernel = getattr(operator, "kernel", None)
    if isinstance(kernel, Tensor):
        return kernel if kernel.ndim == 4 else kernel.reshape(-1, 1, *kernel.shape[-2:])
    kernel = getattr(physics, "filter", None)
    if not isinstance(kernel, Tensor) or not isinstance(physics, Blur | BlurFFT):
        name = type(physics if operator is None else operator).__name__
        raise TypeError(f"physics must be a blur with a kernel, not {name}")
    if kernel.ndim != 4:
        raise ValueError(f"the filter must be (batch, C, h, w), not {tuple(kernel.shape)}")
    return kernel
