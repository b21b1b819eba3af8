"""What holds for the whole of a clip: its bars and its bits."""

import copy
import math
from collections.abc import Generator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_fsd._devices import CPU, CpuFallback
from torch_fsd.estimation.clip import cuts
from torch_fsd.estimation.kernel.blind import MIN_SIDE
from torch_fsd.estimation.photometry.bars import Box, find_picture
from torch_fsd.estimation.sampling import frames_for_kernel, frames_for_motion
from torch_fsd.imaging.opponent import channel_mean
from torch_fsd.imaging.pyramids import fill_holes
from torch_fsd.media.frames import Frame
from torch_fsd.media.sources import Source

WHOLE_FRAME = Box(slice(None), slice(None))
_SPARE_BITS = (8, 6, 4)  # of 16, which sensors of 8, 10 and 12 bits leave empty


class SingleFrame(Source):
    """One frame of `source`, as a source of its own."""

    def __init__(self, source: Source, pixels: Tensor) -> None:
        self.path = source.path
        self.size = (pixels.shape[2], pixels.shape[1])
        self.length = 1
        self.pixels = pixels
        self.transfer = source.transfer
        self.device = source.device

    def frames(self, start: int = 0) -> Generator[Frame, None, None]:
        yield Frame(self.pixels)


@dataclass(frozen=True)
class Framing:
    """Where the picture lies in a clip's frames, and in their range of values.

    Attributes:
        picture: The part of a frame that lies inside the bars.
        has_bars: Whether that is less than the whole.
        gain: 1, unless a 16-bit file holds fewer bits; then what makes their white 1.
        has_gain_per_plane: Whether each plane of a stack has a gain of its own.
        has_own_units: Whether the file holds numbers with no fixed white.
    """

    picture: Box = WHOLE_FRAME
    has_bars: bool = False
    gain: int = 1
    has_gain_per_plane: bool = False
    has_own_units: bool = False

    def gain_for(self, video: Tensor) -> int:
        return _gain_for_peak(float(video.amax())) if self.has_gain_per_plane else self.gain

    def white_level(self, gain: int) -> float:
        """The brightest value that the file can hold, after that gain."""
        # Sharpened stars or beads can be many times brighter than any pixel of the input.
        return math.inf if self.has_own_units else gain


class ClipAnalysis:
    """Reads a few frames from all along `source`, so that a preview shows what the job will.

    Attributes:
        frames: Those frames on the CPU, `(T, C, H, W)`, as `picture_of` gives them.
        size: Their `(H, W)`.
        compute: Runs an estimator on a device that has room.
    """

    def __init__(self, source: Source, device: torch.device) -> None:
        self.source = source
        self.compute = CpuFallback(device)
        self.framing, self.frames = self.compute(self._read_sample)
        self.size = self.frames.shape[-2:]

    @property
    def can_show_motion(self) -> bool:
        is_clip = self.source.length > 1 and self.source.related
        return is_clip and min(self.size) >= MIN_SIDE

    def is_album(self) -> bool:
        """Whether neighbouring frames show different scenes."""
        source = self.source
        if not self.can_show_motion:
            return False
        starts = [min(t, source.length - 2) for t in frames_for_motion(source.length)]
        for pair in source.runs(starts, 2):
            lumas = (channel_mean(self.picture_of(frame))[None, None] for frame in pair)
            if (
                cuts.transition(*map(cuts.thumbnail, lumas)).similarity
                >= cuts.SAME_SCENE_SIMILARITY
            ):
                return False
        return True

    def picture_of(self, frame: Frame) -> Tensor:
        """`(C, H, W)`: its `visible_pixels`, without their bars and multiplied by `gain`."""
        self._check_finite(frame.pixels)
        picture = visible_pixels(frame)[(..., *self.framing.picture)]
        return picture if self.framing.gain == 1 else picture * self.framing.gain

    def forget_frames(self) -> None:
        """Free `frames`, which would otherwise stay in memory throughout the job."""
        self.frames = self.frames.new_empty(0)

    def _read_sample(self, device: torch.device) -> tuple[Framing, Tensor]:
        source = copy.copy(self.source)
        source.device = device
        sample = source.sample(frames_for_kernel(source.sampled_length, math.prod(source.size)))
        whole = torch.stack(
            torch.broadcast_tensors(*(visible_pixels(one).to(device) for one in sample))
        )
        self._check_finite(whole)
        may_have_spare_bits = sample[0].depth == 16 and not isinstance(source.transfer, str)
        gain = _gain_for_peak(float(whole.amax())) if may_have_spare_bits else 1
        if gain > 1 and source.related and source.sampled_length == source.length:
            # Any frame may be brighter.
            gain = _gain_for_peak(max(float(one.pixels.amax()) for one in source.frames()))
        if gain > 1:
            whole = whole * gain
        picture = find_picture(whole)
        frames = whole[(..., *picture)].to(CPU)
        framing = Framing(
            picture,
            has_bars=frames.shape != whole.shape,
            gain=gain,
            has_gain_per_plane=may_have_spare_bits and not source.related,
            has_own_units=sample[0].span != (0, 1),
        )
        return framing, frames

    def _check_finite(self, pixels: Tensor) -> None:
        if not pixels.sum().isfinite():
            raise ValueError(f"{self.source.path} holds NaN or infinity")


def visible_pixels(frame: Frame) -> Tensor:
    """With the transparent ones filled in from those around them."""
    unseen = frame.unseen
    if unseen is None:
        return frame.pixels
    return fill_holes(frame.pixels[None], unseen[None].to(frame.pixels.device))[0]


def _gain_for_peak(peak: float) -> int:
    return next((2**bits for bits in _SPARE_BITS if 0 < peak * 2**bits <= 1), 1)
