"""`deblur_file` and `blur_file`."""

import copy
import os
from pathlib import Path
from typing import TypedDict, Unpack

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._files import atomic
from torch_fsd._tensors import check_tensor
from torch_fsd.estimation.curves import Curve, checked_gamma
from torch_fsd.estimation.families import FAMILIES
from torch_fsd.jobs.job import Job, PathLike
from torch_fsd.jobs.outputs import check_output
from torch_fsd.jobs.restoring import Restoration
from torch_fsd.media import images
from torch_fsd.media.kernel_files import WRITABLE, load_kernel, normalised, write_kernel
from torch_fsd.media.writing import tell
from torch_fsd.operators.convolution import blur_inside
from torch_fsd.restoration.deblurrer import Deblurrer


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
    model: PathLike | Deblurrer = "quality",
    *,
    gamma: float | str = "auto",
    save_kernel: PathLike | None = None,
    **options: Unpack[Options],
) -> int:
    """Restore a video, a picture or a folder of frames, and return how many frames were written.

    Frames stream, so memory does not grow with length. `output` appears only once it is whole.
    Whatever it cannot hold is reported as a warning.

    Args:
        source: The file or folder to read.
        output: The file or folder to write; its suffix picks the format.
        kernel: A 2-D tensor, or whatever `load_kernel` reads. By default it is found, as by
            `estimate_kernel`; the name of a family, such as `"disk"`, fits only that. Sharp
            footage is written as it is, and so, with a warning, is any that no kernel explains.
        noise: The noise's standard deviation, with white as 1. By default it is estimated.
        model: A `Deblurrer`, or whatever `Deblurrer.pretrained` loads.
        gamma: As for `Deblurrer`. By default the frames and their tags decide. Where they cannot,
            it is a camera's, or 1 if a kernel was given.
        save_kernel: Write the kernel to this `.npy`, `.txt`, `.csv`, `.png` or `.tif` file.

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
    if isinstance(model, Deblurrer):
        deblurrer = copy.deepcopy(model)  # the caller's stays on its own device
    else:
        deblurrer = Deblurrer.pretrained(model)
    deblurrer.to(job.device, torch.float32).eval()
    with torch.no_grad():
        restoration = Restoration(job.source, deblurrer, taps, noise, stated, job.device)
    found = restoration.found
    if job.progress:
        print(f"found {restoration.summary()}", flush=True)
    if found.doubt:
        tell([f"{found.doubt}. It is left as it is; give --kernel if you know the blur"])
    count = job.run(restoration, 0 if restoration.idle else deblurrer.radius)
    if left := restoration.skipped:
        tell([f"{left} of {count} frames are sharper than the rest, and were left as they are"])
    if save_kernel is not None:
        with atomic(Path(save_kernel)) as temporary:
            write_kernel(temporary, torch.ones(1, 1) if found.kernel is None else found.kernel)
    return count


def blur_file(
    source: PathLike,
    output: PathLike,
    kernel: PathLike | Tensor,
    noise: float = 0.0,
    seed: int = 0,
    *,
    gamma: float | str = 1.0,
    **options: Unpack[Options],
) -> int:
    """Make test footage: blur, then add Gaussian noise of standard deviation `noise` from `seed`.

    A `gamma` of 2.2 blurs the light, as a camera does. The scene outside the frame is taken to
    mirror it. All else is as in `deblur_file`.
    """
    _check_noise(noise)
    curve, job = Curve(checked_gamma(gamma)), Job(source, output, [kernel], **options)
    taps = _kernel_for(kernel, job)
    (h, w), generator = taps.shape, torch.Generator().manual_seed(seed)

    def blur(video: Tensor, wanted: slice) -> Tensor:
        margins = (w - 1) // 2, w // 2, (h - 1) // 2, h // 2
        scene = F.pad(video[wanted].to(job.device), margins, mode="reflect")
        blurred = curve.to_values(blur_inside(curve.to_light(scene), taps)).cpu()
        draws = [torch.randn(frame.shape, generator=generator) for frame in blurred]
        return blurred + noise * torch.stack(draws)

    return job.run(blur, 0)


def _check_noise(noise: float) -> None:
    if not 0 <= noise <= 1:
        raise ValueError(f"noise must be from 0 to 1 (white is 1) and never negative, not {noise}")


def _family(kernel: PathLike | Tensor) -> str | None:
    """What to look for, if `kernel` asks for that. A file of the same name comes first."""
    if isinstance(kernel, str) and not os.path.isfile(kernel):  # noqa: PTH113
        name = kernel.strip().lower()
        return name if name in ("auto", *FAMILIES) else None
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
    else:
        taps = load_kernel(kernel)
    (h, w), (width, height) = taps.shape, job.source.size
    if h > height or w > width:
        raise ValueError(f"the kernel, {w}x{h}, is larger than the frame, {width}x{height}")
    return taps.to(job.device, torch.float32)
