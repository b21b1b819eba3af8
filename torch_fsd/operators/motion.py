"""Motion blur that differs at every pixel."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fsd._tensors import check_count, check_tensor, check_values, compute_dtype
from torch_fsd.operators.protocol import unsplit
from torch_fsd.operators.splitting import Splitting
from torch_fsd.operators.tensor_backed import TensorOperator


class MotionBlur(TensorOperator):
    """Each pixel averages the scene along its own straight streak:

        (A * X)(p) = mean_s X(p - τ_s · flow(p)),   τ_s = (s + 1/2) / moments - 1/2

    Frontal slice `s` is the warp at moment `s` of the exposure, so one single-slice iteration costs
    two warps. Frames are laid out as `(..., H, frames, W)`, and all of them get the same flow, as a
    frame's colours do. Samples are bilinear, and the frame is mirrored beyond its edges. It is no
    t-product, so `theory`, `freeze` and the Kaczmarz methods refuse it.

    Args:
        flow: Shape `(..., 2, H, W)`, with x first: how many pixels each place moves while the
            shutter is open. That is the optical flow to the next frame, times the shutter. Leading
            axes are a batch. An `nn.Parameter` trains.
        moments: How many warps are averaged, up to `W`. With fewer than one for each two pixels of
            a streak, it breaks up into dots.

    Examples:
        >>> flow = torch.zeros(2, 1, 8)
        >>> flow[0] = 3  # to the right
        >>> point = torch.eye(8)[3].reshape(1, 1, 8)
        >>> (3 * fsd.MotionBlur(flow, moments=3)(point)).round().flatten()
        tensor([0., 0., 1., 1., 1., 0., 0., 0.])
    """

    is_t_product = False
    _TENSOR_NAME = "flow"
    _any_dtype = True
    _is_per_image = True
    flow: Tensor

    def __init__(self, flow: Tensor, moments: int = 12) -> None:
        check_tensor("flow", flow, "2, H, W")
        if flow.shape[-3] != 2 or min(flow.shape[-2:]) < 1:
            raise ValueError(f"flow must have shape (..., 2, H, W), not {tuple(flow.shape)}")
        check_count("moments", moments)
        if moments > flow.shape[-1]:
            raise ValueError(
                f"moments is {moments}, but a frame {flow.shape[-1]} pixels wide has only so many "
                "frontal slices"
            )
        check_values(flow.isfinite(), "flow holds NaN or infinity")
        super().__init__(flow)
        self.moments = int(moments)

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        *batch, _, H, W = self.flow.shape
        return (*batch, H, H, W)

    @property
    def support(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(range(self.moments))

    def extra_repr(self) -> str:
        return f"moments={self.moments}"

    def splitting(
        self, blocks: Sequence[range], dtype: torch.dtype, grad: bool = True
    ) -> Splitting:
        return _WarpSplitting(self.flow.to(dtype), self.moments, blocks)

    def _spectral_bound(self, rough: bool) -> Tensor:
        # No entry is negative and each row sums to 1, so ‖A‖² is at most the largest column sum.
        H, W = self.flow.shape[-2:]
        dtype = compute_dtype(self.dtype)
        split = unsplit(self, dtype)
        ones = split.pack(self.flow.new_ones(H, 1, W, dtype=dtype))
        bound = split.adjoint(0, ones).amax((-2, -1)).sqrt()
        return bound if rough else torch.minimum(bound, super()._spectral_bound(rough))


class _Samples(NamedTuple):
    """Where each pixel reads at one moment. Each is `(..., 1, H · W)`."""

    corner: Tensor  # the index of the upper left of its four neighbours
    right: Tensor  # the weight of the two on the right, from 0 to 1
    lower: Tensor  # and of the lower two


class _WarpSplitting(Splitting):
    """Tensors are packed as `(..., frames, H · W)`. A warp gathers, and its adjoint scatters.

    `grid_sample` is not used, since it has no adjoint of its own, and no higher derivatives.
    """

    rank = 2

    def __init__(self, flow: Tensor, moments: int, blocks: Sequence[range]) -> None:
        self.H, self.W = flow.shape[-2:]
        self.blocks = [range(block.start, min(block.stop, moments)) for block in blocks]
        self.moments = moments
        # From an index to its neighbours'. In a single row or column, that is the pixel itself.
        self.to_right = min(1, self.W - 1)
        self.to_lower = min(1, self.H - 1) * self.W
        needed = sorted({s for block in self.blocks for s in block})
        self.samples = {s: self._samples(flow, (s + 0.5) / moments - 0.5) for s in needed}

    def per_lateral(self, values: Tensor) -> Tensor:
        return values[..., None]

    def pack(self, tensor: Tensor) -> Tensor:
        return tensor.transpose(-3, -2).flatten(-2)

    def unpack(self, packed: Tensor) -> Tensor:
        return packed.unflatten(-1, (self.H, self.W)).transpose(-3, -2)

    def apply(self, i: int, x: Tensor) -> Tensor:
        warps = (self._gather(x, self.samples[s]) for s in self.blocks[i])
        return sum(warps, torch.zeros_like(x)) / self.moments

    def adjoint(self, i: int, r: Tensor) -> Tensor:
        splats = (self._scatter(r, self.samples[s]) for s in self.blocks[i])
        return sum(splats, torch.zeros_like(r)) / self.moments

    def _samples(self, flow: Tensor, time: float) -> _Samples:
        columns = torch.arange(self.W, dtype=flow.dtype, device=flow.device)
        rows = torch.arange(self.H, dtype=flow.dtype, device=flow.device)[:, None]
        column, right = _linear_taps(columns - time * flow[..., :1, :, :], self.W)
        row, lower = _linear_taps(rows - time * flow[..., 1:, :, :], self.H)
        return _Samples((row * self.W + column).flatten(-2), right.flatten(-2), lower.flatten(-2))

    def _gather(self, x: Tensor, samples: _Samples) -> Tensor:
        x, index = torch.broadcast_tensors(x, samples.corner)

        def along_row(offset: int) -> Tensor:
            left = x[..., offset:].gather(-1, index)
            return left.lerp(x[..., offset + self.to_right :].gather(-1, index), samples.right)

        return along_row(0).lerp(along_row(self.to_lower), samples.lower)

    def _scatter(self, r: Tensor, samples: _Samples) -> Tensor:
        r, _ = torch.broadcast_tensors(r, samples.corner)
        lower = r * samples.lower
        total = torch.zeros_like(r)
        for offset, row in ((0, r - lower), (self.to_lower, lower)):
            right = row * samples.right
            total = total.scatter_add(-1, (samples.corner + offset).expand_as(r), row - right)
            total = total.scatter_add(
                -1, (samples.corner + offset + self.to_right).expand_as(r), right
            )
        return total


def _linear_taps(position: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The lower of the two pixels around each position, and the weight of the upper.

    Positions are first mirrored about the frame's edges, at -1/2 and `size - 1/2`.
    """
    periods = ((position.detach() + size + 0.5) / (2 * size)).floor()
    folded = position - 2 * size * periods  # from -size - 1/2 to size - 1/2
    mirrored = torch.where(folded < -0.5, -1 - folded, folded).clamp(0, size - 1)
    # A NaN flow gives a NaN weight, and must not give an index outside the frame.
    lower = mirrored.detach().floor().long().clamp(0, max(size - 2, 0))
    return lower, mirrored - lower
