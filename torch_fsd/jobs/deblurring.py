"""`deblur_file`: analyse the clip, estimate its blur, restore it in chunks, and write it."""

import contextlib
import functools
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack

import torch
from torch import Tensor

from torch_fsd._allocator import FOR_MEMORY, FOR_SPEED, keeping_freed_memory
from torch_fsd._devices import CPU, using_device
from torch_fsd._files import atomic
from torch_fsd.estimation.kernel.blind import MIN_SIDE
from torch_fsd.estimation.kernel.families import FAMILIES
from torch_fsd.estimation.motion.shutter import check_shutter
from torch_fsd.imaging.curves import checked_gamma
from torch_fsd.jobs import streaming
from torch_fsd.jobs.analysis import ClipAnalysis, SingleFrame
from torch_fsd.jobs.batch import Batch
from torch_fsd.jobs.choosing import Models
from torch_fsd.jobs.dispatch import Dispatcher
from torch_fsd.jobs.findings import Findings
from torch_fsd.jobs.job import Job, PathLike
from torch_fsd.jobs.options import (
    Options,
    check_kernel_fits,
    check_noise,
    checked_kernel,
    kernel_keyword,
)
from torch_fsd.jobs.outputs import check_output, output_kind
from torch_fsd.jobs.ranks import SINGLE_PROCESS, Ranks
from torch_fsd.jobs.running import Work, run_job
from torch_fsd.jobs.scales import FAST_MAX_PIXELS
from torch_fsd.jobs.shots import LOOK_BACK
from torch_fsd.jobs.streaming import Chunk
from torch_fsd.jobs.trees import Tree
from torch_fsd.jobs.verdicts import BlurOptions
from torch_fsd.media import images
from torch_fsd.media.encoding import is_large
from torch_fsd.media.kernel_files import WRITABLE, write_kernel
from torch_fsd.media.pictures import Pictures
from torch_fsd.media.pipes import PIPE
from torch_fsd.media.reading import frame_range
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
    strength: float = 1.0,
    **options: Unpack[Options],
) -> int:
    """Restore a video, a picture or a folder, and return how many frames were written.

    Frames stream, so memory does not grow with length. `output` appears only once it is whole.
    Whatever it cannot hold is reported as a warning. If the job is cut short, the same call goes
    on from the frames that were finished.

    From one folder to another, each video, stack, photograph and folder of frames in the tree is
    restored. A bad file gets a warning, and a `ValueError` once all else is done.

    Args:
        source: The file or folder to read, or `"-"` for Y4M on standard input.
        output: The file or folder to write; its suffix picks the format. Or `"-"`.
        kernel: A 2-D tensor, or whatever `load_kernel` reads. By default the footage decides,
            for each shot: motion blur and a changing focus go to a `HandheldDeblurrer`, and any
            other blur is found as by `estimate_kernel`. `"handheld"` or a family's name, such as
            `"disk"`, looks only for that. Sharp footage is written as it is, and so, with a
            warning, is any that nothing explains.
        noise: The noise's standard deviation, with white as 1. By default it is estimated.
        model: `"quality"`, `"fast"`, or a deblurrer of either kind or its file. Under the name
            `"fast"`, hand-held frames larger than 960 x 544 are also solved at a reduced size.
        gamma: As for `Deblurrer`. By default the frames and their tags decide. Where they cannot,
            it is a camera's, or 1 if a kernel was given.
        shutter: Treat the video as hand-held, with this exposure as a share of the frame time.
        save_kernel: Write the kernel to this `.npy`, `.txt`, `.csv`, `.png` or `.tif` file.
        draw_kernels: As `compare`, with the kernels drawn over the input.
        strength: How much of the change to apply, from 0 to 1.

    Keyword Args:
        frames (slice): Only these frames, as a preview.
        start (float | str): Or only those from this time on: seconds, or text such as `"1:30.5"`.
        end (float | str): And only those before this time.
        compare (bool): Write the input and the result side by side.
        codec (str): `h264`, `hevc`, `av1`, `vp9`, `prores` or the lossless `ffv1`; or the name of
            any encoder in FFmpeg.
        crf (int): Its quality; lower is better. The default is visually lossless.
        fps (float): The rate of a video made from pictures; 25 by default.
        chunk (int): Frames solved at once. It changes speed and memory, not the result.
        device (str): By default the best one present.
        overwrite (bool): Replace an existing output.
        progress (bool): Print what was found, and show a progress bar.
    """
    if not 0 <= strength <= 1:
        raise ValueError(f"strength must be from 0 to 1, not {strength}")
    blur = _checked_blur(kernel, noise, gamma, shutter)
    kernel_file = None if save_kernel is None else Path(save_kernel)
    models = Models(model)
    if models.shipped == "fast":
        blur = replace(blur, max_pixels=FAST_MAX_PIXELS)
    deblurring = _Deblurring(blur, models, strength, draw_kernels, kernel_file)
    if source != PIPE and Path(source).is_dir() and output_kind(output) == "folder":
        return deblurring.restore_tree(Path(source), Path(output), [kernel, model], dict(options))
    return deblurring.restore(Job(source, output, [kernel, model], **options))


