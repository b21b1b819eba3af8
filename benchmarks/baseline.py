"""The whole command on a hand-held clip, start-up included, against an earlier commit's.

The clip is `--clip`, or 90 frames of 720p from the simulated camera. It needs a git clone.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import parser, table, verdict
from scaling import scenes_with, write_clip

ROOT = Path(__file__).parents[1]
BASELINE = "dedc021"  # version 0.2.0
# Each model, and the speed-up over the earlier commit's `quality` that it is to reach.
MODELS = {"quality": 2, "fast": 3.5}
FRAMES = 90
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


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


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
        arguments = clip, folder / "out.mp4", "--device", args.device, "--model"
        command(earlier, [*arguments, "fast", "--frames", 0])()  # compiles it, and fills the caches
        before = seconds(command(earlier, [*arguments, "quality"]))
        for name, goal in MODELS.items():
            now = seconds(command(ROOT, [*arguments, name]))
            met = verdict(before >= goal * now)
            rows.append([f"`{name}`", f"{now:.1f}", f"{before / now:.2f}", f"{goal}: {met}"])
    title = f"The whole command, against {before:.1f} s for `quality` at {args.against}"
    table(title, ["", "seconds", "speed-up", "target"], rows)


if __name__ == "__main__":
    main()
