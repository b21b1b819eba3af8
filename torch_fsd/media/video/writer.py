"""Frames to a video file."""

import contextlib
import dataclasses
import math
import os
import tempfile
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
from torch import Tensor

from torch_fsd._compat.imports import old_names
from torch_fsd._files import atomic
from torch_fsd.media import checks
from torch_fsd.media.frames import Frame
from torch_fsd.media.sinks import Sink, warn_all
from torch_fsd.media.sources import Source
from torch_fsd.media.still import tags
from torch_fsd.media.video import colour, formats, segments
from torch_fsd.media.video.containers import open_container, video_stream
from torch_fsd.media.video.reader import Video
from torch_fsd.media.video.tracks import Tracks, is_cover, kept_metadata

__getattr__ = old_names(__name__)

# PyAV cannot set Matroska's own pixel aspect, so there only the bitstream can hold it.
_CARRY_ASPECT = ("libx264", "libx265", "ffv1")
_MAX_TERM = (1 << 16) - 1


class VideoSink(Sink):
    """Keeps the timing, tags and other streams of `source`, if that is a video.

    Frames are encoded into segments in `folder`, of which those before frame `done` are already
    there. `finish` joins them.
    """

    any_device = True

    def __init__(
        self,
        path: Path,
        source: Source | None = None,
        *,
        codec: str | None = None,
        crf: int | None = None,
        fps: float = 25,
        preview: tuple[bool, bool] = (False, False),
        folder: Path | None = None,
        done: int = 0,
    ) -> None:
        """`preview` says whether frames are left out at the start, and at the end."""
        self.path = path
        self.codec = codec
        self.crf = crf
        self.preview = preview
        self.video = source if isinstance(source, Video) else None
        self.rate = self.video.rate if self.video else Fraction(fps).limit_denominator(1001)
        self.time_base = self.video.time_base if self.video else 1 / self.rate
        self.nominal_rate = _with_small_terms(self.rate)
        self.is_avi = path.suffix.lower() == ".avi"  # it starts at 0, and counts ticks of one rate
        self.tick = 1 / self.video.peak_rate if self.video and self.is_avi else self.time_base
        self.tracks: Tracks | None = None
        self.places: dict[int, int] = {}  # the output's stream for each of the input's
        self.times: dict[int, tuple[int, int]] = {}  # each frame's start and duration, by its count
        self.folder = folder
        self.shift = 0
        self.count = done
        self.stream: Any = None
        self.encoder: Any = None

    def open(self, sample: Frame, stack: contextlib.ExitStack) -> None:
        suffix = self.path.suffix.lower()
        muxer = formats.CONTAINERS[suffix][0]
        self.plan = formats.choose(
            suffix, self.codec, self.crf, sample, self._source_colour(sample), float(self.rate)
        )
        self.channels = len(sample.pixels)
        self.alpha = sample.alpha is not None
        notes = [*self.plan.notes, *sample.notes, *tags.lost_tags(suffix, sample)]
        self.folder = self.folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        source = stack.enter_context(open_container(self.video.file)) if self.video else None
        self.metadata = kept_metadata(source.metadata) if source else {}
        options = _muxer_options(muxer, self.metadata, source)
        self.path.touch()
        self.output: Any = av.open(
            f"file:{self.path.absolute()}", "w", format=muxer, container_options=options
        )
        stack.callback(self._abandon)
        self._add_stream(sample, muxer)
        if self.video and source:
            notes += self._carry_over(self.video, source, sample)
            notes += self._losses(self.video, muxer)
        try:
            self.output.start_encoding()
        except (av.FFmpegError, ValueError) as error:
            if isinstance(error, OSError):
                raise
            height, width = sample.pixels.shape[1:]
            plan = self.plan
            raise ValueError(
                f"{plan.encoder} cannot encode {width}x{height} {plan.pixel_format} "
                f"into {suffix}: choose another codec, such as ffv1 in .mkv"
            ) from None
        warn_all(notes)

    def write(self, frame: Frame) -> None:
        if frame.channels > self.channels or (frame.alpha is not None and not self.alpha):
            raise ValueError(
                f"{frame.name or 'a frame'} has colour or alpha that the first frame lacks"
            )
        if self.video and self.video.colour.siting != self.plan.colour.siting:
            frame = dataclasses.replace(frame, original=None)  # its samples cannot be kept
        picture = colour.from_frame(frame, self.plan.planar, self.plan.colour)
        if self.plan.pixel_format != self.plan.planar:
            picture = picture.reformat(format=self.plan.pixel_format)
        if self.encoder is None:
            self._start_segment(self.count if frame.pts is None else frame.pts)
        # Encoders only count frames, since some refuse a container's fine clock.
        picture.pts = self.count
        picture.time_base = self.encoder.time_base
        self.times[self.count] = self.count if frame.pts is None else frame.pts, frame.duration or 1
        self.count = self.count + 1
        self._store(self.encoder.encode(picture))

    def keep(self, count: int) -> None:
        if self.encoder is not None:
            self._store(self.encoder.encode(None))
            self.segment.finish()
            self.encoder = None

    def finish(self, others: Sequence[Path] = ()) -> None:
        assert self.folder is not None
        self.keep(self.count)
        end = Fraction(0)
        last_tick = -1
        folders = [self.folder, *(other.parent for other in others)]
        paths = [path for folder in folders for path in sorted(folder.glob("*.packets"))]
        for packet in segments.joined(paths):
            end = max(end, (packet.pts + packet.duration) * self.time_base)
            if self.tracks:
                self.tracks.copy_until(packet.dts * self.time_base)
            packet.pts, packet.dts = packet.pts - self.shift, packet.dts - self.shift
            if self.is_avi:  # its muxer fills the ticks that are passed over
                last_tick = max(round(packet.dts * self.time_base / self.tick), last_tick + 1)
                packet.pts, packet.dts, packet.duration = last_tick, last_tick, 1
            packet.stream = self.stream
            packet.time_base = self.tick
            self.output.mux(packet)
        if self.tracks:
            self.tracks.finish(end if self.preview[1] else None)
        self.output.close()
        if self.metadata:
            self._check_tags()

    def check(self, count: int) -> None:
        """A preview and an input that was noted as damaged change the streams' lengths."""
        expected = {}
        video = self.video
        if video and not (any(self.preview) or video.is_pipe or video.has_gaps):
            extents = checks.measure(video.file)
            expected = {self.places[k]: one for k, one in extents.items() if k in self.places}
        checks.check_video(self.path, count, expected)

    def _source_colour(self, sample: Frame) -> colour.Colour | None:
        if self.video is None:
            cicp = sample.tags.get("cicp")
            return colour.Colour(0, colour.FULL, *cicp) if cicp else None
        stored = self.video.colour
        if colour.is_rgb(self.video.layout):
            return colour.Colour(0, colour.FULL, stored.primaries, stored.transfer)
        return stored

    def _carry_over(self, video: Video, source: Any, first: Frame) -> list[str]:
        """Set up the other streams, the tags and the chapters. Returns what is lost of them."""
        original = video_stream(source, video.path)
        self.tracks = Tracks(source, original, self.output)
        self.places = {k: target.index for k, target in self.tracks.targets.items()}
        self.places[original.index] = self.stream.index
        if (self.preview[0] or self.is_avi) and first.pts:
            self.shift = first.pts
            self.tracks.start = first.pts * self.time_base
        self.output.metadata.update(self.metadata)
        self.stream.metadata.update(kept_metadata(original.metadata))
        notes = []
        if source.chapters() and (any(self.preview) or self.is_avi):
            notes.append(
                f"{'avi' if self.is_avi else 'a part of a video'} cannot hold the chapters"
            )
        else:
            self.output.set_chapters(source.chapters())
        return notes + self.tracks.notes

    def _losses(self, video: Video, muxer: str) -> list[str]:
        """What the output cannot keep of the video stream itself."""
        lost = set(video.side_data)
        if muxer in ("matroska", "webm") and "stereo_mode" in map(str.lower, self.stream.metadata):
            lost.discard("3D tags")
        notes = [f"the {words} in {video.path} cannot be carried over" for words in sorted(lost)]
        loses_aspect = muxer in ("matroska", "webm") and self.plan.encoder not in _CARRY_ASPECT
        if loses_aspect and video.aspect not in (None, 1):
            notes.append(f"the pixel aspect {video.aspect} is lost: .mp4 and .mov keep it")
        return notes

    def _check_tags(self) -> None:
        """A muxer drops in silence the tags that it has no place for."""
        with open_container(self.path) as written:
            kept = {*map(str.lower, written.metadata), *written.metadata.values()}
        lost = [key for key, value in self.metadata.items() if not {key.lower(), value} & kept]
        if lost:
            warn_all([f"{self.path.suffix} is written without the tags {', '.join(lost)}"])

    def _add_stream(self, sample: Frame, muxer: str) -> None:
        """Its own encoder only makes the header, which every segment's shares."""
        os.environ.setdefault("SVT_LOG", "1")  # that encoder prints past FFmpeg's logging
        self.size = sample.pixels.shape[1:]
        plan = self.plan
        try:
            self.stream = self.output.add_stream(plan.encoder, self.rate, options=plan.options)
        except ValueError:
            raise ValueError(
                f"{self.path.suffix} cannot hold {plan.encoder}: try another suffix"
            ) from None
        self._configure(self.stream.codec_context)
        self.stream.time_base = self.tick
        if self.stream.codec_context.codec.canonical_name == "hevc" and muxer in ("mp4", "mov"):
            self.stream.codec_context.codec_tag = "hvc1"  # the only tag that Apple's players accept

    def _configure(self, context: Any) -> None:
        plan = self.plan
        context.height, context.width = self.size
        context.pix_fmt = plan.pixel_format
        context.thread_type = "AUTO"
        context.time_base = 1 / self.nominal_rate
        context.colorspace = plan.colour.matrix_tag(context.width, context.height)
        context.color_range = plan.colour.range
        context.color_primaries = plan.colour.primaries
        context.color_trc = plan.colour.transfer
        if self.video and self.video.aspect:
            context.sample_aspect_ratio = self.video.aspect

    def _start_segment(self, pts: int) -> None:
        assert self.folder is not None
        self.first_count, self.first_pts = self.count, pts
        self.encoder = av.CodecContext.create(self.plan.encoder, "w")
        self._configure(self.encoder)
        self.encoder.options = dict(self.plan.options)
        self.encoder.framerate = self.nominal_rate
        self.encoder.flags = self.stream.codec_context.flags
        self.segment = segments.SegmentWriter(self.folder / f"{self.count:012d}.packets")

    def _store(self, packets: list[Any]) -> None:
        for packet in packets:
            count = packet.pts
            packet.pts, packet.duration = self.times.pop(count)
            # Only the first few matter, which come before any frame is shown: see `joined`.
            early = 0 if packet.dts is None else packet.dts - self.first_count
            packet.dts = self.first_pts + early * math.ceil(1 / (self.rate * self.time_base))
            self.segment.add(packet)

    def _abandon(self) -> None:
        if self.encoder is not None:
            with contextlib.suppress(OSError):
                self.segment.file.close()
        with contextlib.suppress(av.FFmpegError, OSError):
            self.output.close()


