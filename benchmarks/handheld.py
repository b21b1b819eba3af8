"""`deblur` with its default settings, on hand-held video.

`--cases` holds folders video-NAME, each with the frames `blurred/` and `sharp/`; the targets are
for the two that docs/performance.md describes. The simulated clips film the built-in photograph.

The Wiener filter works on tiles of one frame, with the kernels that `quality` found.
"""

import itertools
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
from common import best_times, cases_parser, table, verdict
from peers import psnr

import torch_fsd as fsd
from torch_fsd.data.simulate.footage import photograph
from torch_fsd.estimation.motion.estimate import estimate_motion
from torch_fsd.estimation.motion.exposure import estimate_exposure
from torch_fsd.estimation.motion.trajectory_blur import otfs
from torch_fsd.estimation.motion.windows import window_at
from torch_fsd.estimation.sampling import frames_for_motion
from torch_fsd.imaging import tiles
from torch_fsd.media.frames import Frame
from torch_fsd.media.still.images import write_image
from torch_fsd.operators.convolution import abs_squared, laplacian_spectrum

GAINS = {"video-reds-alley": 2.0, "video-gopro-car": 3.0}
WORST, KEPT, CRF = -0.3, 2 / 3, 20
CLIPS = 8  # simulated; the share of the gain that a short shutter keeps differs widely among them


def gains(restored, blurred, sharp):
    frames = zip(restored[:, None], blurred[:, None], sharp[:, None], strict=True)
    return np.array([psnr(ours, truth) - psnr(given, truth) for ours, given, truth in frames])


def wiener_gain(blurred, sharp):
    """Its balance and gamma are tuned on the truth of the middle frame."""
    camera = estimate_exposure(window_at(blurred[None], t) for t in frames_for_motion(len(blurred)))

    def filters(t):
        window, shutter = window_at(blurred[None], t), torch.tensor([camera.shutter])
        K = otfs(estimate_motion(window, shutter, camera.gamma, 2).trajectories[:, :1])
        frame, rough = blurred[t : t + 1], laplacian_spectrum(tiles.sine_window(blurred)).T + 1e-3

        def run(balance, gamma):
            gain = K.conj() / (abs_squared(K) + balance * rough)
            light = tiles.filtered(frame**gamma, lambda Y, rows: gain[:, :, rows] * Y, "replicate")
            return light.clamp(min=0) ** (1 / gamma)

        return run

    middle = len(blurred) // 2
    run, grid = filters(middle), itertools.product((0.03, 0.1, 0.3, 1, 3), (1, 1.6, 2.2))
    best = max(grid, key=lambda settings: psnr(run(*settings), sharp[middle : middle + 1]))
    return gains(torch.cat([filters(t)(*best) for t in range(len(blurred))]), blurred, sharp).mean()


def restored_gains(source, sharp, output, model, device):
    fsd.deblur_file(source, f"{output}/", model=model, device=device, overwrite=True)
    return gains(fsd.read_video(output), fsd.read_video(source), sharp)


def real(root, results, models, device):
    rows = []
    for case in sorted(root.glob("video-*")):
        blurred, sharp = (fsd.read_video(case / side) for side in ("blurred", "sharp"))
        coded = results / f"{case.name}.mp4"
        fsd.blur_file(case / "blurred", coded, "motion:1", crf=CRF, overwrite=True)
        rows.append([case.name, f"{psnr(blurred, sharp):.2f}", "Wiener"])
        rows[-1] += [f"{wiener_gain(blurred, sharp):.2f}", "", "", ""]
        for model in models:
            plain, lossy = (
                restored_gains(source, sharp, results / model / name, model, device)
                for source, name in ((case / "blurred", case.name), (coded, f"{case.name}-h264"))
            )
            goal, target = GAINS.get(case.name, 0), ""
            if model == models[-1]:
                met = plain.mean() >= goal and plain.min() >= WORST
                target = f"{goal}: {verdict(met and lossy.mean() >= KEPT * plain.mean())}"
            figures = (f"{value:.2f}" for value in (plain.mean(), plain.min(), lossy.mean()))
            rows.append(["", "", f"`{model}`", *figures, target])
    header = ["", "input", "", "gain", "least of a frame", f"gain after CRF {CRF}", "target"]
    table("PSNR in dB", header, rows)


def simulated(results, models, device):
    photo, shutters, rows = results / "photo.png", (1, 0.5, 0.25), []
    write_image(photo, Frame(photograph()))
    options = {"gamma": 2.2, "frames": slice(8), "overwrite": True}
    scores = {model: np.zeros(len(shutters)) for model in models}
    for seed in range(CLIPS):
        fsd.blur_file(photo, results / "sharp", "handheld:16", 0, seed, shutter=0, **options)
        sharp = fsd.read_video(results / "sharp")
        for k, shutter in enumerate(shutters):
            source = results / "shaky"
            fsd.blur_file(photo, source, "handheld:16", 0.002, seed, shutter=shutter, **options)
            for model in models:
                each = restored_gains(source, sharp, results / "restored", model, device)
                scores[model][k] += each.mean() / CLIPS
    for model, row in scores.items():
        rows.append([f"`{model}`", *(f"{gain:.2f}" for gain in row)])
        rows[-1].append(f"two thirds: {verdict(row.min() >= KEPT * row[0])}")
    table("Gain in dB on simulated clips", ["shutter", *shutters, "target"], rows)


def speed(device):
    video, kernel = fsd.demo_footage(9, (720, 1280)).to(device), fsd.load_kernel("shake:19,1")
    steady, middle = fsd.Deblurrer.pretrained().to(device), slice(4, 5)
    fast, quality = (fsd.HandheldDeblurrer.pretrained(n).to(device) for n in ("fast", "quality"))
    known, *times = best_times(
        device,
        lambda: steady(video, kernel.to(device), gamma=2.2, frames=middle),
        lambda: fast(video, 0.8, frames=middle),
        lambda: quality(video, 0.8, frames=middle),
        repeats=3,
    )
    rows = [
        [
            name,
            f"{ours:.2f}",
            f"{known:.2f}",
            f"{ours / known:.2f}",
            f"{most}: {verdict(ours <= most * known)}",
        ]
        for name, ours, most in zip(("`fast`", "`quality`"), times, (1, 3), strict=True)
    ]
    header = ["", "hand-held", "`quality` with a kernel", "ratio", "target"]
    table("Seconds for a 720p frame among its neighbours", header, rows)


@torch.no_grad()
def main():
    args = cases_parser(__doc__).parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if args.only != "speed":
        with tempfile.TemporaryDirectory() as folder:
            results = args.results or Path(folder)
            results.mkdir(exist_ok=True)
            if args.cases:
                real(args.cases, results, args.models, args.device)
            simulated(results, args.models, args.device)
    if args.only != "quality":
        speed(args.device)


if __name__ == "__main__":
    main()
