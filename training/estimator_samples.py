"""Features and labels for the estimators, from the clips of prepare_handheld.py and from stills."""

import json
import math
import random

import scenes
import torch
from scenes import log_uniform
from shots import Shot, defocused, hunting
from torch.nn import functional as F
from torchvision.transforms import v2

import torch_fsd as fsd
from torch_fsd.data.simulate import camera
from torch_fsd.data.simulate.random_kernels import distorted, padded
from torch_fsd.estimation.clip import sharpness
from torch_fsd.estimation.motion.exposure import flow_for_shutter
from torch_fsd.estimation.motion.shutter_features import MIN_SHUTTER, shutter_features
from torch_fsd.estimation.motion.windows import window_at
from torch_fsd.imaging.curves import TransferCurve
from torch_fsd.operators.convolution import convolve_valid
from torch_fsd.operators.kernels import antialiased_disk

STORED_PATCHES = 28  # of which training draws some
STILL_SIDE = 256
MARGIN = 90  # pixels, for the widest disk and streak together
# Streaks in pixels: the first is not seen, and the second plainly is. Between them, labels fade.
STREAK_RAMP = (1.5, 4.0)
MAX_SOFTNESS = 0.8  # a lens's σ; the stills count a wider Gaussian as defocus
MIN_STREAK = 1.0  # under this, a clip has no motion blur
SHARP_ODDS = 0.65  # of a clip's second sample, so that about half of all have no motion blur
DEFOCUSED_ODDS = 0.35  # of further samples from a clip, which are only out of focus


def frame_shots(folder):
    """For each frame of a simulated clip: its shot, and its place in it."""
    shots = json.loads((folder / "truth.json").read_text())["shots"]
    return [(shot, t) for shot in shots for t in range(shot["frames"])]


def camera_speed(shot):
    """In pixels a frame. The mean pixel lies about half way to the corner."""
    speed = math.hypot(shot["speed"], *shot["pan"], shot["advance"] / 2)
    return speed * shot["zoom"] * shot["enlargement"]


def streaked(length):
    low, high = STREAK_RAMP
    return min(max((length - low) / (high - low), 0), 1)


def sharpness_sample(frame, radius, is_streaked):
    """`is_streaked` is NaN where it is not known."""
    spectra, others = sharpness.patch_features(frame.mean(0)[None, None], STORED_PATCHES)
    return {
        "spectra": spectra[0].half(),
        "others": others[0].half(),
        "radius": torch.tensor(float(radius)),
        "streaked": torch.tensor(float(is_streaked)),
    }


def clip_sharpness_samples(folder):
    frames = fsd.read_video(folder / "blur")
    if not (folder / "truth.json").exists():  # real clips are in focus
        sharp = fsd.read_video(folder / "sharp")
        crop = v2.RandomCrop([*map(min, scenes.SIZE, frames.shape[-2:])])
        samples = [sharpness_sample(crop(frame), 0, math.nan) for frame in frames]
        return samples + [sharpness_sample(crop(frame), 0, 0) for frame in sharp]
    samples = []
    for frame, (shot, t) in zip(frames, frame_shots(folder), strict=True):
        # A shaking camera is still now and then, so its frames have no sure label.
        length = camera_speed(shot) * shot["shutter"]
        is_sure = length < STREAK_RAMP[0] or (any(shot["pan"]) and shot["speed"] < 2)
        label = streaked(length) if is_sure and not shot["objects"] else math.nan
        if looks_in_focus(shot):
            radius = shot["focus"][t] * shot["enlargement"]
            samples.append(sharpness_sample(frame, radius, 0 if not length else label))
    return samples + (hunting_samples(folder) if random.random() < DEFOCUSED_ODDS else [])


def looks_in_focus(shot):
    """Whether the shot's scene and lens are sharp enough for its radii to serve as labels."""
    softness = shot["softness"] * shot["enlargement"]
    return shot["zoom"] == shot["stretch"] == 1 and softness <= MAX_SOFTNESS


def hunting_samples(folder):
    """Strong compression hides a disk's rings, and its blocks pass for sharp edges."""
    if not all(looks_in_focus(shot) for shot, _ in frame_shots(folder)):
        return []
    focus = hunting(Shot()).focus
    frames = compressed(out_of_focus(folder, focus), 23, 32)
    return [sharpness_sample(*pair, 0) for pair in zip(frames, focus, strict=False)]


def out_of_focus(folder, focus):
    """A clip's sharp frames, each filmed again through a disk of its radius in `focus`."""
    curve = TransferCurve(2.2)
    sharp = curve.to_linear(fsd.read_video(folder / "sharp"))
    soft = torch.stack([camera.defocus(*pair) for pair in zip(sharp, focus, strict=False)])
    return camera.quantise(camera.sensor_noise(soft, curve, log_uniform(0.0005, 0.01)))


def clip_shutter_samples(folder):
    """A clip of one shot: as it is, compressed hard or without its blur, and only out of focus."""
    if not (folder / "truth.json").exists():
        return []
    shots = frame_shots(folder)
    shot = shots[0][0]
    if shots[-1][0] is not shot or shot["zoom"] != 1:
        return []
    speed = max([camera_speed(shot), *(math.hypot(*velocity) for velocity in shot["objects"])])
    is_blurred = shot["shutter"] >= MIN_SHUTTER and speed * shot["shutter"] >= MIN_STREAK
    shutter = shot["shutter"] * is_blurred
    frames = fsd.read_video(folder / "blur")
    again = compressed(frames, 24, 31) if random.random() < 0.5 else frames
    samples = [
        shutter_sample(frames, again, shutter),
        second_shutter_sample(folder, frames, shutter),
    ]
    if random.random() < DEFOCUSED_ODDS:
        samples.append(defocused_shutter_sample(folder))
    return samples


