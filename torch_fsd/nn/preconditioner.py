"""A learned preconditioner, as a rule."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_fsd._tensors import check_count, real_dtype
from torch_fsd.algebra.fourier import signal_of, spectrum_of
from torch_fsd.nn.iteration import Iteration
from torch_fsd.operators.convolution import wrap_kernel
from torch_fsd.operators.splitting import DiagonalSplitting


class Preconditioner(nn.Module):
    """Filters each step by a circular convolution `P`, which it learns.

        X = X + P (proposal - X),   FFT(P) = exp(Re FFT(w) / √taps)

    So `P` is symmetric and positive definite for any filter `w`, and suits any size of `X`. It
    starts as the identity. It is linear, so it fuses on a `Blur`; `theory` refuses it.

    Args:
        size: The taps of `w`, along the last axes of `X` that are not lateral slices. For frames
            `(..., H, frames, W)` these are `H` and `W`. One number stands for a square.

    Examples:
        >>> layer = fsd.UnrolledFSD(4, block_size=99, rules=fsd.rules.Preconditioner(5))
        >>> layer(fsd.Blur(fsd.kernels.disk(2), (16, 20)), torch.rand(16, 3, 20)).shape
        torch.Size([16, 3, 20])
    """

    is_linear = True

    def __init__(self, size: int | Sequence[int] = 7) -> None:
        super().__init__()
        taps = tuple(size) if isinstance(size, Sequence) else (size, size)
        for count in taps or (None,):
            check_count("size", count)
        self.weight = nn.Parameter(torch.zeros(taps))

    def reset_parameters(self) -> None:
        nn.init.zeros_(self.weight)

    def forward(self, now: Iteration) -> Tensor:
        layout, split, dtype = now._hook.layouts.x, now._inputs.split, now._hook.dtype
        sizes = list(layout.sizes)
        lateral_axis = 1 - len(sizes)
        if layout.has_laterals:
            del sizes[1]
        grid = [size or 1 for size in sizes]
        if "gain" not in now.memory:
            now.memory["gain"] = self._gain(grid, dtype)
        gain = now.memory["gain"]
        update = now.proposal - now.x
        if isinstance(split, DiagonalSplitting):  # its tensors are spectra on that grid already
            return now.x + gain.flatten(1) * update
        images = layout.unflatten(split.unpack(update))
        images = images.transpose(lateral_axis - 1, lateral_axis) if layout.has_laterals else images
        images = signal_of(spectrum_of(images, len(grid)) * gain, grid, dtype)
        images = images.transpose(lateral_axis - 1, lateral_axis) if layout.has_laterals else images
        return now.x + split.pack(layout.flatten(images))

    def _gain(self, grid: list[int], dtype: torch.dtype) -> Tensor:
        """`FFT(P)` on that grid: half of it, for a real `dtype`."""
        taps = self.weight.to(real_dtype(dtype)) / self.weight.numel() ** 0.5
        if taps.ndim > len(grid):
            raise ValueError(f"the preconditioner has {taps.ndim} axes, but X has only {len(grid)}")
        taps = taps[(None,) * (len(grid) - taps.ndim)]
        return spectrum_of(wrap_kernel(taps, grid).to(dtype), len(grid)).real.exp()
