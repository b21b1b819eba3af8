"""A kernel of any shape, from blurred frames alone.

Coarse to fine, it alternates a picture with few edges (Xu et al. 2013) with the kernel that best
maps those edges to the blurred ones. The kernel's support follows what was found at each scale.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from torch_fsd.estimation.outliers import grow
from torch_fsd.estimation.patches import telling
from torch_fsd.operators.convolution import fast_size, roughness, transfer
from torch_fsd.operators.convolution import power as power_of

_RATIO = 2**0.5  # between scales
_COARSEST = 8
_FEWEST_PIXELS = 40  # a 16th, where a 100 px shake is 7 px; or a side this short
_LARGEST_RADIUS = 80  # about the centre of mass, which lies nearer one end of a path
_GROWTH = 3  # pixels that a kernel may gain on each side at each scale
_PIXELS = 130_000  # looked at, at one scale
_CONTRAST = 0.2  # the standard deviation that the weights below were tuned for
_ROUNDS = 6  # at each scale
# The cost of an edge pixel. At first only the boldest edges are trusted, and then ever more.
_FIRST_COST = 1e-2
_FALL = 1.1
_LAST_COST = 3e-4
_SMOOTHING = 0.05  # of the kernel; with less, its taps break up into a chequerboard
_ISLAND = 0.04  # a separate part with less of the kernel's weight is noise


@dataclass(frozen=True)
class _Prior:
    """Too little thinning lets a kernel swell into a haze, and too much shrinks it to a point."""

    thinning: float  # the cost of weight, against the strongest correlation
    cut: float  # taps under this share of the peak are dropped


# Once the shape is found, less thinning gives the faint parts of the path their weight back.
_SEARCH = _Prior(0.02, 0.03)
_POLISH = _Prior(0.005, 0.02)


def find_shake(light: Tensor, mask: Tensor) -> Tensor:
    """The kernel of `(T, 1, H, W)` frames, from where `mask` is 1. `polish` should follow."""
    H, W = light.shape[-2:]
    scales = min(_COARSEST, max(0, int(math.log(min(H, W) / _FEWEST_PIXELS, _RATIO))))
    kernel = _softened(F.pad(light.new_ones(1, 1), [1] * 4)).square()
    cost = _FIRST_COST
    for level in range(scales, -1, -1):
        size = round(H / _RATIO**level), round(W / _RATIO**level)
        images, seen = (
            F.interpolate(x, size, mode="bilinear", antialias=True) for x in (light, mask)
        )
        kernel = kernel if level == scales else _enlarged(kernel)
        limit = max(2, min(min(size) // 5, math.ceil(_LARGEST_RADIUS / _RATIO**level)))
        kernel = F.pad(kernel, [min(_GROWTH, limit - len(kernel) // 2)] * 4)
        costs = [max(cost / _FALL**k, _LAST_COST) for k in range(_ROUNDS)]
        kernel = _alternate(images, seen, kernel, costs, _SEARCH)
        cost = costs[-1] / _FALL
    return kernel


def polish(light: Tensor, mask: Tensor, kernel: Tensor) -> Tensor:
    return _alternate(light, mask, F.pad(kernel, [2] * 4), [_LAST_COST] * (_ROUNDS + 2), _POLISH)


def extent(kernel: Tensor) -> tuple[int, int]:
    """The width and height of all but a kernel's faintest taps."""
    rows, columns = (kernel.abs() >= 0.03 * kernel.abs().max()).nonzero().unbind(1)
    return int(columns.max() - columns.min()) + 1, int(rows.max() - rows.min()) + 1


def _alternate(
    light: Tensor, mask: Tensor, kernel: Tensor, costs: list[float], prior: _Prior
) -> Tensor:
    patches = _Patches(light, mask, len(kernel))
    for turn, cost in enumerate(costs):
        kernel = kernel / kernel.sum()
        kernel = patches.best_kernel(patches.edges(kernel, cost, settle=turn < 2), kernel, prior)
    return _trimmed(kernel, prior.cut)


def _trimmed(kernel: Tensor, cut: float) -> Tensor:
    """Without stray islands, summing to 1, and in the smallest square about its centre of mass."""
    side = len(kernel)
    solid = kernel > cut * kernel.max()
    solid = grow(solid[None, None].to(kernel.dtype), 1)
    labels = solid * torch.arange(1, side * side + 1, device=kernel.device).view(side, side)
    while not torch.equal(labels, spread := grow(labels, 1) * solid):
        labels = spread
    index = labels.flatten().long().cpu()
    mass = torch.bincount(index, kernel.flatten().cpu(), side * side + 1)
    mass[0] = 0
    keep = (mass >= min(_ISLAND * mass.sum(), mass.max()))[index].view(side, side)
    kernel = kernel * keep.to(kernel.device)
    kernel = kernel / kernel.sum()
    offsets = torch.arange(side, dtype=kernel.dtype, device=kernel.device) - side // 2
    y, x = (round(float((kernel.sum(axis) * offsets).sum())) for axis in (1, 0))
    reach = torch.maximum((offsets[:, None] - y).abs(), (offsets - x).abs())
    extra = int((reach * (kernel > 0)).max()) - side // 2
    return F.pad(kernel, (extra - x, extra + x, extra - y, extra + y))


