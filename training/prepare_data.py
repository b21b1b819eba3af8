"""Build the training set of the shipped models: short, sharp clips as folders of frames.

    python training/prepare_data.py data/clips --videos FOLDER --photos FOLDER

Clips come from those videos and photographs, shrunk until compression no longer shows, from CC0
and public-domain photographs in the scikit-image wheel, and from random overlapping shapes, which
have the clean edges that the others lack. Validation uses photographs that training never sees.
"""

import argparse
import math
import random
from pathlib import Path

import av
import numpy as np
import skimage.data
import torch
from PIL import Image, ImageDraw
from torchvision.transforms.v2 import functional as tf

from torch_fsd.data.simulate.footage import film

FRAMES, SIDE = 5, 192
# Clips from each photograph; the richer ones give more.
PHOTOS = {
    "astronaut": 130,
    "camera": 80,
    "rocket": 50,
    "brick": 20,
    "grass": 30,
    "gravel": 40,
    "coins": 25,
    "text": 10,
    "immunohistochemistry": 35,
    "hubble_deep_field": 10,
    "retina": 5,
}
HELD_OUT = {"coffee": 4, "chelsea": 2}
# Photographs of the shipped models' set that show a scene which no other one does.
HELD_OUT_FILES = (
    *("goals_and_stuff", "indoors01", "pines_people", "gb82_city", "gb82_dog", "gb82_mies"),
    *("prudential", "gb82_waves", "Pencils", "airplane04", "car01", "deer01", "horse01"),
    *("person01", "ship01", "stairs01", "truck02", "bliznaca"),
)
CLIPS_PER_FILE = 14


def save(folder, frames):
    folder.mkdir(parents=True, exist_ok=True)
    for t, frame in enumerate(frames):
        pixels = (frame * 255).round().byte().permute(1, 2, 0).numpy()
        Image.fromarray(pixels).save(folder / f"{t}.bmp")  # quicker to read than PNG


def to_tensor(image):
    return tf.pil_to_tensor(image.convert("RGB")) / 255


def filmed(picture, generator):
    """Film a random part at a random scale. Shrinking afterwards hides the resampling."""
    scale = min(random.uniform(1.1, 2.0), 0.9 * min(picture.shape[-2:]) / SIDE)
    side = round(SIDE * scale)
    reach = [min(size, round(side * 1.4)) for size in picture.shape[-2:]]
    slack = [size - length for size, length in zip(picture.shape[-2:], reach, strict=True)]
    places = [[random.randint(0, room) for room in slack] for _ in range(2)]
    # The busier of two places, since sky and soft backgrounds teach little.
    top, left = max(places, key=lambda at: tf.crop(picture[1], *at, *reach).diff().abs().mean())
    speed = 0 if random.random() < 0.4 else scale * math.exp(random.uniform(-1.5, 2))
    frames = film(tf.crop(picture, top, left, *reach), FRAMES, (side, side), generator, speed)
    return tf.resize(frames, [SIDE, SIDE], tf.InterpolationMode.BICUBIC).clamp(0, 1)


def with_mover(frames, other):
    """Lay an ellipse of other footage on top, so that not everything moves together."""
    axis = torch.arange(SIDE)
    (y, x), (dy, dx), (a, b) = torch.rand(2) * SIDE, torch.randn(2) * 4, 15 + torch.rand(2) * 50
    result = []
    for t, frame in enumerate(frames):
        shift = (round(t * float(dy)), round(t * float(dx)))
        distance = torch.hypot((axis[:, None] - y - shift[0]) / a, (axis - x - shift[1]) / b)
        cover = ((1 - distance) * min(a, b)).clamp(0, 1)
        result.append(frame.lerp(other[0].roll(shift, (1, 2)), cover))
    return torch.stack(result)


