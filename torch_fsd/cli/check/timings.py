"""The time and the memory that one frame takes."""

import sys
import time
from collections.abc import Callable

import torch

from torch_fsd.cli.check import scenes

SIZES = {"720p": (720, 1280), "1080p": (1080, 1920)}
SUBJECTS = ("layer", *scenes.MODELS)
_RUNS = 3  # after the warm-up
_LONG_CALL = 1.5  # seconds; such a call is not repeated, since its warm-up is a small part of it


@torch.no_grad()
def time_frame(subject: str, size: tuple[int, int], device: torch.device) -> str:
    video = scenes.panned(size).to(device)
    model = (scenes.layer() if subject == "layer" else scenes.shipped(subject)).to(device)
    kernel = scenes.streak().to(device)
    middle = len(video) // 2
    # A recurrent model would otherwise restore the earlier frames too, to warm its state up.
    state = {"state": None} if getattr(model, "recurrent", False) else {}

    def call() -> None:
        if subject == "layer":
            scenes.through_layer(model, video, kernel)
        else:
            scenes.restored(subject, model, video, frames=slice(middle, middle + 1), **state)

    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    seconds = _timed(call, device)
    if seconds < _LONG_CALL:
        runs = 1 if seconds * _RUNS > _LONG_CALL else _RUNS
        seconds = min(_timed(call, device) for _ in range(runs))
    return f"{1000 * seconds:.1f} ms{_peak_memory(device)}"


def _timed(call: Callable[[], None], device: torch.device) -> float:
    synchronize = torch.get_device_module(device).synchronize
    synchronize()
    start = time.perf_counter()
    call()
    synchronize()
    return time.perf_counter() - start


def _peak_memory(device: torch.device) -> str:
    if device.type == "cuda":
        return f", peak {torch.cuda.max_memory_allocated(device) / 1e6:.0f} MB"
    if device.type != "cpu" or sys.platform == "win32":
        return ""
    import resource

    unit = 1 if sys.platform == "darwin" else 1024  # bytes
    peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f", process's peak so far {peak / 1e6:.0f} MB"
