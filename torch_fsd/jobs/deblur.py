"""`deblur_file` and `deblur_frames`: one pipeline, between files or between iterables."""

import contextlib
from collections.abc import Generator, Iterable
from pathlib import Path
from typing import Any, TypeVar, Unpack

import numpy as np
from torch import Tensor, nn

from torch_fsd._allocator import keeping_freed_memory
from torch_fsd._devices import CPU, best_device, using_device
from torch_fsd.jobs.analysis.clip import ClipAnalysis
from torch_fsd.jobs.job import Job, frames_to_take
from torch_fsd.jobs.memory import memory_plan
from torch_fsd.jobs.options import DeblurOptions, Options, PathLike, deblur_options
from torch_fsd.jobs.output.paths import check_output, output_kind
from torch_fsd.jobs.output.tree_job import TreeJob
from torch_fsd.jobs.output.trees import Tree
from torch_fsd.jobs.output.writing import run_job
from torch_fsd.jobs.region import RegionLike
from torch_fsd.jobs.restore.deblurring import deblurring, restored_frames
from torch_fsd.jobs.restore.summary import Summary
from torch_fsd.jobs.review.survey import check_review, write_review
from torch_fsd.media.arrays import ArraySource
from torch_fsd.media.reading import frame_range, open_source
from torch_fsd.media.sinks import warn_all
from torch_fsd.media.still import images
from torch_fsd.media.still.sources import Pictures
from torch_fsd.media.video.pipes import PIPE

Array = TypeVar("Array", np.ndarray, Tensor)


