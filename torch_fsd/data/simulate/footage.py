"""Test footage: a camera moved over a photograph."""

import functools
import math
from importlib import resources

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._tensors import check_count

_SCENE_SIZE = 1.5  # in frames; a smaller frame gets a smaller photograph, down to the next share
_MIN_SCALE = 0.1
_MAX_FRAME_SHARE = 0.9  # of the picture's sides, which leaves room to move
_PAN_SHARE = 0.4  # of that room, each way from the middle
_MIN_PAN_RADIUS = 8  # pixels; with less room the camera slows down, so that it does not jitter
_MAX_ROLL = 0.02  # radians
_ROLL_RADIUS = 30  # pixels of travel for each radian of the roll's phase


def demo_footage(frames: int = 24, size: tuple[int, int] = (240, 320), *, seed: int = 0) -> Tensor:
    """A sharp `(frames, 3, H, W)` clip of the photograph in the package; `seed` picks the move.

    The photograph is CC0, by Rachel Michetti. No shipped model was trained on it.
    """
    check_count("frames", frames)
    picture = photograph().to(torch.get_default_device())
    scale = max(
        _SCENE_SIZE * side / whole for side, whole in zip(size, picture.shape[1:], strict=True)
    )
    if scale < 1:  # a small frame shows the scene, and not a flat corner of it
        picture = F.interpolate(
            picture[None], None, max(scale, _MIN_SCALE), "bicubic", antialias=True
        )[0]
    return film(picture, frames, size, torch.Generator().manual_seed(seed))


def photograph() -> Tensor:
    return torch.from_numpy(_decoded_photograph()).permute(2, 0, 1) / 255


@functools.cache
def _decoded_photograph() -> np.ndarray:
    from PIL import Image

    with (resources.files("torch_fsd") / "assets" / "coffee.png").open("rb") as file:
        return np.array(Image.open(file))


def film(
    picture: Tensor,
    frames: int,
    size: tuple[int, int],
    generator: torch.Generator,
    speed: float = 1.5,
) -> Tensor:
    """Pan and roll over a `(C, H, W)` picture, at about `speed` pixels a frame."""
    h, w = size
    H, W = picture.shape[-2:]
    zoom = min(1.0, _MAX_FRAME_SHARE * H / h, _MAX_FRAME_SHARE * W / w)
    room = torch.tensor([W - zoom * w, H - zoom * h], device=picture.device) * _PAN_SHARE
    phase = 2 * math.pi * torch.rand(3, generator=generator, device="cpu").to(picture.device)
    travel = speed * torch.arange(frames, device=picture.device)[:, None]
    centre = room * torch.sin(phase[:2] + travel / room.clamp(min=_MIN_PAN_RADIUS))
    roll = _MAX_ROLL * torch.sin(phase[2] + travel[:, 0] / _ROLL_RADIUS)
    cos = zoom * roll.cos()
    sin = zoom * roll.sin()
    across = torch.stack([cos * w, -sin * h, 2 * centre[:, 0]], -1) / W
    down = torch.stack([sin * w, cos * h, 2 * centre[:, 1]], -1) / H
    grid = F.affine_grid(torch.stack([across, down], 1), [frames, 1, h, w], align_corners=False)
    scene = picture.expand(frames, -1, -1, -1)
    return F.grid_sample(scene, grid, "bicubic", "reflection", align_corners=False).clamp(0, 1)
