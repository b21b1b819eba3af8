"""Choosing a device, fitting work to its memory, and copies that do not hold it up."""

import ctypes
import functools
import sys
import warnings

import torch
from torch import Tensor

from torch_fsd._tensors import eager

CPU = torch.device("cpu")
_CACHE_PIXELS = 1 << 19  # a CPU slows down on more at once
_MOST_PIXELS = 1 << 23  # nine frames of 720p, past which launches no longer count
# Generous for `quality`: without gradients, and with what the backward pass keeps.
_PIXEL_BYTES, _RECORDED_PIXEL_BYTES = 1500, 8000


def best_device(name: torch.device | str | None) -> torch.device:
    if name is None or name == "auto":
        found = torch.accelerator.current_accelerator(check_available=True) or CPU
        return CPU if passed_over(found.type) else found
    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"device {name} is not available") from None
    return torch.device(name)


def passed_over(kind: str) -> bool:
    """Whether a device of this kind is used only when it is named. If so, this says why."""
    if kind == "mps":
        message = "Apple's MPS lacks float64 and some of the sampling used here, so the CPU is used"
        warnings.warn(message, stacklevel=3)
    return kind == "mps"


def pixels_at_once(device: torch.device, recorded: bool = False) -> int:
    """How many pixels of frames to restore together. It is the same in every run."""
    if device.type not in ("cuda", "meta") or not eager():
        return _CACHE_PIXELS
    if device.type == "meta" or not torch.cuda.is_available():  # no memory stands behind them
        return _MOST_PIXELS
    total = torch.cuda.get_device_properties(device).total_memory
    return int(min(total // (_RECORDED_PIXEL_BYTES if recorded else _PIXEL_BYTES), _MOST_PIXELS))


def is_out_of_memory(error: BaseException) -> bool:
    signs = ("out of memory", "can't allocate memory", "not enough memory", "ALLOC_FAILED")
    named = isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)
    return named or isinstance(error, MemoryError | torch.OutOfMemoryError)


def give_back() -> None:
    """Return freed memory to the system. glibc keeps it, and takes large blocks from elsewhere."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """To `device`. Only the calling thread waits, while kernels that others queued run on."""
    if device.type != "cuda" or not tensor.is_cpu:
        return tensor.to(device)
    stream, pinned = _copier(device, "up"), _pinned_like(tensor).copy_(tensor)
    with torch.cuda.stream(stream):
        moved = pinned.to(device, non_blocking=True)
    stream.synchronize()
    moved.record_stream(torch.cuda.current_stream(device))
    return moved


def download(tensor: Tensor) -> Tensor:
    """To the host, in the same way."""
    if not tensor.is_cuda:
        return tensor.cpu()
    stream, pinned = _copier(tensor.device, "down"), _pinned_like(tensor)
    stream.wait_stream(torch.cuda.current_stream(tensor.device))
    with torch.cuda.stream(stream):
        pinned.copy_(tensor, non_blocking=True)
    stream.synchronize()
    return pinned


def _pinned_like(tensor: Tensor) -> Tensor:
    return torch.empty(tensor.shape, dtype=tensor.dtype, device=CPU, pin_memory=True)


@functools.cache
def _copier(device: torch.device, direction: str) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)
