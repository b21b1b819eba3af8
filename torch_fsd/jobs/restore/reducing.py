"""Reducing a sliding window of frames, each only once."""

from collections.abc import Hashable

import torch
from torch import Tensor

from torch_fsd.imaging.scaling import reduced
from torch_fsd.jobs.stream.chunks import Chunk


class ReducedFrames:
    """For the chunks of one clip. It keeps its last result, most of which the next chunk shares."""

    def __init__(self) -> None:
        self.key: Hashable = None
        self.frames: dict[int, Tensor] = {}  # views of the last result, by their number in the clip

    def of(self, chunk: Chunk, factor: int) -> Tensor:
        """`reduced(chunk.video, factor)`. Do not change it."""
        key = factor, chunk.video.shape[1:], chunk.video.device
        # Each restorer fills transparent pixels in its own way.
        known = self.frames if key == self.key and chunk.unseen is None else {}
        each = [
            known[number] if number in known else reduced(frame, factor)
            for number, frame in enumerate(chunk.video, chunk.first)
        ]
        small = torch.stack(each)
        self.key = key
        self.frames = dict(enumerate(small, chunk.first))
        return small
