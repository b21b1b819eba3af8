"""Results from right and wrong estimates, with their errors, for the critic to learn from."""

import json
import random

import torch
from estimator_samples import compressed
from scenes import SIZE, log_uniform
from torch.nn import functional as F

import torch_fsd as fsd
from torch_fsd.data.layouts.splits import Clip
from torch_fsd.data.samples.pairs import PairReader
from torch_fsd.estimation.motion.critic import REGION, gather_evidence, half_luma
from torch_fsd.imaging.scaling import reduced
from torch_fsd.restoration.context import ClipContext, FrameCache
from torch_fsd.restoration.handheld.measuring import checked_call, frame_motion

RESTORED = 3  # consecutive frames, the first of which shows no flicker
NEIGHBOURS = 2
END_ODDS = 0.3  # that they begin a shot, or end it, where motion is measured on one side only
REAL_RUNS = 8  # from each real clip
RIGHT_SPREAD = 0.1  # of the log shutter: the usual error of an estimate
# How often the estimate is wrong in each way, in one sample after the right one. A way that
# does not suit the clip gives way to a later one in `mistaken`, so these are not the shares.
WRONG_ODDS = {"long": 0.3, "short": 0.07, "sharp": 0.3, "a little long": 0.21, "focus": 0.12}
LITTLE_LONGER = (1.1, 1.45)  # factors on the shutter, at which part of the change still helps
LEAST_LONG_FACTOR = 1.3
LEAST_LONG_SHUTTER = 0.25
BRIEF_SHUTTER = 0.45  # under this, the likely mistake is a long one
MOST_TO_LENGTHEN = 0.75  # above this, a shutter of 1 is not far wrong
SHORTER = (0.4, 0.8)
WIDER_FOCUS = (1.2, 1.8)  # factors on the radius
FALSE_FOCUS = (1.0, 3.0)  # pixels, where there is no defocus
COMPRESSED_ODDS = 0.5  # of sharp footage, so that compression is no sign of a wrong shutter


def clip_samples(folder, models):
    """Each sample is a frame's `Evidence`, and the sums that give its error at any share."""
    is_real = not (folder / "truth.json").exists()
    runs = real_runs(folder) if is_real else [simulated_run(folder)]
    samples = []
    for blurred, sharp, shutter, gamma, focus in runs:
        right = min(shutter * random.lognormvariate(0, RIGHT_SPREAD), 1)
        if right or focus.any():
            samples += judged(random.choice(models), blurred, sharp, right, gamma, focus, True)
        blurred, shutter, focus = mistaken(blurred, sharp, shutter, focus)
        samples += judged(random.choice(models), blurred, sharp, shutter, gamma, focus, False)
    return samples


def mistaken(blurred, sharp, shutter, focus):
    """Frames, and a shutter and radii of defocus of which one is wrong for them."""
    kind = random.choices(list(WRONG_ODDS), list(WRONG_ODDS.values()))[0]
    if kind == "focus":
        wider = focus * random.uniform(*WIDER_FOCUS)
        return blurred, shutter, wider if focus.any() else wider + random.uniform(*FALSE_FOCUS)
    if kind == "a little long" and shutter:
        return blurred, min(shutter * random.uniform(*LITTLE_LONGER), 1), focus
    if shutter < BRIEF_SHUTTER or (kind == "long" and shutter < MOST_TO_LENGTHEN):
        least = max(LEAST_LONG_FACTOR * shutter, LEAST_LONG_SHUTTER)
        return blurred, random.uniform(least, 1), focus
    if kind == "short":
        return blurred, shutter * random.uniform(*SHORTER), focus
    unblurred = (sharp + log_uniform(0.001, 0.01) * torch.randn_like(sharp)).clamp(0, 1)
    if random.random() < COMPRESSED_ODDS:
        unblurred = compressed(unblurred, 16, 30)
    return unblurred, random.uniform(0.2, 1), 0 * focus


def simulated_run(folder):
    """Frames of its first shot, with their shutter, gamma and radii of defocus."""
    shot = json.loads((folder / "truth.json").read_text())["shots"][0]
    length = min(RESTORED + 2 * NEIGHBOURS, shot["frames"])
    start = random.randint(0, shot["frames"] - length)
    frames = slice(start, start + length)
    factor = round(shot["zoom"])
    blurred, sharp = (
        reduced(fsd.read_video(folder / side, frames), factor).clamp(0, 1)
        for side in ("blur", "sharp")
    )
    focus = torch.tensor(shot["focus"][frames]) * shot["enlargement"] / factor
    return *cropped(blurred, sharp), shot["shutter"], shot["gamma"], focus * (focus > 1)


def real_runs(folder):
    """They have no true shutter, so the estimate stands in for it."""
    clip = Clip(folder / "sharp", folder / "blur")
    reader = PairReader(shrink=1)
    count = len(reader.windows(clip.sharp))
    length = min(RESTORED + 2 * NEIGHBOURS, count)
    for _ in range(min(REAL_RUNS, count // length)):
        start = random.randint(0, count - length)
        frames = slice(start, start + length)
        blurred, sharp = (fsd.read_video(folder / side, frames) for side in ("blur", "sharp"))
        blur = reader.blur_at(clip, start)
        yield *cropped(blurred, sharp), blur.shutter, blur.gamma, torch.zeros(length)


def cropped(*clips):
    """To `SIZE`, at one random place. A smaller clip is padded."""
    H, W = clips[0].shape[-2:]
    top, left = (random.randint(0, max(n - side, 0)) for n, side in zip((H, W), SIZE, strict=True))
    padding = 0, max(SIZE[1] - W, 0), 0, max(SIZE[0] - H, 0)
    padded = (F.pad(clip, padding, "replicate") for clip in clips)
    return [clip[..., top : top + SIZE[0], left : left + SIZE[1]] for clip in padded]


def judged(model, blurred, sharp, shutter, gamma, focus, is_right):
    spare = len(blurred) - RESTORED
    start = random.choices([0, spare // 2, spare], [END_ODDS, 1 - 2 * END_ODDS, END_ODDS])[0]
    context = ClipContext(frame_cache=FrameCache())
    frames = slice(start, start + RESTORED)
    results = model(blurred, shutter, gamma=gamma, focus=focus, frames=frames, context=context)
    call = checked_call(blurred, shutter, gamma, None, focus, context)
    samples = []
    last = None
    for t, result in enumerate(results.split(1), start):
        evidence = gather_evidence(frame_motion(call, t), half_luma(result), last)
        last = half_luma(result)
        change, wanted = result - blurred[t], sharp[t, None] - blurred[t]
        products = torch.stack([change * change, change * wanted, wanted * wanted], 1).mean(2)
        sample = {name: field[0].half() for name, field in evidence._asdict().items()}
        sample |= {"sums": F.avg_pool2d(products, REGION)[0], "is_right": torch.tensor(is_right)}
        samples.append(sample)
    return samples
