"""Frames to a video file, a picture or a folder."""

import contextlib
import os
import warnings
from abc import ABC, abstractmethod
from fractions import Fraction
from pathlib import Path
from typing import Any

import av

from torch_fsd.media import colour, encoding, images
from torch_fsd.media.containers import open_container, video_stream
from torch_fsd.media.images import Frame
from torch_fsd.media.reading import Source, Video
from torch_fsd.media.tracks import Tracks, kept_metadata

# PyAV cannot set Matroska's own pixel aspect, so there only the bitstream can hold it.
_CARRY_ASPECT = ("libx264", "libx265", "ffv1")


class Sink(ABC):
    """`open` sees one frame like those to come, and fails before any is solved."""

    @abstractmethod
    def open(self, sample: Frame, stack: contextlib.ExitStack) -> None: ...

    @abstractmethod
    def write(self, frame: Frame) -> None: ...

    def finish(self) -> None:  # noqa: B027
        """Flush, after the last frame."""


def tell(notes: list[str]) -> None:
    for note in notes:
        warnings.warn(note, stacklevel=2)


class PictureSink(Sink):
    """One picture at `path`, or a folder of them numbered from `first`."""

    def __init__(self, path: Path, folder: bool, first: int) -> None:
        self.path, self.folder, self.number = path, folder, first

    def open(self, sample: Frame, stack: contextlib.ExitStack) -> None:
        if self.folder:
            self.path.mkdir()
        else:
            self.path.touch()
            tell(images.losses(self.path.suffix.lower(), sample))

    def write(self, frame: Frame) -> None:
        name = frame.name or f"{self.number:06d}.png"
        images.write_image(self.path / name if self.folder else self.path, frame)
        self.number += 1


class VideoSink(Sink):
    """Keeps the timing, tags and other streams of `source`, if that is a video."""

    def __init__(
        self,
        path: Path,
        source: Source | None = None,
        *,
        codec: str | None = None,
        crf: int | None = None,
        fps: float = 25,
        preview: tuple[bool, bool] = (False, False),
    ) -> None:
        """`preview` says whether frames are left out at the start, and at the end."""
        self.path, self.codec, self.crf, self.preview = path, codec, crf, preview
        self.video = source if isinstance(source, Video) else None
        self.rate = self.video.rate if self.video else Fraction(fps).limit_denominator(1001)
        self.time_base = self.video.time_base if self.video else 1 / self.rate
        self.even = path.suffix.lower() == ".avi"  # it has a frame rate, and no timestamps
        self.tracks: Tracks | None = None
        self.durations: dict[int, int] = {}
        self.shift, self.end, self.count = 0, 0, 0
        self.stream: Any = None

    def open(self, sample: Frame, stack: contextlib.ExitStack) -> None:
        suffix, video = self.path.suffix.lower(), self.video
        tags = video.colour if video else None
        if video and colour.is_rgb(video.layout):
            tags = colour.Colour(0, colour.FULL, video.colour.primaries, video.colour.transfer)
        self.plan = encoding.choose(suffix, self.codec, self.crf, sample, tags)
        self.channels, self.alpha = len(sample.pixels), sample.alpha is not None
        muxer, notes = encoding.CONTAINERS[suffix][0], list(self.plan.notes)
        options = {"movflags": "+faststart"} if muxer in ("mp4", "mov") else {}
        if muxer in ("matroska", "webm"):  # or an audio codec's lead-in would delay the video
            options["avoid_negative_ts"] = "disabled"
        self.path.touch()
        self.output: Any = av.open(
            f"file:{self.path.absolute()}", "w", format=muxer, container_options=options
        )
        stack.callback(self._abandon)
        self._add_stream(sample, muxer)
        if video:
            if self.preview[0] and sample.pts is not None:
                self.shift = sample.pts
            source = stack.enter_context(open_container(video.path))
            original = video_stream(source, video.path)
            start = self.shift * self.time_base
            self.tracks = Tracks(
                source, original, self.output, (start, start) if self.shift else None
            )
            self.output.metadata.update(kept_metadata(source.metadata))
            self.stream.metadata.update(kept_metadata(original.metadata))
            if not any(self.preview):
                self.output.set_chapters(source.chapters())
            notes += self.tracks.notes
            boxed = muxer in ("matroska", "webm") and self.plan.encoder not in _CARRY_ASPECT
            if boxed and video.aspect not in (None, 1):
                notes.append(f"the pixel aspect {video.aspect} is lost: .mp4 and .mov keep it")
            if self.even:
                notes.append("avi has no timestamps, so frames are evenly spaced from 0")
        try:
            self.output.start_encoding()
        except (av.FFmpegError, ValueError) as error:
            if isinstance(error, OSError):
                raise
            height, width = sample.pixels.shape[1:]
            raise ValueError(
                f"{self.plan.encoder} cannot encode {width}x{height} {self.plan.pixel_format} "
                f"into {suffix}: choose another codec, such as ffv1 in .mkv"
            ) from None
        tell(notes)

    def write(self, frame: Frame) -> None:
        if len(frame.pixels) > self.channels or (frame.alpha is not None and not self.alpha):
            raise ValueError(
                f"{frame.name or 'a frame'} has colour or alpha that the first frame lacks"
            )
        picture = colour.from_rgb(frame.pixels, frame.alpha, self.plan.planar, self.plan.colour)
        if self.plan.pixel_format != self.plan.planar:
            picture = picture.reformat(format=self.plan.pixel_format)
        pts, duration = self.end if frame.pts is None else frame.pts, frame.duration or 1
        self.end = pts + duration
        if self.even:
            picture.pts, duration = self.count, 1
        else:
            picture.pts = pts - self.shift
        picture.time_base, self.count = self.stream.codec_context.time_base, self.count + 1
        self.durations[picture.pts] = duration
        self._mux(self.stream.encode(picture))
        if self.tracks:
            self.tracks.copy_until(pts * self.time_base)

    def finish(self) -> None:
        self._mux(self.stream.encode(None))
        if self.tracks:
            self.tracks.finish(self.end * self.time_base if self.preview[1] else None)
        self.output.close()

    def _add_stream(self, sample: Frame, muxer: str) -> None:
        os.environ.setdefault("SVT_LOG", "1")  # that encoder prints past FFmpeg's logging
        plan = self.plan
        self.stream = self.output.add_stream(plan.encoder, self.rate, options=plan.options)
        context = self.stream.codec_context
        context.height, context.width = sample.pixels.shape[1:]
        context.pix_fmt, context.thread_type = plan.pixel_format, "AUTO"
        context.time_base = self.stream.time_base = 1 / self.rate if self.even else self.time_base
        context.colorspace, context.color_range = plan.colour.matrix, plan.colour.range
        context.color_primaries, context.color_trc = plan.colour.primaries, plan.colour.transfer
        if self.video and self.video.aspect:
            context.sample_aspect_ratio = self.video.aspect
        if plan.encoder == "libx265" and muxer in ("mp4", "mov"):
            context.codec_tag = "hvc1"  # the only tag that Apple's players accept

    def _mux(self, packets: list[Any]) -> None:
        for packet in packets:
            packet.duration = self.durations.pop(packet.pts, packet.duration)
            self.output.mux(packet)

    def _abandon(self) -> None:
        with contextlib.suppress(av.FFmpegError, OSError):
            self.output.close()
