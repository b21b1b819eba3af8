"""Samples for a layer on a `MotionBlur`: frames, and the flow that blurred them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd.data.layouts.splits import Clip
from torch_fsd.data.samples.batches import FlowBatch
from torch_fsd.data.samples.epochs import RandomSamples
from torch_fsd.data.samples.pairs import PairFrames
from torch_fsd.data.simulate import camera
from torch_fsd.data.simulate.random_kernels import seeded, uniform
from torch_fsd.estimation.motion.window_flow import velocity_at
from torch_fsd.estimation.motion.windows import OFFSETS
from torch_fsd.operators.motion import MotionBlur

_FIELD_NODES = 3  # along each side of a random flow, between which it is smooth
_FIELD_VARIATION = 0.3  # of those nodes, against the mean flow's length
_MIN_STREAK_SHARE = 0.2  # of the longest
_CONTEXT = 64  # pixels around a crop that its flow is measured on, so that it can leave the crop


@dataclass(frozen=True)
class FlowDegradation:
    """Turns sharp frames into a `FlowBatch` sample, under a smooth random flow."""

    moments: int
    max_streak: int
    noise: tuple[float, float]

    @property
    def margin(self) -> int:
        return self.max_streak // 2 * 2

    def __call__(self, scene: Tensor) -> dict[str, Any]:
        """`scene` is `(T, 3, H, W)`, and the sample is smaller by `margin`."""
        flow = self._random_flow(scene.shape[-2:])
        # Finer than the layer's operator, as a real exposure is.
        exposure = MotionBlur(flow, moments=self.max_streak)
        blurred = exposure(scene.transpose(1, 2)).transpose(1, 2)
        blurred = camera.quantise(blurred + uniform(*self.noise) * torch.randn_like(blurred))
        sharp, blurred, flow = (F.pad(x, [-self.margin // 2] * 4) for x in (scene, blurred, flow))
        return FlowBatch(sharp=sharp, blurred=blurred, flow=flow, moments=self.moments).to_dict()

    def _random_flow(self, size: Sequence[int]) -> Tensor:
        direction = F.normalize(torch.randn(1, 2, 1, 1))
        nodes = direction + _FIELD_VARIATION * torch.randn(1, 2, _FIELD_NODES, _FIELD_NODES)
        field: Tensor = F.interpolate(nodes, tuple(size), mode="bicubic", align_corners=True)[0]
        longest = self.max_streak * uniform(_MIN_STREAK_SHARE, 1)
        return field * (longest / field.norm(dim=0).max())


class FlowFrames(PairFrames):
    """`FlowBatch` samples of pairs. The flow and the shutter come from the blurred frames alone."""

    def __init__(
        self,
        clips: Sequence[Clip],
        *,
        moments: int,
        crop: int | None,
        shrink: float,
        per_clip: int | None,
        frames: int = 1,
    ) -> None:
        super().__init__(clips, crop=crop, shrink=shrink, per_clip=per_clip)
        self.moments = moments
        self.frames = frames

    def __getitem__(self, index: int) -> dict[str, Any]:
        return self.sample(index, position=(0.5, 0.5))

    def sample(self, index: int, position: tuple[float, float]) -> dict[str, Any]:
        """`position` places the crop, from 0 at the top or left to 1."""
        clip, t = self.items[index]
        blur = self.reader.blur_at(clip, t)
        offsets = range(-(self.frames // 2), (self.frames + 1) // 2)
        frames, centre = self.reader.blurred_around(clip, t, self.frames // 2 + max(OFFSETS))
        places = [min(max(centre + offset, 0), len(frames) - 1) for offset in offsets]
        rows, columns = (
            self._span(*pair) for pair in zip(frames.shape[-2:], position, strict=True)
        )
        top = max(rows.start - _CONTEXT, 0)
        left = max(columns.start - _CONTEXT, 0)
        around = frames[..., top : rows.stop + _CONTEXT, left : columns.stop + _CONTEXT]
        velocity = torch.stack([velocity_at(around, place) for place in places])
        velocity = velocity[
            ..., rows.start - top : rows.stop - top, columns.start - left : columns.stop - left
        ]
        sharp = torch.cat([self.reader.sharp(clip, t + place - centre) for place in places])
        sample = FlowBatch(
            sharp=sharp[..., rows, columns],
            blurred=frames[places, :, rows, columns],
            flow=blur.shutter * velocity.squeeze(0),
            moments=self.moments,
            gamma=torch.tensor(blur.gamma),
            index=index,
        )
        return sample.to_dict()

    def _span(self, size: int, position: float) -> slice:
        side = min(self.crop or size, size)
        start = round(position * (size - side))
        return slice(start, start + side)


class RandomFlowFrames(RandomSamples):
    """Random crops of `frames`, for training."""

    def __init__(self, frames: FlowFrames, **epoch: Any) -> None:
        super().__init__(**epoch)
        self.frames = frames

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for keys in self.seeds():
            with seeded(*keys):
                index = int(torch.randint(len(self.frames), ()))
                sample = self.frames.sample(index, position=(uniform(), uniform()))
            if min(sample["sharp"].shape[-2:]) < (self.frames.crop or 0):
                clip, _ = self.frames.items[index]
                raise ValueError(f"{clip.sharp} is smaller than the crop: lower crop or shrink")
            yield sample
