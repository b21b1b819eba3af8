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
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import scenes
import torch
from PIL import Image
from prepare_data import HELD_OUT_FILES, save, to_tensor
from scenes import SIZE, log_uniform
from torch.nn import functional as F
from torchvision.transforms.v2 import functional as tf

from torch_fsd._files import atomic
from torch_fsd.data.simulate import camera
from torch_fsd.data.simulate.handheld_camera import HandheldCamera, RandomMotion
from torch_fsd.imaging.curves import TransferCurve
from torch_fsd.imaging.scaling import reduced

FRAMES = 10
CODECS = {"h264": camera.h264, "hevc": camera.hevc, "none": lambda frames, crf: frames}
CODEC_ODDS = (0.45, 0.2, 0.35)  # a frame that is reduced to be restored looks uncompressed too
STILL_SPEED = 0.3  # pixels a frame: a tripod, or a phone's stabiliser
TURN = (
    8.0  # of a moving thing, in pixels a frame at the frame's corner: 1.4 degrees, as a limb does
)

HELD_OUT_SHARE = 0.14  # of a real clip
HELD_OUT_GAP = 2  # frames before that part, which are left out since they are its neighbours
REAL_COPIES = 2  # so that about a fifth of the training crops are real
REAL_SCENE_SPACING = 8  # every so many sharp frames of a real clip also serves as a photograph


@dataclass(frozen=True)
class Shot:
    """Lengths are in pixels before `zoom`, and times in frame intervals."""

    frames: int = FRAMES
    speed: float = STILL_SPEED  # of the shake
    pan: tuple[float, float] = (0.0, 0.0)  # a steady velocity
    shutter: float = 0.0
    readout: float = 0.0  # of a rolling shutter
    focus: tuple[float, ...] = (0.0,) * FRAMES  # the radius of defocus in each frame
    objects: tuple[tuple[float, float], ...] = ()  # their velocities across the frame
    bokeh: float = 0.0  # the radius of the background's own defocus, which is to stay
    exposure: float = 1.0  # a factor on the scene's intensity
    lamps: int = 0
    windows: int = 0
    highlights: bool = False  # the scene's own brightest parts pass white
    drawn: bool = False
    caption: bool = False
    gamma: float = 2.2
    noise: float = 0.003
    zoom: float = 1.0  # enlarges the frame, the scene and the motion alike


def velocity(low, high):
    """Mostly sideways, as people and traffic move."""
    angle = random.gauss(0, 0.7) + random.choice([0, math.pi])
    speed = random.uniform(low, high)
    return speed * math.cos(angle), speed * math.sin(angle)


# Each of these adds one thing to a shot. Their ranges cover what phones and compact cameras do.
def shaken(shot):
    return replace(shot, speed=log_uniform(7, 30), shutter=min(random.uniform(0.35, 1.1), 1))


def trembling(shot):
    """A steadier hand, whose frames are all but sharp."""
    return replace(shot, speed=log_uniform(1.5, 8), shutter=random.uniform(0.35, 1))


def swaying(shot):
    return replace(shot, speed=max(shot.speed, log_uniform(0.5, 6)))


def panned(shot):
    return replace(shot, pan=velocity(8, 30), shutter=shot.shutter or random.uniform(0.35, 1))


def rolling(shot):
    return replace(shot, readout=random.uniform(0.4, 0.95))


def defocused(shot):
    return replace(shot, focus=(log_uniform(1.5, 5),) * FRAMES)


def hunting(shot):
    """The lens sweeps through focus, so that some frames are sharp."""
    peak = random.uniform(3, 7.5)
    period = random.uniform(14, 30)
    sharp_at = random.uniform(0, FRAMES - 1)
    focus = [peak * math.sin(2 * math.pi * (t - sharp_at) / period) ** 2 for t in range(FRAMES)]
    return replace(shot, focus=tuple(focus))


def with_objects(shot):
    objects = tuple(velocity(5, 26) for _ in range(random.randint(1, 4)))
    return replace(shot, objects=objects, shutter=shot.shutter or random.uniform(0.4, 1))


