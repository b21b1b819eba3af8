"""Aligning one frame to another, by coarse-to-fine Lucas-Kanade."""

import torch
from torch import Tensor
from torch.nn import functional as F


def shrink(image: Tensor, factor: int) -> Tensor:
    return F.avg_pool2d(image, factor, ceil_mode=True)


def enlarge(image: Tensor, factor: int, like: Tensor) -> Tensor:
    """Undo `shrink`, to the height and width of `like`."""
    large = F.interpolate(image, scale_factor=factor, mode="bilinear")
    return large[..., : like.shape[-2], : like.shape[-1]]


def local_mean(image: Tensor, side: int) -> Tensor:
    H, W = image.shape[-2:]
    padded = F.pad(image, [side // 2] * 4, mode="replicate")
    # Sums of shifted views are several times faster on a CPU than avg_pool2d with stride 1.
    rows = sum((padded[..., k : k + H, :] for k in range(1, side)), padded[..., :H, :])
    return sum((rows[..., k : k + W] for k in range(1, side)), rows[..., :W]) / side**2


def gradients(image: Tensor) -> tuple[Tensor, Tensor]:
    p = F.pad(image, [1] * 4, mode="replicate")
    return (p[..., 1:-1, 2:] - p[..., 1:-1, :-2]) / 2, (p[..., 2:, 1:-1] - p[..., :-2, 1:-1]) / 2


def warp(image: Tensor, flow: Tensor) -> Tensor:
    """Sample `(N, C, H, W)` bilinearly at each pixel plus its `(N, 2, H, W)` flow, x first."""
    H, W = image.shape[-2:]
    columns, rows = (torch.arange(n, dtype=flow.dtype, device=flow.device) for n in (W, H))
    if not torch._C._are_functorch_transforms_active():
        x = torch.add((2 * columns + 1) / W - 1, flow[:, 0], alpha=2 / W)
        y = torch.add((2 * rows[:, None] + 1) / H - 1, flow[:, 1], alpha=2 / H)
        grid = torch.stack([x, y], -1)
        return F.grid_sample(image, grid, padding_mode="border", align_corners=False)

    # grid_sample has no forward-mode derivative.
    x, y = (flow[:, :1] + columns).clamp(0, W - 1), (flow[:, 1:] + rows[:, None]).clamp(0, H - 1)
    left, top = x.floor(), y.floor()

    def at(row: Tensor, column: Tensor) -> Tensor:
        index = row.long().clamp(0, H - 1) * W + column.long().clamp(0, W - 1)
        return image.flatten(2).gather(2, index.expand_as(image).flatten(2)).view_as(image)

    upper, lower = (at(row, left).lerp(at(row, left + 1), x - left) for row in (top, top + 1))
    return upper.lerp(lower, y - top)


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
    xx, xy, yy, xe, ye = (
        xx / damping + 1,
        xy / damping,
        yy / damping + 1,
        xe / damping,
        ye / damping,
    )
    update = torch.cat([yy * xe - xy * ye, xx * ye - xy * xe], 1) / (xx * yy - xy * xy)
    return flow + enlarge(update.clamp(-2, 2), 2, frame)
