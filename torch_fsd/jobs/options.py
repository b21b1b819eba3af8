"""The one record of a job's options, and the checks on them."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self, TypedDict

import torch
from torch import Tensor, nn

from torch_fsd._tensors import check_count, check_tensor
from torch_fsd.estimation.clip.verdicts import BlurOptions
from torch_fsd.estimation.kernel.families import FAMILIES
from torch_fsd.estimation.motion.shutter import check_shutter
from torch_fsd.imaging.curves import checked_gamma
from torch_fsd.jobs.plan import Plan, read_plan
from torch_fsd.jobs.ranks import SINGLE_PROCESS, Ranks
from torch_fsd.jobs.region import Region, RegionLike
from torch_fsd.jobs.restore.models import Models
from torch_fsd.jobs.stream.chunks import Process, unchanged
from torch_fsd.jobs.stream.ranges import Time, checked_times
from torch_fsd.media.kernels.files import WRITABLE, kernel_warnings, load_kernel, normalised
from torch_fsd.media.sinks import warn_all
from torch_fsd.media.sources import Source
from torch_fsd.restoration.contract import name_of

PathLike = str | os.PathLike[str]
DEFAULT_FPS = 25
_SEARCHES = ("auto", "handheld", *FAMILIES)


class Options(TypedDict, total=False):
    """As `deblur_file` documents them."""

    frames: slice | None
    start: Time | None
    end: Time | None
    compare: bool
    codec: str | None
    crf: int | None
    fps: float | None
    chunk: int | None
    device: torch.device | str | None
    overwrite: bool
    progress: bool


@dataclass(frozen=True, kw_only=True)
class JobOptions:
    """`Options`, checked as far as they can be without the source.

    Here and in each record that this holds, a field with `compare=False` does not change the
    frames. All others make up the identity by which an unfinished job is recognised.

    Attributes:
        ranks: The processes that share the job.
        is_command: Whether the process is ours, so that its allocator may be tuned for good.
        inputs: The files that the options name, which must not be overwritten.
    """

    frames: slice | None = None
    start: Time | None = None
    end: Time | None = None
    compare: bool = False
    codec: str | None = None
    crf: int | None = None
    fps: float | None = None
    chunk: int | None = field(default=None, compare=False)
    device: torch.device | str | None = field(default=None, compare=False)
    overwrite: bool = field(default=False, compare=False)
    progress: bool = field(default=False, compare=False)
    ranks: Ranks = field(default=SINGLE_PROCESS, compare=False)
    is_command: bool = field(default=False, compare=False)
    inputs: tuple[Path, ...] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        checked_times(self.frames, self.start, self.end)
        if self.chunk is not None:
            check_count("chunk", self.chunk)
        if self.fps is not None and not 0.001 <= self.fps <= 1000:
            raise ValueError(f"fps must be from 0.001 to 1000, not {self.fps}")

    @property
    def has_idle_fps(self) -> bool:
        """Whether `fps` is given, and has no times to turn into frame numbers."""
        return self.fps is not None and self.start is None and self.end is None

    def for_one_process(self) -> Self:
        return replace(self, ranks=SINGLE_PROCESS)


@dataclass(frozen=True, kw_only=True)
class DeblurOptions(JobOptions):
    """With those of `deblur_file` and `deblur_frames` alone."""

    blur: BlurOptions
    models: Models
    strength: float
    draw_kernels: bool
    region: Region | None
    plan: Plan
    kernel_file: Path | None = field(compare=False)
    plan_file: Path | None = field(compare=False)
    report_file: Path | None = field(compare=False)

    @property
    def asks_for_review(self) -> bool:
        return self.plan_file is not None or self.report_file is not None

    def left(self, draw: Process) -> Process | None:
        """What gives the left half of a comparison, if there is to be one."""
        return draw if self.draw_kernels else unchanged if self.compare else None


def deblur_options(
    kernel: PathLike | Tensor = "auto",
    noise: float | None = None,
    model: PathLike | nn.Module | Models = "quality",
    gamma: float | str = "auto",
    shutter: float | None = None,
    save_kernel: PathLike | None = None,
    draw_kernels: bool = False,
    strength: float = 1.0,
    region: RegionLike | None = None,
    plan: PathLike | None = None,
    save_plan: PathLike | None = None,
    report: PathLike | None = None,
    **options: Any,
) -> DeblurOptions:
    """The arguments of `deblur_file`, checked, and with its models loaded."""
    if not 0 <= strength <= 1:
        raise ValueError(f"strength must be from 0 to 1, not {strength}")
    kernel_file = None if save_kernel is None else Path(save_kernel)
    if kernel_file is not None and kernel_file.suffix.lower() not in WRITABLE:
        raise ValueError(f"cannot save a kernel as {kernel_file.name}: use {', '.join(WRITABLE)}")
    blur = _checked_blur(kernel, noise, gamma, shutter)
    models = model if isinstance(model, Models) else Models.of(model)
    if not models.asks_for_blur:
        reason = f"{name_of(models.for_kernel)} does not ask for the blur"
        if draw_kernels or kernel_file is not None:
            raise ValueError(f"{reason}, so there is no kernel to draw or save")
        if blur.search != "auto" or blur != BlurOptions():
            warn_all([f"{reason}, so kernel, shutter, gamma and noise are not used"])
    return DeblurOptions(
        blur=blur,
        models=models,
        strength=strength,
        draw_kernels=draw_kernels,
        region=None if region is None else Region.of(region),
        plan=Plan() if plan is None else read_plan(Path(plan)),
        kernel_file=kernel_file,
        plan_file=None if save_plan is None else Path(save_plan),
        report_file=None if report is None else Path(report),
        inputs=files_among(kernel, model, region, plan),
        **options,
    )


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


def files_among(*arguments: object) -> tuple[Path, ...]:
    named = [name for name in arguments if isinstance(name, str | os.PathLike)]
    return tuple(Path(name) for name in named if os.path.isfile(name))  # noqa: PTH113


def check_noise(noise: float) -> None:
    if not 0 <= noise <= 1:
        raise ValueError(f"noise must be from 0 to 1 (white is 1) and never negative, not {noise}")


def kernel_keyword(kernel: PathLike | Tensor) -> str:
    """`kernel` in lower case, if it is text that names no file; otherwise empty."""
    is_keyword = isinstance(kernel, str) and not os.path.isfile(kernel)  # noqa: PTH113
    return str(kernel).strip().lower() if is_keyword else ""


def checked_kernel(kernel: PathLike | Tensor) -> Tensor:
    """The user's kernel, normalised and on the CPU."""
    if isinstance(kernel, Tensor):
        check_tensor("kernel", kernel, "h, w")
        try:
            taps = normalised(kernel.detach().cpu().double().numpy())
        except ValueError as error:
            raise ValueError(f"kernel: {error}") from None
        warn_all([f"the kernel {warning}" for warning in kernel_warnings(taps)])
    else:
        taps = load_kernel(kernel)
    return taps.to("cpu", torch.float32)


def check_kernel_fits(kernel: Tensor, source: Source) -> None:
    h, w = kernel.shape
    sizes = getattr(source, "sizes", [source.size])
    width, height = map(min, zip(*sizes, strict=True))
    if h > height or w > width:
        raise ValueError(f"the kernel, {w}x{h}, is larger than the frame, {width}x{height}")