class _Patches:
    """The most telling parts at one scale, each continued smoothly around a torus."""

    def __init__(self, images: Tensor, mask: Tensor, side: int) -> None:
        H, W = images.shape[-2:]
        h = H
        w = W
        if H * W > _PIXELS:
            h, w = (min(length, max(176, 5 * side)) for length in (H, W))
        count = min(max(1, round(_PIXELS / (h * w))), len(images) * math.ceil(H * W / (h * w)))
        y, mask = (x[:, 0] for x in telling(images, mask, (h, w), count))
        y = y * (_CONTRAST / (y.std((1, 2), keepdim=True) + 0.2 * y.std() + 1e-9) * 1.2)
        self.size = fast_size(h + side), fast_size(w + side)
        self.inside = F.pad(torch.ones_like(y[:1]), (0, self.size[1] - w, 0, self.size[0] - h))
        self.seen = F.pad(
            mask[:, None, :-1, :-1], (0, self.size[1] - w + 1, 0, self.size[0] - h + 1)
        )
        for axis in (-2, -1):
            gap = self.size[axis] - y.shape[axis]
            ramp = torch.arange(1, gap + 1, dtype=y.dtype, device=y.device) / (gap + 1)
            bridge = y.narrow(axis, -1, 1).lerp(
                y.narrow(axis, 0, 1), ramp[:, None] if axis == -2 else ramp
            )
            y = torch.cat([y, bridge], axis)
        self.y = y
        self.slopes = _differences(y)
        self.rough = roughness(y)

    def edges(self, kernel: Tensor, cost: float, settle: bool) -> Tensor:
        """The differences of the `x` that minimises `‖k * x - y‖² + cost ‖∇x‖₀`, by splitting."""
        K = transfer(kernel, self.size)
        power = power_of(K)
        data = K.conj() * rfft2(self.y)
        x = self.y
        coupling = 2 * cost
        while coupling < 30:  # by then x follows its edges to within rounding
            g = _differences(x)
            g *= torch.addcmul(g[:, :1].square(), g[:, 1:], g[:, 1:]) > cost / coupling
            pull = rfft2(g[:, 0].roll(1, -1).add_(g[:, 1].roll(1, -2)).sub_(g[:, 0]).sub_(g[:, 1]))
            spectrum = torch.add(data, pull, alpha=coupling)
            torch.view_as_real(spectrum).div_(power.add(self.rough, alpha=coupling)[..., None])
            x = irfft2(spectrum, self.size)
            coupling = 2.5 * coupling
        if settle:  # the bridges become the blur of some scene
            self.y = irfft2(spectrum * K, self.size).lerp(self.y, self.inside)
        return _differences(x)

    def best_kernel(self, edges: Tensor, kernel: Tensor, prior: _Prior) -> Tensor:
        """Least squares without negative taps, by projected gradient descent with momentum."""
        G = rfft2(edges * self.seen)
        target = irfft2(G * transfer(kernel, self.size), self.size).lerp(self.slopes, self.seen)
        power = power_of(G).sum((0, 1))
        side = len(kernel)
        power = power + (1e-3 + _SMOOTHING * self.rough) * power.mean()
        grid = (fast_size(2 * side),) * 2
        gram = transfer(self._lags(power, side - 1), grid).real
        wanted = self._lags((G.conj() * rfft2(target)).sum((0, 1)), side // 2)
        if not wanted.max() > 0:  # no edge is left
            return kernel
        # Weight costs more where the kernel has little, which keeps a haze from growing.
        near = _softened(kernel)
        wanted = wanted - prior.thinning * wanted.max() / (1 + 10 * near / near.max())
        step = 1 / gram.max()
        gram = 1 - step * gram
        wanted = step * wanted
        taps = kernel
        ahead = kernel
        for k in range(40):
            moved = irfft2(rfft2(ahead, grid) * gram, grid)[:side, :side].add_(wanted).clamp_(min=0)
            taps, ahead = moved, taps.lerp(moved, 1 + k / (k + 3))
        near = _softened(taps)
        return taps * (near > prior.cut * near.max()) if taps.any() else kernel

    def _lags(self, spectrum: Tensor, reach: int) -> Tensor:
        return irfft2(spectrum, self.size).roll((reach, reach), (0, 1))[
            : 2 * reach + 1, : 2 * reach + 1
        ]


def _differences(x: Tensor) -> Tensor:
    return torch.stack([x.roll(-1, -1), x.roll(-1, -2)], 1).sub_(x[:, None])


def _softened(kernel: Tensor) -> Tensor:
    wider = F.pad(kernel, [1] * 4)
    rows = wider[:-2] + 2 * wider[1:-1] + wider[2:]
    return (rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:]) / 16


def _enlarged(kernel: Tensor) -> Tensor:
    radius = len(kernel) // 2
    reach = math.ceil(len(kernel) // 2 * _RATIO)
    old, new = (
        torch.arange(-r, r + 1, dtype=kernel.dtype, device=kernel.device) for r in (radius, reach)
    )
    weights = (1 - (new[:, None] / _RATIO - old).abs()).clamp(min=0)
    return weights @ kernel @ weights.T
