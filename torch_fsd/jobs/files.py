"""`deblur_file` and `blur_file`."""

import functools
import itertools
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypedDict, Unpack

import torch
from torch import Tensor
from torch.nn import functional as F
from tqdm import tqdm

from torch_fsd._files import atomic
from torch_fsd._tensors import check_tensor
from torch_fsd.estimation.curves import Curve, checked_gamma
from torch_fsd.estimation.families import FAMILIES
from torch_fsd.estimation.shutter import check_shutter
from torch_fsd.jobs import filming
from torch_fsd.jobs.choosing import Models, choose
from torch_fsd.jobs.job import Job, PathLike
from torch_fsd.jobs.outputs import check_output
from torch_fsd.jobs.restoring import Restoration, SteadyRestoration
from torch_fsd.jobs.streaming import Chunk
from torch_fsd.jobs.survey import Still, Survey
from torch_fsd.jobs.team import ALONE, Team
from torch_fsd.media import images
from torch_fsd.media.kernel_files import WRITABLE, doubts, load_kernel, normalised, write_kernel
from torch_fsd.media.reading import frame_range, open_source
from torch_fsd.media.sinks import tell
from torch_fsd.operators.convolution import blur_inside
from torch_fsd.restoration.deblurrer import Deblurrer
from torch_fsd.restoration.handheld import HandheldDeblurrer

_USUAL_SHUTTER = 0.5


class Options(TypedDict, total=False):
    frames: slice | None
    compare: bool
    codec: str | None
    crf: int | None
    fps: float | None
    chunk: int | None
    device: torch.device | str | None
    overwrite: bool
    progress: bool


def deblur_file(
    source: PathLike,
    output: PathLike,
    kernel: PathLike | Tensor = "auto",
    noise: float | None = None,
    model: PathLike | Deblurrer | HandheldDeblurrer = "quality",
    *,
    gamma: float | str = "auto",
    shutter: float | None = None,
    save_kernel: PathLike | None = None,
    draw_kernels: bool = False,
    **options: Unpack[Options],
) -> int:
    """Restore a video, a picture or a folder of frames, and return how many frames were written.

    Frames stream, so memory does not grow with length. `output` appears only once it is whole.
    Whatever it cannot hold is reported as a warning. If the job is cut short, the same call goes
    on from the frames that were finished. Pictures of mixed sizes or of different scenes are
    restored each on its own.

    Args:
        source: The file or folder to read.
        output: The file or folder to write; its suffix picks the format.
        kernel: A 2-D tensor, or whatever `load_kernel` reads. By default the footage decides:
            motion blur in a video goes to a `HandheldDeblurrer`, and any other blur is found as
            by `estimate_kernel`. `"handheld"` or a family's name, such as `"disk"`, looks only
            for that. Sharp footage is written as it is, and so, with a warning, is any that
            nothing explains.
        noise: The noise's standard deviation, with white as 1. By default it is estimated.
        model: `"quality"`, `"fast"`, or a deblurrer of either kind or its file.
        gamma: As for `Deblurrer`. By default the frames and their tags decide. Where they cannot,
            it is a camera's, or 1 if a kernel was given.
        shutter: Treat the video as hand-held, with this exposure as a share of the frame time.
        save_kernel: Write the kernel to this `.npy`, `.txt`, `.csv`, `.png` or `.tif` file.
        draw_kernels: As `compare`, with the kernels drawn over the input.

    Keyword Args:
        frames (slice): Only these frames, as a preview.
        compare (bool): Write the input and the result side by side.
        codec (str): `h264`, `hevc`, `av1`, `vp9`, `prores` or the lossless `ffv1`.
        crf (int): Its quality; lower is better. The default is visually lossless.
        fps (float): The rate of a video made from pictures; 25 by default.
        chunk (int): Frames solved at once. It changes speed and memory, not the result.
        device (str): By default the best one present.
        overwrite (bool): Replace an existing output.
        progress (bool): Print what was found, and show a progress bar.
    """
    _check_noise(noise or 0.0)
    stated = None if str(gamma).lower() == "auto" else checked_gamma(gamma)
    job = Job(source, output, [kernel, model], **options)
    family = _family(kernel)
    taps = family or _kernel_for(kernel, job)
    if save_kernel is not None:
        _check_kernel_file(Path(save_kernel), job)
    if shutter is not None and family not in ("auto", "handheld"):
        raise ValueError("shutter is for blur that is found from motion: leave out it or kernel")
    models = Models(model)
    shutter = None if shutter is None else check_shutter(shutter)
    settings: list[object] = [taps, noise, stated, shutter, draw_kernels, models.given]

    def plan(survey: Survey, label: str = "", team: Team = ALONE) -> Restoration:
        chosen = choose(survey, models, taps, noise, stated, shutter, team)
        if job.progress:
            tqdm.write(f"{label}found {chosen.summary()}")
            sys.stdout.flush()
        if isinstance(chosen, SteadyRestoration) and (doubt := chosen.found.doubt):
            tell([f"{label}{doubt}. It is left as it is; give --kernel if you know the blur"])
        return chosen

    if job.source.mixed:
        if save_kernel is not None:
            raise ValueError(f"{job.source.mixed}, so there is no one kernel to save")
        return _each_alone(job, plan, draw_kernels, settings)
    survey = Survey(job.source, job.device)
    one_blur = family in (None, "handheld") or shutter is not None or save_kernel is not None
    if not one_blur and job.kind == "folder" and job.team.decided(survey.is_album):
        job.chunk = job.segment = 1
        return _each_alone(job, plan, draw_kernels, settings)
    restoration = plan(survey, team=job.team)
    del survey  # its frames
    found = restoration.found if isinstance(restoration, SteadyRestoration) else None
    if save_kernel is not None and found is None:
        tell([f"the blur changes with each frame, so {save_kernel} is not written"])
    drawn = restoration.drawn if draw_kernels else None
    count = job.run(restoration, restoration.radius, drawn, settings)
    if left := sum(job.team.everyones(restoration.skipped)):
        tell([f"{left} of {count} frames are sharper than the rest, and were left as they are"])
    if save_kernel is not None and found and not job.team.rank:
        with atomic(Path(save_kernel)) as temporary:
            write_kernel(temporary, torch.ones(1, 1) if found.kernel is None else found.kernel)
    return count


