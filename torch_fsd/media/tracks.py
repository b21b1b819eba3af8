"""Audio, subtitles and attachments, carried from one container to another."""

import io
from fractions import Fraction
from typing import Any

import av


class Tracks:
    """Copies the other streams in step with the video, so that the muxer need not buffer."""

    def __init__(
        self, source: Any, video: Any, output: Any, span: tuple[Fraction, Fraction] | None
    ):
        """`span` is where a preview starts in the source, and how far it is moved back."""
        self.output, self.span, self.notes = output, span, list[str]()
        self.targets: dict[int, Any] = {}
        self.converted: set[int] = set()
        for stream in source.streams:
            if stream.index != video.index:
                self._add(stream)
        streams = [s for s in source.streams if s.index in self.targets]
        self.packets = source.demux([video, *streams]) if streams else iter(())
        self.waiting: Any = None

    def copy_until(self, time: Fraction | None, end: Fraction | None = None) -> None:
        """Mux what comes before `time` in the source, or all the rest that comes before `end`."""
        while (packet := self.waiting or next(self.packets, None)) is not None:
            self.waiting = None
            stamp = packet.pts if packet.pts is not None else packet.dts
            if stamp is None or not packet.size:
                continue
            at = stamp * packet.time_base
            if time is not None and at > time:
                self.waiting = packet
                return
            if end is not None and at > end + 10:  # further than streams are ever interleaved
                return
            early, late = self.span and at < self.span[0], end is not None and at >= end
            if packet.stream.index in self.targets and not early and not late:
                self._send(packet)

    def finish(self, end: Fraction | None) -> None:
        self.copy_until(None, end)
        for index in self.converted:
            self.output.mux(self.targets[index].encode(None))

    def _send(self, packet: Any) -> None:
        index, target = packet.stream.index, self.targets[packet.stream.index]
        if self.span:
            shift = round(self.span[1] / packet.time_base)
            packet.pts = None if packet.pts is None else packet.pts - shift
            packet.dts = None if packet.dts is None else packet.dts - shift
        if index in self.converted:
            for frame in packet.decode():
                self.output.mux(target.encode(frame))
        else:
            packet.stream = target
            self.output.mux(packet)

    def _add(self, stream: Any) -> None:
        muxer = self.output.format.name
        codec = stream.codec_context.name if stream.codec_context else None
        label = f"{stream.type} stream {stream.index}" + (f" ({codec})" if codec else "")
        if stream.type in ("audio", "subtitle", "attachment") and _holds(muxer, stream):
            target = self.output.add_stream_from_template(stream, opaque=True)
        elif stream.type == "audio" and codec:
            sound = stream.codec_context
            name, rate = ("libopus", 48000) if muxer == "webm" else ("aac", sound.rate)
            rate = rate if rate in (av.Codec(name, "w").audio_rates or [rate]) else 48000
            target = self.output.add_stream(name, rate, layout=f"{sound.channels}c")
            target.codec_context.bit_rate = min(96_000, 4 * rate) * sound.channels
            self.converted.add(stream.index)
            self.notes.append(f"{muxer} cannot hold {label}, so it is converted to {name}")
        else:
            self.notes.append(f"{label} cannot be carried into {muxer}, so it is left out")
            return
        target.metadata.update(kept_metadata(stream.metadata))
        target.disposition = stream.disposition
        if stream.type != "attachment":
            self.targets[stream.index] = target


def kept_metadata(metadata: dict[str, str]) -> dict[str, str]:
    """All but the entries that describe the old encoding."""
    stale = (
        *("encoder", "duration", "bps", "number_of", "_statistics", "rotate", "alpha_mode"),
        *("major_brand", "minor_version", "compatible_brands", "vendor_id"),
    )
    return {key: value for key, value in metadata.items() if not key.lower().startswith(stale)}


def _holds(muxer: str, stream: Any) -> bool:
    """Ask the muxer itself, by writing a header."""
    if stream.type == "attachment":
        return muxer == "matroska"
    if muxer == "mp4" and stream.codec_context and stream.codec_context.name.startswith("pcm"):
        return False  # few players take it, and the muxer may refuse only once all is written
    try:
        with av.open(io.BytesIO(), "w", format=muxer) as trial:
            trial.add_stream_from_template(stream, opaque=True)
            trial.start_encoding()
    except (ValueError, av.FFmpegError):
        return False
    return True
