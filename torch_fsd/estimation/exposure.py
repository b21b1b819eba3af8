"""What holds for a whole hand-held clip: its shutter and its gamma."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_fsd._tensors import full_precision
from torch_fsd.estimation import paths, tiles
from torch_fsd.estimation.curves import CAMERA_GAMMA, UNDECIDED_GAMMA, Curve
from torch_fsd.estimation.jerks import explained, lowest, tile_spectra
from torch_fsd.estimation.motion import Sighting
from torch_fsd.estimation.shutter import find_shutter, top_speed
from torch_fsd.estimation.windows import Window
from torch_fsd.operators.convolution import power

_WINDOWS = 4
_USUAL_SHUTTER = 0.5
_TILES = 48
_REACH = 16
_STRAIGHT = 0.08  # the fall in log misfit that shows there was no curve; validation clips give more
_LARGEST = (1088, 1920)  # the middle of a larger frame tells as much


@dataclass(frozen=True)
class Camera:
    """`blurred` says that the motion explains a blur; otherwise `shutter` means little."""

    shutter: float
    gamma: float | str
    blurred: bool
    streak: float  # in pixels, among the longer ones


def moments(length: int) -> list[int]:
    """The frames to look at. Those at the ends have fewer neighbours, and tell less."""
    skipped = min(2, (length - 1) // 2)
    inner = length - 2 * skipped
    count = min(_WINDOWS, (inner + 1) // 2)
    return [skipped + (2 * k + 1) * inner // (2 * count) for k in range(count)]


def look(window: Window) -> Sighting:
    """A window's flow, before its shutter is known."""
    sides = zip(window.clips.shape[-2:], _LARGEST, strict=True)
    rows, columns = (slice(max(n - most, 0) // 2, (n + most) // 2) for n, most in sides)
    middle = window.clips[..., rows, columns].detach().mean(2, keepdim=True)
    rough = Sighting.of(replace(window, clips=middle))
    return rough.polished(rough.paths(torch.full_like(window.times[:, 0], _USUAL_SHUTTER)))


@torch.no_grad()
def find_camera(
    windows: Iterable[Window],
    shutter: float | None = None,
    gamma: float | str | None = None,
    tagged: float | str | None = None,
) -> Camera:
    """From windows of one clip. `shutter` and `gamma` are the user's, and `tagged` the file's."""
    sightings = []
    for window in windows:
        with full_precision(window.clips.device):
            sightings.append(look(window))
    usual = gamma or tagged or CAMERA_GAMMA
    blurred = bool(shutter)
    with full_precision(sightings[0].half.device):
        if shutter is None:
            found = find_shutter(sightings)
            shutter = round(float(found.shutter), 2)
            blurred = bool(found.blurred)
        if gamma is None and blurred:
            rival = CAMERA_GAMMA if usual == 1 else 1.0
            gains = torch.cat([_saved(one, shutter, usual, rival) for one in sightings])
            usual = rival if float(gains.mean()) > _STRAIGHT else usual
    return Camera(shutter, usual, blurred, shutter * float(top_speed(sightings)))


def _saved(sighting: Sighting, shutter: float, usual: float | str, rival: float | str) -> Tensor:
    """For each tile, how much better one scene explains the frames under the `rival` curve."""
    exposure = sighting.half.new_full((1,), shutter)
    found = sighting.paths(exposure)
    found = found + sighting.jerks(found, exposure, Curve(UNDECIDED_GAMMA))
    numbers = paths.telling(sighting.texture, sighting.trust, _TILES)
    trust = tiles.picked(sighting.trust, numbers)
    lumas = sighting.light(Curve())
    say = torch.cat([torch.ones_like(trust[..., :1]), trust], -1)[..., None]
    down, across = paths.frequencies(lumas, reach=_REACH)
    rows, columns = paths.waves(tiles.picked(found, numbers), down, across)
    K = (rows @ columns).flatten(-2)
    radius = torch.hypot(down[:, None], across).flatten()

    def misfit(gamma: float | str) -> Tensor:
        Y = lowest(tile_spectra(Curve(gamma).to_light(lumas), numbers, tiles.STRIDE // 2), _REACH)
        _, residual, _, _, precision = explained(Y / (tiles.STRIDE // 2), K, say, radius)
        return ((power(residual) * precision * say).sum((-2, -1)) + 1e-9).log()[0]

    return misfit(usual) - misfit(rival)
