"""Blur, noise and compression, drawn afresh for each sample from torch's random stream.

The ranges here define the data that the shipped `Deblurrer`s were trained on.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_fsd.data.samples.batches import KernelBatch
from torch_fsd.data.simulate import camera
from torch_fsd.data.simulate.random_kernels import (
    distorted,
    padded,
    random_kernel,
    read_estimates,
    uniform,
)
from torch_fsd.estimation.kernel.families import FAMILIES
from torch_fsd.estimation.photometry.noise import KERNEL_ERROR_NOISE
from torch_fsd.imaging.curves import TransferCurve
from torch_fsd.media.kernels.files import load_kernel
from torch_fsd.operators.blur import Blur
from torch_fsd.operators.convolution import convolve_valid, crop_valid

# A camera's samples.
_GAMMA_RANGE = (1.7, 2.6)
_HIGHLIGHT_ODDS = 0.45  # of intensities past white
_JPEG_ODDS = 0.5  # among those that are compressed

# Noise and compression. A uniform draw is raised to a power, since most footage has little noise.
_NOISE_SKEW = 2.5
_CAMERA_NOISE_SKEW = 4
_COMPRESSED_NOISE_DIVISOR = 3  # an encoder keeps little of strong noise
_JPEG_QUALITY_RANGE = (70, 97)
_CRF_RANGE = (12, 28)
_LOG_NOISE_ERROR_RANGE = (-0.5, 0.4)  # as loosely as compression's noise is estimated

# Wrong kernels.
_ESTIMATE_ODDS = 0.85  # that one is a real estimate, where there are any
_SCALE_ERROR_RANGE = (0.94, 1.06)  # otherwise, it is the true one scaled and rotated
_ANGLE_ERROR_RANGE = (-4, 4)  # degrees
# A real blur also changes across the frame, and a real curve is no power law. Samples with an
# estimate get a severity of that, which is clamped at 0, and which scales these four.
_SEVERITY_RANGE = (-0.8, 1)
_MAX_SCALE_ERROR = 0.2
_MAX_ANGLE_ERROR = 12.0  # degrees
_MAX_LOG_GAMMA_ERROR = 0.3
_MAX_ERROR_NOISE = 0.008  # the noise that those count as


class _Kernels(NamedTuple):
    true: Tensor
    estimate: Tensor | None = None
    severity: float = 0.0


@dataclass
class Degradation:
    """Turns sharp frames into a `KernelBatch` sample. `DeblurData` documents the fields."""

    specs: Sequence[str]
    max_kernel: int
    noise: tuple[float, float]
    circular: bool
    kernel_error: float
    compression: float
    camera: float = 0.0
    estimates: str | Path | None = None

    def __post_init__(self) -> None:
        if not self.specs:
            raise ValueError("kernels is empty: name at least one")
        if self.max_kernel < 5 or self.max_kernel % 2 == 0:
            raise ValueError(f"max_kernel must be odd and 5 or more, not {self.max_kernel}")
        if not 0 <= self.noise[0] <= self.noise[1] < math.inf:
            raise ValueError(f"noise must be a level or a range, not negative: {self.noise}")
        self.fixed = {spec: load_kernel(spec) for spec in self.specs if spec not in FAMILIES}
        self.pairs = None if self.estimates is None else read_estimates(self.estimates)
        sides = [max(kernel.shape) | 1 for kernel in self.fixed.values()]
        sides += [self.max_kernel for spec in self.specs if spec in FAMILIES]
        if self.pairs is not None:
            sides.append(self.pairs.shape[-1] | 1)
        self.side = max(sides)  # one for all, so that kernels stack into a batch
        self.margin = 0 if self.circular else self.side - 1

    def __call__(self, scene: Tensor) -> dict[str, Any]:
        """`scene` is `(T, 3, H, W)`, and the sample is smaller by `margin`."""
        kernels = self._draw_kernels()
        # Nothing is drawn for what is turned off, so that a recipe's seed keeps its samples.
        by_camera = self.camera > 0 and uniform() < self.camera
        gamma = uniform(*_GAMMA_RANGE) if by_camera else 1.0
        curve = TransferCurve(gamma)
        linear = curve.to_linear(scene)
        if by_camera and uniform() < _HIGHLIGHT_ODDS:
            linear = camera.with_highlights(linear)
        sharp, noiseless = self._blur(linear, kernels.true)
        blurred, noise = self._record(noiseless, curve, by_camera)

        # What the model is told.
        if kernels.estimate is None:
            kernel = self._sometimes_distorted(kernels.true)
        else:
            kernel = kernels.estimate
            noise = math.hypot(noise, KERNEL_ERROR_NOISE + _MAX_ERROR_NOISE * kernels.severity)
            if by_camera:
                gamma *= math.exp(_MAX_LOG_GAMMA_ERROR * kernels.severity * uniform(-1, 1))
        sample = KernelBatch(
            sharp=curve.to_encoded(sharp).clamp(0, 1),
            blurred=blurred,
            kernel=kernel,
            noise=torch.tensor(noise),
            gamma=torch.tensor(gamma) if self.camera else None,
            circular=self.circular,
        )
        return sample.to_dict()

    def _draw_kernels(self) -> _Kernels:
        if self.pairs is not None and uniform() < self.kernel_error * _ESTIMATE_ODDS:
            pair = self.pairs[int(torch.randint(len(self.pairs), ()))]
            pair = pair.rot90(int(torch.randint(4, ())), (1, 2))
            true, estimate = pair.mT if uniform() < 0.5 else pair
            severity = max(0.0, uniform(*_SEVERITY_RANGE))
            scale_x, scale_y = (1 + _MAX_SCALE_ERROR * severity * uniform(-1, 1) for _ in range(2))
            angle = _MAX_ANGLE_ERROR * severity * uniform(-1, 1)
            true = distorted(padded(true, self.side), scale_x, scale_y, angle)
            return _Kernels(true, padded(estimate, self.side), severity)
        spec = self.specs[int(torch.randint(len(self.specs), ()))]
        kernel = self.fixed[spec] if spec in self.fixed else random_kernel(spec, self.max_kernel)
        return _Kernels(padded(kernel, self.side))

    def _sometimes_distorted(self, kernel: Tensor) -> Tensor:
        odds = self.kernel_error * (1 if self.pairs is None else 1 - _ESTIMATE_ODDS)
        if uniform() >= odds:
            return kernel
        scale_x, scale_y = (uniform(*_SCALE_ERROR_RANGE) for _ in range(2))
        return distorted(kernel, scale_x, scale_y, uniform(*_ANGLE_ERROR_RANGE))

    def _blur(self, linear: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor]:
        """The sharp and the blurred frames, of one size."""
        if not self.circular:
            return crop_valid(linear, kernel), convolve_valid(linear, kernel)
        blur = Blur(kernel, linear.shape[-2:])
        return linear, blur(linear.transpose(-3, -2)).transpose(-3, -2)

    def _record(
        self, linear: Tensor, curve: TransferCurve, by_camera: bool
    ) -> tuple[Tensor, float]:
        """The frames that a file would hold, and their noise level."""
        low, high = self.noise
        noise = low + (high - low) * uniform() ** (_CAMERA_NOISE_SKEW if by_camera else _NOISE_SKEW)
        is_compressed = uniform() < self.compression
        if is_compressed:
            noise = low + (noise - low) / _COMPRESSED_NOISE_DIVISOR
        if by_camera:
            noisy = camera.sensor_noise(linear, curve, noise)
        else:
            noisy = linear + noise * torch.randn_like(linear)
        frames = camera.quantise(noisy)
        if not is_compressed:
            return frames, noise
        if by_camera and uniform() < _JPEG_ODDS:
            frames = camera.jpeg(frames, quality=round(uniform(*_JPEG_QUALITY_RANGE)))
        else:
            frames = camera.h264(frames, crf=round(uniform(*_CRF_RANGE)))
        error = (frames - curve.to_encoded(linear).clamp(0, 1)).mean(-3)
        luma_error = float(error.square().mean().sqrt()) * 3**0.5
        return frames, luma_error * math.exp(uniform(*_LOG_NOISE_ERROR_RANGE))
