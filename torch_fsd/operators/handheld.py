"""A simulated hand-held camera, which turns, zooms and jerks while its shutter is open."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

_WAVES = 12
_SLOWEST = 0.015
_QUICKEST = 0.6  # cycles a frame
_STEP = 1.0
_MOST_STEPS = 80  # pixels between the exposures that are averaged, and their count
_ROLL = 0.25
_ZOOM = 0.12  # motion at the frame's corner, against that of the pan


class Wander:
    """A smooth random function of time in four axes, whose first two move at about `speed`.

    `jerk`, from 0 to 1, shifts its energy from slow sway to changes within a frame.
    """

    def __init__(self, speed: float, jerk: float, generator: torch.Generator) -> None:
        draws = torch.rand(3, 4, _WAVES, generator=generator, device="cpu")
        bands = (torch.arange(_WAVES, device="cpu") + draws[0]) / _WAVES
        self.rates = 2 * math.pi * _SLOWEST * (_QUICKEST / _SLOWEST) ** bands
        corner = 2 * math.pi * 0.03 * 10**jerk
        speeds = (0.3 + draws[1]) / (1 + (self.rates / corner) ** 2) ** 0.75
        self.sizes = speed * speeds / speeds.norm(dim=1, keepdim=True) / self.rates
        self.phases = 2 * math.pi * draws[2]

    def __call__(self, time: float) -> Tensor:
        return (self.sizes * torch.sin(self.rates * time + self.phases)).sum(1)


class Take:
    """Films `(C, H, W)` light, which is mirrored beyond its edges.

    Args:
        scene: The picture, at the scale of the frames.
        size: `(H, W)` of the frames.
        camera: Its motion in pixels: across, down, roll and zoom.
        parallax: A map `(1, 1, h, w)` of nearness, and the motion that it scales.
        movers: Pictures with an alpha channel last, each with its own motion.
    """

    def __init__(
        self,
        scene: Tensor,
        size: tuple[int, int],
        camera: Wander,
        parallax: tuple[Tensor, Wander] | None = None,
        movers: tuple[tuple[Tensor, Wander], ...] = (),
    ) -> None:
        self.camera = camera
        self.radius = math.hypot(*size) / 2
        rows, columns = (torch.arange(n, device="cpu").to(scene) - (n - 1) / 2 for n in size)
        self.points = torch.stack(torch.meshgrid(columns, rows, indexing="xy"), -1)
        self.scene = _doubled(scene)
        self.movers = [(_doubled(m), own) for m, own in movers]
        self.parallax = None
        if parallax is not None:
            nearness = F.interpolate(parallax[0].to(scene), size, mode="bicubic")[0, 0, ..., None]
            self.parallax = nearness, parallax[1]

    def frame(self, time: float, shutter: float) -> Tensor:
        """The light of an exposure of `shutter` frames that is centred on `time`."""
        marks = [time + shutter * (k / 4 - 0.5) for k in range(5)]
        own = [motion for _, motion in [*self.movers, *filter(None, [self.parallax])]]
        travel = [
            float(torch.stack([motion(t)[:2] for t in marks]).diff(dim=0).norm(dim=1).sum())
            for motion in (self.camera, *own)
        ]
        count = min(int((1.2 * travel[0] + max(travel[1:], default=0)) / _STEP) + 1, _MOST_STEPS)
        total = self._instant(time + shutter * (0.5 / count - 0.5))
        for k in range(1, count):
            total += self._instant(time + shutter * ((k + 0.5) / count - 0.5))
        return total / count

    def _instant(self, time: float) -> Tensor:
        # From where it is at time 0, so that a short take stays on the middle of the scene.
        seen = self._moved(self.points, self.camera(time) - self.camera(0))
        far = seen
        if self.parallax is not None:
            nearness, motion = self.parallax
            far = torch.addcmul(seen, nearness, (motion(time) - motion(0))[:2].to(seen))
        light = _sampled(self.scene, far, "reflection")
        for picture, motion in self.movers:
            layer = _sampled(picture, self._moved(seen, motion(time) - motion(0)), "zeros")
            light = light.lerp(layer[:-1], layer[-1:].clamp(0, 1))
        return light

    def _moved(self, points: Tensor, pose: Tensor) -> Tensor:
        turn = _ROLL * float(pose[2]) / self.radius
        zoom = math.exp(_ZOOM * float(pose[3]) / self.radius)
        cos = zoom * math.cos(turn)
        sin = zoom * math.sin(turn)
        return points @ points.new_tensor([[cos, sin], [-sin, cos]]) + pose[:2].to(points)


def _doubled(picture: Tensor) -> Tensor:
    """Bilinear samples of this are about as sharp as bicubic ones, and far quicker."""
    return F.interpolate(picture[None], scale_factor=2, mode="bicubic").clamp(min=0)


def _sampled(doubled: Tensor, points: Tensor, outside: str) -> Tensor:
    grid = points * points.new_tensor([4 / doubled.shape[-1], 4 / doubled.shape[-2]])
    return F.grid_sample(doubled, grid[None], padding_mode=outside, align_corners=False)[0]
