"""Fit the networks that judge a frame's sharpness and a clip's shutter.

    python training/fit_estimators.py data/handheld --photos FOLDER

The first argument is the output of prepare_handheld.py. The samples are kept in `--output`, so a
second run only fits. The weights are written there too, and ship in torch_fsd/estimation/weights/.
Each fit goes on from the shipped weights: fits from nothing scatter more from seed to seed.
"""

import argparse
import copy
import random
from functools import partial
from pathlib import Path

import estimator_samples as samples
import safetensors.torch
import torch
from prepare_handheld import photo_files, read_photos
from torch.nn import functional as F
from tqdm import tqdm

from torch_fsd._files import atomic
from torch_fsd.estimation.clip import sharpness
from torch_fsd.estimation.motion import shutter
from torch_fsd.estimation.motion.shutter_features import shutter_grid
from torch_fsd.estimation.networks import fitted, peak_value, soft_labels

BATCH = 64
LEARNING_RATE = 1e-3  # a third of what a network that starts from nothing takes
WEIGHT_DECAY = 0.1
FOCUS_RAMP = (0.8, sharpness.MIN_RADIUS)  # over these radii, the label "in focus" fades
FEATURE_NOISE = 0.15  # there are few clips, and noise keeps the network from learning each one


def collect(name, makers, folder):
    """The samples of all `makers`, stacked. They are made once."""
    file = folder / f"{name}-samples.safetensors"
    if not file.exists():
        random.seed(name)
        torch.manual_seed(random.getrandbits(32))
        with torch.no_grad():
            made = [sample for make in tqdm(makers, name, mininterval=30) for sample in make()]
        stacked = {key: torch.stack([sample[key] for sample in made]) for key in made[0]}
        with atomic(file) as temporary:
            safetensors.torch.save_file(stacked, temporary)
    return safetensors.torch.load_file(file)


def some_of(values, counts):
    """A random part of the second axis of each of `values`."""
    chosen = torch.randperm(values[0].shape[1])[: random.choice(counts)]
    return [value[:, chosen].float() for value in values]


def sharpness_loss(network, batch):
    patches = some_of([batch["spectra"], batch["others"]], (1, 2, 4, 6, 9, 15, 24, 24, 24))
    logits = network(sharpness.PatchFeatures(*patches))
    low, high = FOCUS_RAMP
    defocused = ((batch["radius"] - low) / (high - low)).clamp(0, 1)[:, None]
    radii = soft_labels(batch["radius"], sharpness.radius_grid(logits))
    focus_loss = F.cross_entropy(logits[:, 1:], torch.cat([1 - defocused, defocused * radii], 1))
    known = batch["streaked"].isfinite()
    streak_loss = F.binary_cross_entropy_with_logits(logits[known, 0], batch["streaked"][known])
    return focus_loss + streak_loss


def report_sharpness(network, data):
    patches = (data[key][:, : sharpness.PATCHES].float() for key in ("spectra", "others"))
    logits = network(sharpness.PatchFeatures(*patches))
    found = sharpness.Sharpness(logits[:, 1:].softmax(1), logits[:, 0].sigmoid())
    radius = peak_value(found.focus[:, 1:], sharpness.radius_grid(logits))
    is_sharp = (data["radius"] == 0) & (data["streaked"] == 0)
    is_defocused = (data["radius"] > 2) & (data["radius"] < 10)
    is_blurred = is_defocused | (data["streaked"] == 1)
    errors = (radius / data["radius"]).log()[is_defocused].abs()
    print(f"sharp frames judged so: {(found.sharp[is_sharp] > 0.5).float().mean():.1%}")
    print(f"blurred frames judged so: {(found.sharp[is_blurred] < 0.5).float().mean():.1%}")
    print(f"error of the radius: median {errors.median():.1%}, 90% {errors.quantile(0.9):.1%}")


def shutter_loss(network, batch):
    features = batch["features"]
    features = features[:, random.choice([[0], [1], [0, 1], [0, 1]])].flatten(1, 2)
    (features,) = some_of([features], (6, 12, 20, 40))
    logits = network(features + FEATURE_NOISE * torch.randn_like(features))
    is_blurred = (batch["shutter"] > 0).float()[:, None]
    shutters = soft_labels(batch["shutter"], shutter_grid(logits))
    return F.cross_entropy(logits, torch.cat([1 - is_blurred, is_blurred * shutters], 1))


def report_shutter(network, data):
    found = shutter.from_logits(network(data["features"].flatten(1, 2).float()))
    is_blurred = data["shutter"] > 0
    errors = (found.shutter / data["shutter"]).log()[is_blurred].abs()
    print(
        f"clips without motion blur judged so: {1 - found.blurred[~is_blurred].float().mean():.1%}"
    )
    print(f"clips with motion blur judged so: {found.blurred[is_blurred].float().mean():.1%}")
    print(f"error of the shutter: median {errors.median():.1%}, 90% {errors.quantile(0.9):.1%}")


def fit(network, loss_of, data, steps, batch=BATCH, rate=LEARNING_RATE):
    torch.manual_seed(0)
    random.seed(0)
    network = copy.deepcopy(network).requires_grad_()
    optimizer = torch.optim.AdamW(network.parameters(), rate, weight_decay=WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, total_steps=steps)
    count = len(next(iter(data.values())))
    for _ in tqdm(range(steps), type(network).__name__, mininterval=30):
        chosen = torch.randint(count, (batch,))
        optimizer.zero_grad()
        loss_of(network, {key: value[chosen] for key, value in data.items()}).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1)
        optimizer.step()
        schedule.step()
    return network.requires_grad_(False)


def sharpness_data(args, split):
    is_val = split == "val"
    photos = read_photos(photo_files(args.photos, held_out=is_val))
    stills = [lambda: samples.still_samples(*photos)] * (
        args.scenes // 20 + 1 if is_val else args.scenes
    )
    clips = [partial(samples.clip_sharpness_samples, clip) for clip in clips_of(args, split)]
    return collect(f"sharpness-{split}", clips + stills, args.output)


def shutter_data(args, split):
    clips = [partial(samples.clip_shutter_samples, clip) for clip in clips_of(args, split)]
    return collect(f"shutter-{split}", clips, args.output)


def clips_of(args, split):
    return sorted((args.data / split).glob("[!.]*"))


NETWORKS = {
    "shutter": (shutter.ShutterNetwork, shutter_data, shutter_loss, report_shutter, 2500),
    "sharpness": (
        sharpness.SharpnessNetwork,
        sharpness_data,
        sharpness_loss,
        report_sharpness,
        4000,
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--photos", type=Path, required=True, help="a folder of sharp photographs")
    parser.add_argument("--output", type=Path, default=Path("runs/estimators"))
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    parser.add_argument("--scenes", type=int, default=2400, help="that are blurred as stills")
    parser.add_argument("--steps", type=int, help="in place of each network's own number")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    for name in args.networks:
        kind, data_of, loss_of, report, steps = NETWORKS[name]
        shipped = fitted(kind, name, torch.empty(0))
        network = fit(shipped, loss_of, data_of(args, "train"), args.steps or steps)
        with atomic(args.output / f"{name}.safetensors") as temporary:
            safetensors.torch.save_file(network.state_dict(), temporary)
        report(network, data_of(args, "val"))


if __name__ == "__main__":
    main()
