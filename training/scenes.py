"""What the simulated camera of prepare_handheld.py films. Pictures are `(C, H, W)`."""

import random

import torch
from PIL import Image, ImageDraw
from prepare_data import shapes, to_tensor
from torch.nn import functional as F
from torchvision.transforms.v2 import functional as tf

SIZE = (384, 512)  # of a frame
SOFT_ODDS = 0.3  # sharp video is often softer than a shrunken photograph
LETTERS = "abcdefghklmnoprstuvw ABEHKMRS 0123456789:   "


def log_uniform(low, high):
    return low * (high / low) ** random.random()


def photograph(photos, weights):
    """Mostly shrunk a little for sharp truth, and sharpened, as cameras do."""
    picture = random.choices(photos, weights)[0]
    is_soft = random.random() < SOFT_ODDS
    scale = random.uniform(0.9, 1.4) if is_soft else random.uniform(0.55, 0.95)
    least = max(side / whole for side, whole in zip(SIZE, picture.shape[1:], strict=True))
    scale = max(scale, 1.01 * least)
    picture = F.interpolate(picture[None], None, scale, "bicubic", antialias=True)[0].clamp(0, 1)
    if not is_soft:
        picture = tf.adjust_sharpness(picture, random.uniform(1, 2.2))
    return picture.flip(-1) if random.random() < 0.5 else picture


def drawing(photos):
    """Flat shapes, as in a cartoon, and half the time lines of text, as on a screen."""
    side = 720
    picture = tf.resize(shapes(photos), [side, side])
    if random.random() < 0.5:
        return picture
    size = random.randint(10, 22)
    page = Image.new("L", (side, side))
    lines = ["".join(random.choices(LETTERS, k=random.randint(0, 90))) for _ in range(side // size)]
    ImageDraw.Draw(page).multiline_text((40, 0), "\n".join(lines), 255, font_size=size)
    paper = random.choice([0.1, 0.95, 1.0])
    return picture.lerp(torch.tensor(paper), 0.9).lerp(torch.tensor(1 - paper), to_tensor(page))


def caption():
    """Where a line of lettering lies in a frame."""
    image = Image.new("L", SIZE[::-1])
    place = [random.uniform(0, 0.8) * side for side in SIZE[::-1]]
    words = "".join(random.choices(LETTERS, k=24))
    ImageDraw.Draw(image).text(place, words, 255, font_size=random.randint(14, 40))
    return to_tensor(image)


def with_lights(linear, windows, lamps):
    """So many windows and lamps, each many times brighter than white."""
    linear = linear.clone()
    H, W = linear.shape[1:]
    for _ in range(windows):
        top = random.randrange(H - 40)
        left = random.randrange(W - 40)
        pane = linear[:, top : top + random.randint(40, 200), left : left + random.randint(30, 140)]
        pane.mul_(random.uniform(1, 6)).add_(log_uniform(1.2, 6))
    reach = 5  # pixels, beyond the largest lamp's radius
    offsets = torch.arange(-reach, reach + 1)
    for _ in range(lamps):
        top = random.randrange(H - len(offsets))
        left = random.randrange(W - len(offsets))
        distance = torch.hypot(offsets[:, None] - random.random(), offsets - random.random())
        colour = log_uniform(2, 20) * (0.3 + 0.7 * torch.rand(3, 1, 1))
        lamp = colour * (log_uniform(1, 4) - distance).clamp(0, 1)
        linear[:, top : top + len(offsets), left : left + len(offsets)] += lamp
    return linear


def cut_out(linear):
    """A blob from 50 to 240 pixels across, with an alpha channel, inside the frame."""
    picture = tf.center_crop(linear, SIZE)
    rows, columns = (torch.arange(n) - n * random.uniform(0.2, 0.8) for n in SIZE)
    a, b = (log_uniform(25, 120) for _ in range(2))
    bumps = F.interpolate(torch.randn(1, 1, 9, 12), SIZE, mode="bicubic")[0]
    distance = torch.hypot(rows[:, None] / a, columns / b) + 0.15 * bumps
    return torch.cat([picture, ((1 - distance) * min(a, b)).clamp(0, 1)])
