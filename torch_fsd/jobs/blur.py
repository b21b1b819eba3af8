"""`blur_file`, which makes test footage."""

from typing import Unpack

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._devices import on_device_or_cpu
from torch_fsd.data.simulate.handheld_source import HandheldSource
from torch_fsd.estimation.motion.shutter import USUAL_SHUTTER, check_shutter
from torch_fsd.imaging.curves import TransferCurve, checked_gamma
from torch_fsd.jobs.job import Job
from torch_fsd.jobs.memory import OutOfMemoryFallback, memory_plan
from torch_fsd.jobs.options import (
    JobOptions,
    Options,
    PathLike,
    check_kernel_fits,
    check_noise,
    checked_kernel,
    files_among,
    kernel_keyword,
)
from torch_fsd.jobs.output.writing import run_job
from torch_fsd.jobs.stream.chunks import Chunk, Process, unchanged
from torch_fsd.jobs.stream.pipeline import Work
from torch_fsd.media.reading import frame_range, open_source
from torch_fsd.operators.convolution import convolve_valid

_HANDHELD_FRAMES = 48  # unless the user names a last one
_MAX_SPEED = 500  # pixels a frame


def blur_file(
    source: PathLike,
    output: PathLike,
    kernel: PathLike | Tensor,
    noise: float = 0.0,
    seed: int = 0,
    *,
    gamma: float | str = 1.0,
    shutter: float | None = None,
    **options: Unpack[Options],
) -> int:
    """Make test footage: blur, then add Gaussian noise of standard deviation `noise` from `seed`.

    A `gamma` of 2.2 blurs in linear intensity, as a camera does. The scene outside the frame is
    taken to mirror it. The kernel `"handheld"`, or `"handheld:SPEED"` in pixels a frame, films one
    picture with a shaking camera: for 48 frames, or as `frames` says, at a `shutter` of 0.5. A
    shutter of 0 gives the same frames without blur. All else is as in `deblur_file`.
    """
    check_noise(noise)
    checked = JobOptions(inputs=files_among(kernel), **options)
    curve = TransferCurve(checked_gamma(gamma))
    if kernel_keyword(kernel).partition(":")[0] == "handheld":
        speed = _handheld_speed(str(kernel))
        shutter = check_shutter(USUAL_SHUTTER if shutter is None else shutter)
        _, stop = frame_range(checked.frames)
        filmed = HandheldSource(open_source(source), stop or _HANDHELD_FRAMES, speed, curve, seed)
        job = Job(filmed, output, checked)
        blur = _exposing(filmed, shutter)
    elif shutter is not None:
        raise ValueError("shutter is for the kernel handheld")
    else:
        job = Job(source, output, checked)
        taps = checked_kernel(kernel)
        check_kernel_fits(taps, job.source)
        blur = _convolving(taps, curve)
    generator = torch.Generator().manual_seed(seed)

    fallback = OutOfMemoryFallback(job.device, memory_plan(job.source.size))

    def blur_and_add_noise(chunk: Chunk) -> Tensor:
        frames = fallback(blur, chunk)
        # Frame by frame and on the CPU, so that neither the chunks nor the device change them.
        draws = [torch.randn(frame.shape, generator=generator, device="cpu") for frame in frames]
        added = noise * torch.stack(draws)
        return on_device_or_cpu(lambda device: frames.to(device) + added.to(device), frames.device)

    left = unchanged if checked.compare else None
    with fallback.plan.lowering_peak():
        return run_job(job, Work(blur_and_add_noise, left=left, is_repeatable=False))


def _handheld_speed(spec: str) -> float | None:
    """The SPEED of `handheld:SPEED`, or None for `handheld` alone."""
    _, colon, number = spec.partition(":")
    if not colon:
        return None
    try:
        if 0 < float(number) <= _MAX_SPEED:
            return float(number)
    except ValueError:
        pass
    raise ValueError(
        f"write handheld or handheld:SPEED, with up to {_MAX_SPEED} pixels a frame, not {spec}"
    )


def _exposing(source: HandheldSource, shutter: float) -> Process:
    """Replaces each sharp frame with an exposure at its time."""

    def expose(chunk: Chunk) -> Tensor:
        times = range(chunk.first, chunk.first + len(chunk.video))[chunk.wanted]
        return torch.stack([source.expose(time, shutter) for time in times]).to(chunk.video)

    return expose


def _convolving(kernel: Tensor, curve: TransferCurve) -> Process:
    h, w = kernel.shape

    def convolve(chunk: Chunk) -> Tensor:
        scene = F.pad(
            chunk.video[chunk.wanted], ((w - 1) // 2, w // 2, (h - 1) // 2, h // 2), mode="reflect"
        )
        return curve.to_encoded(convolve_valid(curve.to_linear(scene), kernel.to(scene.device)))

    return convolve
