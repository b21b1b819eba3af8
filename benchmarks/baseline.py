"""The whole command on a hand-held clip, start-up included, against an earlier commit's.

The clip is `--clip`, or 30 frames of 720p from the simulated camera. It needs a git clone.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from common import best_times, parser, table, verdict
from scaling import scenes_with, write_clip

ROOT = Path(__file__).parents[1]
BASELINE = "c5ed395"  # version 0.1.0
SPEED_UPS = {"quality": 2, "fast": 4}
FRAMES = 30
SIZE = (720, 1280)


def check_out(commit, folder):
    archive = folder.with_suffix(".tar")
    subprocess.run(["git", "archive", "-o", archive, commit, "torch_fsd"], cwd=ROOT, check=True)
    folder.mkdir()
    subprocess.run(["tar", "-xf", archive], cwd=folder, check=True)
    return folder


def command(source_tree, arguments):
    """`python -m` imports from the working directory first."""
    words = [sys.executable, "-m", "torch_fsd", "deblur", "--overwrite", *map(str, arguments)]
    return lambda: subprocess.run(words, cwd=source_tree, check=True, capture_output=True)


def main():
    options = parser(__doc__)
    options.add_argument("--clip", type=Path)
    options.add_argument("--against", default=BASELINE, metavar="COMMIT")
    args = options.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        earlier = check_out(args.against, folder / "earlier")
        clip = args.clip.resolve() if args.clip else folder / "in.mp4"
        if not args.clip:
            write_clip(clip, scenes_with("hand-held", folder), FRAMES, SIZE)
        for model, goal in SPEED_UPS.items():
            arguments = clip, folder / "out.mp4", "--model", model, "--device", args.device
            jobs = (command(tree, arguments) for tree in (ROOT, earlier))
            now, before = best_times(args.device, *jobs, repeats=1)
            figures = f"{now:.1f}", f"{before:.1f}", f"{before / now:.2f}"
            rows.append([f"`{model}`", *figures, f"{goal}: {verdict(before >= goal * now)}"])
    table("Seconds for the whole command", ["", "now", args.against, "speed-up", "target"], rows)


if __name__ == "__main__":
    main()
