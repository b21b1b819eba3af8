"""The recurrence as a transfer function, for operators that are diagonal in frequency."""

import torch
from torch import Tensor

from torch_fsd._tensors import is_eager, prefers_fewer_launches
from torch_fsd.nn.plan import Plan
from torch_fsd.operators.convolution import CircularGrid, abs_squared
from torch_fsd.operators.splitting import DiagonalSplitting

# Numbers that a CPU filters at once. More leave its cache, and each result costs fresh pages.
_CPU_BATCH_ENTRIES = 1 << 19


def fused(
    plan: Plan,
    spectra: list[Tensor],
    grid: CircularGrid,
    residual: Tensor,
    x0: Tensor | None,
    prior: Tensor | None,
) -> Tensor:
    """The layer's output, as the sum of what it makes of the start, its residual and `Z`."""
    x = _filtered(residual, response(plan, spectra), grid)
    if x0 is None:
        return x
    if plan.hook is None and (plan.damping is None or x0 is prior):  # FSD only adds to its start
        return x0 + x
    zeros, ones = _constants(spectra[0])
    plan = plan._replace(nearness=None)  # it weighs only the residual
    x = x + _filtered(x0, plan.run(_splitting(spectra), ones, zeros), grid)
    if prior is None or plan.damping is None:
        return x
    return x + _filtered(prior, plan.run(_splitting(spectra), zeros, zeros, ones), grid)


def response(plan: Plan, spectra: list[Tensor]) -> Tensor:
    """What multiplies the spectrum of `B`: the recurrence, run on an all-ones spectrum."""
    if len(spectra) == 1 and plan.hook is None:  # real arithmetic is enough, and is quicker
        return spectra[0].conj().resolve_conj() * one_block_gain(plan, abs_squared(spectra[0]))
    return plan.run(_splitting(spectra), *_constants(spectra[0]))


def one_block_gain(plan: Plan, gram: Tensor) -> Tensor:
    """The `g` for which FSD with one block gives `g Aᵀ B`, where `AᵀA` multiplies by `gram`.

    `gram` is `(..., 1, H, W // 2 + 1)`, after the plan's batch axes.
    """
    return plan.run(DiagonalSplitting([gram], None), torch.zeros_like(gram), torch.ones_like(gram))


def plain_gain(steps: Tensor, gram: Tensor) -> Tensor:
    """`one_block_gain` without damping or rules, in half the memory traffic.

    An iteration is then `g ← α + (1 - α gram) g`. Each of `steps` broadcasts against `gram`.
    """
    one = gram.new_ones(())
    gain = steps[0].expand_as(gram)
    for step in steps[1:]:
        gain = torch.addcmul(step, torch.addcmul(one, step, gram, value=-1), gain)
    return gain


def _splitting(spectra: list[Tensor]) -> DiagonalSplitting:
    return DiagonalSplitting(spectra, [spectrum.conj().resolve_conj() for spectrum in spectra])


def _constants(like: Tensor) -> tuple[Tensor, Tensor]:
    """Zeros and ones. ONNX has no complex `ones_like`."""
    zeros = torch.zeros_like(like.real)
    return torch.complex(zeros, zeros), torch.complex(zeros + 1, zeros)


def _filtered(tensor: Tensor, gain: Tensor, grid: CircularGrid) -> Tensor:
    """`(..., H, frames, W)`, with its spectrum multiplied by `gain`."""
    images = tensor.transpose(-3, -2)

    def whole(part: Tensor) -> Tensor:
        return grid.images(grid.spectrum(part) * gain)

    if not is_eager() or prefers_fewer_launches(images) or images.numel() <= _CPU_BATCH_ENTRIES:
        return whole(images).transpose(-3, -2)
    # A gain serves all frames, and often the whole batch.
    shared = [k for k in range(-images.ndim, -2) if k < -gain.ndim or gain.shape[k] == 1]
    axis = max(shared, key=images.size)
    parts = images.split(max(1, _CPU_BATCH_ENTRIES * images.shape[axis] // images.numel()), axis)
    return torch.cat([whole(part) for part in parts], axis).transpose(-3, -2)
