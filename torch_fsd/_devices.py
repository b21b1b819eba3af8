"""Choosing a device, sizing batches for its memory, and asynchronous copies."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from torch_fsd._tensors import is_eager

CPU = torch.device("cpu")
_CPU_BATCH_PIXELS = 1 << 19  # a larger batch leaves a CPU's cache, and is slower for each pixel
# Eighteen frames of 720p. On an H100, a job with half as many takes a tenth longer.
_MAX_BATCH_PIXELS = 1 << 24
# Generous bounds on the memory that `quality` takes for a pixel.
_BYTES_PER_PIXEL = 1500
_BYTES_PER_PIXEL_WITH_GRAD = 8000
# cuFFT, cuDNN, cuBLAS and cuSOLVER allocate for themselves, and each has its own words.
_NO_MEMORY_SIGNS = (
    *("out of memory", "can't allocate memory", "not enough memory", "ALLOC_FAILED"),
    *("ALLOCATION_FAILED", "CUFFT_INTERNAL_ERROR", "CUSOLVER_STATUS_INTERNAL_ERROR"),
    *("CUBLAS_STATUS_NOT_INITIALIZED", "CUDNN_STATUS_NOT_INITIALIZED", "unable to find an engine"),
)
Value = TypeVar("Value")


def best_device(name: torch.device | str | None) -> torch.device:
    """The named device, checked; for None or `"auto"`, the accelerator if there is a usable one.

    A card gets its index, since "the current one" differs from thread to thread.
    """
    is_named = name is not None and name != "auto"
    found = name if is_named else torch.accelerator.current_accelerator(check_available=True)
    if found is None or (not is_named and warn_if_unsupported(torch.device(found).type)):
        return CPU
    try:
        return _tried(torch.device(found))
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).strip().partition("\n")[0]
    if is_named:
        raise ValueError(f"device {name} is not available: {reason}")
    warnings.warn(f"{found} cannot be used ({reason}), so the CPU is", stacklevel=2)
    return CPU


def _tried(device: torch.device) -> torch.device:
    """A card that is too old for this build of PyTorch fails only when it has to compute."""
    if device.type == "cuda" and device.index is None:
        device = torch.device("cuda", torch.cuda.current_device())
    with using_device(device):
        (torch.ones(1, device=device) + 1).cpu()
    return device


def describe_device(device: torch.device) -> str:
    if device.type == "cuda":
        return f"{device} ({torch.cuda.get_device_properties(device).name})"
    if device.type != "cpu":
        return str(device)
    is_cpu_build = torch.accelerator.current_accelerator() is None
    return "cpu (this build of PyTorch has no CUDA)" if is_cpu_build else "cpu"


def select_device(device: torch.device) -> None:
    """Make it this thread's current card, or pinned memory would open a context on card 0."""
    if device.type == "cuda":
        torch.cuda.set_device(device)


@contextlib.contextmanager
def using_device(device: torch.device) -> Iterator[None]:
    """`select_device`, until the block ends."""
    if device.type != "cuda":
        yield
        return
    before = torch.cuda.current_device()
    select_device(device)
    try:
        yield
    finally:
        # Going back to card 0 would open it, unless the caller has used it already.
        if before != 0 or torch.cuda.memory_reserved(0):
            torch.cuda.set_device(before)


def warn_if_unsupported(kind: str) -> bool:
    """Whether a device of this kind is used only when it is named. If so, a warning says why."""
    if kind == "mps":
        message = "Apple's MPS lacks float64 and some of the sampling used here, so the CPU is used"
        warnings.warn(message, stacklevel=3)
    return kind == "mps"


def pixels_per_batch(
    device: torch.device, with_grad: bool = False, relative_memory: int = 1
) -> int:
    """How many pixels of frames to restore together. It is the same in every run.

    `relative_memory` is the memory that the model takes for a pixel, against a `Deblurrer`.
    """
    if device.type not in ("cuda", "meta") or not is_eager():
        return _CPU_BATCH_PIXELS // relative_memory
    if device.type == "meta" or not torch.cuda.is_available():  # no memory stands behind them
        return _MAX_BATCH_PIXELS
    total = torch.cuda.get_device_properties(device).total_memory
    bytes_per_pixel = _BYTES_PER_PIXEL_WITH_GRAD if with_grad else _BYTES_PER_PIXEL
    return int(min(total // (relative_memory * bytes_per_pixel), _MAX_BATCH_PIXELS))


def is_out_of_memory(error: BaseException) -> bool:
    named = isinstance(error, RuntimeError) and any(sign in str(error) for sign in _NO_MEMORY_SIGNS)
    return named or isinstance(error, MemoryError | torch.OutOfMemoryError)


def on_device_or_cpu(compute: Callable[[torch.device], Value], device: torch.device) -> Value:
    """`compute(device)`; or `compute(CPU)`, if that runs out of memory."""
    try:
        return compute(device)
    except (RuntimeError, MemoryError) as error:
        if device == CPU or not is_out_of_memory(error):
            raise
    return compute(CPU)


class CpuFallback:
    """Runs estimators on `device` until its memory runs out, and from then on on the CPU."""

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def __call__(self, compute: Callable[[torch.device], Value]) -> Value:
        def compute_on(device: torch.device) -> Value:
            if device != self.device:
                message = f"memory ran out on {self.device}, so the blur is looked for on the CPU"
                warnings.warn(message, stacklevel=2)
                self.device = device
            return compute(device)

        return on_device_or_cpu(compute_on, self.device)


def concatenated(tensors: Sequence[Tensor], dim: int = 0) -> Tensor:
    """`torch.cat`; on the CPU if any of them is there, or if their device has no room."""
    device = CPU if any(tensor.is_cpu for tensor in tensors) else tensors[0].device
    return on_device_or_cpu(
        lambda place: torch.cat([one.to(place) for one in tensors], dim), device
    )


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