def following(shot):
    """The camera pans with the first object, which so stays in place."""
    return replace(panned(shot), objects=((0.0, 0.0), *shot.objects))


def portrait(shot):
    """A subject in focus before a background that is not."""
    return replace(shot, objects=((0.0, 0.0), *shot.objects), bokeh=log_uniform(2, 8))


def at_night(shot):
    return replace(
        shot,
        exposure=log_uniform(0.05, 0.25),
        lamps=random.randint(10, 120),
        noise=random.uniform(0.008, 0.02),
        shutter=random.uniform(0.8, 1) if shot.shutter else 0.0,
    )


def backlit(shot):
    return replace(shot, windows=random.randint(3, 8))


def glinting(shot):
    return replace(shot, highlights=True)


def drawn(shot):
    return replace(shot, drawn=True)


def captioned(shot):
    return replace(shot, caption=True)


def brief(shot):
    """Daylight shortens the exposure."""
    return replace(shot, shutter=log_uniform(0.1, 0.4) if shot.shutter else 0.0)


def frozen(shot):
    """Sunshine or animation: whatever moves stays sharp."""
    return replace(shot, shutter=0.0)


def averaged(shot):
    """Datasets such as GoPro average the encoded frames of a fast camera."""
    is_lit = shot.lamps or shot.windows or shot.highlights or shot.exposure < 1
    return shot if is_lit else replace(shot, gamma=1.0)


def enlarged(shot):
    return replace(shot, zoom=random.uniform(2.4, 3), speed=random.uniform(15, 35), frames=7)


# Each kind of clip: what is added to each of its shots. `shared` also gets a high CRF.
KINDS = {
    "clean": [[shaken, with_objects, frozen]],
    "slight": [[trembling]],
    "subject": [[with_objects]],
    "follow": [[following]],
    "hunting": [[swaying, hunting]],
    "both": [[shaken, defocused]],
    "edit": [[swaying], [shaken], [swaying, defocused]],
    "rolling": [[shaken, rolling]],
    "night": [[shaken, rolling, at_night]],
    "window": [[panned, backlit]],
    "shared": [[shaken]],
    "large": [[shaken, enlarged]],
}
# The odds of each in a training shot, in the order in which they apply.
ODDS = {
    trembling: 0.25,
    shaken: 0.45,
    swaying: 0.3,
    panned: 0.2,
    following: 0.1,
    with_objects: 0.6,
    portrait: 0.05,
    rolling: 0.5,
    defocused: 0.17,
    hunting: 0.17,
    at_night: 0.17,
    backlit: 0.2,
    glinting: 0.15,
    drawn: 0.07,
    captioned: 0.1,
    brief: 0.15,
    frozen: 0.1,
    averaged: 0.2,
}
CUT_ODDS = 0.08


def new_shot(additions):
    shot = Shot(gamma=random.uniform(1.9, 2.5), noise=log_uniform(0.001, 0.01))
    for add in additions:
        shot = add(shot)
    return shot


def set_up(shot, photos, weights):
    """The camera, before the shot's scene."""
    curve = TransferCurve(shot.gamma)

    def picture():
        encoded = scenes.drawing(photos) if shot.drawn else scenes.photograph(photos, weights)
        linear = curve.to_linear(encoded)
        return shot.exposure * (camera.with_highlights(linear) if shot.highlights else linear)

    def zoomed(image):
        return F.interpolate(image[None], None, shot.zoom, "bicubic")[0].clamp(min=0)

    def motion(speed, steady, jerk=0.2, turn=0.0):
        steady = shot.zoom * steady[0], shot.zoom * steady[1]
        return RandomMotion(shot.zoom * speed, jerk, torch.default_generator, steady, turn)

    def moving_thing(x, y):
        # Its motion is that of the point which the frame samples, and comes after the pan.
        turn = random.gauss(0, TURN) if x or y else 0.0
        own = motion(random.uniform(1, 4), (-x - pan_x, -y - pan_y), turn=turn)
        return zoomed(scenes.cut_out(picture())), own

    pan_x, pan_y = shot.pan
    objects = tuple(moving_thing(x, y) for x, y in shot.objects)
    depth = torch.randn(1, 1, random.randint(2, 4), random.randint(2, 5))
    parallax = depth, motion(0.1 * shot.speed, (0.05 * pan_x, 0.05 * pan_y))
    background = camera.defocus(scenes.with_lights(picture(), shot.windows, shot.lamps), shot.bokeh)
    return HandheldCamera(
        zoomed(background),
        tuple(round(side * shot.zoom / 2) * 2 for side in SIZE),
        motion(shot.speed, shot.pan, jerk=random.random()),
        parallax if random.random() < 0.6 else None,
        objects,
        shot.readout,
    )