@dataclass(frozen=True)
class _Deblurring:
    """The checked arguments of `deblur_file`."""

    blur: BlurOptions
    models: Models
    strength: float
    draw_kernels: bool
    kernel_file: Path | None

    @property
    def settings(self) -> list[object]:
        """All that the result depends on, besides a job's own options."""
        return [*vars(self.blur).values(), self.strength, self.draw_kernels, self.models.given]

    def restore_tree(
        self, root: Path, output: Path, inputs: list[object], options: dict[str, Any]
    ) -> int:
        ranks: Ranks = options.get("ranks", SINGLE_PROCESS)
        chosen = slice(*frame_range(options.get("frames")))
        tree = Tree(
            root, output, lambda clip: ranks.from_first(lambda: self._is_clip(clip)), chosen
        )
        for name in tree.unsupported[:1]:
            count = len(tree.unsupported)
            warn_all(
                [f"{root} has {count} files of other formats, such as {name}; they are left out"]
            )
        if not tree.items and not tree.failures:
            raise ValueError(f"{root} holds no frames or videos to restore")
        if tree.is_one_clip:
            return self.restore(Job(tree.items[0].source, f"{output}/", inputs, **options))
        if self.kernel_file is not None:
            raise ValueError(f"{root} is not one clip, so there is no one kernel to save")
        return Batch(tree, inputs, self.settings, options).run(self.restore)

    def restore(self, job: Job) -> int:
        if isinstance(self.blur.kernel, Tensor):
            check_kernel_fits(self.blur.kernel, job.source)
        if self.kernel_file is not None:
            _check_kernel_file(self.kernel_file, job)
        if self.strength == 0 and not self.draw_kernels and self.kernel_file is None:
            return run_job(job, Work(streaming.unchanged, settings=self.settings))
        limits = FOR_MEMORY if is_large(job.source.size) else FOR_SPEED
        with using_device(job.device), keeping_freed_memory(limits):
            return self._restore_each_plane(job) if job.source.mixed else self._restore_clip(job)

    def _is_clip(self, pictures: Pictures) -> bool:
        """Pictures of different scenes may have different blurs, unless the user says otherwise."""
        blur = self.blur
        may_differ = blur.search is not None and not (blur.asks_for_motion or self.kernel_file)
        try:
            return not (may_differ and ClipAnalysis(pictures, CPU).is_album())
        except ValueError:  # taken one by one, only the bad picture fails
            return False

    def _restore_clip(self, job: Job) -> int:
        findings = Findings(job.progress, job.label, to_stderr=job.kind == "pipe")
        analysis = ClipAnalysis(job.source, job.device)
        dispatcher = self._dispatcher(analysis, findings, job.ranks, job.start + job.total)
        with contextlib.closing(dispatcher):
            draw = dispatcher.draw if self.draw_kernels else None
            work = Work(
                dispatcher.restore,
                dispatcher.radius,
                draw,
                self.settings,
                LOOK_BACK,
                dispatcher.skip,
            )
            count = run_job(job, work)
        others = job.ranks.all_gather(findings)[1:]
        if job.ranks.is_first:
            findings.finish(others)
            if self.kernel_file is not None:
                _save_kernel(dispatcher, self.kernel_file)
        return count

    def _restore_each_plane(self, job: Job) -> int:
        """For a stack of mixed sizes: each plane gets its own estimate."""

        @functools.lru_cache(1)  # drawing and restoring ask in turn
        def dispatcher_of(video: Tensor, number: int) -> Dispatcher:
            plane = SingleFrame(job.source, video[0])
            findings = Findings(job.progress, label=f"{job.label}plane {number}: ")
            return self._dispatcher(ClipAnalysis(plane, job.device), findings, SINGLE_PROCESS, 1)

        def draw(chunk: Chunk) -> Tensor:
            return dispatcher_of(chunk.video, chunk.first).draw(chunk)

        def restore(chunk: Chunk) -> Tensor:
            dispatcher = dispatcher_of(chunk.video, chunk.first)
            restored = dispatcher.restore(chunk)
            dispatcher.findings.finish([])
            return restored

        return run_job(job, Work(restore, 0, draw if self.draw_kernels else None, self.settings))

    def _dispatcher(
        self, analysis: ClipAnalysis, findings: Findings, ranks: Ranks, stop: int
    ) -> Dispatcher:
        if self.blur.asks_for_motion and not analysis.can_show_motion:
            raise ValueError(
                f"motion is measured between frames of {MIN_SIDE} pixels a side or more, and "
                f"{analysis.source.path} has no two such: leave out shutter and handheld"
            )
        return Dispatcher(analysis, self.blur, self.models, findings, ranks, self.strength, stop)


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
    kernel: PathLike | Tensor, noise: float | None, gamma: float | str, shutter: float | None
) -> BlurOptions:
    check_noise(noise or 0.0)
    stated_gamma = None if str(gamma).lower() == "auto" else checked_gamma(gamma)
    keyword = kernel_keyword(kernel)
    checked = keyword if keyword in _SEARCHES else checked_kernel(kernel)
    if shutter is not None:
        if keyword not in ("auto", "handheld"):
            raise ValueError(
                "shutter is for blur that is found from motion: leave out it or kernel"
            )
        check_shutter(shutter)
    return BlurOptions(checked, noise, stated_gamma, shutter)


def _check_kernel_file(path: Path, job: Job) -> None:
    suffix = path.suffix.lower()
    if suffix not in WRITABLE:
        raise ValueError(f"cannot save a kernel as {path.name}: use {', '.join(WRITABLE)}")
    is_in_output = job.path.resolve() in (path.resolve(), path.resolve().parent)
    if is_in_output and suffix in (*images.SUFFIXES, job.path.suffix.lower()):
        raise ValueError(f"the kernel's file {path} would be taken for the output: name another")
    check_output(path, "picture", job.source, job.inputs, job.overwrite)
    if job.source.mixed:
        raise ValueError(f"{job.source.mixed}, so there is no one kernel to save")
