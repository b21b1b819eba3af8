"""A simulated hand-held camera, which pans, rolls and zooms while its shutter is open."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

# The spectrum of the motion. Frequencies are in cycles a frame.
_SINUSOIDS = 12  # for each axis, at frequencies that are spread evenly in their logarithm
_MIN_FREQUENCY = 0.015  # a sway that takes two seconds
_MAX_FREQUENCY = 0.6  # a tremor within one exposure
_CORNER_FREQUENCY = 0.03  # above it the velocity falls off; a jerk of 1 raises it tenfold
_FALLOFF = 0.75  # the power of the squared frequency by which it does
_MIN_AMPLITUDE = 0.3  # plus a uniform draw, so that no sinusoid vanishes

# Motion at the frame's corner, against that of the pan.
_ROLL_SHARE = 0.25
_ZOOM_SHARE = 0.12
_CORNER_TRAVEL = 1.2  # roughly what those two add to the pan

_SAMPLE_SPACING = 1.0  # pixels between the instants that are averaged, so that streaks are smooth
_MAX_SAMPLES = 80  # in one exposure, which bounds the time


class RandomMotion:
    """A smooth random function of time, `Σ_k a_k sin(ω_k t + φ_k)`, in each of four axes.

    Args:
        speed: Roughly the pixels a frame that the first two axes move together.
        jerk: From 0 to 1. It shifts the energy from slow sway to changes within a frame.
        generator: Draws the frequencies, amplitudes and phases.
        velocity: A steady `(x, y)` motion that is added, in pixels a frame.
        turn: A steady roll that is added, in pixels a frame at the frame's corner.
        advance: A steady zoom that is added, likewise: the camera moves forward.
    """

    def __init__(
        self,
        speed: float,
        jerk: float,
        generator: torch.Generator,
        velocity: tuple[float, float] = (0.0, 0.0),
        turn: float = 0.0,
        advance: float = 0.0,
    ) -> None:
        steady = [*velocity, turn / _ROLL_SHARE, -advance / _ZOOM_SHARE]
        self.velocity = torch.tensor(steady, device="cpu")
        draws = torch.rand(3, 4, _SINUSOIDS, generator=generator, device="cpu")
        bands = (torch.arange(_SINUSOIDS, device="cpu") + draws[0]) / _SINUSOIDS
        self.omegas = 2 * math.pi * _MIN_FREQUENCY * (_MAX_FREQUENCY / _MIN_FREQUENCY) ** bands
        corner = 2 * math.pi * _CORNER_FREQUENCY * 10**jerk
        velocities = (_MIN_AMPLITUDE + draws[1]) / (1 + (self.omegas / corner) ** 2) ** _FALLOFF
        self.amplitudes = speed * velocities / velocities.norm(dim=1, keepdim=True) / self.omegas
        self.phases = 2 * math.pi * draws[2]

    def __call__(self, time: float | Tensor) -> Tensor:
        """The pose `(x, y, roll, zoom)` in pixels, as `(*time.shape, 4)`."""
        t = torch.as_tensor(time, dtype=self.omegas.dtype, device="cpu")[..., None]
        sway = (self.amplitudes * torch.sin(self.omegas * t[..., None] + self.phases)).sum(-1)
        return sway + self.velocity * t

    def since_start(self, time: float | Tensor) -> Tensor:
        """The pose less that at time 0, so that a short clip stays on the middle of the scene."""
        return self(time) - self(0)

    def travel(self, time: float, shutter: float) -> float:
        """The length of the path during an exposure: four straight pieces, and the steady zoom."""
        points = torch.stack([self(time + shutter * (k / 4 - 0.5))[:2] for k in range(5)])
        advance = shutter * _ZOOM_SHARE * self.velocity[3].abs()
        return float(points.diff(dim=0).norm(dim=1).sum() + advance)


class Layer(NamedTuple):
    """An image with a motion of its own."""

    image: Tensor
    motion: RandomMotion


class HandheldCamera:
    """Films a scene, which is mirrored beyond its edges.

    Args:
        scene: `(C, H, W)` in linear intensity, at the scale of the frames.
        size: `(H, W)` of the frames.
        motion: The camera's.
        parallax: A map `(1, 1, h, w)` of inverse depth, and the motion that it scales.
        objects: Images with an alpha channel last, which move in front of the scene.
        readout: The frame intervals by which a rolling shutter exposes the last row after the
            first. The middle row keeps the frame's own time.
    """

    def __init__(
        self,
        scene: Tensor,
        size: tuple[int, int],
        motion: RandomMotion,
        parallax: tuple[Tensor, RandomMotion] | None = None,
        objects: tuple[tuple[Tensor, RandomMotion], ...] = (),
        readout: float = 0.0,
    ) -> None:
        self.motion = motion
        self.radius = math.hypot(*size) / 2
        rows, columns = (torch.arange(n, device="cpu").to(scene) - (n - 1) / 2 for n in size)
        self.points = torch.stack(torch.meshgrid(columns, rows, indexing="xy"), -1)
        row_phases = (torch.arange(size[0], device="cpu")[:, None] + 0.5) / size[0] - 0.5
        self.row_delays = readout * row_phases
        self.scene = _oversampled(scene)
        self.objects = [Layer(_oversampled(image), own) for image, own in objects]
        self.parallax = None
        if parallax is not None:
            inverse_depth = F.interpolate(parallax[0].to(scene), size, mode="bicubic")
            self.parallax = Layer(inverse_depth[0, 0, ..., None], parallax[1])

    def expose(self, time: float, shutter: float) -> Tensor:
        """The mean intensity over `shutter` frame intervals that are centred on `time`."""
        layers = self.objects if self.parallax is None else [*self.objects, self.parallax]
        layer_travel = max((layer.motion.travel(time, shutter) for layer in layers), default=0)
        travel = _CORNER_TRAVEL * self.motion.travel(time, shutter) + layer_travel
        count = min(int(travel / _SAMPLE_SPACING) + 1, _MAX_SAMPLES)
        total = self._instant(time + shutter * (0.5 / count - 0.5))
        for k in range(1, count):
            total += self._instant(time + shutter * ((k + 0.5) / count - 0.5))
        return total / count

    def _instant(self, time: float) -> Tensor:
        times = time + self.row_delays
        points = self._transformed(self.points, self.motion.since_start(times))
        background = points
        if self.parallax is not None:
            pose = self.parallax.motion.since_start(times)
            shift = self._transformed(self.points, pose) - self.points
            background = torch.addcmul(points, self.parallax.image, shift)
        view = _sample(self.scene, background, "reflection")
        for image, motion in self.objects:
            rgba = _sample(image, self._transformed(points, motion.since_start(times)), "zeros")
            view = view.lerp(rgba[:-1], rgba[-1:].clamp(0, 1))
        return view

    def _transformed(self, points: Tensor, pose: Tensor) -> Tensor:
        """`(H, W, 2)` points under the similarity transform of each row's `(H, 1, 4)` pose."""
        pose = pose.to(points)
        log_zoom = _ZOOM_SHARE * pose[..., 3] / self.radius
        angle = _ROLL_SHARE * pose[..., 2] / self.radius
        turned = torch.view_as_complex(points) * torch.polar(log_zoom.exp(), angle)
        return torch.view_as_real(turned) + pose[..., :2]


def _oversampled(image: Tensor) -> Tensor:
    """At twice the size. Bilinear samples of it are about as sharp as bicubic ones, and quicker."""
    return F.interpolate(image[None], scale_factor=2, mode="bicubic").clamp(min=0)


def _sample(oversampled: Tensor, points: Tensor, padding: str) -> Tensor:
    """At `(H, W, 2)` points, in pixels of the original image from its middle."""
    grid = points * points.new_tensor([4 / oversampled.shape[-1], 4 / oversampled.shape[-2]])
    return F.grid_sample(oversampled, grid[None], padding_mode=padding, align_corners=False)[0]
