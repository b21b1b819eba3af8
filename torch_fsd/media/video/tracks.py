"""Audio, subtitles and attachments, carried from one container to another."""

import contextlib
import io
import math
from fractions import Fraction
from typing import Any

import av

from torch_fsd.media.video.clocks import Clock

# Encoders know only some layouts for each number of channels.
_LAYOUTS = ("mono", "stereo", "3.0", "quad", "5.0", "5.1", "6.1", "7.1")
_LEAD_IN = 0.1  # seconds of the sound that an edit list hides, which its decoder needs


class Tracks:
    """Copies the other streams in step with the video, so that the muxer need not buffer."""

    def __init__(self, source: Any, video: Any, output: Any) -> None:
        self.output = output
        self.notes = list[str]()
        self.start: Fraction | None = None  # of a preview, which is moved back by as much
        self.targets: dict[int, Any] = {}
        self.last_stamps: dict[int, int] = {}
        self.converted: set[int] = set()
        self.next_samples: dict[int, int] = {}  # of each converted stream
        self.resamplers: dict[int, Any] = {}  # each with the format that it takes
        covers = [one for one in source.streams if is_cover(one)]
        for stream in source.streams:
            if stream.index != video.index and not is_cover(stream):
                self._add(stream)
        self.packets = iter(Clock(source)) if self.targets or covers else iter(())
        self.waiting: Any = None
        # FFmpeg hands out the covers before all else.
        pictures = [next(self.packets) for _ in covers]
        self.covers = [packet for packet in pictures if self._add_cover(packet)]

    def copy_until(self, time: Fraction | None, end: Fraction | None = None) -> None:
        """Mux what comes before `time` in the source, or all the rest that comes before `end`."""
        while self.covers:
            self.output.mux(self.covers.pop(0))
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
            early = self.start and at < self.start and not _trim_subtitle(packet, self.start)
            late = end is not None and at >= end
            is_hidden = packet.is_discard and at < -_LEAD_IN
            if packet.stream.index in self.targets and not (early or late or is_hidden):
                self._send(packet)

    def finish(self, end: Fraction | None) -> None:
        self.copy_until(None, end)
        for index in self.converted:
            self.output.mux(self.targets[index].encode(None))

    def _send(self, packet: Any) -> None:
        index = packet.stream.index
        target = self.targets[packet.stream.index]
        if self.start:
            shift = round(self.start / packet.time_base)
            packet.pts = None if packet.pts is None else packet.pts - shift
            packet.dts = None if packet.dts is None else packet.dts - shift
        if index in self.converted:
            with contextlib.suppress(av.InvalidDataError):  # a damaged packet is a moment's silence
                for frame in packet.decode():
                    self._convert(index, frame)
        else:
            if packet.stream.type == "audio":
                self._separate_stamps(packet, target.time_base)
            packet.stream = target
            self.output.mux(packet)

    def _convert(self, index: int, frame: Any) -> None:
        """A resampler takes one layout only, and a broadcast's sound changes with the programme."""
        target = self.targets[index]
        key = frame.format.name, frame.layout.name, frame.sample_rate
        if self.resamplers.get(index, [None])[0] != key:
            context = target.codec_context
            self.resamplers[index] = (
                key,
                av.AudioResampler(context.format, context.layout, context.rate),
            )
        for part in self.resamplers[index][1].resample(frame):
            tick = Fraction(1, part.sample_rate)
            free = self.next_samples.get(index, -math.inf)
            start = max(free, 0) if part.pts is None else round(part.pts * part.time_base / tick)
            if free - start > part.samples / 2:  # an overlap would delay all the rest
                continue
            part.pts, part.time_base = max(start, free), tick
            self.next_samples[index] = part.pts + part.samples
            self.output.mux(target.encode(part))

    def _separate_stamps(self, packet: Any, tick: Fraction) -> None:
        """Brief packets may share a stamp in Matroska, but not in a container with a finer tick."""
        if packet.dts is None or tick >= packet.time_base:
            return
        stamp = round(packet.dts * packet.time_base / tick)
        last = self.last_stamps.get(packet.stream.index)
        if last is not None and stamp <= last:
            packet.duration = round((packet.duration or 0) * packet.time_base / tick)
            packet.pts = packet.dts = stamp = last + 1
            packet.time_base = tick
        self.last_stamps[packet.stream.index] = stamp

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
            channels = sound.channels if sound.channels <= len(_LAYOUTS) else 2
            target = self.output.add_stream(name, rate, layout=_LAYOUTS[channels - 1])
            target.codec_context.bit_rate = min(96_000, 4 * rate) * channels
            self.converted.add(stream.index)
            self.notes.append(f"{muxer} cannot hold {label}, so it is converted to {name}")
            if channels != sound.channels:
                self.notes.append(f"the {sound.channels} channels of {label} are mixed to stereo")
        elif stream.type == "video":
            self.notes.append(f"only the default video stream is restored, so {label} is left out")
            return
        else:
            self.notes.append(f"{label} cannot be carried into {muxer}, so it is left out")
            return
        target.metadata.update(kept_metadata(stream.metadata))
        target.disposition = stream.disposition
        if stream.type != "attachment":
            self.targets[stream.index] = target

    def _add_cover(self, packet: Any) -> bool:
        """Whether `packet` is still to be muxed."""
        stream = packet.stream
        muxer = self.output.format.name
        kind = {"mjpeg": "jpeg"}.get(stream.codec_context.name, stream.codec_context.name)
        if muxer == "matroska":
            name = stream.metadata.get("filename", f"cover.{kind}")
            self.output.add_attachment(name, f"image/{kind}", bytes(packet))
        elif muxer == "mp4" and kind in ("jpeg", "png", "bmp"):
            packet.stream = self.output.add_stream_from_template(stream, opaque=True)
            packet.stream.disposition = stream.disposition
            packet.pts = packet.dts = 0
            return True
        else:
            self.notes.append(
                f"the cover art cannot be carried into {muxer}: .mp4 and .mkv keep it"
            )
        return False


