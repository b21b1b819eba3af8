"""A tensor held in memory."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fsd._tensors import check_tensor, nonzero, wide
from torch_fsd.algebra.fourier import to_slices
from torch_fsd.algebra.product import teye
from torch_fsd.operators.base import Operator, SplitOperator
from torch_fsd.operators.splitting import FourierSplitting, GemmSplitting, Splitting, only

_SPECTRA_BYTES = 1 << 28


class Dense(SplitOperator):
    """A tensor as an operator. Plain tensors are wrapped for you; use this to give `support`.

    Args:
        tensor: Shape `(..., n1, n2, n)`.
        support: The slices that are not zero. The tensor must be zero in the others.
    """

    tensor: Tensor

    def __init__(self, tensor: Tensor, *, support: Sequence[int] | None = None) -> None:
        check_tensor("A", tensor, "n1, n2, n")
        super().__init__(tensor.shape, support=support, dtype=tensor.dtype, device=tensor.device)
        if isinstance(tensor, torch.nn.Parameter):
            self.tensor = tensor
        else:
            self.register_buffer("tensor", tensor)

    def norm(self) -> Tensor:
        # ‖G^8‖_F^(1/16) for the Gram matrices G: unlike an SVD, it never waits for a GPU.
        A = self.tensor.to(wide(self.dtype))
        peak = nonzero(A.detach().abs().amax((-3, -2, -1), keepdim=True))
        slices = to_slices(A / peak)
        gram = slices.mH @ slices if A.shape[-3] >= A.shape[-2] else slices @ slices.mH
        bound = peak
        for power in (2, 4, 8, 16):
            energy = (gram.real.square() + gram.imag.square()).sum((-2, -1), keepdim=True)
            size = nonzero(energy.amax(-3, keepdim=True)).sqrt()
            bound = bound * size ** (1 / power)
            if power < 16:
                gram = (gram / size) @ (gram / size)
        return bound.reshape(self.shape[:-3])

    def _block_norms(self, blocks: Sequence[range]) -> Tensor:
        A = self.tensor.to(wide(self.dtype))
        return torch.stack([A[..., block.start : block.stop].norm() for block in blocks])

    def _split(self, blocks: Sequence[range], dtype: torch.dtype, grad: bool = True) -> Splitting:
        A = self.tensor.to(dtype)
        # A block's spectrum costs two slices' arithmetic, but as much memory as all of A.
        fits = len(blocks) <= 4 or len(blocks) * A.numel() * dtype.itemsize <= _SPECTRA_BYTES
        if blocks[0].stop - blocks[0].start > 2 and fits:
            return FourierSplitting([to_slices(only(A, block)) for block in blocks], A.shape[-1])
        matrices = A.movedim(-1, 0).contiguous().unbind()
        return GemmSplitting(matrices, blocks, A.shape, not grad and A.ndim == 3)


def as_operator(A: Tensor | Operator) -> Operator:
    if isinstance(A, Operator):
        return A
    if not isinstance(A, Tensor):
        raise TypeError(f"A must be a torch.Tensor or an Operator, not {type(A).__name__}")
    return Dense(A)


def check_t_product(operator: Operator) -> None:
    if not operator.is_t_product:
        raise ValueError(
            f"{type(operator).__name__} is not a t-product, so no tensor stands for it: use the "
            "layer, or solve with fsd, gd or cgls"
        )


def as_tensor(A: Tensor | Operator) -> Tensor:
    """`A` in full, for the methods that need its entries."""
    operator = as_operator(A)
    if isinstance(operator, Dense):
        return operator.tensor
    check_t_product(operator)
    *_, n2, n = operator.shape
    return operator(teye(n2, n, dtype=operator.dtype, device=operator.device))
