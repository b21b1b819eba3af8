"""`deblur` with its default settings, on edited, compressed, large, dark and backlit footage.

`--cases` holds folders KIND-NAME. Each has the frames `sharp/`, and either `blurred.mp4` or the
frames `blur/`, as in the `val/` of training/prepare_handheld.py. The targets are for the clips that
docs/performance.md describes, so on others they are only a guide.
"""

import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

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


def score(cases, results, model, device):
    """For each kind, the gain of every frame of each clip."""
    kinds = defaultdict(list)
    for case in sorted(cases.glob("*-*")):
        source = case / "blur" if (case / "blur").is_dir() else case / "blurred.mp4"
        sharp = fsd.read_video(case / "sharp")
        gains = restored_gains(source, sharp, results / model / case.name, model, device)
        kinds[case.name.partition("-")[0]].append(gains)
    return kinds


def main():
    parser = cases_parser(__doc__)
    args = parser.parse_args()
    if args.cases is None:
        parser.error("--cases is needed")
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as folder:
        for model in args.models:
            rows = []
            for kind, clips in score(
                args.cases, args.results or Path(folder), model, args.device
            ).items():
                means = [clip.mean() for clip in clips]
                worst = min(clip.min() for clip in clips)
                target = GAINS.get(kind, 0)
                met = verdict(np.mean(means) >= target and worst >= WORST)
                each = ", ".join(f"{mean:.2f}" for mean in means)
                rows.append([kind, f"{np.mean(means):.2f}", each, f"{worst:.2f}"])
                rows[-1].append(f"{target}: {met}" if model == args.models[-1] else "")
            table(
                f"Gain in dB with `{model}`", ["", "mean", "clips", "worst frame", "target"], rows
            )


if __name__ == "__main__":
    main()
