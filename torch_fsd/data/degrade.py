"""Blur, noise and compression, drawn afresh for each sample from torch's random stream."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_fsd.data import camera
from torch_fsd.data.random_kernels import (
    distorted,
    padded,
    random_kernel,
    read_estimates,
    uniform,
)
from torch_fsd.estimation.curves import Curve
from torch_fsd.estimation.families import FAMILIES
from torch_fsd.estimation.noise import ESTIMATE_NOISE
from torch_fsd.media.kernel_files import load_kernel
from torch_fsd.operators.blur import Blur
from torch_fsd.operators.convolution import blur_inside, inside

_GAMMAS = (1.7, 2.6)
_HIGHLIGHTS = 0.45  # the share of a camera's samples that have light past white
# A real blur also changes across the frame, and a real curve is no power. The worst of that, in
# scale, degrees and log gamma, and the noise that it counts as.
_WORST_SQUEEZE = 0.2
_WORST_TURN = 12.0
_WORST_GAMMA = 0.3
_WORST_NOISE = 0.008
_ESTIMATED = 0.85  # the share of wrong kernels that are estimates, where there are any


@dataclass
class Degradation:
    """Turns sharp frames into a sample. `DeblurData` documents the fields."""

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
        sides = [max(kernel.shape) | 1 for kernel in self.fixed.values()]
        self.pairs = None if self.estimates is None else read_estimates(self.estimates)
        sides += [] if self.pairs is None else [self.pairs.shape[-1] | 1]
        # One side for all, so that kernels stack into a batch.
        self.side = max(sides + [self.max_kernel for spec in self.specs if spec in FAMILIES])
        self.margin = 0 if self.circular else self.side - 1

    def __call__(self, scene: Tensor) -> dict[str, Any]:
        kernel, told, error = self._kernels()
        # Nothing is drawn for what is turned off, so that a recipe's seed keeps its samples.
        filmed = self.camera > 0 and uniform() < self.camera
        gamma = uniform(*_GAMMAS) if filmed else 1.0
        curve = Curve(gamma)
        light = curve.to_light(scene)
        if filmed and uniform() < _HIGHLIGHTS:
            light = camera.with_highlights(light)
        if self.circular:
            sharp = light
            clean = Blur(kernel, scene.shape[-2:])(light.transpose(-3, -2)).transpose(-3, -2)
        else:
            sharp = inside(light, kernel)
            clean = blur_inside(light, kernel)
        blurred, noise = self._record(clean, curve, filmed)
        if told is not None:
            noise = math.hypot(noise, ESTIMATE_NOISE + _WORST_NOISE * error)
            gamma *= math.exp(_WORST_GAMMA * error * uniform(-1, 1)) if filmed else 1
        elif uniform() < self.kernel_error * (1 if self.pairs is None else 1 - _ESTIMATED):
            told = distorted(kernel, uniform(0.94, 1.06), uniform(0.94, 1.06), uniform(-4, 4))
        sample = {
            "sharp": curve.to_values(sharp).clamp(0, 1),
            "blurred": blurred,
            "kernel": kernel if told is None else told,
            "noise": torch.tensor(noise),
            "circular": self.circular,
        }
        return sample | {"gamma": torch.tensor(gamma)} if self.camera else sample

    def _kernels(self) -> tuple[Tensor, Tensor | None, float]:
        """The true kernel; an estimate, if the sample has one; and a further error, up to 1."""
        if self.pairs is not None and uniform() < self.kernel_error * _ESTIMATED:
            pair = self.pairs[int(torch.randint(len(self.pairs), ()))]
            pair = pair.rot90(int(torch.randint(4, ())), (1, 2))
            true, told = pair.mT if uniform() < 0.5 else pair
            error = max(0.0, uniform(-0.8, 1))
            across, down = (1 + _WORST_SQUEEZE * error * uniform(-1, 1) for _ in range(2))
            turn = _WORST_TURN * error * uniform(-1, 1)
            true = distorted(padded(true, self.side), across, down, turn)
            return true, padded(told, self.side), error
        spec = self.specs[int(torch.randint(len(self.specs), ()))]
        kernel = self.fixed[spec] if spec in self.fixed else random_kernel(spec, self.max_kernel)
        return padded(kernel, self.side), None, 0.0

    def _record(self, light: Tensor, curve: Curve, filmed: bool) -> tuple[Tensor, float]:
        """The frames that a file would hold, and their noise level."""
        low, high = self.noise
        noise = low + (high - low) * uniform() ** (4 if filmed else 2.5)  # most footage has little
        compressed = uniform() < self.compression
        if compressed:  # an encoder keeps little of strong noise
            noise = low + (noise - low) / 3
        if filmed:
            noisy = camera.sensor_noise(light, curve, noise)
        else:
            noisy = light + noise * torch.randn_like(light)
        frames = (noisy.clamp(0, 1) * 255).round() / 255
        if not compressed:
            return frames, noise
        if filmed and uniform() < 0.5:
            frames = camera.jpeg(frames, quality=round(uniform(70, 97)))
        else:
            frames = camera.h264(frames, crf=round(uniform(12, 28)))
        error = (frames - curve.to_values(light).clamp(0, 1)).mean(-3)
        luma_error = float(error.square().mean().sqrt()) * 3**0.5
        return frames, luma_error * math.exp(uniform(-0.5, 0.4))  # as loosely as it is estimated
