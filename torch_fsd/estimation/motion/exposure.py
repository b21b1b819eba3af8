"""What holds for some seconds of a hand-held clip: its shutter and its gamma.

`shutter.py` finds the shutter. The gamma is the usual one, unless the model of `latent.py` explains
the aligned frames far better under the other usual one.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_fsd._tensors import full_precision
from torch_fsd.estimation.motion.latent import fit_latent_spectrum
from torch_fsd.estimation.motion.refinement import fit_correction, tile_spectra
from torch_fsd.estimation.motion.shutter import (
    USUAL_SHUTTER,
    estimate_shutter,
    shutter_course,
    top_speed,
)
from torch_fsd.estimation.motion.shutter_features import shutter_features
from torch_fsd.estimation.motion.trajectory_blur import low_frequency_otfs, streak_lengths
from torch_fsd.estimation.motion.window_flow import WindowFlow
from torch_fsd.estimation.motion.windows import Window, window_at
from torch_fsd.estimation.photometry.gamma import other_usual_gamma
from torch_fsd.estimation.sampling import frames_for_motion, middle
from torch_fsd.imaging import tiles
from torch_fsd.imaging.curves import CAMERA_GAMMA, UNDECIDED_GAMMA, TransferCurve
from torch_fsd.imaging.opponent import channel_mean
from torch_fsd.operators.convolution import abs_squared

_TILES = 48  # from each window
_CUTOFF = 16  # cycles a tile
_MIN_STREAK = 3  # pixels
_PURITY_EXPONENT = 8  # a tile of which a twelfth moves otherwise has half the weight
_PRIOR_TILES = 3  # that speak for the usual gamma, so that a few others do not decide
_MIN_GAMMA_GAIN = 0.08  # the fall in log misfit that changes the gamma; validation clips give more


@dataclass(frozen=True)
class ExposureEstimate:
    """A blur that each frame gets from its own motion.

    Attributes:
        shutter: The exposure, in frame intervals. It means little unless `blurred`.
        gamma: The transfer curve under which the motion blurred.
        blurred: Whether the motion explains a blur.
        streak: The length in pixels of the longer streaks.
        probability: That the motion has left a blur.
        course: The shutter in each window, if it changes. `shutter` is then the longest.
    """

    shutter: float
    gamma: float | str
    blurred: bool
    streak: float
    probability: float
    course: tuple[float, ...] = ()

    def scaled(self, factor: float) -> "ExposureEstimate":
        """With a shutter that is so many times as long."""
        return replace(
            self,
            shutter=round(factor * self.shutter, 2),
            streak=factor * self.streak,
            course=tuple(round(factor * shutter, 2) for shutter in self.course),
        )


def flow_for_shutter(window: Window) -> WindowFlow:
    """A window's flow, before its shutter is known."""
    with full_precision(window.clips.device):
        lumas = channel_mean(middle(window.clips).detach())[:, :, None]
        flow = WindowFlow.of(replace(window, clips=lumas))
        usual = torch.full_like(window.times[:, 0], USUAL_SHUTTER)
        return flow.refined(flow.trajectories(usual)).with_moving_things()


@torch.no_grad()
def estimate_exposure(
    windows: Iterable[Window],
    shutter: float | None = None,
    gamma: float | str | None = None,
    tagged_gamma: float | str | None = None,
) -> ExposureEstimate:
    """Estimate whichever of `shutter` and `gamma` the user did not give.

    Args:
        windows: From several places in one clip.
        shutter: The user's, or None.
        gamma: The same.
        tagged_gamma: The curve that the file names, if any.
    """
    flows = [flow_for_shutter(window) for window in windows]
    chosen_gamma = gamma or tagged_gamma or CAMERA_GAMMA
    blurred = bool(shutter)
    probability = float(blurred)
    course: tuple[float, ...] = ()
    with full_precision(flows[0].half.device):
        if shutter is None:
            features = [shutter_features(flow) for flow in flows]
            estimate = estimate_shutter(flows, features)
            shutter = round(float(estimate.shutter), 2)
            blurred = bool(estimate.blurred)
            probability = float(estimate.probability)
            course = shutter_course(features) if blurred else ()
            shutter = max(course, default=shutter)
        if gamma is None and blurred:
            other = other_usual_gamma(chosen_gamma)
            pairs = zip(flows, course or [shutter] * len(flows), strict=True)
            each = [_misfit_saved(*pair, chosen_gamma, other) for pair in pairs]
            gains, weights = (torch.cat(values) for values in zip(*each, strict=True))
            if float(gains @ weights / (weights.sum() + _PRIOR_TILES)) > _MIN_GAMMA_GAIN:
                chosen_gamma = other
    streak = shutter * float(top_speed(flows))
    return ExposureEstimate(shutter, chosen_gamma, blurred, streak, probability, course)


@torch.no_grad()
def shutters_of_shots(clips: Tensor, times: Tensor | None) -> Tensor:
    """`(N,)` for `(N, T, C, H, W)`, with 0 for a shot that its motion has not blurred.

    Unlike `estimate_exposure`, it reads no value, and so never waits for the device.
    """
    with full_precision(clips.device):
        windows = (window_at(clips, t, times) for t in frames_for_motion(clips.shape[1]))
        flows = [flow_for_shutter(window) for window in windows]
        estimate = estimate_shutter(flows, [shutter_features(flow) for flow in flows])
    return estimate.shutter * estimate.blurred


def _misfit_saved(
    flow: WindowFlow, shutter: float, gamma: float | str, other: float
) -> tuple[Tensor, Tensor]:
    """For each tile, the log of its misfit under `gamma` over that under `other`, and its weight.

    A tile tells the gamma only if it is blurred, and all by one motion.
    """
    shutters = flow.half.new_full((1,), shutter)
    paths = flow.trajectories(shutters)
    paths = paths + fit_correction(flow, paths, shutters, TransferCurve(UNDECIDED_GAMMA))
    indices = flow.best_tiles(_TILES)
    frame_weight = flow.frame_weights(indices)[..., None]
    otf = low_frequency_otfs(tiles.select(paths, indices), _CUTOFF)
    fy, fx = tiles.frequencies(paths, cutoff=_CUTOFF)
    radius = torch.hypot(fy[:, None], fx).flatten()
    lumas = flow.aligned_half()

    def log_misfit(gamma: float | str) -> Tensor:
        spectra = tile_spectra(TransferCurve(gamma).to_linear(lumas), indices)
        fit = fit_latent_spectrum(
            tiles.low_frequencies(spectra, _CUTOFF), otf, frame_weight, radius
        )
        misfit = (abs_squared(fit.residual) * fit.precision * frame_weight).sum((-2, -1))
        return (misfit + 1e-9).log()[0]

    streaks = streak_lengths(tiles.select(paths, indices)).amax(-1)
    purity = flow.shared_motion(indices).mean((-2, -1)) ** _PURITY_EXPONENT
    return log_misfit(gamma) - log_misfit(other), (purity * (streaks > _MIN_STREAK))[0]
