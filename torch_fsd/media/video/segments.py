"""Encoded frames on disk, in runs that each start with a keyframe."""

import json
import os
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import av
from av.packet import PacketSideData, packet_sidedata_type_from_literal

# VP9's alpha plane, and headers that an encoder gives only with its first packet.
_SIDE_DATA = ("matroska_block_additional", "new_extradata")


class SegmentWriter:
    """The file gets its name only once it is whole and on the disk."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.file = path.with_suffix(".open").open("wb")

    def add(self, packet: Any) -> None:
        sides = {
            name: bytes(packet.get_sidedata(name))
            for name in _SIDE_DATA
            if packet.has_sidedata(name)
        }
        header = [packet.pts, packet.dts, packet.duration, packet.is_keyframe, list(sides)]
        for part in (json.dumps(header).encode(), bytes(packet), *sides.values()):
            self.file.write(struct.pack("<Q", len(part)) + part)

    def finish(self) -> None:
        self.file.flush()
        os.fsync(self.file.fileno())
        self.file.close()
        self.path.with_suffix(".open").replace(self.path)


def joined(paths: Iterable[Path]) -> Iterator[Any]:
    """The packets of all segments, with the decoding times that one encoder would have given."""
    shown: list[int] = []  # the times of frames that have not yet served as a decoding time
    first: int | None = None
    for path in paths:
        with path.open("rb") as file:
            times = sorted(packet.pts for packet in _packets(file))
            shown += times
            first = times[0] if first is None else first
            file.seek(0)
            for packet in _packets(file):
                # An encoder that reorders frames starts decoding before the first is shown.
                if packet.dts is None or packet.dts >= first or times[0] != first:
                    packet.dts = min(shown.pop(0), packet.pts)
                yield packet


def _packets(file: BinaryIO) -> Iterator[Any]:
    def part() -> bytes:
        return file.read(int.from_bytes(file.read(8), "little"))

    while header := part():
        packet: Any = av.Packet(len(data := part()))
        packet.update(data)
        packet.pts, packet.dts, packet.duration, packet.is_keyframe, sides = json.loads(header)
        for name in sides:
            side: Any = PacketSideData(packet_sidedata_type_from_literal(name), len(data := part()))  # type: ignore[call-arg]
            memoryview(side)[:] = data
            packet.set_sidedata(side)
        yield packet
