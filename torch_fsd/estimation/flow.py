"""Aligning one frame to another, by coarse-to-fine Lucas-Kanade."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._tensors import prefers_fewer_launches


def shrink(image: Tensor, factor: int) -> Tensor:
    return F.avg_pool2d(image, factor, ceil_mode=True)


def enlarge(image: Tensor, factor: int, like: Tensor) -> Tensor:
    """Undo `shrink`, to the height and width of `like`."""
    large = F.interpolate(image, scale_factor=factor, mode="bilinear")
    return large[..., : like.shape[-2], : like.shape[-1]]


def local_mean(image: Tensor, side: int) -> Tensor:
    H, W = image.shape[-2:]
    padded = F.pad(image, [side // 2] * 4, mode="replicate")
    if prefers_fewer_launches(image):
        return F.avg_pool2d(padded, side, stride=1)
    # Sums of shifted views are several times faster on a CPU than avg_pool2d with stride 1.
    rows = sum((padded[..., k : k + H, :] for k in range(1, side)), padded[..., :H, :])
    return sum((rows[..., k : k + W] for k in range(1, side)), rows[..., :W]) / side**2


def gradients(image: Tensor) -> tuple[Tensor, Tensor]:
    p = F.pad(image, [1] * 4, mode="replicate")
    return (p[..., 1:-1, 2:] - p[..., 1:-1, :-2]) / 2, (p[..., 2:, 1:-1] - p[..., :-2, 1:-1]) / 2


def warp(
    image: Tensor, flow: Tensor, mode: str = "bilinear", corner: tuple[int, int] = (0, 0)
) -> Tensor:
    """Sample `(N, C, H, W)` at each pixel plus its `(N, 2, h, w)` flow, x first.

    The flow's first pixel is the image's at `corner`.
    """
    H, W = image.shape[-2:]
    rows, columns = (
        torch.arange(start, start + n, dtype=flow.dtype, device=flow.device)
        for start, n in zip(corner, flow.shape[-2:], strict=True)
    )
    if not torch._C._are_functorch_transforms_active():
        x = torch.add((2 * columns + 1) / W - 1, flow[:, 0], alpha=2 / W)
        y = torch.add((2 * rows[:, None] + 1) / H - 1, flow[:, 1], alpha=2 / H)
        grid = torch.stack([x, y], -1)
        return F.grid_sample(image, grid, mode, "border", align_corners=False)

    # grid_sample has no forward-mode derivative.
    total = image.new_zeros(*image.shape[:2], *flow.shape[-2:])
    for row, down in _taps(flow[:, 1:] + rows[:, None], H, mode):
        for column, across in _taps(flow[:, :1] + columns, W, mode):
            index = (row * W + column).expand_as(total).flatten(2)
            total = total + down * across * image.flatten(2).gather(2, index).view_as(total)
    return total


def _taps(position: Tensor, size: int, mode: str) -> list[tuple[Tensor, Tensor]]:
    """The indices and weights that `grid_sample` uses along one axis."""
    if mode == "bilinear":
        position = position.clamp(0, size - 1)
    low = position.floor()
    t = position - low
    weights = {0: 1 - t, 1: t}
    if mode == "bicubic":  # Keys's kernel, with a = -0.75
        weights = {k: (1.25 * d - 2.25) * d * d + 1 for k, d in ((0, t), (1, 1 - t))}
        weights |= {k: -0.75 * (d - 1) * (d - 2) ** 2 for k, d in ((-1, 1 + t), (2, 2 - t))}
    return [((low.long() + k).clamp(0, size - 1), weight) for k, weight in weights.items()]


def estimate_flow(frame: Tensor, other: Tensor, variance: Tensor) -> Tensor:
    """The flow that warps `other` onto `frame`, both `(N, 1, H, W)` with noise of `variance`."""
    pyramid = [(frame, other)]
    for _ in range(2):
        pyramid.append((shrink(pyramid[-1][0], 2), shrink(pyramid[-1][1], 2)))
    flow = torch.zeros_like(pyramid[-1][0]).expand(-1, 2, -1, -1)
    for level in (2, 1, 0):
        target, source = pyramid[level]
        if level < 2:
            flow = 2 * enlarge(flow, 2, target)
        flow = _refine(target, source, flow, variance)
    flow = _refine(frame, other, flow, variance)
    # Flow bleeds from moving things into a still background, where no flow fits better.
    errors = torch.cat([other - frame, warp(other, flow) - frame], 1).square()
    still, moved = local_mean(errors, 3).split(1, 1)
    return flow * torch.sigmoid(8 * (still - moved) / (still + moved + 4 * variance))


def _refine(frame: Tensor, other: Tensor, flow: Tensor, variance: Tensor) -> Tensor:
    moved = warp(other, flow)
    dx, dy = gradients((frame + moved) / 2)
    error = frame - moved
    products = torch.cat([dx * dx, dx * dy, dy * dy, dx * error, dy * error], 1)
    xx, xy, yy, xe, ye = local_mean(shrink(products, 2), 5).split(1, 1)
    # Damping keeps flat regions and straight edges from following the noise.
    damping = 0.01 * (xx + yy) + variance + 1e-7
    xx = xx / damping + 1
    xy = xy / damping
    yy = yy / damping + 1
    xe = xe / damping
    ye = ye / damping
    update = torch.cat([yy * xe - xy * ye, xx * ye - xy * xe], 1) / (xx * yy - xy * xy)
    return flow + enlarge(update.clamp(-2, 2), 2, frame)
