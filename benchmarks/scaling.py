"""Time and memory at ten times the frames, pixels and iterations, each in a fresh process."""

import itertools
import subprocess
import sys
import tempfile
from pathlib import Path

import av
import numpy as np
import torch
from common import best_times, in_fresh_process, parser, table, verdict

import torch_fsd as fsd
from torch_fsd.data.simulate.footage import photograph
from torch_fsd.estimation.clip.shots import MARGIN, STRETCH
from torch_fsd.media.frames import Frame
from torch_fsd.media.still.images import write_image

# Blur, model, the frames that are restored, and their size. No job is told its blur. A long clip
# peaks where a new stretch is judged while the encoder is open, so the large jobs cross that place.
ACROSS_STRETCHES = range(STRETCH - 10, STRETCH + 2)
JOBS = [
    ("hand-held", "fast", range(100), (120, 160)),
    ("hand-held", "fast", range(1000), (120, 160)),
    ("hand-held", "fast", ACROSS_STRETCHES, (2160, 3840)),
    ("hand-held", "quality", ACROSS_STRETCHES, (684, 1216)),
    ("hand-held", "quality", ACROSS_STRETCHES, (2160, 3840)),
    ("defocus", "quality", ACROSS_STRETCHES, (684, 1216)),
    ("defocus", "quality", ACROSS_STRETCHES, (2160, 3840)),
]
BLURS = {"hand-held": "motion blur", "defocus": "defocus"}  # and what a job must say it found
JOB = """
import contextlib, io
said = io.StringIO()
def job():
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(io.StringIO()):
        options = {{"frames": {frames}, "device": device, "overwrite": True, "progress": True}}
        fsd.deblur_file(*{paths}, model={model!r}, **options)
    assert "found " + {words!r} in said.getvalue(), said.getvalue()
"""
LAYER = """
layer = fsd.UnrolledFSD({iterations}, 1e-4).to(device).requires_grad_(False)
A, B = {operator}, torch.rand({shape}, device=device)
"""
OPERATORS = {
    "dense 200x100x100x10": ("torch.randn(200, 100, 10, device=device)", (200, 100, 10)),
    "fused blur, 24x256x256": (
        "fsd.Blur(fsd.kernels.disk(4).to(device), (256, 256))",
        (256, 24, 256),
    ),
}


def scenes_with(blur, folder):
    photo, sharp, clip = (folder / name for name in ("photo.png", "sharp.mkv", "scenes.mkv"))
    write_image(photo, Frame(photograph()))
    options = {"gamma": 2.2, "codec": "ffv1", "frames": slice(24), "overwrite": True}
    if blur == "hand-held":
        fsd.blur_file(photo, clip, "handheld:12", 0.003, shutter=0.8, **options)
    else:
        fsd.blur_file(photo, sharp, "handheld:2", shutter=0, **options)
        fsd.blur_file(sharp, clip, "disk:4", 0.003, **options)
    return (fsd.read_video(clip).clamp(0, 1) * 255).round().byte().permute(0, 2, 3, 1).numpy()


def write_clip(path, scenes, frames, size):
    """The scenes play forwards and backwards, mirrored to fill the frame."""
    order = itertools.cycle([*range(len(scenes)), *range(len(scenes) - 2, 0, -1)])
    with av.open(path, "w") as container:
        options = {"crf": "14", "preset": "veryfast"}
        stream = container.add_stream("libx264", 25, options, height=size[0], width=size[1])
        for t in itertools.islice(order, frames):
            pixels = np.pad(scenes[t], [(0, size[0]), (0, size[1]), (0, 0)], "symmetric")
            pixels = np.ascontiguousarray(pixels[: size[0], : size[1]])
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
        container.mux(stream.encode(None))


def main():
    device = parser(__doc__).parse_args().device
    runs = {}
    with tempfile.TemporaryDirectory() as scratch:
        paths = tuple(str(Path(scratch) / name) for name in ("in.mp4", "out.mp4"))
        scenes = {blur: scenes_with(blur, Path(scratch)) for blur in BLURS}
        for blur, model, frames, (height, width) in JOBS:
            write_clip(paths[0], scenes[blur], frames.stop + MARGIN, (height, width))
            wanted = slice(frames.start, frames.stop)
            setup = JOB.format(paths=paths, model=model, frames=wanted, words=BLURS[blur])
            name = f"{blur}, `{model}`, {len(frames):,} frames of {width}x{height}"
            runs[name] = in_fresh_process(device, setup, "job()")
    peaks = [run[2] for run in runs.values()]
    for name, (operator, shape) in OPERATORS.items():
        for iterations in (100, 1000):
            setup = LAYER.format(iterations=iterations, operator=operator, shape=shape)
            runs[f"{name}, {iterations:,} iterations"] = in_fresh_process(
                device, setup, "layer(A, B)"
            )
    title = (
        f"Growth. Long clip within 15%: {verdict(peaks[1] <= 1.15 * peaks[0])}; "
        f"4K in 3 GB: {verdict(max(peaks) <= 3000)}"
    )
    rows = [[name, f"{seconds:.2f}", f"{peak:.0f}"] for name, (seconds, _, peak) in runs.items()]
    table(title, ["job", "seconds", "peak MB"], rows)
    words = [sys.executable, "-m", "torch_fsd", "deblur", "--help"]
    (seconds,) = best_times(torch.device("cpu"), lambda: subprocess.check_output(words))
    print(f"\n--help takes {seconds:.2f} s; target 0.5: {verdict(seconds < 0.5)}")


if __name__ == "__main__":
    main()
