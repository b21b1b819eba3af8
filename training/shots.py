"""The shots that prepare_handheld.py films: what can be added to one, and how often it is."""

import math
import random
from dataclasses import dataclass, replace

from scenes import log_uniform

FRAMES = 10
STILL_SPEED = 0.3  # pixels a frame: a tripod, or a phone's stabiliser


@dataclass(frozen=True)
class Shot:
    """Lengths are in pixels before `zoom`, and times in frame intervals."""

    frames: int = FRAMES
    speed: float = STILL_SPEED  # of the shake
    pan: tuple[float, float] = (0.0, 0.0)  # a steady velocity
    advance: float = 0.0  # the speed at the frame's corner that moving forward gives
    shutter: float = 0.0
    readout: float = 0.0  # of a rolling shutter
    focus: tuple[float, ...] = (0.0,) * FRAMES  # the radius of defocus in each frame
    objects: tuple[tuple[float, float], ...] = ()  # their velocities across the frame
    limbs: bool = False  # they are thin figures, and not blobs
    bokeh: float = 0.0  # the radius of the background's own defocus, which is to stay
    exposure: float = 1.0  # a factor on the scene's intensity
    lamps: int = 0
    windows: int = 0
    highlights: bool = False  # the scene's own brightest parts pass white
    drawn: bool = False
    stretch: float = 1.0  # of most of the scene, along the steady motion
    caption: bool = False
    gamma: float = 2.2
    noise: float = 0.003
    zoom: float = 1.0  # enlarges the frame, the scene and the motion alike
    # The truth has these too, since they are not the blur that is to be removed.
    softness: float = 0.0  # the σ of the lens
    sharpening: float = 0.0  # the amount of the camera's unsharp mask
    enlargement: float = 1.0  # after the first compression; the frame keeps its middle
    logo: bool = False
    second_crf: int | None = None  # of a second compression, which the truth is spared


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


def advancing(shot):
    """On foot or in a car, where near things pass faster than far ones."""
    return replace(shot, advance=log_uniform(4, 32), shutter=shot.shutter or random.uniform(0.3, 1))


def rolling(shot):
    return replace(shot, readout=random.uniform(0.4, 0.95))


def defocused(shot):
    return replace(shot, focus=(log_uniform(1.5, 5),) * FRAMES)


def misfocused(shot):
    """A slight defocus, which a model must learn to remove though it looks like a soft lens."""
    return replace(shot, focus=(random.uniform(1.3, 2.5),) * FRAMES)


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


def limbed(shot):
    return replace(shot, limbs=True)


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


def lined(shot):
    """Kerbs, rails and car bodies run along the motion, and so look like its streaks."""
    return replace(shot, stretch=log_uniform(1.5, 12))


def drawn(shot):
    return replace(shot, drawn=True)


def captioned(shot):
    return replace(shot, caption=True)


def brief(shot):
    """Daylight shortens the exposure."""
    return replace(shot, shutter=log_uniform(0.05, 0.45) if shot.shutter else 0.0)


def frozen(shot):
    """Sunshine or animation: whatever moves stays sharp."""
    return replace(shot, shutter=0.0)


def averaged(shot):
    """Datasets such as GoPro average the encoded frames of a fast camera."""
    is_lit = shot.lamps or shot.windows or shot.highlights or shot.exposure < 1
    return shot if is_lit else replace(shot, gamma=1.0)


def soft(shot):
    return replace(shot, softness=random.uniform(0.5, 1.1))


def sharpened(shot):
    return replace(shot, sharpening=random.uniform(0.3, 1.3))


def upscaled(shot):
    """Footage that was shot smaller, as from SD to 720p."""
    return replace(shot, enlargement=random.uniform(1.2, 1.8))


def branded(shot):
    return replace(shot, logo=True)


def recompressed(shot):
    return replace(shot, second_crf=random.randint(17, 27))


def enlarged(shot):
    return replace(shot, zoom=random.uniform(2.4, 3), speed=random.uniform(15, 35), frames=7)


# Each kind of clip: what is added to each of its shots.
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
    "broadcast": [[following, limbed, brief, sharpened, branded, recompressed]],
    "forward": [[swaying, advancing, lined, brief, soft, recompressed]],
    "misfocused": [[misfocused]],
    "lined": [[panned, lined]],
    "upscaled": [[shaken, sharpened, upscaled, recompressed]],
}
# The odds of each in a training shot, in the order in which they apply.
ODDS = {
    trembling: 0.25,
    shaken: 0.45,
    swaying: 0.3,
    panned: 0.2,
    following: 0.15,
    advancing: 0.1,
    with_objects: 0.55,
    limbed: 0.25,
    portrait: 0.05,
    rolling: 0.5,
    misfocused: 0.03,
    defocused: 0.17,
    hunting: 0.17,
    at_night: 0.17,
    backlit: 0.2,
    glinting: 0.15,
    lined: 0.15,
    drawn: 0.07,
    captioned: 0.1,
    brief: 0.15,
    frozen: 0.1,
    averaged: 0.2,
    soft: 0.1,
    sharpened: 0.2,
    upscaled: 0.08,
    branded: 0.15,
    recompressed: 0.12,
}
# In these kinds of footage the additions come together, as independent draws would seldom have it.
GENRE_ODDS = {"broadcast": 0.12, "forward": 0.14, "misfocused": 0.12}
TYPICAL_ODDS = 0.8  # of each addition that belongs to the genre
UNTYPICAL_SHARE = 0.3  # of the usual odds of each other addition
CUT_ODDS = 0.08


def random_additions():
    """For a training shot."""
    weights = [*GENRE_ODDS.values(), 1 - sum(GENRE_ODDS.values())]
    genre = random.choices([*GENRE_ODDS, None], weights)[0]
    odds = ODDS
    if genre is not None:
        odds = {add: UNTYPICAL_SHARE * usual for add, usual in ODDS.items()}
        odds |= dict.fromkeys(KINDS[genre][0], TYPICAL_ODDS)
    return [add for add in ODDS if random.random() < odds[add]]


def new_shot(additions):
    shot = Shot(gamma=random.uniform(1.9, 2.5), noise=log_uniform(0.001, 0.01))
    for add in additions:
        shot = add(shot)
    return shot
