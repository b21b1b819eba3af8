"""A system as the matrices of its blocks, and steps as a list."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fsd.algebra.transforms import FourierTransform
from torch_fsd.operators.checks import check_t_product
from torch_fsd.operators.combining.parts import Combination
from torch_fsd.operators.dense import as_operator, as_tensor, identity_for
from torch_fsd.operators.protocol import Operator, blocks_of, flat_shape, transform_for
from torch_fsd.operators.splitting import keep_slices


def block_slices(A: Tensor | Operator, block_size: int, distinct: bool = False) -> Tensor:
    """The blocks' transformed slices, `(m, slices, n1, n2)`.

    With `distinct`, single slices get one frequency of the FFT: the others differ only by a phase.
    """
    operator = as_operator(A)
    if len(flat_shape(operator)) != 3:
        raise ValueError(f"A must be one system (n1, n2, n), not of shape {operator.shape}")
    blocks = blocks_of(operator, block_size)
    dtype = torch.promote_types(operator.dtype, torch.float64)
    if operator.can_fuse:
        symbols = torch.stack(operator.block_spectra(blocks, dtype))
        slices = symbols.reshape(len(blocks), -1, 1, 1)
    elif isinstance(operator, Combination):  # its blocks are no frontal slices of its tensor
        check_t_product(operator)
        split = operator.splitting(blocks, dtype)
        identity = split.pack(identity_for(operator, flat_shape(operator)[-2]).to(dtype))
        M = transform_for(operator, dtype)
        tensors = (split.unpack(split.apply(i, identity)) for i in range(len(blocks)))
        slices = torch.stack([M.to_slices(M.unflatten(tensor)) for tensor in tensors])
    else:
        tensor = as_tensor(operator).to(dtype)
        M = transform_for(operator, dtype)
        if distinct and block_size == 1 and isinstance(M, FourierTransform):
            slices = torch.stack([tensor[None, :, :, block.start] for block in blocks])
        else:
            slices = torch.stack([M.to_slices(M.unflatten(keep_slices(tensor, b))) for b in blocks])
    if not slices.isfinite().all():
        raise ValueError("A holds NaN or infinity")
    return slices.detach()


def checked_schedule(step: float | Sequence[float] | Tensor) -> Tensor:
    """`(iterations,)` in float64, on the CPU. One among several may be negative."""
    steps = torch.as_tensor(step, dtype=torch.float64, device="cpu")
    if steps.ndim > 1 or steps.numel() == 0:
        raise ValueError(f"step must be a number or a list, not of shape {tuple(steps.shape)}")
    if steps.numel() == 1:
        check_step(float(steps.detach()))
    elif not steps.isfinite().all():
        raise ValueError(f"step must be finite, not {step}")
    return steps.reshape(-1)


def check_step(step: float) -> None:
    if torch.as_tensor(step, device="cpu").numel() != 1:
        raise ValueError("step must be one number here: only spectral_radius takes a schedule")
    if not 0 <= step < math.inf:
        raise ValueError(f"step must be finite and not negative, not {step}")