def _each_alone(
    job: Job, plan: Callable[[Survey, str], Restoration], draw: bool, settings: list[object]
) -> int:
    numbers = itertools.count(job.start)

    @functools.lru_cache(1)  # drawing and restoring ask in turn
    def planned(video: Tensor) -> Restoration:
        still = Still(job.source, job.done + next(numbers), video[0])
        return plan(Survey(still, job.device), f"{still.path.name}: ")

    drawn = (lambda chunk: planned(chunk.video).drawn(chunk)) if draw else None
    return job.run(lambda chunk: planned(chunk.video)(chunk), 0, drawn, settings)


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

    A `gamma` of 2.2 blurs the light, as a camera does. The scene outside the frame is taken to
    mirror it. The kernel `"handheld"`, or `"handheld:SPEED"` in pixels a frame, films one picture
    with a shaking camera: for 48 frames, or as `frames` says, at a `shutter` of 0.5. A shutter of
    0 gives the sharp twin. All else is as in `deblur_file`.
    """
    _check_noise(noise)
    curve = Curve(checked_gamma(gamma))
    speed = filming.speed_in(kernel)
    generator = torch.Generator().manual_seed(seed)

    def noisy(frames: Tensor) -> Tensor:
        draws = [torch.randn(frame.shape, generator=generator, device="cpu") for frame in frames]
        return frames + noise * torch.stack(draws).to(frames.device)

    if speed is not None:
        exposure = check_shutter(_USUAL_SHUTTER if shutter is None else shutter)
        start, stop = frame_range(options.get("frames"))
        take = filming.Filmed(open_source(source), stop or filming.LENGTH, speed, curve, seed)
        clock = itertools.count(start)
        return Job(take, output, [], **options).run(
            lambda part: noisy(
                torch.stack([take.exposed(next(clock), exposure) for _ in part.video]).to(
                    part.video
                )
            ),
            0,
        )
    if shutter is not None:
        raise ValueError("shutter is for the kernel handheld")
    job = Job(source, output, [kernel], **options)
    taps = _kernel_for(kernel, job)
    h, w = taps.shape

    def blur(chunk: Chunk) -> Tensor:
        margins = (w - 1) // 2, w // 2, (h - 1) // 2, h // 2
        scene = F.pad(chunk.video, margins, mode="reflect")
        return noisy(curve.to_values(blur_inside(curve.to_light(scene), taps)))

    return job.run(blur, 0)


def _check_noise(noise: float) -> None:
    if not 0 <= noise <= 1:
        raise ValueError(f"noise must be from 0 to 1 (white is 1) and never negative, not {noise}")


def _family(kernel: PathLike | Tensor) -> str | None:
    """What to look for, if `kernel` asks for that. A file of the same name comes first."""
    if isinstance(kernel, str) and not os.path.isfile(kernel):  # noqa: PTH113
        name = kernel.strip().lower()
        return name if name in ("auto", "handheld", *FAMILIES) else None
    return None


def _check_kernel_file(path: Path, job: Job) -> None:
    if path.suffix.lower() not in WRITABLE:
        raise ValueError(f"cannot save a kernel as {path.name}: use {', '.join(WRITABLE)}")
    if job.path.resolve() in (path.resolve(), path.resolve().parent) and path.suffix.lower() in (
        *images.SUFFIXES,
        job.path.suffix.lower(),
    ):
        raise ValueError(f"the kernel's file {path} would be taken for the output: name another")
    check_output(path, "picture", job.source, job.inputs, job.overwrite)


def _kernel_for(kernel: PathLike | Tensor, job: Job) -> Tensor:
    if isinstance(kernel, Tensor):
        check_tensor("kernel", kernel, "h, w")
        try:
            taps = normalised(kernel.detach().cpu().double().numpy())
        except ValueError as error:
            raise ValueError(f"kernel: {error}") from None
        tell([f"the kernel {doubt}" for doubt in doubts(taps)])
    else:
        taps = load_kernel(kernel)
    sizes = getattr(job.source, "sizes", [job.source.size])
    h, w = taps.shape
    width, height = map(min, zip(*sizes, strict=True))
    if h > height or w > width:
        raise ValueError(f"the kernel, {w}x{h}, is larger than the frame, {width}x{height}")
    return taps.to(job.device, torch.float32)
