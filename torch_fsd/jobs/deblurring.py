"""`deblur_file`: analyse the clip, estimate its blur, restore it in chunks, and write it."""

import functools
import itertools
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

import torch
from torch import Tensor
from tqdm import tqdm

from torch_fsd._files import atomic
from torch_fsd.estimation.kernel.families import FAMILIES
from torch_fsd.estimation.motion.shutter import check_shutter
from torch_fsd.imaging.curves import checked_gamma
from torch_fsd.jobs.analysis import ClipAnalysis, SingleFrame
from torch_fsd.jobs.choosing import BlurOptions, Models, estimate_blur, restorer_for
from torch_fsd.jobs.job import Job, PathLike
from torch_fsd.jobs.options import Options, check_noise, checked_kernel, kernel_keyword
from torch_fsd.jobs.outputs import check_output
from torch_fsd.jobs.ranks import SINGLE_PROCESS, Ranks
from torch_fsd.jobs.restorers import KernelRestorer, Restorer
from torch_fsd.media import images
from torch_fsd.media.kernel_files import WRITABLE, write_kernel
from torch_fsd.media.sinks import warn_all
from torch_fsd.restoration.deblurrer import Deblurrer
from torch_fsd.restoration.handheld import HandheldDeblurrer

_SEARCHES = ("auto", "handheld", *FAMILIES)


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
    check_noise(noise or 0.0)
    stated_gamma = None if str(gamma).lower() == "auto" else checked_gamma(gamma)
    job = Job(source, output, [kernel, model], **options)
    blur = _checked_blur(job, kernel, noise, stated_gamma, shutter)
    kernel_file = None if save_kernel is None else _checked_kernel_file(Path(save_kernel), job)
    deblurring = _Deblurring(job, blur, Models(model), draw_kernels)
    if job.source.mixed:
        return deblurring.restore_each_picture()

    analysis = ClipAnalysis(job.source, job.device)
    may_differ = blur.search is not None and not blur.asks_for_motion and kernel_file is None
    if may_differ and job.kind == "folder" and job.ranks.from_first(analysis.is_album):
        return deblurring.restore_each_picture()
    restorer = deblurring.prepare(analysis, job.ranks)
    del analysis  # its frames would stay in memory throughout
    return deblurring.restore_clip(restorer, kernel_file)


@dataclass(frozen=True)
class _Deblurring:
    """A job, and the checked arguments of `deblur_file`."""

    job: Job
    blur: BlurOptions
    models: Models
    draw_kernels: bool

    @property
    def settings(self) -> list[object]:
        """All that the result depends on, besides the job's own options."""
        blur = self.blur
        return [
            blur.kernel,
            blur.noise,
            blur.gamma,
            blur.shutter,
            self.draw_kernels,
            self.models.given,
        ]

    def prepare(self, analysis: ClipAnalysis, ranks: Ranks, label: str = "") -> Restorer:
        """Estimate the blur, and tell the user. `label` starts each message."""
        estimate = estimate_blur(analysis, self.blur, ranks)
        restorer = restorer_for(estimate, analysis, self.models, self.blur.noise)
        if self.job.progress:
            tqdm.write(f"{label}found {restorer.summary()}")
            sys.stdout.flush()
        if isinstance(restorer, KernelRestorer) and (warning := restorer.estimate.warning):
            warn_all([f"{label}{warning}. It is left as it is; give --kernel if you know the blur"])
        return restorer

    def restore_clip(self, restorer: Restorer, kernel_file: Path | None) -> int:
        job = self.job
        if kernel_file is not None and not isinstance(restorer, KernelRestorer):
            warn_all([f"the blur changes with each frame, so {kernel_file} is not written"])
        draw = restorer.draw if self.draw_kernels else None
        count = job.run(restorer, restorer.radius, draw, self.settings)
        if skipped := sum(job.ranks.all_gather(restorer.skipped)):
            frames = f"{skipped} of {count} frames"
            warn_all([f"{frames} are sharper than the rest, and were left as they are"])
        if kernel_file is not None and isinstance(restorer, KernelRestorer) and job.ranks.is_first:
            kernel = restorer.estimate.kernel
            with atomic(kernel_file) as temporary:
                write_kernel(temporary, torch.ones(1, 1) if kernel is None else kernel)
        return count

    def restore_each_picture(self) -> int:
        """For pictures that do not form a clip: each gets its own estimate."""
        job = self.job
        job.take_frames_singly()
        numbers = itertools.count(job.start)

        @functools.lru_cache(1)  # drawing and restoring ask in turn
        def restorer_of(video: Tensor) -> Restorer:
            picture = SingleFrame(job.source, job.done + next(numbers), video[0])
            analysis = ClipAnalysis(picture, job.device)
            return self.prepare(analysis, SINGLE_PROCESS, label=f"{picture.path.name}: ")

        draw = (lambda chunk: restorer_of(chunk.video).draw(chunk)) if self.draw_kernels else None
        return job.run(lambda chunk: restorer_of(chunk.video)(chunk), 0, draw, self.settings)


def _checked_blur(
    job: Job,
    kernel: PathLike | Tensor,
    noise: float | None,
    gamma: float | str | None,
    shutter: float | None,
) -> BlurOptions:
    keyword = kernel_keyword(kernel)
    checked = keyword if keyword in _SEARCHES else checked_kernel(kernel, job)
    if shutter is not None:
        if keyword not in ("auto", "handheld"):
            raise ValueError(
                "shutter is for blur that is found from motion: leave out it or kernel"
            )
        check_shutter(shutter)
    return BlurOptions(checked, noise, gamma, shutter)


def _checked_kernel_file(path: Path, job: Job) -> Path:
    suffix = path.suffix.lower()
    if suffix not in WRITABLE:
        raise ValueError(f"cannot save a kernel as {path.name}: use {', '.join(WRITABLE)}")
    is_in_output = job.path.resolve() in (path.resolve(), path.resolve().parent)
    if is_in_output and suffix in (*images.SUFFIXES, job.path.suffix.lower()):
        raise ValueError(f"the kernel's file {path} would be taken for the output: name another")
    check_output(path, "picture", job.source, job.inputs, job.overwrite)
    if job.source.mixed:
        raise ValueError(f"{job.source.mixed}, so there is no one kernel to save")
    return path
