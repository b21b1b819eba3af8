"""Reading a finished output back, before it gets its name."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import av

from torch_fsd.media.video.clocks import Clock
from torch_fsd.media.video.containers import open_container

# Seconds. An encoder's lead-in and its last, padded packet come to less, even at 8 kHz.
_TOLERANCE = 0.4


@dataclass
class Extent:
    """The packets of one stream. The times, in seconds, are those at which they start."""

    kind: str
    first: Fraction
    last: Fraction
    packets: int = 0
    longest: Fraction = Fraction(0)

    @property
    def length(self) -> float:
        return float(self.last - self.first)


def measure(path: Path) -> dict[int, Extent]:
    """For each stream that has any packets, by its index."""
    extents: dict[int, Extent] = {}
    with open_container(path) as container:
        for packet in Clock(container, mends_sound=False):
            if packet.is_discard:  # an edit list hides it
                continue
            stamp = packet.dts if packet.pts is None else packet.pts
            time = (stamp or 0) * packet.time_base
            extent = extents.setdefault(packet.stream.index, Extent(packet.stream.type, time, time))
            extent.packets += 1
            extent.first = min(extent.first, time)
            extent.last = max(extent.last, time)
            extent.longest = max(extent.longest, (packet.duration or 0) * packet.time_base)
    return extents


def check_frame_count(written: int, expected: int) -> None:
    if written != expected:
        raise ValueError(f"the output has {written} frames, and should have {expected}")


def check_video(path: Path, frames: int, expected: Mapping[int, Extent]) -> None:
    """Require so many frames in stream 0, and the streams in `expected` to last as those do."""
    _check_decodes(path)
    found = measure(path)
    check_frame_count(found[0].packets if 0 in found else 0, frames)
    for index, extent in expected.items():
        length = found[index].length if index in found else 0
        if abs(length - extent.length) > _TOLERANCE + extent.longest:
            raise ValueError(
                f"the output's {extent.kind} stream {index} lasts {length:.2f} s, but the input's "
                f"lasts {extent.length:.2f} s: try another container, such as .mkv"
            )


def _check_decodes(path: Path) -> None:
    """A muxer may take a codec, and yet have no way to describe it."""
    with open_container(path) as container:
        try:
            next(container.decode(video=0))
        except (av.FFmpegError, StopIteration, IndexError):
            raise ValueError(
                f"FFmpeg cannot decode what it wrote with that codec into {path.suffix}: choose "
                "another codec, or another container"
            ) from None