def is_cover(stream: Any) -> bool:
    return bool(stream.disposition & av.stream.Disposition.attached_pic)


def kept_metadata(metadata: dict[str, str]) -> dict[str, str]:
    """All but the entries that describe the old encoding."""
    stale = (
        *("encoder", "duration", "bps", "number_of", "_statistics", "rotate", "alpha_mode"),
        *("major_brand", "minor_version", "compatible_brands", "vendor_id", "software"),
    )
    return {key: value for key, value in metadata.items() if not key.lower().startswith(stale)}


def _trim_subtitle(packet: Any, start: Fraction) -> bool:
    """If it is a subtitle that still shows at `start`, make it begin there, and return True."""
    if packet.stream.type != "subtitle" or packet.pts is None:
        return False
    first = round(start / packet.time_base)
    rest = packet.pts + (packet.duration or 0) - first
    if rest > 0:
        packet.pts, packet.dts, packet.duration = first, first, rest
    return bool(rest > 0)


def _holds(muxer: str, stream: Any) -> bool:
    """Ask the muxer itself, by writing a header."""
    if stream.type == "attachment":
        return muxer == "matroska"
    codec = stream.codec_context.name if stream.codec_context else ""
    if muxer == stream.container.format.name == "avi" and codec in ("ac3", "eac3"):
        return False  # a copy would keep a nominal block size, which the muxer takes for a clock
    if muxer == "mp4" and codec.startswith("pcm"):
        return False  # few players take it, and the muxer may refuse only once all is written
    try:
        with av.open(io.BytesIO(), "w", format=muxer) as trial:
            trial.add_stream_from_template(stream, opaque=True)
            trial.start_encoding()
    except (ValueError, av.FFmpegError):
        return False
    return True
