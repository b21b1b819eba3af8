"""Packets on one clock that starts where a player's does, and never runs backwards."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import av

# Broadcast and disc streams carry a wall clock, which restarts wherever two were joined.
_WALL_CLOCKS = ("mpegts", "mpeg")
# In seconds. A jump past either is a join, and no gap.
_MAX_JUMP_BACK = Fraction(-1, 5)
_MAX_JUMP_AHEAD = 10
_BRIEF = Fraction(1, 1000)  # Matroska's tick
MENDED_SOUND = "has sound with timestamps out of order, which are mended"


class Clock:
    """Iterates over a container's packets. `notes` says what had to be mended."""

    def __init__(self, container: Any, mends_sound: bool = True) -> None:
        self.mends_sound = mends_sound
        self.container = container
        self.notes = dict[str, None]()
        self.restarts = container.format.name in _WALL_CLOCKS
        start = container.start_time if self.restarts else None
        self.offset = -Fraction(start or 0, av.time_base)
        self.offsets = dict.fromkeys(range(len(container.streams)), self.offset)
        self.last: dict[int, tuple[int, int]] = {}  # each stream's latest stamp and duration

    def __iter__(self) -> Iterator[Any]:
        try:
            for packet in self.container.demux():
                if packet.size:
                    self._correct_timestamps(packet)
                    yield packet
        except (av.InvalidDataError, av.EOFError):
            self.notes["is damaged, and cannot be read to its end"] = None
        except IndexError:  # PyAV's answer, at the very end, to a stream that appeared late
            return

    def _correct_timestamps(self, packet: Any) -> None:
        index = packet.stream.index
        stamp = packet.pts if packet.dts is None else packet.dts
        if stamp is None:
            return
        last, duration = self.last.get(index, (None, 0))
        if self.restarts:
            if last is not None and packet.stream.type in ("audio", "video"):
                self._follow(index, (last + duration - stamp) * packet.time_base)
            offset = self.offset if last is None else self.offsets[index]
            self.offsets[index] = offset
            stamp += _moved(packet, round(offset / packet.time_base))
        is_sound = self.mends_sound and packet.stream.type == "audio"
        if is_sound and last is not None and _is_brief(packet):
            stamp += _moved(packet, max(last - stamp, 0))
        elif is_sound and last is not None and stamp <= last:
            # A repeated stamp belongs after its twin. An overlap is squeezed, to stay in step.
            stamp += _moved(packet, last - stamp + (max(duration, 1) if stamp == last else 1))
            self.notes[MENDED_SOUND] = None
            duration = 1 if stamp == last + 1 else packet.duration or duration
        else:
            duration = packet.duration or duration
        self.last[index] = stamp, duration

    def _follow(self, index: int, seamless: Fraction) -> None:
        """`seamless` is the offset under which this packet would follow its stream's last one."""
        if _MAX_JUMP_BACK <= self.offsets[index] - seamless <= _MAX_JUMP_AHEAD:
            return
        # The first stream to reach a join moves the clock for all, which keeps them in step.
        if (
            self.offsets[index] == self.offset
            or not -1 <= self.offset - seamless <= _MAX_JUMP_AHEAD
        ):
            self.offset = seamless
            self.notes["has a clock that jumps, and its parts are joined end to end"] = None
        self.offsets[index] = self.offset


def _is_brief(packet: Any) -> bool:
    """Whether it may last less than a tick, and so rightly share its stamp, as TrueHD's do."""
    return bool(max(packet.duration or 0, 1) * packet.time_base <= _BRIEF)


def _moved(packet: Any, ticks: int) -> int:
    packet.pts = None if packet.pts is None else packet.pts + ticks
    packet.dts = None if packet.dts is None else packet.dts + ticks
    return ticks
