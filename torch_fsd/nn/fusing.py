"""The recurrence as a transfer function, for operators that are diagonal in frequency."""

import torch
from torch import Tensor

from torch_fsd.nn.plan import Plan
from torch_fsd.operators.convolution import power
from torch_fsd.operators.splitting import DiagonalSplitting


def fused(plan: Plan, spectra: list[Tensor], residual: Tensor, x0: Tensor | None) -> Tensor:
    """The layer's output, from that of `x0` and its residual."""
    spectrum = _spectrum(residual) * response(plan, spectra)
    # Plain FSD only adds to its start. Damping and rules also act on it.
    kept = x0 is not None and plan.hook is None and plan.damping is None
    if x0 is not None and not kept:
        zeros, ones = _constants(spectra[0])
        spectrum = spectrum + _spectrum(x0) * plan.run(_splitting(spectra), ones, zeros)
    size = residual.shape[-3], residual.shape[-1]
    x: Tensor = torch.fft.irfft2(spectrum, size).transpose(-3, -2)
    return x0 + x if x0 is not None and kept else x


def response(plan: Plan, spectra: list[Tensor]) -> Tensor:
    """What multiplies the spectrum of `B`: the recurrence, run on an all-ones spectrum."""
    if len(spectra) == 1 and plan.hook is None:  # real arithmetic is enough, and is quicker
        return spectra[0].conj().resolve_conj() * one_block_gain(plan, power(spectra[0]))
    return plan.run(_splitting(spectra), *_constants(spectra[0]))


def one_block_gain(plan: Plan, gram: Tensor) -> Tensor:
    """The `g` for which FSD with one block gives `g Aᵀ B`, where `AᵀA` multiplies by `gram`.

    `gram` is `(..., 1, H, W // 2 + 1)`, after the plan's batch axes.
    """
    return plan.run(DiagonalSplitting([gram], None), torch.zeros_like(gram), torch.ones_like(gram))


def _splitting(spectra: list[Tensor]) -> DiagonalSplitting:
    return DiagonalSplitting(spectra, [spectrum.conj().resolve_conj() for spectrum in spectra])


def _constants(like: Tensor) -> tuple[Tensor, Tensor]:
    """Zeros and ones. ONNX has no complex `ones_like`."""
    zeros = torch.zeros_like(like.real)
    return torch.complex(zeros, zeros), torch.complex(zeros + 1, zeros)


def _spectrum(tensor: Tensor) -> Tensor:
    spectrum: Tensor = torch.fft.rfft2(tensor.transpose(-3, -2))
    return spectrum