def deblur_file(
    source: PathLike,
    output: PathLike | None,
    kernel: PathLike | Tensor = "auto",
    noise: float | None = None,
    model: PathLike | nn.Module = "quality",
    *,
    gamma: float | str = "auto",
    shutter: float | None = None,
    save_kernel: PathLike | None = None,
    draw_kernels: bool = False,
    strength: float = 1.0,
    region: RegionLike | None = None,
    plan: PathLike | None = None,
    save_plan: PathLike | None = None,
    report: PathLike | None = None,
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
        output: The file or folder to write; its suffix picks the format. Or `"-"`. With None,
            nothing is restored, and only `save_plan` and `report` are written.
        kernel: A 2-D tensor, or whatever `load_kernel` reads. By default the footage decides,
            for each shot: motion blur and a changing focus go to a `HandheldDeblurrer`, and any
            other blur is found as by `estimate_kernel`. `"handheld"` or a family's name, such as
            `"disk"`, looks only for that. Sharp footage is written as it is, and so, with a
            warning, is any that nothing explains.
        noise: The noise's standard deviation, with white as 1. By default it is estimated.
        model: `"quality"`, `"fast"`, a model's file, or any module that maps `(N, T, C, H, W)` to
            the same: see `Needs`. A copy of the module runs, in float32 and in evaluation mode.
        gamma: As for `Deblurrer`. By default the frames and their tags decide. Where they cannot,
            it is a camera's, or 1 if a kernel was given.
        shutter: Treat the video as hand-held, with this exposure as a share of the frame time.
        save_kernel: Write the kernel to this `.npy`, `.txt`, `.csv`, `.png` or `.tif` file.
        draw_kernels: As `compare`, with the kernels drawn over the input.
        strength: How much of the change to apply, from 0 to 1.
        region: Change only this part of the frame: `(x, y, width, height)` in pixels from the top
            left, or the same as text with commas. Or a mask, white where the frame may change: a
            picture's file, or an `(H, W)` tensor.
        plan: A file from `save_plan`, in which a shot can be given its own settings.
        save_plan: Write the shots, and what was found in each, to this `.toml` file.
        report: Write a preview of each shot to this `.html` file.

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
    blur = kernel, noise, model, gamma, shutter, save_kernel, draw_kernels
    checked = deblur_options(*blur, strength, region, plan, save_plan, report, **options)
    if output is None:
        _review_only(source, checked)
        return 0
    if source != PIPE and Path(source).is_dir() and output_kind(output) == "folder":
        return _restore_tree(Path(source), Path(output), checked)
    return _restore(Job(source, output, checked), checked)


def deblur_frames(
    frames: Iterable[Array],
    kernel: PathLike | Tensor = "auto",
    noise: float | None = None,
    model: PathLike | nn.Module = "quality",
    **options: Any,
) -> Generator[Array, None, None]:
    """Yield each frame restored, as `deblur_file` would write it.

    Frames are read only as results are asked for, in the caller's thread. Memory does not grow
    with their number, so the source may be endless.
    [Restoring video](restoring.md#frames-in-memory) gives the delay.

    Args:
        frames: NumPy arrays `(H, W, C)` or tensors `(C, H, W)`, all alike, in RGB order. `C` is 1,
            3, or 4 with alpha. They are `uint8`, `uint16`, or floating-point with white as 1.
        kernel: As for `deblur_file`.
        noise: As for `deblur_file`.
        model: As for `deblur_file`.
        **options: The others of `deblur_file`, but for `frames`, `codec`, `crf`, `save_plan` and
            `report`. `device` is by default that of the frames, if it is not the CPU.

    Yields:
        Frames of the same type, shape and dtype, on the same device.

    Examples:
        >>> clip = fsd.demo_footage(frames=3, size=(48, 64))
        >>> restored = fsd.deblur_frames(iter(clip), kernel="gaussian:1", model="fast")
        >>> next(restored).shape
        torch.Size([3, 48, 64])
    """
    if isinstance(frames, str | bytes | Path) or not isinstance(frames, Iterable):
        raise TypeError(f"frames must be an iterable of frames, not {frames!r}: see deblur_file")
    checked = deblur_options(kernel, noise, model, **options)
    if (checked.codec, checked.crf) != (None, None):
        raise ValueError("codec and crf are for files, and deblur_frames writes none")
    if checked.asks_for_review:
        raise ValueError("save_plan and report are for files: see deblur_file")
    if checked.kernel_file is not None and checked.kernel_file.exists() and not checked.overwrite:
        raise FileExistsError(f"{checked.kernel_file} exists: pass overwrite=True to replace it")
    return _restore_frames(frames, checked)


def _restore_frames(frames: Iterable[Any], options: DeblurOptions) -> Generator[Any, None, None]:
    # The analysis reads far ahead, and on the CPU.
    source = ArraySource(frames, keeps_on_device=not options.models.asks_for_blur)
    if source.is_empty:
        return
    own = source.format.device
    source.device = best_device(options.device or (None if own == CPU else own))
    start, stop = frames_to_take(source, options)
    with contextlib.closing(restored_frames(source, options, start, stop)) as restored:
        yield from map(source.as_given, restored)


def _restore(job: Job, options: DeblurOptions) -> int:
    if options.kernel_file is not None:
        _check_kernel_file(options.kernel_file, job)
    if options.asks_for_review:
        check_review(job.source, options)
    summary = Summary(options.progress, job.label, to_stderr=job.kind == "pipe")
    limits = memory_plan(job.source.size).allocator
    with (
        using_device(job.device),
        keeping_freed_memory(limits) if options.is_command else contextlib.nullcontext(),
        deblurring(job.source, options, summary, job.start + job.total) as work,
    ):
        count = run_job(job, work)
    if options.asks_for_review and options.ranks.is_first:
        write_review(job.source, options, to_stderr=job.kind == "pipe")
    return count


def _review_only(path: PathLike, options: DeblurOptions) -> None:
    if not options.asks_for_review:
        raise ValueError("there is nothing to write: give an output, --save-plan or --report")
    if options.kernel_file is not None:
        raise ValueError("--save-kernel needs an output")
    source = open_source(path)
    source.device = best_device(options.ranks.device(options.device))
    check_review(source, options)
    if options.ranks.is_first:
        write_review(source, options)


def _restore_tree(root: Path, output: Path, options: DeblurOptions) -> int:
    def is_clip(pictures: Pictures) -> bool:
        return options.ranks.from_first(lambda: _is_clip(pictures, options))

    tree = Tree(root, output, is_clip, slice(*frame_range(options.frames)))
    for name in tree.unsupported[:1]:
        count = len(tree.unsupported)
        warn_all([f"{root} has {count} files of other formats, such as {name}; they are left out"])
    for file in tree.other_videos:
        warn_all([f"{file} holds video, but is left out for its suffix: restore it by its name"])
    if not tree.items and not tree.failures:
        raise ValueError(f"{root} holds no frames or videos to restore")
    if tree.is_one_clip:
        return _restore(Job(tree.items[0].source, f"{output}/", options), options)
    if options.kernel_file is not None:
        raise ValueError(f"{root} is not one clip, so there is no one kernel to save")
    if options.asks_for_review or options.plan.video is not None:
        raise ValueError(f"{root} is not one clip, and a plan or a report is for one: name a file")
    return TreeJob(tree, options).run(_restore)


def _is_clip(pictures: Pictures, options: DeblurOptions) -> bool:
    """Pictures of different scenes may have different blurs, unless the user says otherwise."""
    blur = options.blur
    is_searched = options.models.asks_for_blur and blur.search is not None
    wants_one_clip = options.kernel_file or options.asks_for_review or options.plan.video
    may_differ = is_searched and not (blur.asks_for_motion or wants_one_clip)
    try:
        return not (may_differ and ClipAnalysis(pictures, CPU).is_album())
    except ValueError:  # taken one by one, only the bad picture fails
        return False


def _check_kernel_file(path: Path, job: Job) -> None:
    suffix = path.suffix.lower()
    is_in_output = job.path.resolve() in (path.resolve(), path.resolve().parent)
    if is_in_output and suffix in (*images.SUFFIXES, job.path.suffix.lower()):
        raise ValueError(f"the kernel's file {path} would be taken for the output: name another")
    check_output(path, "picture", job.source, job.options.inputs, job.options.overwrite)
    if job.source.mixed:
        raise ValueError(f"{job.source.mixed}, so there is no one kernel to save")
