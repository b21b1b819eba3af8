"""Blur, noise and compression, drawn afresh for each sample from torch's random stream."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import av
import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.media import colour
from torch_fsd.media.kernel_files import load_kernel
from torch_fsd.operators import kernels
from torch_fsd.operators.blur import Blur
from torch_fsd.operators.convolution import blur_inside, inside

FAMILIES = ("gaussian", "disk", "motion", "shake")


@dataclass
class Degradation:
    """Turns sharp frames into a sample. `DeblurData` documents the fields."""

    specs: Sequence[str]
    max_kernel: int
    noise: tuple[float, float]
    circular: bool
    kernel_error: float
    compression: float

    def __post_init__(self) -> None:
        if not self.specs:
            raise ValueError("kernels is empty: name at least one")
        if self.max_kernel < 5 or self.max_kernel % 2 == 0:
            raise ValueError(f"max_kernel must be odd and 5 or more, not {self.max_kernel}")
        if not 0 <= self.noise[0] <= self.noise[1] < math.inf:
            raise ValueError(f"noise must be a level or a range, not negative: {self.noise}")
        self.fixed = {spec: load_kernel(spec) for spec in self.specs if spec not in FAMILIES}
        sides = [max(kernel.shape) | 1 for kernel in self.fixed.values()]
        # One side for all, so that kernels stack into a batch.
        self.side = max(sides + [self.max_kernel for spec in self.specs if spec in FAMILIES])
        self.margin = 0 if self.circular else self.side - 1

    def __call__(self, scene: Tensor) -> dict[str, Any]:
        spec = self.specs[int(torch.randint(len(self.specs), ()))]
        kernel = self.fixed[spec] if spec in self.fixed else _random_kernel(spec, self.max_kernel)
        kernel = _padded(kernel, self.side)
        if self.circular:
            sharp = scene
            clean = Blur(kernel, scene.shape[-2:])(scene.transpose(-3, -2)).transpose(-3, -2)
        else:
            sharp, clean = inside(scene, kernel), blur_inside(scene, kernel)
        low, high = self.noise
        noise = low + (high - low) * uniform() ** 2.5  # most footage has little
        compressed = uniform() < self.compression
        if compressed:  # an encoder keeps little of strong noise
            noise = low + (noise - low) / 3
        blurred = ((clean + noise * torch.randn_like(clean)).clamp(0, 1) * 255).round() / 255
        if compressed:
            blurred = h264(blurred, crf=round(uniform(12, 28)))
            luma_error = float((blurred - clean).mean(-3).square().mean().sqrt()) * 3**0.5
            noise = luma_error * math.exp(uniform(-0.5, 0.4))  # as loosely as it can be estimated
        if uniform() < self.kernel_error:
            kernel = _distorted(kernel, uniform(0.94, 1.06), uniform(0.94, 1.06), uniform(-4, 4))
        return {
            "sharp": sharp,
            "blurred": blurred,
            "kernel": kernel,
            "noise": torch.tensor(noise),
            "circular": self.circular,
        }


def uniform(low: float = 0.0, high: float = 1.0) -> float:
    return low + (high - low) * float(torch.rand(()))


def h264(frames: Tensor, crf: int) -> Tensor:
    """`(T, 3, H, W)` frames, encoded as 4:2:0 H.264 and decoded again."""
    H, W = frames.shape[-2:]
    frames = F.pad(frames, (0, W % 2, 0, H % 2), mode="replicate")
    encoder: Any = av.CodecContext.create("libx264", "w")
    decoder: Any = av.CodecContext.create("h264", "r")
    encoder.height, encoder.width = frames.shape[-2:]
    encoder.pix_fmt, encoder.time_base, encoder.framerate = "yuv420p", Fraction(1, 25), 25
    encoder.options = {"crf": str(crf)}
    encoder.thread_count = decoder.thread_count = 1
    packets = []
    for t, pixels in enumerate(frames):
        # Our own conversion: FFmpeg's quick one darkens by a level, which would pass for noise.
        frame = colour.from_rgb(pixels, None, "yuv420p", colour.Colour(matrix=2))
        frame.pts = t
        packets += encoder.encode(frame)
    packets += [*encoder.encode(None), None]
    decoded = [colour.to_rgb(frame)[0] for packet in packets for frame in decoder.decode(packet)]
    return torch.stack(decoded)[..., :H, :W]


def _random_kernel(family: str, side: int) -> Tensor:
    radius = side // 2
    if family == "gaussian":
        kernel = kernels.gaussian(0.4 + (radius / 3 - 0.41) * uniform() ** 1.8)
        if uniform() < 0.3:
            kernel = _distorted(kernel, 1.0, uniform(1, 2), uniform(0, 180))
        return kernel
    if family == "disk":
        return kernels.disk(1 + (radius - 1) * uniform() ** 2.2)
    if family == "motion":
        return kernels.motion(uniform(2, side), uniform(0, 180))
    kernel = kernels.shake(2 * round(uniform(2, radius)) + 1)
    # A lens softens the path, and a measured kernel is never quite centred.
    lens = kernels.gaussian(uniform(0.2, 0.8))
    kernel = blur_inside(F.pad(kernel, [len(lens) // 2] * 4), lens).clamp(min=0)
    slack = min(2, (side - len(kernel)) // 2)
    down, across = torch.randint(-slack, slack + 1, (2,)).tolist()
    kernel = _padded(kernel, side).roll((down, across), (0, 1))
    return kernel / kernel.sum()


def _padded(kernel: Tensor, side: int) -> Tensor:
    h, w = kernel.shape
    top, left = side // 2 - h // 2, side // 2 - w // 2
    return F.pad(kernel, (left, side - w - left, top, side - h - top))


def _distorted(kernel: Tensor, squeeze_x: float, squeeze_y: float, degrees: float) -> Tensor:
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    rows = [[squeeze_x * cos, -squeeze_x * sin, 0], [squeeze_y * sin, squeeze_y * cos, 0]]
    grid = F.affine_grid(torch.tensor([rows]), [1, 1, *kernel.shape], align_corners=False)
    moved = F.grid_sample(kernel[None, None], grid, "bicubic", align_corners=False)[0, 0].clamp(
        min=0
    )
    return moved / moved.sum()
