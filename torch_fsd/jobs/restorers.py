"""A model and an estimated blur, applied to each chunk of the frames that have that blur."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_fsd._allocator import release_freed_memory
from torch_fsd._compat.subclasses import accepted
from torch_fsd.estimation.photometry.bars import Box, has_bars
from torch_fsd.imaging.pyramids import fill_holes
from torch_fsd.imaging.scaling import enlarged
from torch_fsd.jobs.analysis import ClipAnalysis
from torch_fsd.jobs.drawing import draw_kernels
from torch_fsd.jobs.reducing import ReducedFrames
from torch_fsd.jobs.streaming import Chunk
from torch_fsd.media.encoding import is_large
from torch_fsd.restoration.batching import clamp_to_range
from torch_fsd.restoration.context import ClipContext
from torch_fsd.restoration.deblurrer import Deblurrer
from torch_fsd.restoration.handheld import HandheldDeblurrer

_WHOLE_FRAME = Box(slice(None), slice(None))


class Restorer(ABC):
    """Restores the frames that a `Chunk` wants, inside any bars.

    A large blur is removed from reduced frames. What that changed is enlarged and added to the
    frames as they came, so that they keep all their detail.

    Attributes:
        radius: The neighbours that it needs on each side.
        is_idle: Whether there is no blur to remove, so that every frame passes through.
        kind: Of its blur, in a word or two.
        warning: For the user, if any.
    """

    model: Deblurrer | HandheldDeblurrer
    description: str
    kind: str
    warning: str | None = None
    gamma: float | str
    typical_noise: float  # after the gain
    is_idle: bool

    def __init__(self, analysis: ClipAnalysis) -> None:
        self.picture = analysis.picture
        self.has_bars = analysis.has_bars
        self.analysis = analysis
        self.gain = analysis.gain
        self.device: torch.device | None = None  # of the last chunk, and so of the model
        self.context = self._new_context()
        self.reduced_frames = ReducedFrames()

    @property
    def radius(self) -> int:
        return 0 if self.is_idle else self.model.radius

    def __call__(self, chunk: Chunk) -> tuple[Tensor, int]:
        """The frames, and how many of them passed through because they were sharp."""
        return self._apply(lambda part: self._at_scales(self._restore, part), chunk)

    def draw(self, chunk: Chunk) -> Tensor:
        """The wanted frames as they are, with their kernels drawn over them."""

        def draw_part(part: Chunk, factor: int) -> Tensor:
            numbers = range(len(part.video))[part.wanted]
            return torch.stack(
                [draw_kernels(part.video[t], self._kernels(part, t, factor)) for t in numbers]
            )

        return self._apply(lambda part: self._at_scales(draw_part, part), chunk)[0]

    def summary(self) -> str:
        gamma = self.gamma if isinstance(self.gamma, str) else f"{self.gamma:g}"
        text = f"{self.description}, gamma {gamma}, noise {self.typical_noise / self.gain:.2g}"
        if self.has_bars:
            rows, columns = self.picture
            text += f", bars around {columns.stop - columns.start} x {rows.stop - rows.start} px"
        return f"{text}; left as it is" if self.is_idle else text

    @abstractmethod
    def _new_context(self) -> ClipContext: ...

    @abstractmethod
    def _factor(self, number: int) -> int:
        """By how much that frame of the clip is reduced."""

    @abstractmethod
    def _restore(self, chunk: Chunk, factor: int) -> Tensor:
        """`chunk` has been reduced by `factor`."""

    @abstractmethod
    def _kernels(self, chunk: Chunk, t: int, factor: int) -> Tensor: ...

    def _at_scales(self, process: Callable[[Chunk, int], Tensor], chunk: Chunk) -> Tensor:
        """`x + enlarged(process(reduced(x)) - reduced(x))`, in runs of frames of one factor."""
        results = []
        places = range(len(chunk.video))[chunk.wanted]
        for factor, group in itertools.groupby(places, lambda t: self._factor(chunk.first + t)):
            run = list(group)
            wanted = slice(run[0], run[-1] + 1)
            if factor == 1:
                results.append(process(chunk._replace(wanted=wanted), factor))
                continue
            small = self.reduced_frames.of(chunk, factor)
            change = process(chunk._replace(video=small, wanted=wanted), factor) - small[wanted]
            if is_large(chunk.video.shape):  # the model's freed blocks are too small to reuse
                release_freed_memory()
            blurred = chunk.video[wanted]
            restored = enlarged(change, factor, blurred).add_(blurred)
            results.append(clamp_to_range(restored, blurred, self.context.white_level))
        return results[0] if len(results) == 1 else torch.cat(results)

    def _is_sharp(self, picture: Tensor) -> bool:
        """Whether this `(C, H, W)` frame lacks the clip's blur."""
        return False

    def _move_to(self, device: torch.device) -> None:
        self.model.to(device)
        self.context = self._new_context()

    def _with_holes_filled(self, video: Tensor, unseen: Tensor) -> Tensor:
        return fill_holes(video, unseen)

    def _model_options(self, chunk: Chunk, context: ClipContext) -> dict[str, Any]:
        options = {"gamma": self.gamma, "frames": chunk.wanted}
        options |= accepted(self.model.forward, context=context)
        return options if chunk.tile is None else options | {"tile": chunk.tile}

    def _apply(self, process: Callable[[Chunk], Tensor], chunk: Chunk) -> tuple[Tensor, int]:
        """`process`, after the gain and inside the bars; and how many frames were sharp."""
        given = chunk.video[chunk.wanted]
        if self.is_idle:
            return given, 0
        self._prepare_for(chunk.video)
        video = chunk.video if self.gain == 1 else chunk.video * self.gain
        if chunk.unseen is not None:
            video = self._with_holes_filled(video, chunk.unseen)
        chunk = chunk._replace(video=video)
        boxes = [self._box_to_restore(frame) for frame in video[chunk.wanted]]
        if self.has_bars or None in boxes:
            result = _process_boxes(process, chunk, boxes)
        else:
            result = process(chunk)
        result = result if self.gain == 1 else result / self.gain
        if chunk.unseen is not None:
            result = result.lerp(given, chunk.unseen[chunk.wanted])
        return result, boxes.count(None)

    def _prepare_for(self, video: Tensor) -> None:
        if video.device != self.device:
            self._move_to(video.device)
            self.device = video.device
        self.gain = self.analysis.gain_for(video)
        self.context = replace(self.context, white_level=self.analysis.white_level(self.gain))

    def _box_to_restore(self, frame: Tensor) -> Box | None:
        """A shot may fill the screen in a clip that has bars elsewhere."""
        box = _WHOLE_FRAME if self.has_bars and not has_bars(frame, self.picture) else self.picture
        return None if self._is_sharp(frame[(..., *box)]) else box


def _process_boxes(
    process: Callable[[Chunk], Tensor], chunk: Chunk, boxes: list[Box | None]
) -> Tensor:
    """Process each run of wanted frames that share a box. All other pixels pass through."""
    result = chunk.video[chunk.wanted].clone()
    first = chunk.wanted.start
    start = 0
    for box, run in itertools.groupby(boxes):
        stop = start + len(list(run))
        if box is not None:
            wanted = slice(first + start, first + stop)
            part = chunk._replace(video=chunk.video[(..., *box)], wanted=wanted)
            result[(slice(start, stop), ..., *box)] = process(part)
        start = stop
    return result
