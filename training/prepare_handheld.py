"""Simulate everyday footage with its truth, in GoPro's layout.

    python training/prepare_handheld.py data/handheld --photos FOLDER --pairs FOLDER

Each clip is a folder with the frames `blur/` and `sharp/`, and a `truth.json` that lists its shots.
`val/` has a few clips of each kind in `KINDS`, from photographs that training never sees, and
`benchmarks/everyday.py` scores it. In `train/` the kinds mix. Real clips, in
`--pairs`/SEQ/{blur,sharp}, are linked into `train/`, with the end of each in `val/`.

A clip depends only on its name and the photographs. So a run can be stopped and started again, or
shared between processes with `--share`.
"""

import argparse
import json
import math
import random
from dataclasses import asdict, replace
from pathlib import Path

import scenes
import torch
from PIL import Image
from prepare_data import HELD_OUT_FILES, save, to_tensor
from scenes import SIZE
from shots import CUT_ODDS, KINDS, new_shot, random_additions
from torch.nn import functional as F
from torchvision.transforms.v2 import functional as tf

from torch_fsd._files import atomic
from torch_fsd.data.simulate import camera
from torch_fsd.data.simulate.handheld_camera import HandheldCamera, RandomMotion
from torch_fsd.imaging.curves import TransferCurve
from torch_fsd.imaging.scaling import reduced

CODECS = {"h264": camera.h264, "hevc": camera.hevc, "none": lambda frames, crf: frames}
CODEC_ODDS = (0.45, 0.2, 0.35)  # a frame that is reduced to be restored looks uncompressed too
USUAL_CRF = (16, 22)  # of a validation clip
CRF_OF_KIND = {"shared": (26, 30), "broadcast": (20, 28), "forward": (20, 28)}
# A moving thing's turn, in pixels a frame at the frame's corner: 1.4 degrees, as a limb does.
TURN = 8.0

HELD_OUT_SHARE = 0.14  # of a real clip
HELD_OUT_GAP = 2  # frames before that part, which are left out since they are its neighbours
CLIPS_PER_REAL_COPY = 256  # so that about a quarter of the training crops are real
REAL_SCENE_SPACING = 8  # every so many sharp frames of a real clip also serves as a photograph


def set_up(shot, photos, weights):
    """The camera, before the shot's scene."""
    curve = TransferCurve(shot.gamma)

    def picture(stretch=1.0):
        encoded = scenes.drawing(photos) if shot.drawn else scenes.photograph(photos, weights)
        if stretch > 1:
            encoded = scenes.stretched(encoded, stretch, shot.pan)
        linear = curve.to_linear(encoded)
        return shot.exposure * (camera.with_highlights(linear) if shot.highlights else linear)

    def zoomed(image):
        return F.interpolate(image[None], None, shot.zoom, "bicubic")[0].clamp(min=0)

    def motion(speed, steady, jerk=0.2, turn=0.0, advance=0.0):
        steady = shot.zoom * steady[0], shot.zoom * steady[1]
        return RandomMotion(shot.zoom * speed, jerk, torch.default_generator, steady, turn, advance)

    def moving_thing(x, y):
        # Its motion is that of the point which the frame samples, and comes after the pan.
        turn = random.gauss(0, TURN) if x or y else 0.0
        own = motion(random.uniform(1, 4), (-x - pan_x, -y - pan_y), turn=turn)
        outline = scenes.figure if shot.limbs else scenes.cut_out
        return zoomed(outline(picture())), own

    pan_x, pan_y = shot.pan
    objects = tuple(moving_thing(x, y) for x, y in shot.objects)
    depth = torch.randn(1, 1, random.randint(2, 4), random.randint(2, 5))
    nearer = motion(0.1 * shot.speed, (0.05 * pan_x, 0.05 * pan_y), advance=0.25 * shot.advance)
    lit = scenes.with_lights(picture(shot.stretch), shot.windows, shot.lamps)
    background = camera.defocus(lit, shot.bokeh)
    return HandheldCamera(
        zoomed(background),
        tuple(round(side * shot.zoom / 2) * 2 for side in SIZE),
        motion(shot.speed, shot.pan, jerk=random.random(), advance=shot.advance),
        (depth, nearer) if shot.advance or random.random() < 0.6 else None,
        objects,
        shot.readout,
    )


