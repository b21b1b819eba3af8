"""A model, applied to each chunk of the frames that it is for."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_fsd._graphs import Graphs
from torch_fsd.estimation.photometry.bars import Box, has_bars
from torch_fsd.imaging.pyramids import fill_holes
from torch_fsd.imaging.scaling import enlarged
from torch_fsd.jobs.analysis.clip import WHOLE_FRAME, Framing
from torch_fsd.jobs.region import Region
from torch_fsd.jobs.restore.checking import ResultCheck
from torch_fsd.jobs.restore.drawing import draw_kernels
from torch_fsd.jobs.restore.reducing import ReducedFrames
from torch_fsd.jobs.restore.states import States
from torch_fsd.jobs.restore.workers import FrameWorkers
from torch_fsd.jobs.stream.chunks import Chunk
from torch_fsd.restoration.base import clamp_to_range
from torch_fsd.restoration.calling import Inputs, call_model
from torch_fsd.restoration.context import ClipContext
from torch_fsd.restoration.contract import name_of, needs_of

MARGIN = 96  # pixels around a region: a tile and a half, beyond which little is drawn on


@dataclass(frozen=True)
class Shared:
    """What the restorers of one job have in common. `noise` and `region` are the user's, if any."""

    framing: Framing
    noise: float | None
    region: Region | None = None
    check: ResultCheck = field(default_factory=ResultCheck)
    workers: FrameWorkers = field(default_factory=FrameWorkers)
    reduced_frames: ReducedFrames = field(default_factory=ReducedFrames)
    states: States = field(default_factory=States)
    graphs: Graphs = field(default_factory=Graphs)


class Restorer:
    """Restores the frames that a `Chunk` wants, inside any bars. A subclass adds their blur.

    A large blur is removed from reduced frames. What that changed is enlarged and added to the
    frames as they came, so that they keep all their detail.

    Attributes:
        is_idle: Whether there is no blur to remove, so that every frame passes through.
        kind: Of its blur, in a word or two.
        warning: For the user, if any.
        history: How many earlier frames it must have restored, besides any that its model needs.
        margin: The pixels around a region that it restores too.
    """

    description = ""
    kind = ""
    warning: str | None = None
    gamma: float | str = 1.0
    typical_noise = 0.0  # after the gain
    is_idle = False
    history = 0
    margin = MARGIN

    def __init__(self, model: nn.Module, shared: Shared) -> None:
        self.model = model
        self.needs = needs_of(model)
        self.shared = shared
        self.framing = shared.framing
        self.gain = shared.framing.gain
        self.device: torch.device | None = None  # of the last chunk, and so of the model
        self.context = self._new_context()

    @property
    def can_tile(self) -> bool:
        return "tile" in self.needs.keywords or self.needs.tile_overlap is not None

    def __call__(self, chunk: Chunk) -> tuple[Tensor, int]:
        """The frames, and how many of them passed through because they were sharp."""

        def restore(part: Chunk, factor: int) -> Tensor:
            if not self.needs.two_threads:
                return self._restore(part, factor)
            return self.shared.workers.run(lambda half: self._restore(half, factor), part)

        return self._apply(lambda part: self._at_scales(restore, part), chunk)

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
        if self.framing.has_bars:
            rows, columns = self.framing.picture
            text += f", bars around {columns.stop - columns.start} x {rows.stop - rows.start} px"
        return text

    def _new_context(self) -> ClipContext:
        return ClipContext()

    def _factor(self, number: int) -> int:
        """By how much that frame of the clip is reduced."""
        return 1

    def _restore(self, chunk: Chunk, factor: int) -> Tensor:
        """`chunk` has been reduced by `factor`."""
        return self._run_model(chunk.around_wanted(self.needs.radius))

    def _kernels(self, chunk: Chunk, t: int, factor: int) -> Tensor:
        raise NotImplementedError

    def _context_at(self, chunk: Chunk) -> ClipContext:
        return replace(self.context, first_frame=chunk.first)

    def _run_model(self, chunk: Chunk, **blur: Any) -> Tensor:
        """`blur` is for `Inputs`. A tensor in it that differs by frame has the frames first."""
        video = chunk.video
        known: dict[str, Any] = {"frames": chunk.wanted, "times": chunk.times} | blur
        # Each frame is then a clip of its own, so that the chunk's length cannot matter.
        is_apart = self.needs.radius == 0 and self.needs.blur in (None, "operator")
        if is_apart:
            video = video[:, None]
            by_frame = {name: one[:, None] for name, one in blur.items() if one.ndim > 2}
            known = blur | by_frame | {"frames": slice(0, 1)}
        inputs = Inputs(gamma=self.gamma, tile=chunk.tile, context=self._context_at(chunk), **known)
        number = chunk.first + chunk.wanted.start
        if (warm_up := self.needs.warm_up) is None:
            restored = call_model(self.model, video, inputs)[0]
        else:
            restored = self.shared.states.advance(self.model, video, inputs, number, warm_up)
        restored = (restored[:, 0] if is_apart else restored).to(video.dtype)
        self._check_finite(restored, number)
        if "context" in self.needs.keywords:  # it has clamped them itself
            return restored
        return clamp_to_range(restored, chunk.video[chunk.wanted], self.context.white_level)

    def _check_finite(self, restored: Tensor, first: int) -> None:
        is_finite = restored.sum((1, 2, 3)).isfinite().tolist()
        if not all(is_finite):
            cause = ": it diverges on this blur" if self.needs.blur else ""
            raise ValueError(
                f"{name_of(self.model)} returned NaN or infinity for frame "
                f"{first + is_finite.index(False)}{cause}"
            )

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
            small = self.shared.reduced_frames.of(chunk, factor)
            change = process(chunk._replace(video=small, wanted=wanted), factor) - small[wanted]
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
        sharp_count = boxes.count(None)
        if region := self.shared.region:
            boxes = [box and region.within(box, self.margin) for box in boxes]
        if region or self.framing.has_bars or sharp_count:
            result = _process_boxes(process, chunk, boxes)
        else:
            result = process(chunk)
        result = result if self.gain == 1 else result / self.gain
        if chunk.unseen is not None:
            result = result.lerp(given, chunk.unseen[chunk.wanted])
        return result, sharp_count

    def _prepare_for(self, video: Tensor) -> None:
        if video.device != self.device:
            self._move_to(video.device)
            self.device = video.device
        self.gain = self.framing.gain_for(video)
        self.context = replace(self.context, white_level=self.framing.white_level(self.gain))

    def _box_to_restore(self, frame: Tensor) -> Box | None:
        """A shot may fill the screen in a clip that has bars elsewhere."""
        box = (
            WHOLE_FRAME
            if self.framing.has_bars and not has_bars(frame, self.framing.picture)
            else self.framing.picture
        )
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
