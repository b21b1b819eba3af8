"""A video, a picture or a folder of frames, as one stream of upright frames."""

import contextlib
import itertools
import os
import warnings
from pathlib import Path

import torch
from torch import Tensor

from torch_fsd._compat.imports import old_names
from torch_fsd.media.sources import Source
from torch_fsd.media.still import images
from torch_fsd.media.still.sources import Pictures, Stack, is_stack
from torch_fsd.media.video.pipes import PIPE, PipedVideo
from torch_fsd.media.video.reader import Video

__getattr__ = old_names(__name__)


def open_source(path: str | os.PathLike[str]) -> Source:
    if os.fspath(path) == PIPE:
        return PipedVideo()
    file = Path(path)
    if not file.exists():
        hint = " (only local files are read)" if "://" in os.fspath(path) else ""
        raise FileNotFoundError(f"{os.fspath(path)} does not exist{hint}")
    if not (file.is_dir() or file.is_file()):
        raise ValueError(f"{file} is a pipe or a device, not a file or a folder: - reads a pipe")
    if is_stack(file):
        return Stack(file)
    return Pictures(file) if file.is_dir() or images.is_picture(file) else Video(file)


def frame_range(frames: slice | None) -> tuple[int, int | None]:
    frames = frames or slice(None)
    start = frames.start or 0
    stop = frames.stop
    if frames.step not in (None, 1) or start < 0 or (stop is not None and stop <= start):
        raise ValueError(f"frames must be START:STOP with 0 <= START < STOP, not {start}:{stop}")
    return start, stop


def read_video(path: str | os.PathLike[str], frames: slice | None = None) -> Tensor:
    """Read a video, a picture or a folder of frames as `(T, C, H, W)` in [0, 1], upright.

    All of it, or the `frames` asked for, is held in memory: `deblur_file` streams instead.
    A TIFF in other units is scaled into that range, and the planes of a stack are the frames.
    """
    start, stop = frame_range(frames)
    source = open_source(path)
    if source.mixed:
        raise ValueError(source.mixed)
    with contextlib.closing(source.frames(start)) as stream:
        wanted = itertools.islice(stream, None if stop is None else stop - start)
        pixels = [frame.pixels for frame in wanted]
    if not pixels:
        raise ValueError(f"{path} has no frame {start}")
    if source.failure:
        raise ValueError(source.failure)
    for note in source.notes:
        warnings.warn(note, stacklevel=2)
    return torch.stack(torch.broadcast_tensors(*pixels)).clamp_(0, 1)
