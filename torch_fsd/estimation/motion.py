"""What a frame and its neighbours show of their motion, ready for a model to restore."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_fsd.estimation import paths, tiles, tracking
from torch_fsd.estimation.curves import Curve
from torch_fsd.estimation.flow import local_mean, shrink
from torch_fsd.estimation.jerks import find_jerks
from torch_fsd.estimation.tracking import CELL

OFFSETS = (0, -2, -1, 1, 2)  # the frames of a window, in their order
RADIUS = 4  # how far they are looked for, since each may be shown twice
_REPEAT = 0.004  # the most that any part of a repeated frame differs, after compression


@dataclass(frozen=True)
class Window:
    """`frames` is `(N, F, C, H, W)`. `times` and `present`, 0 past a clip's end, are `(N, F)`."""

    frames: Tensor
    times: Tensor
    present: Tensor

    @staticmethod
    def joined(windows: "list[Window]") -> "Window":
        """Along the batch axis."""
        if len(windows) == 1:
            return windows[0]
        fields = zip(*((one.frames, one.times, one.present) for one in windows), strict=True)
        return Window(*(torch.cat(field) for field in fields))


def window_at(clips: Tensor, t: int, times: Tensor | None = None) -> Window:
    """Frame `t` of `(N, T, C, H, W)`, and the nearest frames that are not repeats.

    Repeats take no time, as in footage that was converted to a higher rate.
    """
    start, stop = max(t - RADIUS, 0), min(t + RADIUS + 1, clips.shape[1])
    near, own = clips[:, start:stop], t - start
    cells = shrink(near.detach().mean(2), 4)
    change = local_mean(shrink(cells.diff(dim=1).abs(), 2), 3) if stop - start > 1 else cells[:, :0]
    new = (change.flatten(2).amax(2) > _REPEAT).to(cells.dtype)
    gaps = new if times is None else new * times[:, start:stop].diff()
    ranks, clock = (torch.cat([cells[:, :1, 0, 0] * 0, step.cumsum(1)], 1) for step in (new, gaps))
    wanted = torch.stack([ranks[:, own] + offset for offset in OFFSETS], 1)
    distance = (torch.arange(start, stop, device=clips.device) - t).abs()
    miss = (ranks[:, None] - wanted[..., None]).abs()
    chosen = (miss * 2 * RADIUS + distance).argmin(-1)
    present = (miss.amin(-1) == 0).to(cells.dtype)
    usual = wanted - wanted[:, :1]
    stamps = (clock.gather(1, chosen) - clock[:, own, None]).lerp(usual, 1 - present)
    frames = near.gather(1, chosen[..., None, None, None].expand(-1, -1, *near.shape[2:]))
    return Window(frames, stamps, present)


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
        half = tracking.halved(window.frames.detach().mean(2)) if half is None else half
        flow = tracking.track(half) if flow is None else flow
        match, texture = tracking.matches(half, flow)
        match = match * window.present[:, 1:, None, None]
        return Sighting(window, half, flow, match, texture, *paths.tile_flow(flow, match, texture))

    def paths(self, shutter: Tensor) -> Tensor:
        return paths.likeliest(self.shifts, self.trust, self.window.times, shutter)

    def polished(self, found: Tensor) -> "Sighting":
        flow = tracking.polished(self.half, self.flow, paths.symbols(found, 2))
        return Sighting.of(self.window, self.half, flow)

    def light(self, curve: Curve) -> Tensor:
        """The aligned lumas, at half size."""
        return curve.to_light(tracking.aligned(self.half.unsqueeze(2), self.flow, 2).squeeze(2))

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
        frames = self.frames[..., rows, columns]
        (H, W), (down, across) = frames.shape[-2:], tiles.grid_size(frames)
        top, left = rows.start // tiles.STRIDE, columns.start // tiles.STRIDE

        def cells(values: Tensor) -> Tensor:
            values = values[..., rows.start // CELL :, columns.start // CELL :]
            return values[..., : -(-H // CELL), : -(-W // CELL)]

        grid = self.paths[:, :, top : top + down, left : left + across]
        return Evidence(frames, grid, cells(self.match), cells(self.streaks), self.gamma)


def gather(window: Window, shutter: Tensor, gamma: Tensor | float | str, passes: int) -> Evidence:
    """Measure a window's motion. Flow and paths improve each other, `passes` times."""
    curve = Curve(gamma.detach().reshape(-1, 1, 1, 1) if isinstance(gamma, Tensor) else gamma)
    with torch.no_grad():
        sighting, shutter = (
            Sighting.of(replace(window, times=window.times.detach())),
            shutter.detach(),
        )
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
    return Evidence(tracking.aligned(window.frames, sighting.flow), found, match, streaks, gamma)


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
