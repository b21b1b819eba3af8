"""The arguments that `deblur_file` and `blur_file` share, and their checks."""

import os
from typing import TypedDict

import torch
from torch import Tensor

from torch_fsd._tensors import check_tensor
from torch_fsd.jobs.job import PathLike
from torch_fsd.jobs.selection import Time
from torch_fsd.media.kernel_files import kernel_warnings, load_kernel, normalised
from torch_fsd.media.sinks import warn_all
from torch_fsd.media.sources import Source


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