def film(shot, photos, weights):
    """The blurred and the sharp frames of one shot, encoded but not yet compressed."""
    curve = TransferCurve(shot.gamma)
    filming = set_up(shot, photos, weights)
    times = [t - shot.frames // 2 for t in range(shot.frames)]
    exposed = [filming.expose(t, shot.shutter) for t in times]
    blurred = [camera.defocus(*pair) for pair in zip(exposed, shot.focus, strict=False)]
    blurred = camera.quantise(camera.sensor_noise(torch.stack(blurred), curve, shot.noise))
    sharp = curve.to_encoded(torch.stack([filming.expose(t, 0) for t in times])).clamp(0, 1)
    if not shot.caption:
        return blurred, sharp
    letters = scenes.caption()
    ink = torch.tensor(random.choice([0.05, 0.9, 1.0]))
    return blurred.lerp(ink, letters), sharp.lerp(ink, letters)


def write_clip(folder, photos, weights, kind=None):
    """`kind` names one of `KINDS`; without it, the kinds mix."""
    if folder.exists():
        return
    random.seed(folder.name)
    torch.manual_seed(random.getrandbits(32))
    if kind is None:
        count = 2 if random.random() < CUT_ODDS else 1
        plans = [
            [add for add, odds in ODDS.items() if random.random() < odds] for _ in range(count)
        ]
        codec = random.choices(list(CODECS), CODEC_ODDS)[0]
        crf = random.randint(14, 30)
    else:
        plans = random.sample(KINDS[kind], len(KINDS[kind]))
        codec = "none" if kind == "slight" else random.choice(["h264", "hevc"])
        crf = random.randint(26, 30) if kind == "shared" else random.randint(16, 22)
    shots = [new_shot(additions) for additions in plans]
    if len(shots) > 1:
        shots = [replace(shot, frames=random.randint(5, 8)) for shot in shots]
    filmed = [film(shot, photos, weights) for shot in shots]
    blurred, sharp = (torch.cat(side) for side in zip(*filmed, strict=True))
    folder.parent.mkdir(parents=True, exist_ok=True)
    with atomic(folder) as temporary:
        save(temporary / "blur", CODECS[codec](blurred, crf).clamp(0, 1))
        save(temporary / "sharp", sharp)
        truth = {"codec": codec, "crf": crf, "shots": [asdict(shot) for shot in shots]}
        (temporary / "truth.json").write_text(json.dumps(truth))


def link_pairs(pairs, output):
    """Link the real clips into `output`, and return some of their sharp training frames."""
    stills = []
    for folder in sorted([*pairs.glob("*/blur"), *pairs.glob("*/sharp")]):
        files = sorted(folder.iterdir())
        held = math.ceil(HELD_OUT_SHARE * len(files))
        training = files[: -held - HELD_OUT_GAP]
        name = folder.parent.name
        parts = {f"train/real-{name}-{copy}": training for copy in range(REAL_COPIES)}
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
    stills = link_pairs(args.pairs, args.output) if args.pairs else []
    photos = read_photos(photo_files(args.photos, held_out=True))
    for kind in args.kinds:
        for k in range(args.val_clips)[own]:
            write_clip(args.output / "val" / f"{kind}-{k}", *photos, kind)
    photos = read_photos(photo_files(args.photos, held_out=False) + stills)
    for k in range(args.clips)[own]:
        write_clip(args.output / "train" / f"{k:04}", *photos)


if __name__ == "__main__":
    main()
