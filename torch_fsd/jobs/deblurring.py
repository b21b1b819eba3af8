"""`deblur_file`: analyse the clip, estimate its blur, restore it in chunks, and write it."""

import contextlib
import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

import torch
from torch import Tensor

from torch_fsd._files import atomic
from torch_fsd.estimation.kernel.blind import MIN_SIDE
from torch_fsd.estimation.kernel.families import FAMILIES
from torch_fsd.estimation.motion.shutter import check_shutter
from torch_fsd.imaging.curves import checked_gamma
from torch_fsd.jobs.analysis import ClipAnalysis, SingleFrame
from torch_fsd.jobs.choosing import Models
from torch_fsd.jobs.dispatch import Dispatcher
from torch_fsd.jobs.findings import Findings
from torch_fsd.jobs.job import Job, PathLike
from torch_fsd.jobs.options import Options, check_noise, checked_kernel, kernel_keyword
from torch_fsd.jobs.outputs import check_output
from torch_fsd.jobs.ranks import SINGLE_PROCESS, Ranks
from torch_fsd.jobs.streaming import Chunk
from torch_fsd.jobs.verdicts import BlurOptions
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
        kernel: A 2-D tensor, or whatever `load_kernel` reads. By default the footage decides,
            for each shot: motion blur and a changing focus go to a `HandheldDeblurrer`, and any
            other blur is found as by `estimate_kernel`. `"handheld"` or a family's name, such as
            `"disk"`, looks only for that. Sharp footage is written as it is, and so, with a
            warning, is any that nothing explains.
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
    return deblurring.restore_clip(analysis, kernel_file)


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

    def restore_clip(self, analysis: ClipAnalysis, kernel_file: Path | None) -> int:
        job = self.job
        findings = Findings(job.progress)
        with contextlib.closing(self._dispatcher(analysis, findings, job.ranks)) as dispatcher:
            draw = dispatcher.draw if self.draw_kernels else None
            count = job.run(dispatcher.restore, dispatcher.radius, draw, self.settings)
        others = job.ranks.all_gather(findings)[1:]
        if job.ranks.is_first:
            findings.finish(others)
            if kernel_file is not None:
                _save_kernel(dispatcher, kernel_file)
        return count

    def restore_each_picture(self) -> int:
        """For pictures that do not form a clip: each gets its own estimate."""
        job = self.job
        job.take_frames_singly()

        @functools.lru_cache(1)  # drawing and restoring ask in turn
        def dispatcher_of(video: Tensor, number: int) -> Dispatcher:
            picture = SingleFrame(job.source, number, video[0])
            findings = Findings(job.progress, label=f"{picture.path.name}: ")
            return self._dispatcher(ClipAnalysis(picture, job.device), findings, SINGLE_PROCESS)

        def draw(chunk: Chunk) -> Tensor:
            return dispatcher_of(chunk.video, chunk.first).draw(chunk)

        def restore(chunk: Chunk) -> Tensor:
            dispatcher = dispatcher_of(chunk.video, chunk.first)
            restored = dispatcher.restore(chunk)
            dispatcher.findings.finish([])
            return restored

        return job.run(restore, 0, draw if self.draw_kernels else None, self.settings)

    def _dispatcher(self, analysis: ClipAnalysis, findings: Findings, ranks: Ranks) -> Dispatcher:
        if self.blur.asks_for_motion and not analysis.can_show_motion:
            raise ValueError(
                f"motion is measured between frames of {MIN_SIDE} pixels a side or more, and "
                f"{analysis.source.path} has no two such: leave out shutter and handheld"
            )
        return Dispatcher(analysis, self.blur, self.models, findings, ranks)


def _save_kernel(dispatcher: Dispatcher, path: Path) -> None:
    kernel = dispatcher.kernel
    if dispatcher.has_other_blurs and kernel is None:
        warn_all([f"the blur changes with each frame, so {path} is not written"])
        return
    if dispatcher.has_other_blurs:
        warn_all([f"the blur changes along the clip, and {path} holds only its first kernel"])
    with atomic(path) as temporary:
        write_kernel(temporary, torch.ones(1, 1) if kernel is None else kernel)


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
