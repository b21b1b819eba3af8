"""Video frames to float RGB and back, without rounding or clipping on the way."""

from dataclasses import dataclass
from typing import Any

import av
import numpy as np
import torch
from torch import Tensor

from torch_fsd._devices import CPU, download, on_device_or_cpu, upload
from torch_fsd.media.frames import Frame
from torch_fsd.media.video.chroma import LEFT, Siting, enlarged, subsampled

# Red and blue luma weights by ITU-T H.273 matrix number.
_WEIGHTS = {1: (0.2126, 0.0722), 4: (0.30, 0.11), 7: (0.212, 0.087), 9: (0.2627, 0.0593)}
_WEIGHTS[10] = _WEIGHTS[9]
_BT601 = (0.299, 0.114)
_UNTAGGED = 2
_HD_WIDTH = 1280
_SD_HEIGHT = 576
# By H.273 number too. The other common curves are all near a camera's gamma.
TRANSFERS: dict[int, float | str] = {5: 2.8, 8: 1.0, 16: "pq", 18: "hlg"}
_WIDE_PRIMARIES = (9, 11, 12)  # BT.2020 and the two of P3
LIMITED = 1
FULL = 2


@dataclass(frozen=True)
class Colour:
    """A stream's tags, as H.273 numbers. The defaults suit sRGB pictures."""

    matrix: int = 1
    range: int = LIMITED
    primaries: int = 1
    transfer: int = 13
    is_assumed: bool = False  # whether the stream leaves `matrix` out
    siting: Siting = LEFT

    @classmethod
    def of(cls, frame: Any, siting: Siting = LEFT) -> "Colour":
        full = frame.format.name.startswith("yuvj")
        span = FULL if full else int(frame.color_range)
        matrix = int(frame.colorspace)
        is_assumed = matrix == _UNTAGGED
        if is_assumed:
            matrix = assumed_matrix(frame.width, frame.height)
        primaries, transfer = int(frame.color_primaries), int(frame.color_trc)
        return cls(matrix, span, primaries, transfer, is_assumed, siting)

    @property
    def needs_tags(self) -> bool:
        """Whether its RGB values would look plainly wrong if they were taken for sRGB."""
        return self.transfer in TRANSFERS or self.primaries in _WIDE_PRIMARIES

    def matrix_tag(self, width: int, height: int) -> int:
        """An untagged stream stays so, unless its new size would make players assume otherwise."""
        stays_untagged = self.is_assumed and self.matrix == assumed_matrix(width, height)
        return _UNTAGGED if stays_untagged else self.matrix


def assumed_matrix(width: int, height: int) -> int:
    """What players take an untagged stream for: BT.709 if it is HD, and otherwise BT.601."""
    return 1 if max(width, height) >= _HD_WIDTH or min(width, height) > _SD_HEIGHT else 6


def is_full_range(colour: Colour, grey: bool) -> bool:
    """Untagged grey is, and untagged YUV is not."""
    return colour.range == FULL or (grey and colour.range != LIMITED)


def is_rgb(layout: Any) -> bool:
    return bool(layout.is_rgb or layout.has_palette or layout.is_bayer)


def is_grey(layout: Any) -> bool:
    return len(layout.components) <= 2 and not layout.has_palette


def depth_of(layout: Any) -> int:
    return min(16, max(8, *(component.bits for component in layout.components)))


def has_alpha(layout: Any) -> bool:
    return not layout.has_palette and len(layout.components) in (2, 4)


def planar_name(family: str, depth: int) -> str:
    return family if depth == 8 else f"{family}{depth}le"


def to_rgb(
    frame: Any, device: torch.device = CPU, as_grey: bool = False, siting: Siting = LEFT
) -> tuple[Tensor, Tensor | None]:
    """`(1 or 3, H, W)` pixels, converted on `device`; and any alpha, which stays on the CPU.

    With `as_grey`, a YUV frame gives the mean of its red, green and blue, in a third of the time.
    """
    layout = frame.format
    colour = Colour.of(frame, siting)
    depth = depth_of(layout)
    grey = is_grey(layout)
    rgb = is_rgb(layout)
    alpha = has_alpha(layout) or layout.has_palette
    if (
        not layout.name.startswith(("yuv", "gbr", "gray"))
        or "f" in layout.name
        or layout.is_big_endian
    ):
        depth = depth if depth in (8, 10) else 16
        family = "gbrp" if rgb or (grey and alpha) else "gray" if grey else "yuv444p"
        if alpha:
            family = "yuva444p" if family == "yuv444p" else "gbrap"
        # The frame keeps its converter, whose threads a forked process would wait for in vain.
        frame = frame.reformat(format=planar_name(family, depth), threads=1)
        rgb = is_rgb(frame.format)
    peak = 2**depth - 1
    stored = [torch.from_numpy(plane.copy()) for plane in samples(frame)]
    opacity = stored.pop()[None].float() / peak if alpha else None
    planes = [upload(plane, device).float() for plane in stored]
    if layout.has_palette and opacity is not None and opacity.min() == 1:
        opacity = None
    if rgb:
        green, blue, red = planes
        return (green[None] if grey else torch.stack([red, green, blue])) / peak, opacity
    black, luma_span, chroma_span = _levels(colour, depth, grey)
    luma = planes[0].sub_(black).div_(luma_span)
    if grey:
        return luma[None], opacity
    chroma = torch.stack(planes[1:]).sub_(2 ** (depth - 1)).div_(chroma_span)
    pixels = _mix_channels(luma, chroma, subsampling(frame.format), colour, as_grey)
    return pixels, opacity


