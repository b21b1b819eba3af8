"""The camera's motion within each exposure, which flow between frames cannot show.

Aligned frames are one scene under several blurs. Gauss-Newton steps bend all tiles' paths together
until one scene explains the frames. The scene is solved for in each frequency, and drops out.
"""

import torch
from torch import Tensor

from torch_fsd.estimation import paths, tiles
from torch_fsd.operators.convolution import power

_BENDS = 4  # cosines over an exposure; the first is a shift, which mends the flow's bias
_TILES = 32
_REACHES = (8, 8, 12, 12, 16, 16)  # cycles a tile, in each step; low ones have no false minima
_LOWEST = 1.5 / tiles.SIDE  # below this the taper hides the blur
# From the training pairs:
_MISFIT = 0.02  # the share of the power that even the right paths leave unexplained
_INDEPENDENT = 0.025  # the share of frequencies that counts, since their errors go together
_OCCAM = 0.5  # the say of the likelihood's determinant; without it, steady streaks shrink
_TILT = 0.3  # a bend's change across the frame, as a roll gives, against its mean
_SHIFT = 0.5**2
_LEAST_SHAKE = 25.0
_SLACK = 2.0  # variances in pixels², and a factor on the rest


def find_jerks(
    light: Tensor, found: Tensor, sighting: tuple[Tensor, Tensor, Tensor], positions: Tensor
) -> Tensor:
    """What to add to the paths `found`.

    Args:
        light: The aligned lumas at half size, `(N, F, H / 2, W / 2)`.
        found: `(N, F, rows, columns, POINTS, 2)`.
        sighting: The tiles' shifts and trust, and the cells' texture.
        positions: From `paths.covariance`.
    """
    shifts, trust, texture = sighting
    N, count = light.shape[:2]
    numbers = paths.telling(texture, trust, _TILES)
    spectra = tile_spectra(light, numbers, tiles.STRIDE // 2) / (tiles.STRIDE // 2)
    cosines = torch.arange(_BENDS, dtype=light.dtype, device=light.device)[:, None]
    cosines = (
        torch.cos(torch.pi * cosines * (paths.phases(light) + 0.5)) * (1 + cosines.sign()).sqrt()
    )
    places = _places(trust)
    where = tiles.picked(places.expand(N, 1, -1, -1, -1), numbers)[:, :, 0]
    trust = tiles.picked(trust, numbers)
    start = tiles.picked(found, numbers)
    stiffness = _stiffness(positions, cosines, tiles.picked(shifts, numbers), trust)
    say = torch.cat([torch.ones_like(trust[..., :1]), trust], -1)[..., None]
    bends = light.new_zeros(N, count, _BENDS, 2, 3)
    for reach in _REACHES:
        tried = start + torch.einsum("nfmdk,mp,ntk->ntfpd", bends, cosines, where)
        slope, curvature = _linearised(spectra, tried, say, cosines, reach)
        both = where[..., :, None] * where[..., None, :]
        curvature = torch.einsum("ntab,ntkl->nakbl", curvature, both).reshape(stiffness.shape)
        pull = (slope.mT @ where).reshape(N, -1, 1) - stiffness @ bends.reshape(N, -1, 1)
        bends = bends + torch.linalg.solve_ex(curvature + stiffness, pull).result.view_as(bends)
    return torch.einsum("nfmdk,mp,ijk->nfijpd", bends, cosines, places)


def tile_spectra(frames: Tensor, numbers: Tensor, stride: int) -> Tensor:
    """Of those tiles of `(N, F, H, W)`, without their means, as `(N, tiles, F, side, ...)`."""
    chosen = tiles.picked(tiles.cut(frames, stride, "replicate"), numbers)
    window = tiles.taper(frames, 2 * stride)
    mean = (chosen * window).sum((-2, -1), keepdim=True) / window.sum()
    return torch.fft.rfft2((chosen - mean) * window)


def lowest(spectra: Tensor, reach: int) -> Tensor:
    """The frequencies below `reach` cycles a tile, in one axis."""
    return torch.cat([spectra[..., :reach, :reach], spectra[..., -reach:, :reach]], -2).flatten(-2)


def _places(trust: Tensor) -> Tensor:
    """1, x and y for each tile."""
    rows, columns = (
        torch.arange(n, dtype=trust.dtype, device=trust.device) for n in trust.shape[-2:]
    )
    scale = 2 * _TILT / max(len(rows), len(columns))
    y, x = torch.meshgrid(
        scale * (rows - rows.mean()), scale * (columns - columns.mean()), indexing="ij"
    )
    return torch.stack([torch.ones_like(x), x, y], -1)


def _stiffness(positions: Tensor, cosines: Tensor, shifts: Tensor, trust: Tensor) -> Tensor:
    """The inverse covariance of the bends, given the shifts. A rough camera may bend more."""
    basis = cosines * (torch.arange(_BENDS, device=cosines.device) > 0)[:, None] / paths.POINTS
    free = torch.einsum("mp,nfpgq,kq->nfmgk", basis, positions, basis).flatten(3).flatten(1, 2)
    told = (basis @ paths.with_shifts(positions)).flatten(1, 2)
    usual = paths.among_shifts(positions, trust.mean(1, keepdim=True))[:, 0]
    left = free - told @ torch.linalg.solve_ex(usual, told.mT).result
    surprise = shifts * torch.linalg.solve_ex(paths.among_shifts(positions, trust), shifts).result
    shake = surprise.mean((-2, -1)).sort().values[:, shifts.shape[1] // 2, None, None]
    first = (torch.arange(left.shape[-1], device=left.device) % _BENDS == 0).to(left.dtype)
    # The floor grows with the rest, to stay above its rounding.
    variance = _SLACK * (shake + _LEAST_SHAKE) * (left + 1e-6 * (1 - first).diag_embed())
    inverse = torch.linalg.inv_ex(variance + (_SHIFT * first + 1e-3).diag_embed()).inverse
    same = torch.eye(6, dtype=left.dtype, device=left.device)[:, None]
    return (inverse[:, :, None, :, None] * same).flatten(3).flatten(1, 2)


def explained(Y: Tensor, K: Tensor, say: Tensor, radius: Tensor) -> tuple[Tensor, ...]:
    """Fit one scene to `(..., F, frequencies)` spectra, giving less say to frames that misfit.

    Returns the scene, the residual, each frame's say, the normal equations' diagonal, and the
    inverse of the misfit's expected variance.
    """
    band = (radius > _LOWEST) & (radius <= radius.amax() / 2**0.5)
    shape = (radius**2 + _LOWEST**2) ** -1.1
    passed = power(K)
    level = (say * power(Y) * band / shape).sum((-2, -1), keepdim=True)
    scene = shape * (level + 1e-12) / ((say * passed * band).sum((-2, -1), keepdim=True) + 1e-6)
    mean = (say * passed).sum(-2, keepdim=True) / say.sum(-2, keepdim=True)
    variance = _MISFIT * scene * (0.3 + mean) + 1e-6
    precision = band / variance
    weight = say
    for last in (False, True):
        diagonal = (weight * passed).sum(-2, keepdim=True) + variance / scene
        X = (weight * K.conj() * Y).sum(-2, keepdim=True) / diagonal
        residual = Y - K * X
        if not last:
            weight = say / (0.5 + (power(residual) * precision).sum(-1, keepdim=True) / band.sum())
    return X, residual, weight, diagonal, precision


def _linearised(
    spectra: Tensor, tried: Tensor, say: Tensor, cosines: Tensor, reach: int
) -> tuple[Tensor, Tensor]:
    """Each tile's pull on its bends, `(N, tiles, F * _BENDS * 2)`, and their curvature."""
    down, across = paths.frequencies(tried, reach=reach)
    rates = torch.stack(torch.meshgrid(across, down, indexing="xy")).flatten(1)
    rows, columns = paths.waves(tried, down, across)
    bent = ((rows.unsqueeze(-3) * cosines[:, None]) @ columns.unsqueeze(-3)).flatten(-2)
    K = bent[..., 0, :]
    X, residual, weight, diagonal, precision = explained(
        lowest(spectra, reach), K, say, rates.norm(dim=0)
    )
    rates = -2 * torch.pi * rates
    unknown = precision.sign() / diagonal  # the scene's variance, in units of the misfit's
    pull = weight * (precision * residual * X.conj() - _OCCAM * unknown * K)
    slope = (bent.conj() * pull.unsqueeze(-2)).imag @ rates.T
    strength = (weight * (power(X) * precision + unknown)).sqrt()
    J = (bent.unsqueeze(-2) * (rates * strength[..., None, None, :])).flatten(-3, -2)
    # What a change of the scene could explain as well. Not all, so that the steps stay short.
    shared = (J * (K.conj() * (0.9 * weight / diagonal).sqrt()).unsqueeze(-2)).flatten(-3, -2)
    own, shared = (torch.view_as_real(part).flatten(-2) for part in (J, shared))
    same = torch.eye(K.shape[-2], dtype=own.dtype, device=own.device)[:, None, :, None]
    blocks = ((own @ own.mT).unsqueeze(-2) * same).flatten(-2).flatten(-3, -2)
    return 2 * _INDEPENDENT * slope.flatten(-3), 2 * _INDEPENDENT * (blocks - shared @ shared.mT)
