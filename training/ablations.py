"""Short runs of the shipped recipes with one thing changed: the block size, or fixed steps.

    python training/ablations.py

Every run has the same data, seed and number of steps, and is scored on the validation clips.
"""

import argparse
import csv
import tempfile
from pathlib import Path

from torch_fsd.cli import main as command

VARIANTS = [
    ("fast", "block_size=null"),
    ("fast", "block_size=8"),
    ("fast", "block_size=1"),
    ("fast", "learn_steps=false"),
    ("quality", "block_size=null"),
    ("quality", "block_size=8"),
    ("quality", "learn_steps=false"),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=200)
    args, overrides = parser.parse_known_args()
    for recipe, change in VARIANTS:
        with tempfile.TemporaryDirectory() as run:
            logger = f"{{class_path: CSVLogger, init_args: {{save_dir: {run}}}}}"
            words = ["--config", str(Path(__file__).with_name(f"{recipe}.yaml"))]
            words += [
                f"--model.restorer.{change}",
                "--data.crop=64",
                f"--data.batches={args.steps}",
            ]
            words += [f"--trainer.max_steps={args.steps}", f"--trainer.default_root_dir={run}"]
            words += [f"--trainer.logger={logger}", "--trainer.enable_progress_bar=false"]
            words += ["--trainer.enable_model_summary=false", *overrides]
            if command(["train", *words]):
                raise SystemExit(1)
            with next(Path(run).rglob("metrics.csv")).open() as file:
                scores = [row["val/psnr"] for row in csv.DictReader(file) if row["val/psnr"]]
            print(f"| {recipe} | {change} | {float(scores[-1]):.2f} |", flush=True)


if __name__ == "__main__":
    main()
