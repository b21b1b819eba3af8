"""The products of a `Blur` that does not wrap around."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.algebra.fourier import signal_of, spectrum_of
from torch_fsd.operators.convolution import fast_size
from torch_fsd.operators.splitting import Splitting

PADDINGS = ("circular", "zeros", "reflect", "replicate")


class PaddedSplitting(Splitting):
    """It pads, convolves by FFT, and keeps the part that did not wrap around.

    Args:
        kernel: `(..., *taps)`, in the dtype of the frames.
        blocks: Runs of slices, which are numbered as in the circular blur.
        size: Of a frame or a volume.
        padding: One of `PADDINGS`, except the first.
    """

    def __init__(
        self, kernel: Tensor, blocks: Sequence[range], size: Sequence[int], padding: str
    ) -> None:
        self.size = size
        self.dtype = kernel.dtype
        self.axes = range(-len(size), 0)
        self.taps = kernel.shape[-len(size) :]
        self.lengths = [n + k - 1 for n, k in zip(size, self.taps, strict=True)]
        self.fft = [fast_size(n) for n in self.lengths]
        # For each axis: the pixel that each place of the padded frame shows, with n for a zero.
        self.sources = [
            _sources(n, k, padding, kernel.device) for n, k in zip(size, self.taps, strict=True)
        ]
        slices = torch.zeros((), dtype=torch.long, device=kernel.device)
        for n, k in zip(size[1:], self.taps[1:], strict=True):
            slices = slices[..., None] * n + (torch.arange(k, device=kernel.device) - k // 2) % n
        each = (kernel * ((slices >= block.start) & (slices < block.stop)) for block in blocks)
        self.symbols = [self._spectrum(one).unsqueeze(-1 - len(size)) for one in each]

    def apply(self, i: int, x: Tensor) -> Tensor:
        frames = F.pad(self._frames(x), [0, 1] * len(self.size))
        for axis in self.axes:
            frames = frames.index_select(axis, self.sources[axis])
        frames = signal_of(self._spectrum(frames) * self.symbols[i], self.fft, self.dtype)
        for axis in self.axes:
            frames = frames.narrow(axis, self.taps[axis] - 1, self.size[axis])
        return self._flat(frames)

    def adjoint(self, i: int, r: Tensor) -> Tensor:
        frames = F.pad(self._frames(r), [side for k in self.taps[::-1] for side in (k - 1, 0)])
        spectrum = self._spectrum(frames) * self.symbols[i].conj()
        frames = signal_of(spectrum, self.fft, self.dtype)
        for axis in self.axes:
            shape = list(frames.shape)
            shape[axis] = self.size[axis] + 1
            padded = frames.narrow(axis, 0, self.lengths[axis])
            frames = frames.new_zeros(shape).index_add(axis, self.sources[axis], padded)
            frames = frames.narrow(axis, 0, self.size[axis])
        return self._flat(frames)

    def _spectrum(self, frames: Tensor) -> Tensor:
        missing = [self.fft[axis] - frames.shape[axis] for axis in reversed(self.axes)]
        return spectrum_of(
            F.pad(frames, [side for n in missing for side in (0, n)]), len(self.size)
        )

    def _frames(self, flat: Tensor) -> Tensor:
        return flat.transpose(-3, -2).unflatten(-1, self.size[1:])

    def _flat(self, frames: Tensor) -> Tensor:
        return frames.flatten(1 - len(self.size)).transpose(-3, -2)


def _sources(n: int, taps: int, padding: str, device: torch.device) -> Tensor:
    places = torch.arange(taps // 2 - taps + 1, n + taps // 2, device=device)
    if padding == "zeros":
        return torch.where((places >= 0) & (places < n), places, n)
    if padding == "replicate" or n == 1:
        return places.clamp(0, n - 1)
    period = 2 * n - 2
    phase = (places + taps * period) % period  # Inductor fails on a negative dividend here
    return torch.minimum(phase, period - phase)
