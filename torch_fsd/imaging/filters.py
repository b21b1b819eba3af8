"""Local filters on `(N, C, H, W)` images. Each repeats the edge pixels, and keeps the size."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._tensors import prefers_fewer_launches


def box_filter(image: Tensor, side: int) -> Tensor:
    """The mean over the `side` x `side` square around each pixel. `side` is odd."""
    H, W = image.shape[-2:]
    padded = F.pad(image, [side // 2] * 4, mode="replicate")
    if prefers_fewer_launches(image):
        return F.avg_pool2d(padded, side, stride=1)
    # Sums of shifted views are several times faster on a CPU than avg_pool2d with stride 1.
    rows = sum_of([padded[..., k : k + H, :] for k in range(side)])
    return sum_of([rows[..., k : k + W] for k in range(side)]).div_(side**2)


def sum_of(terms: Sequence[Tensor]) -> Tensor:
    """Tensors of one shape, added into one new tensor."""
    total = terms[0] + terms[1] if len(terms) > 1 else terms[0].clone()
    for term in terms[2:]:
        total += term
    return total


def ramp(values: Tensor, low: float, high: float) -> Tensor:
    """0 up to `low`, 1 from `high`, and linear between them."""
    return ((values - low) / (high - low)).clamp(0, 1)


def high_pass(image: Tensor, side: int) -> Tensor:
    """`image - box_filter(image)`, which a change of brightness leaves alone."""
    return image - box_filter(image, side)


def gradients(image: Tensor) -> tuple[Tensor, Tensor]:
    """The central differences along x and along y."""
    padded = F.pad(image, [1] * 4, mode="replicate")
    dx = (padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]) / 2
    dy = (padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]) / 2
    return dx, dy


def forward_differences(image: Tensor) -> Tensor:
    """`(N, 1, H, W)` to its differences along y and along x, `(N, 2, H - 1, W - 1)`.

    This one filter does not pad, and so loses a row and a column.
    """
    corner = image[..., :-1, :-1]
    return torch.cat([image[..., 1:, :-1] - corner, image[..., :-1, 1:] - corner], 1)


def dilate(image: Tensor, radius: int) -> Tensor:
    """The largest value within `radius` rows and columns of each pixel."""
    side = 2 * radius + 1
    if prefers_fewer_launches(image):
        if radius == 1:  # too small for two passes to pay
            return F.max_pool2d(image, side, 1, radius)
        rows = F.max_pool2d(image, (side, 1), 1, (radius, 0))
        return F.max_pool2d(rows, (1, side), 1, (0, radius))
    # Doubling the span of each maximum beats max_pool2d with stride 1 on a CPU.
    image = F.pad(image, [radius] * 4, mode="replicate")
    for axis in (-2, -1):
        span = 1
        while span < side:
            shift = min(span, side - span)
            length = image.shape[axis] - shift
            image = torch.maximum(image.narrow(axis, 0, length), image.narrow(axis, shift, length))
            span += shift
    return image


def erode(mask: Tensor, radius: int) -> Tensor:
    """The least value within `radius` rows and columns of each pixel."""
    return 1 - dilate(1 - mask, radius)
