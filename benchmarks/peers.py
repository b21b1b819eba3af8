"""The Wiener filter that the models are measured against, tuned on the truth."""

import itertools

import numpy as np
import torch
from skimage import restoration

BALANCES = np.logspace(-4, 1, 16).tolist()
GAMMAS = (1.0, 1.6, 2.2)
PADDINGS = list(itertools.product(("edge", "symmetric", "bridge"), (1, 3)))


def psnr(frames, truth):
    rounded = (frames.clamp(0, 1) * 255).round() / 255
    return float(-10 * (rounded - truth).square().mean((1, 2, 3)).clamp(min=1e-6).log10().mean())


def padded(plane, side, mode):
    """`bridge` fades each edge into the opposite one, so that the FFT meets no step."""
    if mode != "bridge":
        return np.pad(plane, side, mode)
    ramp = np.linspace(0, 1, 2 * side + 2)[1:-1, None]
    for _ in range(2):
        plane = np.roll(np.vstack([plane, plane[-1] + ramp * (plane[0] - plane[-1])]), side, 0).T
    return plane


def wiener(blurred, kernel, balance, gamma, padding):
    side, taps = padding[1] * max(kernel.shape), kernel.numpy()
    planes = [
        restoration.wiener(padded(plane, side, padding[0]), taps, balance, clip=False)
        for plane in (blurred.clamp(min=0) ** gamma).flatten(0, 1).numpy()
    ]
    light = torch.from_numpy(np.stack(planes)[:, side:-side, side:-side])
    return (light.clamp(min=0) ** (1 / gamma)).float().reshape(blurred.shape)


def tuned_wiener(blurred, kernel, sharp, score=psnr):
    """Balance, gamma and padding are chosen in turn on the first frame."""
    best, scores = {"balance": 0.01, "gamma": 1.0, "padding": ("bridge", 1)}, {}

    def quality(settings):
        key = tuple(settings.values())
        if key not in scores:
            scores[key] = score(wiener(blurred[:1], kernel, **settings), sharp[:1])
        return scores[key]

    grids = [("balance", BALANCES[::3]), ("gamma", GAMMAS), ("padding", PADDINGS)]
    for name, grid in [*grids, ("balance", BALANCES), ("gamma", GAMMAS)]:
        best = max((best | {name: value} for value in grid), key=quality)
    return wiener(blurred, kernel, **best)