def shapes(photos):
    """A dead-leaves picture: shapes of all sizes, coloured and shaded from the photographs."""
    side, photo = 1024, random.choice(photos)
    palette, smallest = photo.flatten(1), random.choice([5, 10, 20, 40])
    image = Image.new("RGB", (side, side), (128, 128, 128))
    draw, tilt = ImageDraw.Draw(image), random.uniform(-0.2, 0.2)
    saturation, straight = random.uniform(0.2, 1), random.random()
    for _ in range(min(9000, 600_000 // smallest**2 + 60)):
        colour = palette[:, random.randrange(palette.shape[1])]
        colour = colour.mean().lerp(colour, saturation) * random.uniform(0.7, 1.25)
        fill = tuple(int(255 * min(value, 1)) for value in colour.tolist())
        x, y = random.uniform(0, side), random.uniform(0, side)
        radius = min(smallest / math.sqrt(random.random() + 1e-9), 300)
        if random.random() > straight:
            squash = random.uniform(0.5, 1.5)
            draw.ellipse([x - radius, y - radius * squash, x + radius, y + radius * squash], fill)
            continue
        angle = tilt + random.choice([0, math.pi / 2, random.uniform(0, math.pi)])
        stretch = math.exp(random.uniform(0, 2))
        dx, dy = radius * stretch * math.cos(angle), radius * stretch * math.sin(angle)
        draw.line([x - dx, y - dy, x + dx, y + dy], fill, max(2, round(radius / stretch)))
    picture = to_tensor(image.reduce(2))
    texture = tf.resize(random.choice(photos), [512, 512]).mean(0)
    light = tf.resize(torch.randn(1, 6, 6), [512, 512], tf.InterpolationMode.BICUBIC)
    return (picture * (1 + 0.1 * light + random.uniform(0, 0.4) * (texture - 0.5))).clamp(0, 1)


def video_clips(path, count):
    """Decode in order, since seeking can land on a broken frame, and keep `count` windows."""
    with av.open(str(path)) as container:
        length = sum(1 for packet in container.demux(video=0) if packet.size)
    starts = sorted(random.randrange(max(1, length - FRAMES - 5)) for _ in range(count))
    recent = []
    with av.open(str(path)) as container:
        for number, frame in enumerate(container.decode(video=0)):
            recent = [*recent, frame][-FRAMES:]
            for _ in range(starts.count(number - FRAMES + 1)):
                shrink = min(random.uniform(1.6, 3), min(frame.width, frame.height) / SIDE)
                side = int(SIDE * shrink)
                x, y = random.randint(0, frame.width - side), random.randint(0, frame.height - side)
                box = (x, y, x + side, y + side)
                small = [f.to_image().resize((SIDE, SIDE), Image.LANCZOS, box) for f in recent]
                yield torch.stack([to_tensor(image) for image in small])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path)
    parser.add_argument("--videos", type=Path, help="a folder of sharp videos")
    parser.add_argument("--photos", type=Path, help="a folder of sharp photographs")
    parser.add_argument("--size", type=float, default=1.0, help="scales the number of clips")
    args = parser.parse_args()
    random.seed(0)
    generator = torch.manual_seed(0)

    def scaled(count):
        return math.ceil(count * args.size)

    def photo(name):
        return to_tensor(Image.fromarray(np.asarray(getattr(skimage.data, name)())))

    photos = {name: photo(name) for name in PHOTOS}
    sources = [(name, photos[name]) for name, count in PHOTOS.items() for _ in range(scaled(count))]
    held = [(name, photo(name)) for name, count in HELD_OUT.items() for _ in range(scaled(count))]
    for path in sorted(args.photos.iterdir()) if args.photos else []:
        source = path.stem, to_tensor(Image.open(path))
        if any(name in path.name for name in HELD_OUT_FILES):
            held += [source] * scaled(3)
        else:
            sources += [source] * scaled(CLIPS_PER_FILE)
    previous = None
    for k, (name, picture) in enumerate([*sources, *[("shapes", None)] * scaled(400)]):
        frames = filmed(shapes(list(photos.values())) if picture is None else picture, generator)
        mixed = previous is not None and random.random() < 0.3
        save(
            args.output / "train" / f"{name}-{k}", with_mover(frames, previous) if mixed else frames
        )
        previous = frames
    for path in sorted(args.videos.iterdir()) if args.videos else []:
        for k, frames in enumerate(video_clips(path, scaled(100))):
            save(args.output / "train" / f"{path.stem}-{k}", frames)
    for k, (name, picture) in enumerate(held):
        save(args.output / "val" / f"{name}-{k}", filmed(picture, generator))


if __name__ == "__main__":
    main()
