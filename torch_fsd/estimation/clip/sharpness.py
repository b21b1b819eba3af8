"""Whether one frame is sharp, out of focus or streaked, by a network that looks at its patches.

A patch is described by its log power spectrum on a polar grid, which shows a disk's rings and a
streak's direction, and by the width of its steepest edge, which tells a blur from a soft scene.
A frame with a sharp subject before a soft background counts as sharp.
"""

import functools
import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fsd._tensors import full_precision
from torch_fsd.estimation.networks import fitted, mlp
from torch_fsd.imaging.filters import box_filter, high_pass
from torch_fsd.imaging.pyramids import downsample
from torch_fsd.imaging.tiles import sine_window
from torch_fsd.operators.convolution import abs_squared

# The radii of defocus that are told apart, in pixels. The last stands for all larger ones too.
MIN_RADIUS = 1.2
_RADIUS_RATIO = 1.12
_RADII = 20  # up to 10.3

SHARP_PIXELS = 1e6  # a little over 720p; larger frames are rarely sharp to the pixel
PATCHES = 24
_SIDE = 64  # pixels
_STRIDE = _SIDE // 2
_RINGS = 30  # of the polar grid, one cycle a patch apart
_FIRST_RING = 2  # the window hides what is coarser
_SECTORS = 8
_EDGE_LAGS = (1, 2, 4, 8)  # pixels
_EDGE_DIRECTIONS = ((0, 1), (1, 1), (1, 0), (1, -1))
_EDGE_FEATURES = len(_EDGE_LAGS) * len(_EDGE_DIRECTIONS)
_BRIGHT = 0.92  # a clipped light has sharp rims under any blur
_LOCAL_NORMALISATION = 0.5  # the power of its surroundings' detail that a patch's is divided by
_WIDTH = 96


class Sharpness(NamedTuple):
    """Probabilities for each frame.

    Attributes:
        focus: `(..., 1 + radii)`: of being in focus, and then of each of `radius_grid`.
        streaked: `(...)`: of having a motion blur or a shake throughout.
    """

    focus: Tensor
    streaked: Tensor

    @property
    def sharp(self) -> Tensor:
        return self.focus[..., 0] * (1 - self.streaked)


class PatchFeatures(NamedTuple):
    spectra: Tensor  # (N, patches, sectors, rings), log powers
    others: Tensor  # (N, patches, features): edges, brightness and the clipped share


def radius_grid(like: Tensor) -> Tensor:
    return MIN_RADIUS * _RADIUS_RATIO ** torch.arange(_RADII).to(like)


@torch.no_grad()
def estimate_sharpness(lumas: Tensor) -> Sharpness:
    """For `(N, 1, H, W)` encoded lumas, without bars."""
    with full_precision(lumas.device):
        logits = fitted(SharpnessNetwork, "sharpness", lumas)(patch_features(lumas))
    return Sharpness(logits[:, 1:].softmax(1), logits[:, 0].sigmoid())


class SharpnessNetwork(nn.Module):
    """Pools over patches and over directions, so that it takes any number of either alike.

    It returns `(N, 2 + radii)` logits: that of `streaked`, and then those of `focus`.
    """

    def __init__(self) -> None:
        super().__init__()
        self.patch = mlp(3 * _RINGS + _EDGE_FEATURES + 3, _WIDTH, _WIDTH)
        self.attention = nn.Linear(_WIDTH, 1)
        self.sector = mlp(3 * _RINGS, _WIDTH, _WIDTH)
        self.frame = mlp(4 * _WIDTH + _RINGS + 1, _WIDTH, _WIDTH)
        self.output = nn.Linear(_WIDTH, 2 + _RADII)

    def forward(self, features: PatchFeatures) -> Tensor:
        level = features.spectra.mean((2, 3), keepdim=True)
        spectra = features.spectra - level
        profiles = [spectra.mean(2), spectra.amax(2), spectra.amin(2)]
        patches = self.patch(torch.cat([*profiles, level[:, :, 0], features.others], 2))
        weight = self.attention(patches).softmax(1)

        # The scene averages out over the patches, which leaves the blur's zeros.
        sectors = (weight[..., None] * spectra).sum(1)
        profile = sectors.mean(1, keepdim=True).expand_as(sectors)
        each = self.sector(torch.cat([sectors, _ripples(sectors), _ripples(profile)], 2))
        count = torch.full_like(weight[:, 0], math.log(weight.shape[1] / PATCHES))
        pooled = [(weight * patches).sum(1), patches.amax(1), each.mean(1), each.amax(1)]
        logits: Tensor = self.output(self.frame(torch.cat([*pooled, profile[:, 0], count], 1)))
        return logits


