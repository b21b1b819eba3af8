"""Test footage: a camera moved over a photograph."""

import math
from importlib import resources

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._tensors import check_count


def demo_footage(frames: int = 24, size: tuple[int, int] = (240, 320), *, seed: int = 0) -> Tensor:
    """A sharp `(frames, 3, H, W)` clip of the photograph in the package; `seed` picks the move.

    The photograph is CC0, by Rachel Michetti. No shipped model was trained on it.
    """
    check_count("frames", frames)
    picture = photograph().to(torch.get_default_device())
    scale = max(1.5 * side / whole for side, whole in zip(size, picture.shape[1:], strict=True))
    if scale < 1:  # a small frame shows the scene, and not a flat corner of it
        picture = F.interpolate(picture[None], None, max(scale, 0.1), "bicubic", antialias=True)[0]
    return film(picture, frames, size, torch.Generator().manual_seed(seed))


def photograph() -> Tensor:
    from PIL import Image

    with (resources.files("torch_fsd") / "assets" / "coffee.png").open("rb") as file:
        return torch.from_numpy(np.array(Image.open(file))).permute(2, 0, 1) / 255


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
    zoom = min(1.0, 0.9 * H / h, 0.9 * W / w)
    room = torch.tensor([W - zoom * w, H - zoom * h], device=picture.device) * 0.4
    phase = 2 * math.pi * torch.rand(3, generator=generator, device="cpu").to(picture.device)
    time = speed * torch.arange(frames, device=picture.device)[:, None]
    centre = room * torch.sin(phase[:2] + time / room.clamp(min=8))
    roll = 0.02 * torch.sin(phase[2] + time[:, 0] / 30)
    cos = zoom * roll.cos()
    sin = zoom * roll.sin()
    across = torch.stack([cos * w, -sin * h, 2 * centre[:, 0]], -1) / W
    down = torch.stack([sin * w, cos * h, 2 * centre[:, 1]], -1) / H
    grid = F.affine_grid(torch.stack([across, down], 1), [frames, 1, h, w], align_corners=False)
    scene = picture.expand(frames, -1, -1, -1)
    return F.grid_sample(scene, grid, "bicubic", "reflection", align_corners=False).clamp(0, 1)
