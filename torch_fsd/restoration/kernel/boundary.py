"""The blurred scene where the camera did not record it: beyond the frame's edges, and in holes.

Repeating the edge pixels is no blur of any scene, and deconvolution turns the misfit into ringing.
So the unknown pixels of the blurred image `z` are treated as variables, after Reeves (2005). They
minimise what a Wiener filter would leave unexplained,

    Σ_f M(f) |Z(f)|²,   M = λ L / (|K|² + λ L)

where `L` is the Laplacian's spectrum, by preconditioned conjugate gradients.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._tensors import is_eager_cpu
from torch_fsd.operators.convolution import abs_squared, fast_size, laplacian_spectrum, psf_to_otf
from torch_fsd.restoration.context import NO_CACHE, KernelFilters
from torch_fsd.restoration.kernel.padding import PaddedGrid

# λ = (noise / TYPICAL_GRADIENT)² + MIN_LAMBDA.
_TYPICAL_GRADIENT = 0.06  # between neighbouring pixels of a sharp scene, with white as 1
_MIN_LAMBDA = 5e-4
_CHROMA_LAMBDA_FACTOR = 8  # chroma is far smoother than luma
_PRECONDITIONER_FLOOR = 0.01  # the preconditioner is 1 / (M + this)
_EPS = 1e-10

# How many pixels inside an edge take part. More iterations draw on pixels further in.
_MIN_DEPTH = 16
_DEPTH_PER_ITERATION = 5
_FADE = 20  # pixels over which two opposite borders are joined

# Unknown pixels that are over twice this many pixels apart hardly act on each other.
_MIN_REACH = 32
_REACH_PER_KERNEL = 2  # times its longer side
_MAX_KEPT_SHARE = 0.7  # of a frame; to leave out less saves no time


class _Filters(NamedTuple):
    misfit: Tensor  # M
    preconditioner: Tensor


def extrapolate(
    y: Tensor,
    kernel: Tensor,
    noise: Tensor,
    iterations: int,
    cache: KernelFilters = NO_CACHE,
    grid: PaddedGrid | None = None,
) -> Tensor:
    """Put a frame on its `PaddedGrid`, with the likeliest values outside it.

    Args:
        y: Luma and chroma, `(N, 3, H, W)`.
        kernel: `(N or 1, h, w)`.
        noise: `(N or 1,)`.
        iterations: Of conjugate gradients.
        cache: For the filters.
        grid: In place of the least one for this kernel.
    """
    H, W = y.shape[-2:]
    h, w = kernel.shape[-2:]
    left, right, top, bottom = padding = (grid or PaddedGrid(y, kernel)).padding()

    def solve(frame: Tensor) -> Tensor:
        z = F.pad(frame, padding, mode="replicate")
        size = z.shape[-2], z.shape[-1]
        outside = F.pad(torch.zeros_like(frame[:1, :1]), padding, value=1.0)
        filters = cache.get(("boundary", size), lambda: _opponent_filters(z, kernel, noise), noise)
        return _minimise(z, _filtered(z, filters.misfit) * outside, outside, filters, iterations)

    depth = max(_MIN_DEPTH, _DEPTH_PER_ITERATION * iterations)
    rows = fast_size(top + bottom + 2 * max(h, depth) + _FADE) - top - bottom
    columns = fast_size(left + right + 2 * max(w, depth) + _FADE) - left - right
    if 3 * rows > H or 3 * columns > W:
        return solve(y)
    # Pixels far from the edges have no effect, so a large frame is solved with its middle cut out.
    short = solve(_without_middle_rows(y, rows))
    narrow = solve(_without_middle_rows(y.mT, columns).mT)[..., top:-bottom, :]
    middle = torch.cat([narrow[..., :left], y, narrow[..., -right:]], -1)
    return torch.cat([short[..., :top, :], middle, short[..., -bottom:, :]], -2)


def inpaint(z: Tensor, unknown: Tensor, kernel: Tensor, noise: Tensor, iterations: int) -> Tensor:
    """What to add to the pixels of a padded `(N, C, H, W)` where `unknown` is 1.

    The known pixels enter only the first gradient. So a CPU then leaves out the rows and columns
    that are far from every unknown pixel. `kernel` is `(N or 1, h, w)`.
    """
    weights = _smoothness_weight(noise)[:, None]
    filters = _filters(z, kernel, weights)
    gradient = _filtered(z, filters.misfit) * unknown
    change = torch.zeros_like(z)
    lines = _lines_to_solve(unknown, kernel)
    if lines is None:
        return _minimise(change, gradient, unknown, filters, iterations)
    gradient = gradient[(..., *lines)]
    filters = _filters(gradient, kernel, weights)
    start = torch.zeros_like(gradient)
    change[(..., *lines)] = _minimise(start, gradient, unknown[(..., *lines)], filters, iterations)
    return change


def _lines_to_solve(unknown: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor] | None:
    """The indices `(rows, 1)` and `(columns,)`; or None for the whole grid."""
    if not is_eager_cpu(unknown):
        return None
    reach = max(_MIN_REACH, _REACH_PER_KERNEL * max(kernel.shape[-2:]))
    anywhere = unknown.amax((0, 1))
    rows = _lines_near(anywhere.amax(1), reach)
    columns = _lines_near(anywhere.amax(0), reach)
    is_smaller = len(rows) * len(columns) <= _MAX_KEPT_SHARE * anywhere.numel()
    return (rows[:, None], columns) if is_smaller else None


def _lines_near(marks: Tensor, reach: int) -> Tensor:
    """The indices within `reach` of a mark, and the next nearest up to a quick size for an FFT."""
    length = len(marks)
    marked = marks.nonzero()
    if len(marked) == 0:
        return torch.arange(length, device=marks.device)
    offsets = (torch.arange(length, device=marks.device) - marked).abs()
    distances = torch.minimum(offsets, length - offsets).amin(0)  # the grid wraps around
    count = min(fast_size(int((distances <= reach).sum())), length)
    return distances.argsort(stable=True)[:count].sort().values


def _without_middle_rows(y: Tensor, rows: int) -> Tensor:
    """The first and last rows, cross-faded into `rows` in all."""
    first = -torch.pi * rows / 2 / _FADE
    last = torch.pi * (rows / 2 - 1) / _FADE
    phase = torch.linspace(first, last, rows, dtype=y.dtype, device=y.device)
    fade = phase.clamp(-torch.pi / 2, torch.pi / 2).sin() / 2 + 0.5
    return y[..., :rows, :].lerp(y[..., -rows:, :], fade[:, None])


def _smoothness_weight(noise: Tensor) -> Tensor:
    return (noise / _TYPICAL_GRADIENT).square() + _MIN_LAMBDA


def _opponent_filters(z: Tensor, kernel: Tensor, noise: Tensor) -> _Filters:
    luma = _smoothness_weight(noise)
    chroma = _CHROMA_LAMBDA_FACTOR * luma
    return _filters(z, kernel, torch.stack([luma, chroma, chroma], 1))


def _filters(z: Tensor, kernel: Tensor, weights: Tensor) -> _Filters:
    """`weights` is λ, `(N or 1, C or 1)`."""
    otf = psf_to_otf(kernel.to(z.dtype).unsqueeze(-3), (z.shape[-2], z.shape[-1]))
    penalty = weights[..., None, None] * laplacian_spectrum(z)
    misfit = penalty / (abs_squared(otf) + penalty)
    preconditioner = (misfit + _PRECONDITIONER_FLOOR).reciprocal()
    return _Filters(misfit.to(otf.dtype), preconditioner.to(otf.dtype))


def _filtered(image: Tensor, response: Tensor) -> Tensor:
    result: Tensor = torch.fft.irfft2(torch.fft.rfft2(image) * response, image.shape[-2:])
    return result


def _minimise(
    start: Tensor, gradient: Tensor, unknown: Tensor, filters: _Filters, iterations: int
) -> Tensor:
    """`start` plus the change of the `unknown` pixels, by preconditioned conjugate gradients.

    `gradient` is `M z` on those pixels, and 0 elsewhere. Each channel is solved alone.
    """

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((-2, -1), keepdim=True)

    result = start
    direction = _filtered(gradient, filters.preconditioner) * unknown
    rho = dot(gradient, direction)
    for k in range(iterations):
        product = _filtered(direction, filters.misfit) * unknown
        alpha = rho / (dot(direction, product) + _EPS)
        result = torch.addcmul(result, alpha, direction, value=-1)
        if k + 1 < iterations:
            gradient = torch.addcmul(gradient, alpha, product, value=-1)
            preconditioned = _filtered(gradient, filters.preconditioner) * unknown
            previous_rho = rho
            rho = dot(gradient, preconditioned)
            direction = torch.addcmul(preconditioned, rho / (previous_rho + _EPS), direction)
    return result