def second_shutter_sample(folder, blurred, shutter):
    if random.random() > SHARP_ODDS:
        blurred = compressed(blurred, 26, 32)
        return shutter_sample(blurred, blurred, shutter)
    sharp = fsd.read_video(folder / "sharp")
    if random.random() < 0.6:
        sharp = compressed(sharp + log_uniform(0.001, 0.01) * torch.randn_like(sharp), 16, 30)
    return shutter_sample(sharp, sharp, 0.0)


def defocused_shutter_sample(folder):
    """A disk has zeros as a streak has, and a changing one also differs from frame to frame."""
    soft = out_of_focus(folder, random.choice([defocused, hunting])(Shot()).focus)
    if random.random() < 0.5:
        soft = compressed(soft, 16, 30)
    return shutter_sample(soft, soft, 0.0)


def shutter_sample(first, second, shutter):
    """A window from each of two versions of a clip, which training takes singly or together."""
    windows = (
        window_at(first[None], random.randint(1, 3)),
        window_at(second[None], random.randint(6, 7)),
    )
    features = torch.cat([shutter_features(flow_for_shutter(window)) for window in windows])
    return {"features": features.half(), "shutter": torch.tensor(shutter)}


def compressed(frames, least_crf, greatest_crf):
    codec = random.choice([camera.h264, camera.h264, camera.hevc])
    return codec(frames.clamp(0, 1), random.randint(least_crf, greatest_crf)).clamp(0, 1)


def random_defocus():
    """A kernel and its radius. A Gaussian counts as the disk of the same variance."""
    radius = log_uniform(1.0, 12)
    if random.random() < 0.25:
        return fsd.kernels.gaussian(min(radius, 9) / 2), min(radius, 9)
    disk = fsd.kernels.disk(radius) if random.random() < 0.15 else antialiased_disk(radius)
    if random.random() < 0.3:  # a real lens softens the rim, and is not quite round
        disk = combined(disk, fsd.kernels.gaussian(random.uniform(0.3, 0.5 + 0.1 * radius)))
        disk = distorted(disk, 1.0, random.uniform(1, 1.1), random.uniform(0, 180))
    return disk, radius


def random_streak():
    """A kernel, and the length of the straight streak that has its variance."""
    if random.random() < 0.5:
        kernel = fsd.kernels.motion(log_uniform(2, 40), random.uniform(0, 180))
    else:
        kernel = fsd.kernels.shake(2 * round(log_uniform(2, 20)) + 1)
    offsets = [torch.arange(float(side)) for side in kernel.shape]
    variance = 0.0
    for weights, offset in zip((kernel.sum(1), kernel.sum(0)), offsets, strict=True):
        variance += float(weights @ offset.square() - (weights @ offset).square())
    return kernel, math.sqrt(12 * max(variance, 0))


def combined(first, second):
    side = max(second.shape) | 1
    return convolve_valid(F.pad(first, [side - 1] * 4), padded(second, side)).clamp(min=0)


def still_scene(photos, weights, curve):
    """In linear intensity, with room for a kernel."""
    is_drawn = random.random() < 0.08
    picture = scenes.drawing(photos) if is_drawn else scenes.photograph(photos, weights)
    linear = curve.to_linear(v2.RandomCrop(STILL_SIDE + MARGIN)(picture))
    if random.random() < 0.2:
        return scenes.with_lights(linear * log_uniform(0.03, 0.3), 0, random.randint(0, 60))
    if random.random() < 0.15:
        return camera.with_highlights(linear)
    return linear * log_uniform(0.3, 1) if random.random() < 0.3 else linear


def still_samples(photos, weights, count=6):
    """One scene under `count` blurs, as photographs or as the last frame of a short video."""
    curve = TransferCurve(random.choice([1.0, 2.0, 2.2, 2.4]))
    scene = still_scene(photos, weights, curve)
    samples = []
    for _ in range(count):
        disk, radius = random_defocus() if random.random() < 0.5 else (torch.ones(1, 1), 0)
        streak, length = random_streak() if random.random() < 0.45 else (torch.ones(1, 1), 0)
        blurred = convolve_valid(scene, combined(disk, streak)).clamp(min=0)
        dy, dx = random.randint(0, 2), random.randint(0, 2)
        frames = torch.stack(
            [blurred[:, k * dy :, k * dx :][:, :STILL_SIDE, :STILL_SIDE] for k in range(2)]
        )
        frames = camera.quantise(camera.sensor_noise(frames, curve, log_uniform(0.001, 0.025)))
        draw = random.random()
        if draw < 0.45:
            frames = compressed(frames, 15, 31)
        elif draw < 0.7:
            frames = camera.jpeg(frames[1:], random.randint(55, 97))
        # Beside a wider disk, a streak does not show.
        label = math.nan if 0 < length < 2 * radius else streaked(length)
        samples.append(sharpness_sample(frames[-1], radius, label))
    return samples
