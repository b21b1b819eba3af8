"""What a frame and its neighbours show of their motion, ready for a model to restore."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_fsd.estimation import paths, tiles, tracking
from torch_fsd.estimation.curves import Curve
from torch_fsd.estimation.jerks import find_jerks
from torch_fsd.estimation.tracking import CELL
from torch_fsd.estimation.windows import Window


@dataclass(frozen=True)
class Sighting:
    """A window's flow, at first rough. The fields are as in `tracking` and `paths`."""

    window: Window
    half: Tensor
    flow: Tensor
    match: Tensor
    texture: Tensor
    shifts: Tensor
    trust: Tensor

    @staticmethod
    def of(window: Window, half: Tensor | None = None, flow: Tensor | None = None) -> "Sighting":
        half = tracking.halved(window.lumas()) if half is None else half
        flow = tracking.track(half) if flow is None else flow
        match, texture = tracking.matches(half, flow)
        match = match * window.present[:, 1:, None, None]
        return Sighting(window, half, flow, match, texture, *paths.tile_flow(flow, match, texture))

    def paths(self, shutter: Tensor) -> Tensor:
        return paths.likeliest(self.shifts, self.trust, self.window.times, shutter)

    def polished(self, found: Tensor) -> "Sighting":
        flow = tracking.polished(self.half, self.flow, lambda f: paths.symbols(found[:, f], 2))
        return Sighting.of(self.window, self.half, flow)

    def light(self, curve: Curve) -> Tensor:
        """The aligned lumas, at half size."""
        return curve.to_light(tracking.aligned_lumas(self.half, self.flow, 2))

    def jerks(self, found: Tensor, shutter: Tensor, curve: Curve) -> Tensor:
        seen = self.shifts, self.trust, self.texture
        positions = paths.covariance(self.window.times, shutter)
        return find_jerks(self.light(curve), found, seen, positions)


@dataclass(frozen=True)
class Evidence:
    """All that a model sees. Each field starts with the batch axis.

    Attributes:
        frames: `(N, F, C, H, W)`, aligned to the first, which is the one to restore.
        paths: `(N, F, rows, columns, POINTS, 2)`, the blur of each frame in each tile.
        match: `(N, F, h, w)`, from 0 to 1: whether each cell shows the same thing.
        streaks: `(N, 2, h, w)`: the length of each cell's own streak, and how far that streak is
            from its tile's, in pixels.
        gamma: As for `Curve`.
    """

    frames: Tensor
    paths: Tensor
    match: Tensor
    streaks: Tensor
    gamma: Tensor | float | str

    def part(self, rows: slice, columns: slice) -> "Evidence":
        """A crop in pixels, which starts on a tile's centre."""
        return self.under(self.frames[..., rows, columns], rows, columns)

    def under(self, frames: Tensor, rows: slice, columns: slice) -> "Evidence":
        """`frames`, which are such a crop, with their part of all else."""
        H, W = frames.shape[-2:]
        down, across = tiles.grid_size(frames)
        top = rows.start // tiles.STRIDE
        left = columns.start // tiles.STRIDE

        def cells(values: Tensor) -> Tensor:
            values = values[..., rows.start // CELL :, columns.start // CELL :]
            return values[..., : -(-H // CELL), : -(-W // CELL)]

        grid = self.paths[:, :, top : top + down, left : left + across]
        return Evidence(frames, grid, cells(self.match), cells(self.streaks), self.gamma)


@dataclass(frozen=True)
class Motion:
    """A window as `measure` found it. Frames are aligned only for the part that is asked for."""

    window: Window
    measured: tuple[Tensor, ...]
    gamma: Tensor | float | str

    @property
    def paths(self) -> Tensor:
        return self.measured[1]

    def evidence(self, rows: slice, columns: slice) -> Evidence:
        flow, found, match, streaks = self.measured
        frames = tracking.aligned(self.window.frame, flow, rows, columns)
        return Evidence(frames, found, match, streaks, self.gamma).under(frames, rows, columns)


def gather(window: Window, shutter: Tensor, gamma: Tensor | float | str, passes: int) -> Evidence:
    """For whole frames."""
    rows, columns = (slice(0, side) for side in window.clips.shape[-2:])
    return Motion(window, measure(window, shutter, gamma, passes), gamma).evidence(rows, columns)


def measure(
    window: Window,
    shutter: Tensor,
    gamma: Tensor | float | str,
    passes: int,
    half: Tensor | None = None,
) -> tuple[Tensor, ...]:
    """A window's flow, and its paths, match and streaks as in `Evidence`.

    Flow and paths improve each other, `passes` times. `half` is the window's lumas, if at hand.
    """
    curve = Curve(gamma.detach().reshape(-1, 1, 1, 1) if isinstance(gamma, Tensor) else gamma)
    with torch.no_grad():
        shutter = shutter.detach()
        sighting = Sighting.of(replace(window, times=window.times.detach()), half)
        sighting = sighting.polished(sighting.paths(shutter))
        found = sighting.paths(shutter)
        jerks = sighting.jerks(found, shutter, curve)
        for _ in range(passes - 1):
            jerks = jerks - jerks.mean(-2, keepdim=True)  # the new flow takes the shifts in
            sighting = sighting.polished(found + jerks)
            found = sighting.paths(shutter)
        # Where nothing moves, or the shutter is short, there is no jerk to speak of.
        found = paths.anchored(found + jerks * _moving(found))
        trust = tiles.spread(sighting.trust, tiles.STRIDE // CELL, sighting.match)
        match = torch.cat([torch.ones_like(trust[:, :1]), sighting.match * trust], 1)
        streaks = _streaks(sighting, shutter)
    return sighting.flow, found, match, streaks


def _moving(found: Tensor) -> Tensor:
    longest = paths.lengths(found).amax(1, keepdim=True)
    return (longest / 2).clamp(max=1)[..., None, None]


def _streaks(sighting: Sighting, shutter: Tensor) -> Tensor:
    near = slice(1, 3)  # the frames just before and after
    shifts = sighting.shifts[:, near].movedim(-1, 2).flatten(1, 2)
    flow = sighting.flow[:, near]
    usual = tiles.spread(shifts, tiles.STRIDE // CELL, flow).view_as(flow)
    speeds = torch.stack([flow, flow - usual], 1).norm(dim=3)
    share = shutter[:, None] / sighting.window.times[:, 2:4].abs()
    # A cell that does not match has moved too, but across a cut the whole frame does not count.
    whole = sighting.trust[:, near].mean((-2, -1))
    share = share * whole / (whole.sum(1, keepdim=True) + 0.05)
    return (speeds * share[:, None, :, None, None]).sum(2)
