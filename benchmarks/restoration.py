"""The shipped models against scikit-image, on any folder of clips."""

import collections
import itertools
from pathlib import Path

import numpy as np
import scipy.signal
import torch
from common import best_times, parser, table, verdict
from matplotlib.figure import Figure
from peers import psnr, tuned_wiener
from skimage import restoration

import torch_fsd as fsd
from torch_fsd.data.simulate.camera import h264

NOISES = (0.003, 0.02)
WIENER = "Wiener, tuned on the truth"


def shoot(scene, kernel, noise):
    """Blur a larger scene and crop it, so that the edges are a camera's."""
    clean = torch.from_numpy(
        scipy.signal.fftconvolve(scene, kernel[None, None], "valid", axes=(2, 3))
    )
    (h, w), (H, W) = kernel.shape, clean.shape[-2:]
    sharp = scene[..., (h - 1) // 2 :, (w - 1) // 2 :][..., :H, :W]
    return sharp, ((clean + noise * torch.randn_like(clean)).clamp(0, 1) * 255).round() / 255


def quality(clips, kernels, models, device):
    scores, worse = collections.defaultdict(list), 0
    for scene, kernel, noise in itertools.product(clips, kernels, NOISES):
        sharp, blurred = shoot(scene, kernel, noise)

        def run(name, video, level=None, kernel=kernel):
            return models[name](video.to(device), kernel.to(device), level).cpu()

        plain = {"blurred input": blurred, WIENER: tuned_wiener(blurred, kernel, sharp)}
        plain |= {f"`{name}`": run(name, blurred, noise) for name in models}
        plain["`quality`, each frame alone"] = run("quality", blurred[:, None], noise)[:, 0]
        columns = {
            "given": plain,
            "estimated": {f"`{name}`": run(name, blurred) for name in models},
        }
        if noise == NOISES[0]:
            video = h264(blurred.expand(-1, 3, -1, -1), 20)[:, : blurred.shape[1]]
            columns["H.264"] = {"blurred input": video, WIENER: tuned_wiener(video, kernel, sharp)}
            columns["H.264"] |= {f"`{name}`": run(name, video) for name in models}
        for column, results in columns.items():
            before = psnr(results.get("blurred input", blurred), sharp)
            for row, frames in results.items():
                scores[row, column].append(psnr(frames, sharp))
                worse += row.startswith("`") and scores[row, column][-1] < before
    rows = [
        [
            row,
            *(
                f"{np.mean(scores[row, c]):.2f}" if (row, c) in scores else ""
                for c in ("given", "estimated", "H.264")
            ),
        ]
        for row in plain
    ]
    cases = len(scores[WIENER, "given"])
    title = (
        f"Mean PSNR over {cases} cases; results of ours that are worse than their input: {worse}"
    )
    table(title, ["", "noise given", "noise estimated", "H.264, low-noise cases"], rows)


def speed(models, device):
    kernel = fsd.load_kernel("shake:19,1")
    video, taps = shoot(fsd.demo_footage(5, (738, 1298)), kernel, 0.01)[1], kernel.numpy()
    planes, video, kernel = video[0].numpy(), video.to(device), kernel.to(device)
    wiener_time, fast, fast_blind = best_times(
        device,
        lambda: [restoration.wiener(plane, taps, 0.01) for plane in planes],
        lambda: models["fast"](video[:1], kernel, 0.01),
        lambda: models["fast"](video[:1], kernel),
        repeats=9,
    )
    lucy_time, alone, middle = best_times(
        device,
        lambda: [restoration.richardson_lucy(plane, taps, 30) for plane in planes],
        lambda: models["quality"](video[:1], kernel, 0.01),
        lambda: models["quality"](video, kernel, 0.01, frames=slice(2, 3)),
        repeats=3,
    )
    rows = [
        [
            name,
            f"{ours:.2f}",
            f"{peer:.2f} ({label})",
            f"{ours / peer:.2f}",
            f"{goal}: {verdict(ours <= goal * peer)}",
        ]
        for name, ours, peer, label, goal in [
            ("`fast`", fast, wiener_time, "Wiener", 1.5),
            ("`fast`, noise estimated", fast_blind, wiener_time, "Wiener", 1.5),
            ("`quality`, one frame alone", alone, lucy_time, "Richardson-Lucy", 0.5),
            ("`quality`, with four neighbours", middle, lucy_time, "Richardson-Lucy", 0.5),
        ]
    ]
    table(
        "Seconds for a 720p colour frame, in float32", ["", "ours", "peer", "ratio", "target"], rows
    )


def picture(models, device, path):
    kernel = fsd.load_kernel("shake:21,7")
    sharp, blurred = shoot(fsd.demo_footage(5, (260, 300)), kernel, 0.01)
    panels = {
        "blurred": blurred,
        "Wiener, tuned on the truth": tuned_wiener(blurred, kernel, sharp),
    }
    panels |= {
        name: model(blurred.to(device), kernel.to(device)).cpu() for name, model in models.items()
    }
    figure = Figure(figsize=(11.6, 2.8), layout="constrained")
    for axes, (name, frames) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        axes.imshow(frames[2].permute(1, 2, 0).clamp(0, 1), interpolation="nearest")
        axes.set_title(f"{name}: {psnr(frames[2:3], sharp[2:3]):.1f} dB", fontsize=10)
        axes.set_axis_off()
    figure.savefig(path)


@torch.no_grad()
def main():
    options = parser(__doc__)
    options.add_argument("--clips", type=Path, help="a folder of videos or of frame folders")
    specs = ["gaussian:1.6", "disk:4", "shake:19,1", "shake:27,2"]
    options.add_argument("--kernels", nargs="+", default=specs, help="descriptions or files")
    options.add_argument("--picture", type=Path, help="draw the built-in footage to this file")
    options.add_argument("--only", choices=["quality", "speed"])
    args = options.parse_args()
    torch.manual_seed(0)
    models = {name: fsd.Deblurrer.pretrained(name).to(args.device) for name in ("fast", "quality")}
    clips = [fsd.demo_footage(6)]
    if args.clips:
        clips = (fsd.read_video(path, slice(0, 6)) for path in sorted(args.clips.glob("[!.]*")))
    if args.only != "speed":
        quality(clips, [fsd.load_kernel(spec) for spec in args.kernels], models, args.device)
    if args.only != "quality":
        speed(models, args.device)
    if args.picture:
        picture(models, args.device, args.picture)


if __name__ == "__main__":
    main()
