"""How well a kernel explains the power spectrum of blurred frames."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from torch_fsd.estimation.curves import Curve
from torch_fsd.estimation.flow import local_mean
from torch_fsd.estimation.outliers import grow
from torch_fsd.estimation.patches import telling
from torch_fsd.operators.convolution import power, roughness, transfer

_PIXELS = 600_000  # in all the patches
_BAND = (0.02, 0.42)  # cycles a pixel: above the window's own width, below what codecs discard
_FREQUENCIES = 2000  # enough for a fit; neighbours share a window's lobe anyway
_SCORING = 9
_PEAK = 1.5  # past this log power the loss grows linearly, so that a pattern does not decide
_SOFTNESS = 4 * torch.pi**2  # a Gaussian blur's log power is minus this, times σ² f²


@dataclass(frozen=True)
class Fit:
    """For each kernel tried."""

    misfit: Tensor  # nats for each frequency; 0 is a perfect fit
    softness: Tensor  # the variance of the Gaussian blur that is left, in pixels squared


class Sample:
    """Square patches of `(T, C, H, W)` frames, from where `mask` lets a blur show."""

    def __init__(self, frames: Tensor, mask: Tensor, side: int) -> None:
        self.side = side = min(side, min(frames.shape[-2:]) - 1)
        self.pixels, mask = telling(frames, mask, (side + 1, side + 1), max(4, _PIXELS // side**2))
        taper = torch.hann_window(side + 1, dtype=frames.dtype, device=frames.device)[1:] ** 0.75
        self.window = taper[:, None] * taper / taper.square().sum()
        # A mask with soft edges smears the spectrum least.
        self.weight = self.window * local_mean(local_mean(1 - grow(1 - mask, 4), 5), 5)[..., 1:, 1:]
        self.fy = torch.fft.fftfreq(side, dtype=frames.dtype, device=frames.device)[:, None]
        self.fx = torch.fft.rfftfreq(side, dtype=frames.dtype, device=frames.device)
        self.radius = torch.hypot(self.fy, self.fx)
        self.band = (self.radius > max(_BAND[0], 2 / side)) & (self.radius < _BAND[1])

    def powers(self, curve: Curve) -> Tensor:
        """Each patch's spectrum of differences in light, scaled to the noise in the file."""
        light = curve.to_light(self.pixels).mean(1, keepdim=True)
        corner = light[..., :-1, :-1]
        slopes = torch.cat([light[..., 1:, :-1] - corner, light[..., :-1, 1:] - corner], 1)
        gain = curve.slope(self.pixels[..., ::4, ::4]).square().mean((1, 2, 3))
        return power(rfft2(slopes * self.weight)).sum(1) / gain[:, None, None]

    def passed(self, kernel: Tensor) -> Tensor:
        """`|K|²` as the window smears it."""
        size = self.side, self.side
        lags = irfft2(power(transfer(kernel, size)), size) * irfft2(power(rfft2(self.window)), size)
        return rfft2(lags).real.clamp(min=1e-7)


