"""Small jobs of every kind, for real and emulated cards. They use the working directory."""

import functools
import io
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import own_models
import tifffile
import torch
from PIL import Image
from reference import psnr
from samples import as_bytes, defocused, handheld, leaves, write_frames, write_video

import torch_fsd as fsd
from torch_fsd.cli import main

JOBS = {
    "given kernel": "deblur soft.mkv OUT --kernel disk:2 --model quality --compare",
    "found kernel": "deblur soft.mkv OUT",
    "found disk, drawn": "deblur soft.mkv OUT --kernel disk --draw-kernels",
    # A lossy codec would turn the least difference into one of 42 dB.
    "hand-held": "deblur shaky.mkv OUT.mp4 --crf 0 --strength 0.8 --frames 2:4",
    "hand-held, drawn": "deblur shaky.mkv OUT --shutter 0.8 --draw-kernels --frames 2",
    "sharp": "deblur sharp.mkv OUT.mp4",
    "cut-out": "deblur cutout.png OUT.png --kernel disk:2",
    "stack": "deblur stack.tif OUT.tif --kernel disk:2",
    "pipe": "deblur - OUT --kernel disk:2",
    "blur": "blur sharp.mkv OUT.mkv --codec ffv1 --kernel disk:2 --noise 0.01",
}
JOBS_SHORT_OF_MEMORY = ["given kernel", "found disk, drawn", "hand-held, drawn", "blur"]
# For `deblur_frames`.
FRAME_OPTIONS = [
    {"model": own_models.Residual()},
    {"model": own_models.Recurrent()},
    {"model": own_models.Solver(), "shutter": 0.8},
    {"model": "fast", "kernel": "disk:2"},
]


def write_inputs():
    sharp = leaves((96, 128)).expand(2, -1, -1, -1)
    soft = as_bytes(defocused(sharp, [2.5, 2.5]))
    for name, frames in [("sharp", as_bytes(sharp)), ("soft", soft)]:
        write_video(Path(f"{name}.mkv"), frames, "ffv1")
    write_video(Path("shaky.mkv"), as_bytes(handheld()[1]), "ffv1")
    write_frames(Path("frames"), soft)
    alpha = 255 * (np.arange(128) < 90) * np.ones((96, 1))
    Image.fromarray(np.dstack([soft[0], alpha]).astype("u1")).save("cutout.png")
    tifffile.imwrite("stack.tif", 9 * soft[..., 0].astype("u2"))


def run(job, name, *more):
    """The frames that it wrote."""
    stream = io.BytesIO(b"YUV4MPEG2 W32 H24 F25:1 Cmono\nFRAME\n" + bytes(range(256)) * 3)
    command, *words = JOBS[job].replace("OUT", name).split()
    model = ["--model", "fast"] if command == "deblur" else []
    with mock.patch.object(sys, "stdin", io.TextIOWrapper(stream)):
        assert main([command, *model, *words, "--overwrite", *more]) == 0
    return fsd.read_video(words[1])


@functools.cache
def on_cpu(job):
    return run(job, f"cpu-{list(JOBS).index(job)}", "--device", "cpu")


def agree(ours, theirs):
    return torch.equal(ours, theirs) or psnr(ours, theirs) > 42
