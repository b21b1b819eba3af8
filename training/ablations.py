"""Runs of the shipped recipes with one thing changed: the block size, fixed steps, or no FSD.

    python training/ablations.py fast quality
    python training/ablations.py handheld_fast

The runs of a recipe have the same data, seed and number of steps, and are scored on the validation
clips. Those for one kernel are short, on small crops.
"""

import argparse
import csv
import tempfile
from pathlib import Path

from torch_fsd.cli import main as command

CHANGES = {
    "fast": ["block_size=null", "block_size=8", "block_size=1", "learn_steps=false"],
    "quality": ["block_size=null", "block_size=8", "learn_steps=false"],
    "handheld_fast": ["learn_steps=true", "learn_steps=false", "iterations=0"],
}
SHORT = ["--data.crop=64", "--data.batches=200", "--trainer.max_steps=200"]


def score(recipe, change, overrides):
    with tempfile.TemporaryDirectory() as run:
        logger = f"{{class_path: CSVLogger, init_args: {{save_dir: {run}}}}}"
        words = ["--config", str(Path(__file__).with_name(f"{recipe}.yaml"))]
        words += [f"--model.restorer.{change}", *([] if "handheld" in recipe else SHORT)]
        words += [f"--trainer.default_root_dir={run}", f"--trainer.logger={logger}"]
        words += ["--trainer.enable_progress_bar=false", "--trainer.enable_model_summary=false"]
        if command(["train", *words, *overrides]):
            raise SystemExit(1)
        with next(Path(run).rglob("metrics.csv")).open() as file:
            return [float(row["val/psnr"]) for row in csv.DictReader(file) if row["val/psnr"]][-1]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recipes", nargs="+", choices=CHANGES)
    args, overrides = parser.parse_known_args()
    for recipe in args.recipes:
        for change in CHANGES[recipe]:
            print(f"| {recipe} | {change} | {score(recipe, change, overrides):.2f} |", flush=True)


if __name__ == "__main__":
    main()
