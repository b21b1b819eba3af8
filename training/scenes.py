"""What the simulated camera of prepare_handheld.py films. Pictures are `(C, H, W)`."""

import math
import random

import torch
from PIL import Image, ImageDraw
from prepare_data import shapes, to_tensor
from torch.nn import functional as F
from torchvision.transforms.v2 import functional as tf

SIZE = (384, 512)  # of a frame
SOFT_ODDS = 0.3  # sharp video is often softer than a shrunken photograph
LETTERS = "abcdefghklmnoprstuvw ABEHKMRS 0123456789:   "
# The patches that `stretched` spares are where smooth Gaussian noise passes a threshold.
PATCH_SIDE = 80  # pixels, roughly
PATCH_THRESHOLD = (0.2, 1.5)  # which leaves from two fifths of the picture to a twentieth
PATCH_RIM = 0.125  # of the noise, over which a patch fades in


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


def stretched(picture, factor, pan):
    """Stretch by `factor` along the `(x, y)` velocity `pan`, or radially if that is zero.

    Some random patches are left as they were, so that the scene keeps some fine detail.
    """
    H, W = picture.shape[1:]
    z = torch.complex(
        *torch.meshgrid(torch.arange(W) - W / 2, torch.arange(H) - H / 2, indexing="xy")
    )
    if any(pan):
        direction = complex(*pan) / math.hypot(*pan)
        z = z - (1 - 1 / factor) * (z / direction).real * direction
    else:
        z = z * ((z.abs() + 1) / (min(SIZE) / 2)) ** (1 / factor - 1)
    grid = torch.view_as_real(z) / torch.tensor([W / 2, H / 2])
    long = F.grid_sample(picture[None], grid[None], "bicubic", "reflection", False)[0].clamp(0, 1)
    bumps = torch.randn(1, 1, H // PATCH_SIDE, W // PATCH_SIDE)
    heights = F.interpolate(bumps, (H, W), mode="bicubic")[0] - random.uniform(*PATCH_THRESHOLD)
    return long.lerp(picture, (heights / PATCH_RIM).clamp(0, 1))


def caption():
    """Where a line of lettering lies in a frame."""
    image = Image.new("L", SIZE[::-1])
    place = [random.uniform(0, 0.8) * side for side in SIZE[::-1]]
    words = "".join(random.choices(LETTERS, k=24))
    ImageDraw.Draw(image).text(place, words, 255, font_size=random.randint(14, 40))
    return to_tensor(image)


def logo():
    """A broadcaster's mark in a corner, as colour and opacity: letters on a plate, or alone."""
    size = random.randint(16, 44)
    left, top = (random.choice([0.04, 0.78]) * side + random.uniform(0, 20) for side in SIZE[::-1])
    word = "".join(random.choices("ABEHKMRS0123456789", k=random.randint(2, 4)))
    image = Image.new("RGBA", SIZE[::-1])
    draw = ImageDraw.Draw(image)
    opacity = random.choice([140, 200, 255])
    if random.random() < 0.6:
        x0, y0, x1, y1 = draw.textbbox((left, top), word, font_size=size)
        plate = (*(random.randint(0, 200) for _ in range(3)), opacity)
        draw.rounded_rectangle((x0 - 6, y0 - 6, x1 + 6, y1 + 6), random.randint(0, 6), plate)
    draw.text((left, top), word, (255, 255, 255, opacity), font_size=size)
    return (tf.pil_to_tensor(image) / 255).split(3)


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


def figure(linear):
    """A small body with thin, jointed limbs, with an alpha channel, inside the frame."""
    fine = 4  # it is drawn this much larger, for smooth edges
    outline = Image.new("L", (fine * SIZE[1], fine * SIZE[0]))
    draw = ImageDraw.Draw(outline)
    x, y = (side * random.uniform(0.25, 0.75) for side in outline.size)
    radius = fine * random.uniform(6, 24)
    draw.ellipse((x - radius, y - 2 * radius, x + radius, y + 2 * radius), 255)
    for _ in range(random.randint(3, 6)):
        joints = [(x, y)]
        angle = random.uniform(0, 2 * math.pi)
        for _ in range(2):
            length = fine * random.uniform(25, 80)
            angle += random.gauss(0, 0.6)
            last_x, last_y = joints[-1]
            joints.append((last_x + length * math.cos(angle), last_y + length * math.sin(angle)))
        draw.line(joints, 255, round(fine * log_uniform(3, 16)), "curve")
    return torch.cat([tf.center_crop(linear, SIZE), to_tensor(outline.reduce(fine))[:1]])
