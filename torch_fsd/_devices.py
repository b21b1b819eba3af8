"""Choosing a device, sizing batches for its memory, and asynchronous copies."""

import ctypes
import functools
import sys
import warnings

import torch
from torch import Tensor

from torch_fsd._tensors import is_eager

CPU = torch.device("cpu")
_CPU_BATCH_PIXELS = 1 << 19  # a larger batch leaves a CPU's cache, and is slower for each pixel
_MAX_BATCH_PIXELS = 1 << 23  # nine frames of 720p, past which the cost of launches is negligible
# Generous bounds on the memory that `quality` takes for a pixel.
_BYTES_PER_PIXEL = 1500
_BYTES_PER_PIXEL_WITH_GRAD = 8000


def best_device(name: torch.device | str | None) -> torch.device:
    """The named device, checked; for None or `"auto"`, the accelerator if there is a usable one."""
    if name is None or name == "auto":
        found = torch.accelerator.current_accelerator(check_available=True) or CPU
        return CPU if warn_if_unsupported(found.type) else found
    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"device {name} is not available") from None
    return torch.device(name)


def warn_if_unsupported(kind: str) -> bool:
    """Whether a device of this kind is used only when it is named. If so, a warning says why."""
    if kind == "mps":
        message = "Apple's MPS lacks float64 and some of the sampling used here, so the CPU is used"
        warnings.warn(message, stacklevel=3)
    return kind == "mps"


def pixels_per_batch(device: torch.device, with_grad: bool = False) -> int:
    """How many pixels of frames to restore together. It is the same in every run."""
    if device.type not in ("cuda", "meta") or not is_eager():
        return _CPU_BATCH_PIXELS
    if device.type == "meta" or not torch.cuda.is_available():  # no memory stands behind them
        return _MAX_BATCH_PIXELS
    total = torch.cuda.get_device_properties(device).total_memory
    bytes_per_pixel = _BYTES_PER_PIXEL_WITH_GRAD if with_grad else _BYTES_PER_PIXEL
    return int(min(total // bytes_per_pixel, _MAX_BATCH_PIXELS))


def is_out_of_memory(error: BaseException) -> bool:
    signs = ("out of memory", "can't allocate memory", "not enough memory", "ALLOC_FAILED")
    named = isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)
    return named or isinstance(error, MemoryError | torch.OutOfMemoryError)


def release_freed_memory() -> None:
    """Return freed memory to the system. glibc keeps it, and takes large blocks from elsewhere."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy to `device` on a side stream, so that kernels which other threads queued run on."""
    if device.type != "cuda" or not tensor.is_cpu:
        return tensor.to(device)
    stream = _copy_stream(device, "up")
    pinned = _pinned_like(tensor).copy_(tensor)
    with torch.cuda.stream(stream):
        moved = pinned.to(device, non_blocking=True)
    stream.synchronize()
    moved.record_stream(torch.cuda.current_stream(device))
    return moved


def download(tensor: Tensor) -> Tensor:
    """Copy to the host on a side stream, once the work queued so far has finished."""
    if not tensor.is_cuda:
        return tensor.cpu()
    stream = _copy_stream(tensor.device, "down")
    pinned = _pinned_like(tensor)
    stream.wait_stream(torch.cuda.current_stream(tensor.device))
    with torch.cuda.stream(stream):
        pinned.copy_(tensor, non_blocking=True)
    stream.synchronize()
    return pinned


def _pinned_like(tensor: Tensor) -> Tensor:
    return torch.empty(tensor.shape, dtype=tensor.dtype, device=CPU, pin_memory=True)


@functools.cache
def _copy_stream(device: torch.device, direction: str) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)
