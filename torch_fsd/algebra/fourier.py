"""Tubes to Fourier slices and back. Real tensors keep half the spectrum."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_fsd._tensors import complex_dtype, compute_dtype, empty_result, is_eager, real_dtype

_BAND = 1 << 17  # entries whose spectrum stays in a CPU's cache until it is reordered


def to_slices(A: Tensor, dims: int = 1) -> Tensor:
    """`(..., n1, n2, *tubes)` to `(..., frequencies, n1, n2)`, for `dims` tube axes."""
    A = A.to(compute_dtype(A.dtype))
    if A.numel() == 0:
        kept = A if A.is_complex() else A[..., : A.shape[-1] // 2 + 1]
        return kept.to(complex_dtype(A.dtype)).flatten(-dims).movedim(-1, -3)
    # Batched GEMMs fall back to a slow path on strided matrices.
    return spectrum_of(A, dims).flatten(-dims).movedim(-1, -3).contiguous()


def to_slices_in_bands(A: Tensor) -> Tensor:
    """The same without a gradient, in half the time and memory for a large `A` on the CPU."""
    if A.numel() < 8 * _BAND or not A.is_cpu or A.requires_grad:
        return to_slices(A)
    rows = max(1, _BAND * A.shape[-3] // A.numel())
    first = to_slices(A[..., :1, :, :])
    slices = first.new_empty(*first.shape[:-2], *A.shape[-3:-1])
    for band, place in zip(A.split(rows, -3), slices.split(rows, -2), strict=True):
        place.copy_(to_slices(band))
    return slices


def from_slices(slices: Tensor, n: int | Sequence[int], dtype: torch.dtype) -> Tensor:
    """Invert `to_slices`, for tubes of length `n`, or tube axes of those lengths."""
    sizes = tuple(n) if isinstance(n, Sequence) else (n,)
    spectrum = slices.movedim(-3, -1)
    if spectrum.numel() == 0:
        return empty_result((*spectrum.shape[:-1], *sizes), spectrum.real).to(dtype)
    if len(sizes) > 1:
        spectrum = spectrum.unflatten(-1, kept_sizes(sizes, dtype))
    return signal_of(spectrum, sizes, dtype).to(dtype)


def spectrum_of(signal: Tensor, dims: int) -> Tensor:
    """The FFT along the last `dims` axes."""
    if dims == 1 and not signal.is_complex():  # the usual case, and quicker to dispatch
        half: Tensor = torch.fft.rfft(signal)
        return half
    transform = torch.fft.fftn if signal.is_complex() else torch.fft.rfftn
    spectrum: Tensor = transform(signal, dim=tuple(range(-dims, 0)))
    return spectrum


def signal_of(spectrum: Tensor, sizes: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Invert `spectrum_of`. `dtype` says whether the signal was complex."""
    if len(sizes) == 1 and not dtype.is_complex:
        real: Tensor = torch.fft.irfft(spectrum, sizes[0])
        return real
    transform = torch.fft.ifftn if dtype.is_complex else torch.fft.irfftn
    signal: Tensor = transform(spectrum, tuple(sizes), dim=tuple(range(-len(sizes), 0)))
    return signal


def kept_sizes(sizes: Sequence[int], dtype: torch.dtype) -> tuple[int, ...]:
    """The shape of the spectrum of a signal of that shape and dtype."""
    return tuple(sizes) if dtype.is_complex else (*sizes[:-1], sizes[-1] // 2 + 1)


def parseval_weights(sizes: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """The `w`, shaped as the spectrum, for which `‖x‖² = Σ w |X|²`."""
    one = torch.ones((), dtype=real_dtype(compute_dtype(dtype)), device=device)
    counts = one if dtype.is_complex else multiplicity(sizes[-1], one)
    return (counts / math.prod(sizes)).expand(kept_sizes(sizes, dtype))


def rfft(signal: Tensor) -> Tensor:
    """As torch's, whose gradient fills in the whole spectrum and takes three times as long."""
    quick = signal.requires_grad and is_eager() and not signal.is_meta
    spectrum: Tensor = _RealTransform.apply(signal) if quick else torch.fft.rfft(signal)
    return spectrum


class _RealTransform(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, signal: Tensor) -> Tensor:
        ctx.length = signal.shape[-1]
        return torch.fft.rfft(signal)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        share = multiplicity(ctx.length, grad).reciprocal()
        return torch.fft.irfft(grad * share, ctx.length, norm="forward")

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        return torch.fft.rfft(tangent)


def rounding(n: int) -> float:
    """How many epsilons of the largest value an FFT of length `n` may leave where 0 belongs."""
    return 4 * math.log2(n)


def multiplicity(n: int, like: Tensor) -> Tensor:
    """How often each kept frequency stands in the full spectrum of a real tube."""
    k = torch.arange(n // 2 + 1, device=like.device)
    return torch.where((k == 0) | (2 * k == n), 1, 2).to(like.real.dtype)
