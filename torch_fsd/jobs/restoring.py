"""Restoring a clip: what holds for all of it is found once, and then applied to each chunk."""

import math

import torch
from torch import Tensor

from torch_fsd.estimation.bars import Box, find_picture, has_bars
from torch_fsd.estimation.blind import (
    DRAWN_SHARE,
    SMALLEST,
    Finding,
    find_blur,
    gamma_under,
    spread,
)
from torch_fsd.estimation.curves import Curve
from torch_fsd.estimation.noise import ESTIMATE_NOISE, estimate_noise
from torch_fsd.estimation.outliers import overlays
from torch_fsd.estimation.patches import usable
from torch_fsd.estimation.shake import extent
from torch_fsd.estimation.sharpness import sharp_share
from torch_fsd.media.reading import Source
from torch_fsd.restoration.deblurrer import Deblurrer

_FITTED_NOISE = 0.002  # a family has few numbers to get wrong, so it errs less than a shake
# Well above what the clip as a whole had to meet, so that frames near the limit do not flicker.
_SHARP_FRAME = 0.3


class Restoration:
    """Called with a window of frames, it returns those that are wanted, restored.

    Args:
        source: The clip. All of it is sampled, so that a preview shows what the whole job does.
        model: On `device`.
        kernel: A kernel, or the family to look for, or `"auto"`.
        noise: The user's, if any.
        gamma: The same.
        device: Where to work.
    """

    def __init__(
        self,
        source: Source,
        model: Deblurrer,
        kernel: Tensor | str,
        noise: float | None,
        gamma: float | str | None,
        device: torch.device,
    ) -> None:
        self.model, self.noise, self.device = model, noise, device
        pixels = [
            frame.pixels for frame in source.sample(spread(source.length, math.prod(source.size)))
        ]
        frames = torch.stack(torch.broadcast_tensors(*pixels)).to(device)
        if not frames.sum().isfinite():
            raise ValueError(f"{source.path} holds NaN or infinity")
        self.box = find_picture(frames)
        self.barred = frames[(..., *self.box)].shape != frames.shape
        frames = frames[(..., *self.box)]
        if isinstance(kernel, str):
            self.found = find_blur(frames, kernel, gamma, source.transfer)
        else:
            gamma = gamma or gamma_under(frames, kernel, source.transfer)
            self.found = Finding(
                kernel, gamma, "the given kernel ({} x {} px)".format(*extent(kernel))
            )
        taps = self.found.kernel
        self.idle = taps is None or (noise == 0 and taps.numel() == 1)
        self.level = noise
        if noise is None:
            self.level = float(self._levels(frames).median())
        self.skipped = 0

    def __call__(self, video: Tensor, wanted: slice) -> Tensor:
        if self.idle:
            return video[wanted]
        video = video.to(self.device)
        numbers = range(len(video))[wanted]
        boxes = [self._box(video[t]) for t in numbers]
        if not self.barred and None not in boxes:
            return self._restored(video, wanted).cpu()
        result, start = video[wanted].clone(), 0
        for stop, box in enumerate(boxes, 1):
            if stop < len(boxes) and boxes[stop] == box:
                continue
            if box is not None:
                run = slice(numbers[start], numbers[stop - 1] + 1)
                result[(slice(start, stop), ..., *box)] = self._restored(video[(..., *box)], run)
            start = stop
        self.skipped += boxes.count(None)
        return result.cpu()

    def summary(self) -> str:
        gamma, (rows, columns) = self.found.gamma, self.box
        parts = [self.found.words, f"gamma {gamma if isinstance(gamma, str) else f'{gamma:g}'}"]
        parts.append(f"noise {self.level:.2g}")
        if self.barred:
            parts.append(
                f"bars around {columns.stop - columns.start} x {rows.stop - rows.start} px"
            )
        return ", ".join(parts) + "; left as it is" * self.idle

    def _box(self, frame: Tensor) -> Box | None:
        """The part of a frame to restore. None if it is sharper than the clip's blur allows."""
        box = self.box if not self.barred or has_bars(frame, self.box) else (slice(None),) * 2
        picture, found = frame[(..., *box)], self.found
        if found.family and found.kernel is not None and min(picture.shape[1:]) >= SMALLEST:
            share = sharp_share(picture, usable(picture[None])[0], found.kernel, Curve(found.gamma))
            if share > _SHARP_FRAME or float(overlays(picture[None], None).mean()) > DRAWN_SHARE:
                return None
        return box

    def _levels(self, frames: Tensor) -> Tensor:
        found = self.found
        if found.kernel is None:
            return estimate_noise(frames, frames.new_ones(1, 1))
        levels = estimate_noise(frames, found.kernel, gamma=found.gamma)
        floor = {None: 0.0, "shake": ESTIMATE_NOISE}.get(found.family, _FITTED_NOISE)
        return (levels.square() + floor**2).sqrt()

    def _restored(self, video: Tensor, wanted: slice) -> Tensor:
        noise: float | Tensor | None = self.noise
        if noise is None and self.found.family:
            noise = video.new_zeros(len(video))
            noise[wanted] = self._levels(video[wanted])
        restored: Tensor = self.model(
            video, self.found.kernel, noise, gamma=self.found.gamma, frames=wanted
        )
        if not restored.sum().isfinite():
            raise ValueError(
                "the model diverges on this kernel: its steps were learned for another"
            )
        return restored
