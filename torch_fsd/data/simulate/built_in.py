"""A dataset that needs no download."""

import atexit
import functools
import shutil
import tempfile
from pathlib import Path

import torch
from torch import Tensor

from torch_fsd.data.simulate.footage import film, photograph
from torch_fsd.media.frames import Frame
from torch_fsd.media.still.images import write_image

DIVIDE = 280  # training films the photograph left of this column, and validation right of it


def held_out(frames: int) -> Tensor:
    return film(photograph()[..., DIVIDE:], frames, (320, 272), torch.Generator().manual_seed(0))


@functools.cache
def built_in() -> Path:
    """Write the clips to a folder that lasts as long as this process."""
    root = Path(tempfile.mkdtemp(prefix="torch-fsd-"))
    atexit.register(shutil.rmtree, root, ignore_errors=True)
    generator = torch.Generator().manual_seed(1)
    left = photograph()[..., :DIVIDE]
    clips = {f"train/{k}": film(left, 6, (240, 240), generator, speed=4) for k in range(4)}
    for name, clip in (clips | {"val/0": held_out(6)}).items():
        (root / name).mkdir(parents=True)
        for t, pixels in enumerate(clip):
            write_image(root / name / f"{t}.bmp", Frame(pixels))
    return root
