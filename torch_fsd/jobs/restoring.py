"""Restoring a clip: what holds for all of it is found once, and then applied to each chunk."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torch_fsd._devices import CPU
from torch_fsd.estimation.bars import Box, has_bars
from torch_fsd.estimation.blind import DRAWN_SHARE, SMALLEST, Finding
from torch_fsd.estimation.curves import Curve
from torch_fsd.estimation.exposure import Camera
from torch_fsd.estimation.noise import ESTIMATE_NOISE, estimate_noise
from torch_fsd.estimation.outliers import overlays
from torch_fsd.estimation.patches import usable
from torch_fsd.estimation.sharpness import sharp_share
from torch_fsd.jobs.drawing import with_kernels
from torch_fsd.jobs.fitting import Fitting
from torch_fsd.jobs.streaming import Chunk
from torch_fsd.jobs.survey import Survey
from torch_fsd.restoration.deblurrer import Deblurrer
from torch_fsd.restoration.handheld import HandheldDeblurrer
from torch_fsd.restoration.memo import Memo

_FITTED_NOISE = 0.002  # a family has few numbers to get wrong, so it errs less than a shake
# Well above what the clip as a whole had to meet, so that frames near the limit do not flicker.
_SHARP_FRAME = 0.3


class Restoration(ABC):
    """Called with a chunk, it returns the frames that are wanted, restored inside any bars."""

    radius = skipped = 0
    idle = False
    model: Deblurrer | HandheldDeblurrer
    memo: Memo

    def __init__(self, survey: Survey, words: str, gamma: float | str, level: float) -> None:
        self.box = survey.box
        self.barred = survey.barred
        self.gain = survey.gain
        self.words = words
        self.gamma = gamma
        self.level = level / survey.gain
        self.fitting = Fitting(self._restored, self._leave_device)

    def __call__(self, chunk: Chunk) -> Tensor:
        result, skipped = self._inside_bars(chunk, self.fitting)
        self.skipped += skipped
        return result

    def drawn(self, chunk: Chunk) -> Tensor:
        """The wanted frames as they are, under their kernels."""

        def draw(part: Chunk) -> Tensor:
            numbers = range(len(part.video))[part.wanted]
            return torch.stack(
                [with_kernels(part.video[t], self._kernels(part, t)) for t in numbers]
            )

        return self._inside_bars(chunk, draw)[0]

    def summary(self) -> str:
        gamma = self.gamma
        rows, columns = self.box
        parts = [self.words, f"gamma {gamma if isinstance(gamma, str) else f'{gamma:g}'}"]
        parts.append(f"noise {self.level:.2g}")
        if self.barred:
            parts.append(
                f"bars around {columns.stop - columns.start} x {rows.stop - rows.start} px"
            )
        return ", ".join(parts) + "; left as it is" * self.idle

    @abstractmethod
    def _restored(self, chunk: Chunk, **tile: int) -> Tensor: ...

    @abstractmethod
    def _kernels(self, chunk: Chunk, t: int) -> Tensor: ...

    def _leave_device(self) -> None:
        self.model.to(CPU)
        self.memo.clear()

    def _box(self, frame: Tensor) -> Box | None:
        """The part of a frame to restore, if any."""
        return self.box if not self.barred or has_bars(frame, self.box) else (slice(None),) * 2

    def _inside_bars(self, chunk: Chunk, process: Callable[[Chunk], Tensor]) -> tuple[Tensor, int]:
        """The result, and how many of its frames were passed over."""
        if self.idle:
            return chunk.video[chunk.wanted], 0
        if self.gain == 1:
            return self._boxed(chunk, process)
        result, skipped = self._boxed(chunk._replace(video=chunk.video * self.gain), process)
        return result / self.gain, skipped

    def _boxed(self, chunk: Chunk, process: Callable[[Chunk], Tensor]) -> tuple[Tensor, int]:
        video = chunk.video
        times = chunk.times.to(chunk.video.device)
        numbers = range(len(video))[chunk.wanted]
        boxes = [self._box(video[t]) for t in numbers]
        if not self.barred and None not in boxes:
            return process(chunk._replace(times=times)), 0
        result = video[chunk.wanted].clone()
        start = 0
        for stop, box in enumerate(boxes, 1):
            if stop < len(boxes) and boxes[stop] == box:
                continue
            if box is not None:
                run = slice(numbers[start], numbers[stop - 1] + 1)
                result[(slice(start, stop), ..., *box)] = process(
                    Chunk(video[(..., *box)], run, times, chunk.first)
                )
            start = stop
        return result, boxes.count(None)


class SteadyRestoration(Restoration):
    """With one kernel for every frame. `noise` is the user's, if any."""

    model: Deblurrer

    def __init__(
        self, survey: Survey, model: Deblurrer, found: Finding, noise: float | None
    ) -> None:
        noise = None if noise is None else noise * survey.gain
        self.model = model
        self.found = found
        self.noise = noise
        level = float(self._levels(survey.frames).median()) if noise is None else noise
        super().__init__(survey, found.words, found.gamma, level)
        self.idle = found.kernel is None or (noise == 0 and found.kernel.numel() == 1)
        self.radius = 0 if self.idle else model.radius
        # Neighbours give each frame a level of its own.
        self.memo = Memo(not model.radius, not model.radius and noise is None, survey.ceiling)

    def _leave_device(self) -> None:
        super()._leave_device()
        self.found = self.found.to(CPU)

    def _box(self, frame: Tensor) -> Box | None:
        """None for a frame that is sharper than the clip's blur allows."""
        box = super()._box(frame)
        found = self.found
        assert box is not None
        picture = frame[(..., *box)]
        if found.family and found.kernel is not None and min(picture.shape[1:]) >= SMALLEST:
            kernel = found.kernel.to(frame.device)
            share = sharp_share(picture, usable(picture[None])[0], kernel, Curve(found.gamma))
            if share > _SHARP_FRAME or float(overlays(picture[None], None).mean()) > DRAWN_SHARE:
                return None
        return box

    def _levels(self, frames: Tensor) -> Tensor:
        found = self.found
        if found.kernel is None:
            return estimate_noise(frames, frames.new_ones(1, 1))
        levels = estimate_noise(frames, found.kernel.to(frames.device), gamma=found.gamma)
        floor = {None: 0.0, "shake": ESTIMATE_NOISE}.get(found.family, _FITTED_NOISE)
        return (levels.square() + floor**2).sqrt()

    def _restored(self, chunk: Chunk, **tile: int) -> Tensor:
        video = chunk.video
        wanted = chunk.wanted
        noise: float | Tensor | None = self.noise
        if noise is None and self.found.family:
            noise = video.new_zeros(len(video))
            noise[wanted] = self._levels(video[wanted])
        with self.memo.lent():
            restored: Tensor = self.model(
                video, self.found.kernel, noise, gamma=self.gamma, frames=wanted, **tile
            )
        if not restored.sum().isfinite():
            raise ValueError(
                "the model diverges on this kernel: its steps were learned for another"
            )
        return restored

    def _kernels(self, chunk: Chunk, t: int) -> Tensor:
        assert self.found.kernel is not None
        return self.found.kernel.to(chunk.video.device)


class HandheldRestoration(Restoration):
    """With the blur of each frame's own motion."""

    model: HandheldDeblurrer

    def __init__(self, survey: Survey, model: HandheldDeblurrer, camera: Camera) -> None:
        self.model = model
        self.shutter = camera.shutter
        self.idle = camera.shutter == 0
        self.radius = 0 if self.idle else model.radius
        self.memo = Memo()
        words = f"motion blur (shutter {camera.shutter:g}, streaks of about {camera.streak:.0f} px)"
        level = float(estimate_noise(survey.frames, survey.frames.new_ones(1, 1)).median())
        super().__init__(survey, words, camera.gamma, level)

    def _restored(self, chunk: Chunk, **tile: int) -> Tensor:
        video, wanted, times, first = chunk
        with self.memo.lent(first):
            restored: Tensor = self.model(
                video, self.shutter, gamma=self.gamma, times=times, frames=wanted, **tile
            )
        if not restored.sum().isfinite():
            raise ValueError("the hand-held model gave values that are not finite")
        return restored

    def _kernels(self, chunk: Chunk, t: int) -> Tensor:
        video, _, times, first = chunk
        with self.memo.lent(first):
            return self.model.kernels(video, t, self.shutter, gamma=self.gamma, times=times)
