"""Fit the critic, which gives the share of a result's change to keep.

    python training/fit_critic.py data/handheld

The argument is the output of prepare_handheld.py. The samples are kept in `--output`, so a second
run only fits. The weights are written there too, and ship in torch_fsd/estimation/weights/.
The fit goes on from the shipped weights.
"""

import argparse
import random
from functools import partial
from pathlib import Path

import safetensors.torch
import torch
from critic_samples import clip_samples
from fit_estimators import clips_of, collect, fit

import torch_fsd as fsd
from torch_fsd._files import atomic
from torch_fsd.estimation.motion.critic import REGION, Critic, Evidence
from torch_fsd.estimation.networks import fitted
from torch_fsd.imaging.tiles import CELL

BATCH = 12
LEARNING_RATE = 1.5e-3
CROP = (12, 16)  # regions
ERROR_FLOOR = 3e-5  # 45 dB, past which an error is not seen
WRONG_WEIGHT = 0.4  # half the samples are from wrong estimates, and far fewer real shots are
LOCAL_WEIGHT = 0.3  # of each region's own loss beside the frame's, since harm shows where it is


def augmented(batch):
    """A crop under one of the square's symmetries: `Evidence`, and the sums."""
    rows, columns = batch["sums"].shape[-2:]
    top, left = random.randint(0, rows - CROP[0]), random.randint(0, columns - CROP[1])
    scales = {"lumas": REGION // 2, "travel": REGION // CELL, "maps": REGION // CELL, "sums": 1}
    parts = {
        name: batch[name][..., k * top :, k * left :][..., : k * CROP[0], : k * CROP[1]].float()
        for name, k in scales.items()
    }
    for _ in range(random.choice([2, 3])):
        if random.random() < 0.5:
            parts = {name: part.flip(-1) for name, part in parts.items()}
            parts["travel"] = parts["travel"] * torch.tensor([-1.0, 1.0])[:, None, None]
        parts = {name: part.mT for name, part in parts.items()}
        parts["travel"] = parts["travel"].flip(1)
    sums = parts.pop("sums")
    return Evidence(**parts), sums


def errors(shares, sums):
    """Each region's mean squared error, `|e - s d|²` for the change `d` and the right one `e`."""
    dd, de, ee = sums.split(1, 1)
    return ee - 2 * shares * de + shares.square() * dd


def loss_of(critic, batch):
    evidence, sums = augmented(batch)
    error = errors(critic(evidence), sums).clamp(min=0) + ERROR_FLOOR
    each = error.mean((1, 2, 3)).log() + LOCAL_WEIGHT * error.log().mean((1, 2, 3))
    return (each * torch.where(batch["is_right"], 1, WRONG_WEIGHT)).mean()


def report(critic, data):
    fields = (data[name].split(BATCH) for name in Evidence._fields)
    batches = (Evidence(*(field.float() for field in part)) for part in zip(*fields, strict=True))
    shares = torch.cat([critic(batch).clamp(0, 1) for batch in batches])

    def gains(shares):
        before, after = (errors(one, data["sums"]).mean((1, 2, 3)) for one in (0 * shares, shares))
        return 10 * ((before + ERROR_FLOOR) / (after + ERROR_FLOOR)).log10()

    for kind, chosen in {"right": data["is_right"], "wrong": ~data["is_right"]}.items():
        for name, each in {"unchecked": gains(shares**0), "checked": gains(shares)}.items():
            harmed = (each[chosen] < -0.5).float().mean()
            print(f"{kind} estimate, {name}: {each[chosen].mean():+.2f} dB, {harmed:.1%} harmed")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--output", type=Path, default=Path("runs/estimators"))
    parser.add_argument("--steps", type=int, default=8000)
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    models = [fsd.HandheldDeblurrer.pretrained(name) for name in ("quality", "fast")]

    def data_of(split):
        clips = [partial(clip_samples, clip, models) for clip in clips_of(args, split)]
        return collect(f"critic-{split}", clips, args.output)

    samples = data_of("train")
    shipped = fitted(Critic, "critic", torch.empty(0))
    critic = fit(shipped, loss_of, samples, args.steps, BATCH, LEARNING_RATE)
    with atomic(args.output / "critic.safetensors") as temporary:
        safetensors.torch.save_file(critic.half().state_dict(), temporary)  # half the bytes
    report(critic.float(), data_of("val"))


if __name__ == "__main__":
    main()