def write_video(path: Path, video: Tensor, codec: str | None = None) -> None:
    """`(T, C, H, W)` frames, in one segment."""
    with atomic(path) as temporary, contextlib.ExitStack() as stack:
        sink = VideoSink(temporary, codec=codec)
        sink.open(Frame(video[0]), stack)
        for pixels in video:
            sink.write(Frame(pixels))
        sink.finish()


def _with_small_terms(rate: Fraction) -> Fraction:
    """Near `rate`, and with terms of 16 bits, which is all that MPEG-4 Part 2 holds."""
    return 1 / (1 / rate).limit_denominator(_MAX_TERM)


def _muxer_options(muxer: str, metadata: dict[str, str], source: Any) -> dict[str, str]:
    if muxer in ("matroska", "webm"):  # or an audio codec's lead-in would delay the video
        return {"avoid_negative_ts": "disabled"}
    if muxer not in ("mp4", "mov"):
        return {}
    # A phone's tags have names such as com.apple.quicktime.model. Their box replaces the one that
    # would hold the cover.
    has_cover = muxer == "mp4" and source and any(map(is_cover, source.streams))
    if any("." in key for key in metadata) and not has_cover:
        return {"movflags": "+faststart+use_metadata_tags"}
    return {"movflags": "+faststart"}
