"""Trying an estimated shutter on a few crops, before a whole stretch is restored with it."""

import functools

import torch
from torch import Tensor

from torch_fsd._devices import CpuFallback
from torch_fsd.estimation.clip.samples import Excerpts
from torch_fsd.estimation.motion.critic import REGION, gather_evidence, half_luma, shares_to_keep
from torch_fsd.estimation.motion.exposure import ExposureEstimate
from torch_fsd.estimation.networks import weights_file
from torch_fsd.imaging.pyramids import downsample
from torch_fsd.restoration.context import ClipContext, FrameCache
from torch_fsd.restoration.handheld.measuring import checked_call, frame_motion
from torch_fsd.restoration.handheld.model import HandheldDeblurrer

# Shares of the change that the critic keeps. Of held-out results from right shutters, 87% keep more
# than the first, and 7% less than the second. Of those that do harm, 33% keep more than the first.
_PASSING_SHARE = 0.6  # from which the estimate stands
_HELPFUL_SHARE = 0.4  # under which a shutter is not worth using
_SHORTER = (0.6, 0.35)  # the factors on a shutter that has failed
_MIDDLE = 2  # of an excerpt's five frames


def try_shutter(compute: CpuFallback, excerpts: Excerpts, exposure: ExposureEstimate) -> float:
    """A `Trial`. It has a model of its own, so that no verdict depends on the job's.

    If the critic's share `s` is the best for a change `d`, keeping it lowers the squared error by
    `s² d²`. So of the shutters that help, the one with the greatest sum of that is taken.
    """

    def judge(factor: float) -> tuple[float, float]:
        return compute(functools.partial(_judged, excerpts, exposure.scaled(factor)))

    first = judge(1.0)
    if first[0] >= _PASSING_SHARE:
        return 1.0
    results = {1.0: first} | {factor: judge(factor) for factor in _SHORTER}
    gains = {factor: gain for factor, (share, gain) in results.items() if share >= _HELPFUL_SHARE}
    return max(gains, key=gains.__getitem__, default=0.0)


def _judged(
    excerpts: Excerpts, exposure: ExposureEstimate, device: torch.device
) -> tuple[float, float]:
    """The share of the change that the critic keeps, and the gain that it expects of that."""
    clips, times, focus = (field.to(device) for field in excerpts)
    shutters: Tensor = clips.new_tensor(exposure.course or [exposure.shutter] * len(clips))
    context = ClipContext(frame_cache=FrameCache())
    blur = {"gamma": exposure.gamma, "times": times, "focus": focus, "context": context}
    restored = _model(device)(clips, shutters, frames=slice(_MIDDLE - 1, _MIDDLE + 1), **blur)
    before, result = (half_luma(frames) for frames in restored.unbind(1))
    motion = frame_motion(checked_call(clips, shutters, **blur), _MIDDLE)  # type: ignore[arg-type]
    shares = shares_to_keep(gather_evidence(motion, result, before))
    energy = downsample((restored[:, 1] - clips[:, _MIDDLE]).square(), REGION)
    held_back = float(((1 - shares) * energy).sum() / (energy.sum() + 1e-9))
    return 1 - held_back, float((shares.square() * energy).sum())


@functools.cache
def _model(device: torch.device) -> HandheldDeblurrer:
    """A briefly trained one, whose results the critic was fitted on.

    A model that has trained for longer hides the echoes of too long a shutter, but not its harm.
    On simulated drives the critic then keeps twice as much of a wrong result.
    """
    with torch.inference_mode(False):
        return HandheldDeblurrer.pretrained(str(weights_file("trial"))).to(device)
