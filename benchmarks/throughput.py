"""Frames a second on a long clip: each shipped model alone, and the default job from file to file.

It is meant for a GPU. The job's clip is `--clip`, or the simulated camera's. It plays forwards and
backwards, and is mirrored to fill each size.
"""

import tempfile
from pathlib import Path

import torch
from common import best_times, in_fresh_process, parser, table
from scaling import JOB, scenes_with, write_clip

import torch_fsd as fsd
from torch_fsd.cli.check import scenes
from torch_fsd.estimation.clip.shots import STRETCH

SIZES = {"720p": (720, 1280), "1080p": (1080, 1920), "4K": (2160, 3840)}
MODEL_FRAMES = 18  # a batch of 720p on a large card


@torch.no_grad()
def model_rate(name, size, device):
    model, video = scenes.shipped(name).to(device), scenes.panned(size).to(device)
    video = video[torch.arange(MODEL_FRAMES) % len(video)]
    (seconds,) = best_times(
        device, lambda: scenes.restored(name, model, video, frames=slice(None)), repeats=2
    )
    return f"{MODEL_FRAMES / seconds:.0f}"


def job_rate(model, paths, frames, device):
    setup = JOB.format(paths=paths, model=model, frames=None, words="motion blur")
    seconds, _, peak = in_fresh_process(device, setup, "job()")
    return f"{frames / seconds:.1f} ({peak / 1000:.1f} GB)"


def main():
    options = parser(__doc__)
    options.add_argument("--clip", type=Path)
    options.add_argument("--frames", type=int, default=3 * STRETCH, help="of a job")
    options.add_argument("--sizes", nargs="+", choices=SIZES, default=["720p", "1080p"])
    args = options.parse_args()
    rows = [
        [f"`{name}`", *(model_rate(name, SIZES[size], args.device) for size in args.sizes)]
        for name in scenes.MODELS
    ]
    table("Frames a second, already on the device", ["model", *args.sizes], rows)
    rows = {model: [f"`{model}`"] for model in ("fast", "quality")}
    with tempfile.TemporaryDirectory() as scratch:
        paths = tuple(str(Path(scratch, name)) for name in ("in.mp4", "out.mp4"))
        if args.clip:
            footage = (255 * fsd.read_video(args.clip).clamp(0, 1)).round().byte()
            footage = footage.permute(0, 2, 3, 1).numpy()
        else:
            footage = scenes_with("hand-held", Path(scratch))
        for size in args.sizes:
            write_clip(paths[0], footage, args.frames, SIZES[size])
            for model, row in rows.items():
                row.append(job_rate(model, paths, args.frames, args.device))
    title = "Frames a second from H.264 to H.264, with the analysis, and the peak memory"
    table(title, ["job", *args.sizes], rows.values())


if __name__ == "__main__":
    main()
