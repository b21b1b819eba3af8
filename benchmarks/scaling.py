"""Time and memory at ten times the frames, pixels and iterations, each in a fresh process."""

import subprocess
import sys
import tempfile
from pathlib import Path

import av
import torch
from common import best_times, in_fresh_process, parser, table, verdict

import torch_fsd as fsd

# Name, model, frames and frame size.
JOBS = [
    ("300 frames of 160x120", "fast", 300, (120, 160)),
    ("3,000 frames of 160x120", "fast", 3000, (120, 160)),
    ("6 frames of 1216x684", "quality", 6, (684, 1216)),
    ("6 frames of 3840x2160", "quality", 6, (2160, 3840)),
]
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


def write_clip(path, frames, size):
    with av.open(path, "w") as container:
        stream = container.add_stream("libx264", 25, height=size[0], width=size[1])
        scenes = (fsd.demo_footage(min(frames, 50), size) * 255).byte().permute(0, 2, 3, 1)
        for t in range(frames):
            pixels = scenes[t % len(scenes)].contiguous().numpy()
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
        container.mux(stream.encode(None))


def main():
    device = parser(__doc__).parse_args().device
    runs = {}
    with tempfile.TemporaryDirectory() as scratch:
        source, output = str(Path(scratch) / "in.mp4"), str(Path(scratch) / "out.mp4")
        for name, model, frames, size in JOBS:
            write_clip(source, frames, size)
            call = f"job{(source, output, 'disk:4', None, model)}"
            setup = "from functools import partial\n"
            setup += "job = partial(fsd.deblur_file, device=device, overwrite=True)"
            runs[f"{name}, `{model}`"] = in_fresh_process(device, setup, call)
    peaks = [run[2] for run in runs.values()]
    for name, (operator, shape) in OPERATORS.items():
        for iterations in (100, 1000):
            setup = LAYER.format(iterations=iterations, operator=operator, shape=shape)
            runs[f"{name}, {iterations:,} iterations"] = in_fresh_process(
                device, setup, "layer(A, B)"
            )
    title = (
        f"Growth. Long clip within 15%: {verdict(peaks[1] <= 1.15 * peaks[0])}; "
        f"4K in 4 GB: {verdict(peaks[3] <= 4000)}"
    )
    rows = [[name, f"{seconds:.2f}", f"{peak:.0f}"] for name, (seconds, _, peak) in runs.items()]
    table(title, ["job", "seconds", "peak MB"], rows)
    words = [sys.executable, "-m", "torch_fsd", "deblur", "--help"]
    (seconds,) = best_times(torch.device("cpu"), lambda: subprocess.check_output(words))
    print(f"\n--help takes {seconds:.2f} s; target 0.5: {verdict(seconds < 0.5)}")


if __name__ == "__main__":
    main()
