"""`deblur` with its default settings, on footage like a camera's.

`--cases` holds folders GROUP-NAME, each with the frames `blurred/` and `sharp/`. One that also
has `kernel.npy` is restored with that kernel. Without `--cases`, a few are made from the built-in
photograph; the targets are for the cases that docs/performance.md describes.

The Wiener filter gets the same kernel as the model, given or found.
"""

import collections
import itertools
import tempfile
import warnings
from pathlib import Path

import numpy as np
import scipy.ndimage
import torch
from common import best_times, cases_parser, table, verdict
from peers import psnr, tuned_wiener

import torch_fsd as fsd
from torch_fsd.media.frames import Frame
from torch_fsd.media.still.images import write_image
from torch_fsd.operators.convolution import convolve_valid, crop_valid

# For each group: the mean PSNR, and the least gain or the least PSNR of any case.
TARGETS = {"camera": (30.5, 3, 0), "soft": (29.5, -60, 0), "shake": (31.5, -60, 0)}
TARGETS |= {"sharp": (42, -60, 42), "coded": (31.0, 0, 0)}
BORDER = 15


def shifted_psnr(frames, truth):
    """After the best shift, to a quarter of a pixel: no blind method knows the position."""
    picture, truth = (side[0].clamp(0, 1).mean(0).numpy() for side in (frames, truth))

    def error(shift):
        gap = scipy.ndimage.shift(picture, shift, order=1, mode="nearest") - truth
        return np.square(gap[BORDER:-BORDER, BORDER:-BORDER]).mean()

    match = np.fft.irfft2(np.fft.rfft2(truth) * np.fft.rfft2(picture).conj(), truth.shape)
    best = max(itertools.product(range(-7, 8), repeat=2), key=lambda shift: match[shift])
    for step in (1, 1, 0.5, 0.25):
        around = itertools.product((-step, 0, step), repeat=2)
        best = min((np.add(best, move) for move in around), key=error)
    return -10 * np.log10(error(best))


def film(scene, kernel, highlights=1.0):
    light = scene**2.2 * torch.where(scene.mean(1, keepdim=True) > 0.9, highlights, 1.0)
    blurred, sharp = (
        view(light, kernel).clamp(0, 1) ** (1 / 2.2) for view in (convolve_valid, crop_valid)
    )
    return blurred + 0.003 * torch.randn_like(blurred), sharp


def make_cases(root):
    scene, shake = fsd.demo_footage(3, (260, 380)), fsd.load_kernel("shake:19,1")
    cases = {"camera-plain": film(scene, shake), "camera-clipped": film(scene, shake, 5.0)}
    cases |= {"soft-disk": film(scene, fsd.kernels.disk(4)), "sharp-scene": (scene, scene)}
    cases |= {"soft-gaussian": film(scene, fsd.kernels.gaussian(1.6))}
    for name, sides in (cases | {"shake-photograph": film(scene[:1], shake)}).items():
        for side, frames in zip(("blurred", "sharp"), sides, strict=True):
            (root / name / side).mkdir(parents=True)
            for t, pixels in enumerate(frames):
                write_image(root / name / side / f"{t}.png", Frame(pixels))
        if name.startswith("camera"):
            np.save(root / name / "kernel.npy", shake.numpy())
    return root


def quality(root, results, models, device, judged):
    groups = collections.defaultdict(list)
    for case in sorted(set(root.iterdir()) - set(root.glob("video-*"))):  # see handheld.py
        group, given = case.name.split("-")[0], case / "kernel.npy"
        score = shifted_psnr if group == "shake" else psnr
        blurred, sharp = (fsd.read_video(case / side) for side in ("blurred", "sharp"))
        found, scores = results / f"{case.name}.npy", []
        for model in models:
            output, kernel = results / model / case.name, given if given.exists() else "auto"
            options = {"save_kernel": found, "device": device, "overwrite": True}
            fsd.deblur_file(case / "blurred", f"{output}/", kernel, model=model, **options)
            scores.append(score(fsd.read_video(output), sharp))
        taps = fsd.load_kernel(found)
        peer = blurred if taps.numel() == 1 else tuned_wiener(blurred, taps, sharp, score)
        groups[group].append([score(blurred, sharp), score(peer, sharp), *scores])
        print(f"{case.name:32}", *(f"{value:6.2f}" for value in groups[group][-1]), flush=True)
    rows = []
    for group, cases in groups.items():
        scores = np.array(cases)
        gain, target = (scores[:, -1] - scores[:, 0]).min(), ""
        if judged and group in TARGETS:
            reached = np.array([scores[:, -1].mean(), gain, scores[:, -1].min()])
            target = f"{TARGETS[group][0]}: {verdict((reached >= TARGETS[group]).all())}"
        rows.append(
            [group, len(cases), *(f"{mean:.2f}" for mean in scores.mean(0)), f"{gain:.2f}", target]
        )
    table(
        "Mean PSNR in dB, up to 60",
        ["", "cases", "input", "Wiener", *models, "least gain", "target"],
        rows,
    )


def speed(device):
    kernel, model = fsd.load_kernel("shake:19,1"), fsd.Deblurrer.pretrained().to(device)
    frame = film(fsd.demo_footage(1, (738, 1298)), kernel)[0].clamp(0, 1).to(device)
    find, restore = best_times(
        device,
        lambda: fsd.estimate_kernel(frame),
        lambda: model(frame, kernel.to(device), gamma=2.2),
        repeats=2,
    )
    row = [
        f"{find:.2f}",
        f"{restore:.2f}",
        f"{find / restore:.2f}",
        f"5: {verdict(find <= 5 * restore)}",
    ]
    table("Seconds for a 720p frame", ["finding its kernel", "`quality`", "ratio", "target"], [row])


@torch.no_grad()
def main():
    args = cases_parser(__doc__).parse_args()
    torch.manual_seed(0)
    warnings.simplefilter("ignore", UserWarning)
    if args.only != "speed":
        with tempfile.TemporaryDirectory() as folder:
            cases, results = (
                args.cases or make_cases(Path(folder, "cases")),
                args.results or Path(folder),
            )
            results.mkdir(exist_ok=True)
            quality(cases, results, args.models, args.device, bool(args.cases))
    if args.only != "quality":
        speed(args.device)


if __name__ == "__main__":
    main()
