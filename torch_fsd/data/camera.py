"""What a camera does besides blurring: highlights, sensor noise and compression."""

import io
from fractions import Fraction
from typing import Any

import av
import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.data.random_kernels import uniform
from torch_fsd.estimation.curves import Curve
from torch_fsd.media import colour


def with_highlights(light: Tensor) -> Tensor:
    """`(T, 3, H, W)` light with its brightest parts past white, which no photograph records."""
    brightness = light.mean(-3, keepdim=True)
    peak = 1.5 * 8 ** uniform()
    if uniform() < 0.25:  # overexposure, which clips whole areas
        return light / brightness.quantile(uniform(0.7, 0.98)).clamp(min=0.2)
    edge = brightness.quantile(1 - 0.003 * 30 ** uniform())
    width = 1e-3 if uniform() < 0.5 else uniform(0.02, 0.3)  # a lamp's edge, or a sheen's
    rise = ((brightness - edge) / (width * edge + 1e-6) + 1).clamp(0, 1)
    return light * (1 + (peak - 1) * rise)


def sensor_noise(light: Tensor, curve: Curve, level: float) -> Tensor:
    """The values of noisy light. Part of the noise grows with the light, as photons' does.

    It is scaled to a root mean square of about `level` in those values.
    """
    values = curve.to_values(light)
    photons = uniform()
    spread = (light.clamp(0, 1) + 0.01).sqrt() / curve.slope(values.clamp(0.1, 1))
    variance = 1 - photons + photons * spread.square() / spread.square().mean()
    return values + level * variance.sqrt() * torch.randn_like(values)


def jpeg(frames: Tensor, quality: int) -> Tensor:
    """`(T, 3, H, W)` frames, each saved as a JPEG and read again."""
    decoded = []
    for pixels in (frames * 255).round().byte().permute(0, 2, 3, 1).numpy():
        file = io.BytesIO()
        Image.fromarray(pixels).save(file, "JPEG", quality=quality)
        decoded.append(np.array(Image.open(file)))
    return torch.from_numpy(np.stack(decoded)).permute(0, 3, 1, 2) / 255


def h264(frames: Tensor, crf: int) -> Tensor:
    """`(T, 3, H, W)` frames, encoded as 4:2:0 H.264 and decoded again."""
    H, W = frames.shape[-2:]
    frames = F.pad(frames, (0, W % 2, 0, H % 2), mode="replicate")
    encoder: Any = av.CodecContext.create("libx264", "w")
    decoder: Any = av.CodecContext.create("h264", "r")
    encoder.height, encoder.width = frames.shape[-2:]
    encoder.pix_fmt = "yuv420p"
    encoder.time_base = Fraction(1, 25)
    encoder.framerate = 25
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
