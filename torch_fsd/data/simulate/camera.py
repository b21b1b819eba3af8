"""What a camera does besides moving: highlights, defocus, sensor noise and compression."""

import io
from fractions import Fraction
from typing import Any

import av
import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.data.simulate.random_kernels import uniform
from torch_fsd.imaging.curves import TransferCurve
from torch_fsd.media.video import colour
from torch_fsd.media.video.formats import REPRODUCIBLE_X264
from torch_fsd.operators.convolution import convolve_valid
from torch_fsd.operators.kernels import antialiased_disk

# Highlights. These ranges define the data that the shipped models were trained on.
_OVEREXPOSURE_ODDS = 0.25
_OVEREXPOSED_QUANTILES = (0.7, 0.98)  # the brightness that becomes white
_MAX_EXPOSURE_GAIN = 5
_MIN_PEAK = 1.5  # times the scene's intensity; log-uniform, up to 8 times this
_PEAK_RANGE = 8
_MIN_HIGHLIGHT_SHARE = 0.003  # of the pixels; log-uniform, up to 30 times this
_HIGHLIGHT_SHARE_RANGE = 30
# The width of a highlight's rim, as a share of the brightness at which it starts.
_LAMP_RIM = 1e-3
_SHEEN_RIMS = (0.02, 0.3)

_DARK_SIGNAL = 0.01  # in linear intensity, so that black has some shot noise
_MIN_SLOPE_VALUE = 0.1  # cameras denoise their shadows, so the curve's slope counts from here


def with_highlights(linear: Tensor) -> Tensor:
    """`(T, 3, H, W)` intensities with their brightest parts past white, as no photograph has."""
    brightness = linear.mean(-3, keepdim=True)
    peak = _MIN_PEAK * _PEAK_RANGE ** uniform()
    if uniform() < _OVEREXPOSURE_ODDS:
        white = brightness.quantile(uniform(*_OVEREXPOSED_QUANTILES))
        return linear / white.clamp(min=1 / _MAX_EXPOSURE_GAIN)
    threshold = brightness.quantile(1 - _MIN_HIGHLIGHT_SHARE * _HIGHLIGHT_SHARE_RANGE ** uniform())
    rim = _LAMP_RIM if uniform() < 0.5 else uniform(*_SHEEN_RIMS)
    rise = ((brightness - threshold) / (rim * threshold + 1e-6) + 1).clamp(0, 1)
    return linear * (1 + (peak - 1) * rise)


def defocus(linear: Tensor, radius: float) -> Tensor:
    """Blur `(..., C, H, W)` by a disk. Under half a pixel, that changes nothing."""
    disk = antialiased_disk(radius).to(linear)
    padded = F.pad(linear, [len(disk) // 2] * 4, mode="reflect")
    return convolve_valid(padded, disk).clamp(min=0)


def sensor_noise(linear: Tensor, curve: TransferCurve, level: float) -> Tensor:
    """Encode, and add noise whose root mean square is about `level`.

    A random share of its variance is shot noise, which is in proportion to the intensity.
    """
    encoded = curve.to_encoded(linear)
    shot_share = uniform()
    slope = curve.slope(encoded.clamp(_MIN_SLOPE_VALUE, 1))
    shot_variance = ((linear.clamp(0, 1) + _DARK_SIGNAL).sqrt() / slope).square()
    variance = 1 - shot_share + shot_share * shot_variance / shot_variance.mean()
    return encoded + level * variance.sqrt() * torch.randn_like(encoded)


def quantise(frames: Tensor) -> Tensor:
    """Clip, and round to 8 bits."""
    return (frames.clamp(0, 1) * 255).round() / 255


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
    options = {"crf": str(crf), "x264-params": REPRODUCIBLE_X264}
    return _transcoded(frames, "libx264", "h264", options)


def hevc(frames: Tensor, crf: int) -> Tensor:
    """The same in HEVC, for frames of at least 64 pixels a side."""
    options = {"crf": str(crf), "x265-params": "log-level=none:pools=none:frame-threads=1"}
    return _transcoded(frames, "libx265", "hevc", options)


def _transcoded(frames: Tensor, encoder_name: str, codec: str, options: dict[str, str]) -> Tensor:
    H, W = frames.shape[-2:]
    frames = F.pad(frames, (0, W % 2, 0, H % 2), mode="replicate")
    encoder: Any = av.CodecContext.create(encoder_name, "w")
    decoder: Any = av.CodecContext.create(codec, "r")
    encoder.height, encoder.width = frames.shape[-2:]
    encoder.pix_fmt = "yuv420p"
    encoder.time_base = Fraction(1, 25)
    encoder.framerate = 25
    encoder.options = options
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