class Spectrum:
    """Fits `scene · |K|² + noise` to the patches' mean power, by Whittle's likelihood.

    The scene is a power law that may vary with direction, under a Gaussian blur of any width. So
    a kernel earns a lower misfit only by its zeros and its shape, and not by being wide.
    """

    def __init__(self, sample: Sample, curve: Curve) -> None:
        self.sample = sample
        self.power = sample.powers(curve).mean(0) + 1e-12
        chosen = sample.band.flatten().nonzero()[:, 0]
        # A wide blur shows only at low frequencies, so those are all kept and the rest thinned.
        density = sample.radius.flatten()[chosen].reciprocal()
        density = (density * (_FREQUENCIES / density.sum())).clamp(max=1)
        self.chosen = chosen[density.cumsum(0).floor().diff(prepend=density[:1] * 0) > 0]
        radius, angle, rough = (
            values.flatten()[self.chosen]
            for values in (
                sample.radius,
                torch.atan2(sample.fy, sample.fx),
                roughness(sample.window),
            )
        )
        self.log_rough = rough.log()
        self.seen = self.power.flatten()[self.chosen].log()
        one = torch.ones_like(radius)
        scale = (radius / 0.1).log()
        turns = [wave(k * angle) for k in (2, 4) for wave in (torch.cos, torch.sin)]
        # Walls and horizons put a ridge along each axis.
        ridges = [
            torch.exp(-((radius * wave(angle) * sample.side / 1.5) ** 2))
            for wave in (torch.cos, torch.sin)
        ]
        self.scene = torch.stack([one, -_SOFTNESS * radius**2, scale, *turns, *ridges], 1)
        self.noise = torch.stack([one, -10 * radius**2], 1)
        # How firmly each term is held to 0: the slope near that of photographs, the noise white.
        self.stiffness = radius.new_tensor([0, 0, 0.02, *[0.01] * 4, 0.001, 0.001, 0, 0.002]) + 1e-6
        self.low = radius < radius.quantile(0.1)
        self.high = radius > radius.quantile(0.9)

    def fit(self, kernels: list[Tensor]) -> Fit:
        passed = torch.stack(
            [self.sample.passed(k.to(self.seen)).flatten()[self.chosen] for k in kernels]
        ).log()
        terms = self._start(passed)
        best = terms
        loss, excess, share = self._misfit(passed, terms)
        pace = torch.ones_like(loss)
        for _ in range(_SCORING):  # Fisher scoring, which backs off from a step that did harm
            slopes = torch.cat(
                [share[..., None] * self.scene, (1 - share[..., None]) * self.noise], -1
            )
            curvature = slopes.mT @ slopes / len(self.seen) + self.stiffness.diag()
            curvature = curvature + 1e-3 * curvature.diagonal(0, 1, 2).diag_embed()
            pull = (excess.clamp(max=_PEAK).expm1()[:, None] @ slopes)[:, 0] / len(self.seen)
            terms = best + pace[:, None] * torch.linalg.solve(
                curvature, pull - self.stiffness * best
            )
            tried = self._misfit(passed, terms)
            better = tried[0] < loss
            loss = torch.where(better, tried[0], loss)
            pace = torch.where(better, 2 * pace, pace / 4).clamp(max=1)
            best, excess, share = (
                torch.where(better[:, None], new, old)
                for new, old in ((terms, best), (tried[1], excess), (tried[2], share))
            )
        return Fit(loss, best[:, 1])

    def _start(self, passed: Tensor) -> Tensor:
        """The best of a few widths, since the fit has a false minimum with a sharp scene."""
        widths = passed.new_tensor([0.2, 1, 2.5, 6, 15, 40])[:, None]
        terms = passed.new_zeros(len(widths), len(passed), len(self.stiffness))
        terms[..., 0] = (self.seen - passed)[:, self.low].mean(1) - widths * self.scene[
            self.low, 1
        ].mean()
        terms[..., 1] = widths
        terms[..., self.scene.shape[1]] = (self.seen - self.log_rough)[self.high].mean()
        return terms.take_along_dim(self._misfit(passed, terms)[0].argmin(0)[None, :, None], 0)[0]

    def _misfit(self, passed: Tensor, terms: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The loss; and at each frequency, the log power left over and the scene's share."""
        split = self.scene.shape[1]
        signal = passed + terms[..., :split] @ self.scene.T
        noise = self.log_rough + terms[..., split:] @ self.noise.T
        gap = (signal - noise).clamp(min=-30)  # any lower is slow to compute, and no different
        excess = self.seen - noise - F.softplus(gap)
        held = excess.clamp(-30, _PEAK)
        loss = held.expm1() * (1 + excess - held) - held
        return loss.mean(-1) + (self.stiffness * terms**2).sum(-1) / 2, excess, gap.sigmoid()
