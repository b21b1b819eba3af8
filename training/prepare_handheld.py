"""Build the datasets of the hand-held models, in GoPro's layout.

    python training/prepare_handheld.py data --photos FOLDER --pairs FOLDER

`data/simulated` is filmed by a simulated camera, from the photographs and a few sharp frames.
`data/mixed` has half of that and the real pairs, `--pairs`/SEQ/{blur,sharp}. `data/brief` adds
clips with short shutters to those. Validation has photographs that training never sees, and the end
of each real clip.
"""

import argparse
import math
import random
from pathlib import Path

import torch
from PIL import Image, ImageDraw
from prepare_data import HELD_OUT_FILES, save, shapes, to_tensor
from torch.nn import functional as F
from torchvision.transforms.v2 import functional as tf

from torch_fsd.data import camera
from torch_fsd.data.handheld_camera import HandheldCamera, RandomMotion
from torch_fsd.imaging.curves import TransferCurve

FRAMES, SIZE = 7, (384, 512)
HELD_OUT_SHARE, GAP = 0.14, 2  # of a real clip, and the frames left out before it
BRIEF = (0.15, 0.4)  # shutters that cameras often use, and the datasets never do


def scene(picture):
    """Shrunk a little for sharp truth, and sometimes sharpened, as cameras do."""
    least = max(side / whole for side, whole in zip(SIZE, picture.shape[1:], strict=True))
    scale = min(max(random.uniform(0.65, 0.95), least), 1)
    picture = F.interpolate(picture[None], None, scale, "bicubic", antialias=True)[0].clamp(0, 1)
    picture = tf.adjust_sharpness(picture, random.uniform(1, 2.2))
    return picture.flip(-1) if random.random() < 0.5 else picture


def mover(picture):
    """A blob of another picture, as large as a passer-by or a car."""
    picture = tf.center_crop(picture, SIZE)
    rows, columns = (torch.arange(n) - n * random.uniform(0.2, 0.8) for n in SIZE)
    a, b = (25 * 5 ** random.random() for _ in range(2))
    bumps = F.interpolate(torch.randn(1, 1, 9, 12), SIZE, mode="bicubic")[0]
    distance = torch.hypot(rows[:, None] / a, columns / b) + 0.15 * bumps
    return torch.cat([picture, ((1 - distance) * min(a, b)).clamp(0, 1)])


def caption():
    """Where a line of still, sharp lettering lies."""
    image, place = Image.new("L", SIZE[::-1]), [random.uniform(0, 0.8) * n for n in SIZE[::-1]]
    words = "".join(random.choices("abcdefghklmnoprstuvw ABEHKMRS 0123456789:   ", k=24))
    ImageDraw.Draw(image).text(place, words, 255, font_size=random.randint(14, 40))
    return to_tensor(image)


def clip(picture, others, generator, shutter=None):
    """Blurred and sharp frames, and the shutter and gamma that made them."""
    if shutter is None:
        shutter = random.choice([1, 0.8, 0.5, random.uniform(0.15, 1), random.uniform(0.15, 1)])
    curve = TransferCurve(random.uniform(1.8, 2.5) if random.random() < 0.7 else 1.0)
    speed = 5 * 7 ** random.random() if random.random() < 0.93 else random.uniform(0, 3)
    light = curve.to_linear(scene(picture))
    if not curve.is_identity and random.random() < 0.3:
        light = camera.with_highlights(light[None])[0]

    def motion(low, high):
        return RandomMotion(random.uniform(low, high), random.uniform(0, 0.5), generator)

    near = torch.randn(1, 1, random.randint(2, 4), random.randint(2, 5))
    movers = [curve.to_linear(scene(other)) for other in others[: random.choice([0, 0, 1, 1, 2])]]
    take = HandheldCamera(
        light,
        SIZE,
        RandomMotion(speed, random.random() ** 0.6, generator),
        (near, motion(0.3, 5)) if random.random() < 0.6 else None,
        tuple((mover(other), motion(2, 16)) for other in movers),
    )
    times = [t - FRAMES // 2 for t in range(FRAMES)]
    blurred, sharp = (torch.stack([take.expose(t, s) for t in times]) for s in (shutter, 0))
    noise = 0.015 * random.random() ** 3
    blurred = camera.quantise(camera.sensor_noise(blurred, curve, noise))
    sharp = curve.to_encoded(sharp).clamp(0, 1)
    if random.random() < 0.15:
        letters, ink = caption(), torch.tensor(random.choice([0.05, 0.9, 1.0]))
        blurred, sharp = blurred.lerp(ink, letters), sharp.lerp(ink, letters)
    if random.random() < 0.55:
        blurred = camera.h264(blurred, random.randint(14, 26)).clamp(0, 1)
    return blurred, sharp, shutter, curve.gamma


def simulate(root, photos, count, generator, shutters=None):
    detail = [float(photo.diff().abs().mean()) for photo in photos]  # flat ones teach little
    for k in range(count):
        picture, *others = random.choices(photos, detail, k=3)
        if random.random() < 0.08:
            picture = tf.resize(shapes(photos), [720, 720])
        shutter = random.uniform(*shutters) if shutters else None
        blurred, sharp, shutter, gamma = clip(picture, others, generator, shutter)
        if random.random() < 0.08:  # a cut
            cut, after = random.randint(2, FRAMES - 2), clip(others[0], [], generator, shutter)
            blurred[cut:], sharp[cut:] = after[0][cut:], after[1][cut:]
        folder = root / f"{k:03}-shutter-{shutter:.2f}-gamma-{gamma:.1f}"
        save(folder / "blur", blurred)
        save(folder / "sharp", sharp)


def link(target, source):
    target.parent.mkdir(parents=True, exist_ok=True)
    target.symlink_to(source.resolve())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path)
    parser.add_argument("--photos", type=Path, required=True, help="a folder of sharp photographs")
    parser.add_argument("--pairs", type=Path, help="a folder of real clips")
    parser.add_argument("--clips", type=int, default=256)
    args = parser.parse_args()
    random.seed(0)
    generator, photos = torch.manual_seed(0), {"val": [], "train": []}
    for path in sorted(args.photos.iterdir()):
        held = any(name in path.name for name in HELD_OUT_FILES)
        photos["val" if held else "train"].append(to_tensor(Image.open(path)))
    for folder in sorted(args.pairs.glob("*/blur")) if args.pairs else []:
        for side in ("blur", "sharp"):
            files = sorted(folder.with_name(side).iterdir())
            held = math.ceil(HELD_OUT_SHARE * len(files))
            parts = {"train": files[: -held - GAP], "val": files[-held:]}
            for split, part in parts.items():
                for file in part:
                    link(
                        args.output / "mixed" / split / folder.parent.name / side / file.name, file
                    )
        photos["train"] += [to_tensor(Image.open(file)) for file in parts["train"][::8]]
    for split, count in (("val", math.ceil(args.clips / 16)), ("train", args.clips)):
        simulate(args.output / "simulated" / split, photos[split], count, generator)
        for folder in sorted((args.output / "simulated" / split).iterdir())[::2]:
            link(args.output / "mixed" / split / folder.name, folder)
    random.seed(1)
    generator.manual_seed(1)
    for split, count in (("val", math.ceil(args.clips / 48)), ("train", math.ceil(args.clips / 3))):
        simulate(args.output / "brief" / split, photos[split], count, generator, BRIEF)
        for folder in sorted((args.output / "mixed" / split).iterdir()):
            link(args.output / "brief" / split / f"mixed-{folder.name}", folder)


if __name__ == "__main__":
    main()