def patch_features(lumas: Tensor, count: int = PATCHES) -> PatchFeatures:
    """Of up to `count` detailed patches of `(N, 1, H, W)` frames."""
    patches = _detailed_patches(lumas, count)
    brightness = patches.mean((-2, -1))
    window = sine_window(patches, _SIDE)
    mean = (patches * window).sum((-2, -1), keepdim=True) / window.sum()
    power = abs_squared(torch.fft.rfft2((patches - mean) * window)) / _STRIDE**2
    polar = (power.flatten(-2) + 1e-8).log() @ _polar_means().to(power)
    # Each scene's power falls about as 1 / f², and the rest is brought near unit size.
    rings = torch.arange(_FIRST_RING, _FIRST_RING + _RINGS).to(polar)
    spectra = (polar.unflatten(-1, (_SECTORS, _RINGS)) + 2 * rings.log() + 4) / 2
    clipped = (patches > _BRIGHT).to(patches.dtype).mean((-2, -1)).sqrt()
    others = [_edge_features(patches), brightness[..., None], clipped[..., None]]
    return PatchFeatures(spectra, torch.cat(others, 2))


def _detailed_patches(lumas: Tensor, count: int) -> Tensor:
    """`(N, count, side, side)`, spread over the frame and away from clipped lights."""
    H, W = lumas.shape[-2:]
    if min(H, W) < _SIDE:
        lumas = F.pad(lumas, (0, max(_SIDE - W, 0), 0, max(_SIDE - H, 0)), "replicate")
    half = downsample(lumas, 2)[..., : lumas.shape[-2] // 2, : lumas.shape[-1] // 2]

    def patch_means(values: Tensor) -> Tensor:
        return F.avg_pool2d(F.avg_pool2d(values, _STRIDE // 2), 2, stride=1)

    detail = patch_means(high_pass(half, 3).abs())
    clipped = patch_means((half > _BRIGHT).to(half.dtype))
    score = detail / (box_filter(detail, 5) + 1e-6) ** _LOCAL_NORMALISATION / (1 + clipped.sqrt())
    columns = score.shape[-1]
    best = score.flatten(1).topk(min(count, score[0].numel())).indices
    grid = lumas[:, 0].unfold(1, _SIDE, _STRIDE).unfold(2, _SIDE, _STRIDE)
    frames = torch.arange(len(lumas), device=lumas.device)[:, None]
    return grid[frames, best // columns, best % columns]


def _edge_features(patches: Tensor) -> Tensor:
    """The log of the greatest difference at each lag, sorted over the directions.

    All but the widest lag are relative to that one. A sharp edge has the same height at any lag.
    """
    reach = _EDGE_LAGS[-1]
    inner = slice(reach, _SIDE - reach)
    heights = []
    for lag, (dy, dx) in itertools.product(_EDGE_LAGS, _EDGE_DIRECTIONS):
        shifted = patches[..., reach + lag * dy :, reach + lag * dx :]
        shifted = shifted[..., : _SIDE - 2 * reach, : _SIDE - 2 * reach]
        heights.append((shifted - patches[..., inner, inner]).abs().amax((-2, -1)))
    logs = (torch.stack(heights, -1) + 2e-3).log().unflatten(-1, (len(_EDGE_LAGS), -1))
    widest = logs[..., -1:, :]
    return torch.cat([2 * (logs[..., :-1, :] - widest), widest], -2).sort().values.flatten(-2) + 1


def _ripples(profiles: Tensor) -> Tensor:
    """What is left of `(N, sectors, rings)` without its trend, enlarged to about unit size."""
    padded = F.pad(profiles, (2, 2), "replicate")
    return 4 * (profiles - F.avg_pool1d(padded, 5, stride=1))


@functools.cache
def _polar_means() -> Tensor:
    """The matrix from a patch's half spectrum to its means over `(sectors, rings)`."""
    with torch.inference_mode(False), torch.device("cpu"):
        fy = torch.fft.fftfreq(_SIDE, 1 / _SIDE)[:, None]
        fx = torch.fft.rfftfreq(_SIDE, 1 / _SIDE)
        radius = torch.hypot(fy, fx).flatten()[:, None, None]
        position = torch.atan2(fy, fx).flatten()[:, None, None] * (_SECTORS / torch.pi)
        turn = (position - torch.arange(_SECTORS)[:, None] + _SECTORS / 2) % _SECTORS - _SECTORS / 2
        ring = radius - torch.arange(_FIRST_RING, _FIRST_RING + _RINGS)
        weight = ((1 - turn.abs()).clamp(min=1e-4) * (1 - ring.abs()).clamp(min=0)).flatten(1)
        return weight / weight.sum(0)