def _mix_channels(
    luma: Tensor, chroma: Tensor, factors: tuple[int, int], colour: Colour, as_grey: bool
) -> Tensor:
    """`R = Y + (2 - 2 kr) V`, `B = Y + (2 - 2 kb) U` and `G = (Y - kr R - kb B) / kg`."""
    kr, kb = _WEIGHTS.get(colour.matrix, _BT601)
    kg = 1 - kr - kb

    def at_full_size(planes: Tensor) -> Tensor:
        return enlarged(planes, factors, colour.siting)[:, : luma.shape[0], : luma.shape[1]]

    if as_grey:
        u_weight, v_weight = ((2 - 2 * k) * (1 - k / kg) / 3 for k in (kb, kr))
        return luma + at_full_size(u_weight * chroma[:1] + v_weight * chroma[1:])
    u, v = at_full_size(chroma)
    pixels = luma.new_empty(3, *luma.shape)
    red, green, blue = pixels
    torch.add(luma, v, alpha=2 - 2 * kr, out=red)
    torch.add(luma, u, alpha=2 - 2 * kb, out=blue)
    torch.sub(luma, red, alpha=kr, out=green).sub_(blue, alpha=kb).div_(kg)
    return pixels


def from_frame(frame: Frame, name: str, colour: Colour) -> Any:
    """A frame in the planar format `name`. An unchanged one keeps the decoder's very samples."""
    original = frame.original
    is_decoded = frame.is_unchanged and isinstance(original, av.VideoFrame)
    if is_decoded and original.format.name.replace("yuvj", "yuv") == name:
        stored = Colour.of(original)
        grey = is_grey(original.format)
        same_range = is_full_range(stored, grey) == is_full_range(colour, grey)
        if same_range and stored.matrix == colour.matrix:
            copy = _empty_frame(original.width, original.height, name, colour)
            for plane, values in zip(samples(copy), samples(original), strict=True):
                plane[...] = values
            return copy

    def convert(device: torch.device) -> Any:
        return from_rgb(frame.pixels.to(device), frame.alpha, name, colour)

    return on_device_or_cpu(convert, frame.pixels.device)


def samples(frame: Any) -> list[np.ndarray]:
    """Views of a planar frame's planes."""
    return [_view(plane, depth_of(frame.format)) for plane in frame.planes]


def from_rgb(pixels: Tensor, alpha: Tensor | None, name: str, colour: Colour) -> Any:
    """A frame in the planar format `name`."""
    frame = _empty_frame(pixels.shape[2], pixels.shape[1], name, colour)
    layout = frame.format
    depth = depth_of(layout)
    red, green, blue = pixels.expand(3, -1, -1)
    peak = 2**depth - 1
    if is_rgb(layout):
        planes = [green * peak, blue * peak, red * peak]
    else:
        black, luma_span, chroma_span = _levels(colour, depth, is_grey(layout))
        kr, kb = _WEIGHTS.get(colour.matrix, _BT601)
        luma = (green * (1 - kr - kb)).add_(red, alpha=kr).add_(blue, alpha=kb)
        planes = [luma * luma_span + black]
        for plane, weight in [] if is_grey(layout) else [(blue, kb), (red, kr)]:
            chroma = subsampled((plane - luma)[None], subsampling(layout), colour.siting)[0]
            planes.append(chroma * (chroma_span / (2 - 2 * weight)) + 2 ** (depth - 1))
    if has_alpha(layout):
        planes.append(torch.full_like(red, peak) if alpha is None else alpha[0] * peak)
    whole = torch.uint8 if depth == 8 else torch.int16 if depth < 16 else torch.int32
    for plane, values in zip(frame.planes, planes, strict=True):
        _view(plane, depth)[...] = download(values.round_().clamp_(0, peak).to(whole)).numpy()
    return frame


def _empty_frame(width: int, height: int, name: str, colour: Colour) -> Any:
    frame: Any = av.VideoFrame(width, height, name)
    frame.colorspace = colour.matrix_tag(width, height)
    frame.color_range = colour.range
    frame.color_primaries = colour.primaries
    frame.color_trc = colour.transfer
    return frame


def subsampling(layout: Any) -> tuple[int, int]:
    return 16 // layout.chroma_height(16), 16 // layout.chroma_width(16)


def _levels(colour: Colour, depth: int, grey: bool) -> tuple[int, int, int]:
    """The code of black, and the spans of luma and chroma."""
    if is_full_range(colour, grey):
        return 0, 2**depth - 1, 2**depth - 1
    return 16 << (depth - 8), 219 << (depth - 8), 224 << (depth - 8)


def _view(plane: Any, depth: int) -> np.ndarray:
    samples = np.frombuffer(plane, np.uint8 if depth == 8 else "<u2")
    return samples.reshape(plane.height, -1)[:, : plane.width]