def film(shot, photos, weights):
    """The blurred and the sharp frames of one shot, as the camera gives them to its encoder."""
    curve = TransferCurve(shot.gamma)
    filming = set_up(shot, photos, weights)
    times = [t - shot.frames // 2 for t in range(shot.frames)]
    exposed = [filming.expose(t, shot.shutter) for t in times]
    blurred = torch.stack(
        [camera.defocus(*pair) for pair in zip(exposed, shot.focus, strict=False)]
    )
    sharp = torch.stack([filming.expose(t, 0) for t in times])
    if shot.softness:
        blurred, sharp = (gaussian(side, shot.softness) for side in (blurred, sharp))
    sides = camera.sensor_noise(blurred, curve, shot.noise), curve.to_encoded(sharp)
    sides = [side.clamp(0, 1) for side in sides]
    if shot.sharpening:
        sigma = random.uniform(0.7, 1.6)
        sides = [side + shot.sharpening * (side - gaussian(side, sigma)) for side in sides]
    if shot.caption:
        letters = scenes.caption()
        ink = torch.tensor(random.choice([0.05, 0.9, 1.0]))
        sides = [side.lerp(ink, letters) for side in sides]
    return camera.quantise(sides[0]), sides[1].clamp(0, 1)


def gaussian(frames, sigma):
    return tf.gaussian_blur(frames, 2 * math.ceil(3 * sigma) + 1, sigma)


def republished(blurred, sharp, shot):
    """What an editor does to footage that the camera has compressed. The truth shares it."""
    sides = [blurred, sharp]
    if shot.enlargement > 1:
        size = blurred.shape[-2:]
        sides = [F.interpolate(side, None, shot.enlargement, "bicubic") for side in sides]
        sides = [tf.center_crop(side, size) for side in sides]
    if shot.logo:
        colour, opacity = scenes.logo()
        sides = [side.lerp(colour, opacity) for side in sides]
    blurred, sharp = (side.clamp(0, 1) for side in sides)
    return camera.h264(blurred, shot.second_crf) if shot.second_crf else blurred, sharp


def write_clip(folder, photos, weights, kind=None):
    """`kind` names one of `KINDS`; without it, the kinds mix."""
    if folder.exists():
        return
    random.seed(folder.name)
    torch.manual_seed(random.getrandbits(32))
    if kind is None:
        count = 2 if random.random() < CUT_ODDS else 1
        plans = [random_additions() for _ in range(count)]
        codec = random.choices(list(CODECS), CODEC_ODDS)[0]
        crf = random.randint(14, 30)
    else:
        plans = random.sample(KINDS[kind], len(KINDS[kind]))
        codec = "none" if kind == "slight" else random.choice(["h264", "hevc"])
        crf = random.randint(*CRF_OF_KIND.get(kind, USUAL_CRF))
    shots = [new_shot(additions) for additions in plans]
    if len(shots) > 1:
        shots = [replace(shot, frames=random.randint(5, 8), enlargement=1.0) for shot in shots]
    filmed = [film(shot, photos, weights) for shot in shots]
    blurred, sharp = (torch.cat(side) for side in zip(*filmed, strict=True))
    blurred, sharp = republished(CODECS[codec](blurred, crf), sharp, shots[0])
    folder.parent.mkdir(parents=True, exist_ok=True)
    with atomic(folder) as temporary:
        save(temporary / "blur", blurred.clamp(0, 1))
        save(temporary / "sharp", sharp)
        truth = {"codec": codec, "crf": crf, "shots": [asdict(shot) for shot in shots]}
        (temporary / "truth.json").write_text(json.dumps(truth))


def link_pairs(pairs, output, copies):
    """Link the real clips into `output`, and return some of their sharp training frames."""
    stills = []
    for folder in sorted([*pairs.glob("*/blur"), *pairs.glob("*/sharp")]):
        files = sorted(folder.iterdir())
        held = math.ceil(HELD_OUT_SHARE * len(files))
        training = files[: -held - HELD_OUT_GAP]
        name = folder.parent.name
        parts = {f"train/real-{name}-{copy}": training for copy in range(copies)}
        for clip, part in (parts | {f"val/real-{name}": files[-held:]}).items():
            for file in part:
                link = output / clip / folder.name / file.name
                link.parent.mkdir(parents=True, exist_ok=True)
                if not link.exists():
                    link.symlink_to(file.resolve())
        write_halved(training, output / f"train/real-{name}-halved" / folder.name)
        if folder.name == "sharp":
            stills += training[::REAL_SCENE_SPACING]
    return stills


def write_halved(files, folder):
    """As `deblur` reduces frames whose streaks are long."""
    folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        path = folder / f"{file.stem}.png"
        if not path.exists():
            small = reduced(to_tensor(Image.open(file)), 2).clamp(0, 1)
            with atomic(path) as temporary:
                tf.to_pil_image((255 * small).round().byte()).save(temporary, "png")


def photo_files(folder, held_out):
    paths = sorted(folder.iterdir())
    return [path for path in paths if any(name in path.name for name in HELD_OUT_FILES) == held_out]


def read_photos(paths):
    """The photographs, and their weights: flat ones teach little."""
    photos = [to_tensor(Image.open(path)) for path in paths]
    return photos, [float(photo.diff().abs().mean()) for photo in photos]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path)
    parser.add_argument("--photos", type=Path, required=True, help="a folder of sharp photographs")
    parser.add_argument("--pairs", type=Path, help="a folder of real clips")
    parser.add_argument("--clips", type=int, default=512, help="for training")
    parser.add_argument("--val-clips", type=int, default=4, help="of each kind")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument(
        "--share", type=int, nargs=2, default=(0, 1), metavar=("K", "N"), help="every Nth, from K"
    )
    args = parser.parse_args()
    own = slice(args.share[0], None, args.share[1])
    copies = max(round(args.clips / CLIPS_PER_REAL_COPY), 1)
    stills = link_pairs(args.pairs, args.output, copies) if args.pairs else []
    photos = read_photos(photo_files(args.photos, held_out=True))
    for kind in args.kinds:
        for k in range(args.val_clips)[own]:
            write_clip(args.output / "val" / f"{kind}-{k}", *photos, kind)
    photos = read_photos(photo_files(args.photos, held_out=False) + stills)
    for k in range(args.clips)[own]:
        write_clip(args.output / "train" / f"{k:04}", *photos)


if __name__ == "__main__":
    main()
