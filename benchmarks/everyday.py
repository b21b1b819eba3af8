"""`deblur` with its default settings, on everyday footage and on footage that misleads.

`--cases` holds folders KIND-NAME. Each has the frames `sharp/`, and either `blurred.mp4` or the
frames `blur/`, as in the `val/` of training/prepare_handheld.py. The targets are for the clips that
docs/performance.md describes, so on others they are only a guide.

Flicker is the mean squared change of a frame's error from one frame to the next, along OpenCV's
flow between the sharp frames. It is given as the result's over the input's.
"""

import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import cv2
import numpy as np
from common import cases_parser, table, verdict
from handheld import WORST, restored_gains

import torch_fsd as fsd

GAINS = {
    "large": 4.5,
    "edit": 3.5,
    "night": 3.5,
    "shared": 2.0,
    "window": 4.5,
    "both": 2.5,
    "hunting": 2.5,
    "subject": 2.5,
    "follow": 4.0,
    "rolling": 4.5,
}
MISLEADING_GAINS = {
    "fade": 1.5,
    "dissolve": 1.0,
    "driving": 0.0,
    "broadcast": 1.2,
    "exposure": 3.0,
    "doubled": 2.2,
    "sport": 1.1,
}
MISLEADING_WORST = -0.5


def flicker(video, sharp):
    errors = (video - sharp).mean(1).numpy()
    lumas = (255 * sharp.mean(1)).round().byte().numpy()
    places = np.stack(np.meshgrid(*map(np.arange, lumas.shape[:0:-1])), -1).astype(np.float32)
    flow = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    total = 0
    for t in range(1, len(lumas)):
        sources = places + flow.calc(lumas[t], lumas[t - 1], None)
        last = cv2.remap(errors[t - 1], sources, None, cv2.INTER_LINEAR)
        total += np.square(errors[t] - last).mean()
    return total


def score(cases, results, model, device):
    """For each kind, each clip's gain of every frame, and its flicker."""
    kinds = defaultdict(list)
    for case in sorted(cases.glob("*-*")):
        source = case / "blur" if (case / "blur").is_dir() else case / "blurred.mp4"
        sharp = fsd.read_video(case / "sharp")
        output = results / model / case.name
        gains = restored_gains(source, sharp, output, model, device)
        after, before = (flicker(fsd.read_video(path), sharp) for path in (output, source))
        kinds[case.name.partition("-")[0]].append((gains, after / before))
    return kinds


def row(kind, clips, is_judged):
    means = [gains.mean() for gains, _ in clips]
    worst = min(gains.min() for gains, _ in clips)
    target = (GAINS | MISLEADING_GAINS).get(kind, 0)
    least = MISLEADING_WORST if kind in MISLEADING_GAINS else WORST
    met = verdict(round(np.mean(means), 2) >= target and worst >= least)
    each = ", ".join(f"{mean:.2f}" for mean in means)
    figures = [f"{value:.2f}" for value in (worst, np.mean([ratio for _, ratio in clips]))]
    return [kind, f"{np.mean(means):.2f}", each, *figures, f"{target}: {met}" * is_judged]


def main():
    parser = cases_parser(__doc__)
    args = parser.parse_args()
    if args.cases is None:
        parser.error("--cases is needed")
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as folder:
        for model in args.models:
            kinds = score(args.cases, args.results or Path(folder), model, args.device)
            rows = [row(kind, clips, model == args.models[-1]) for kind, clips in kinds.items()]
            header = ["", "mean", "clips", "worst frame", "flicker", "target"]
            table(f"Gain in dB with `{model}`", header, rows)


if __name__ == "__main__":
    main()
