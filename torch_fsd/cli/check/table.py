"""Running every comparison and timing, whichever fail, and printing a Markdown table of them."""

import functools
import itertools
import platform
import time
import warnings
from collections.abc import Callable
from importlib import metadata

import torch

from torch_fsd import __version__
from torch_fsd._devices import CPU, best_device, describe_device, using_device
from torch_fsd.cli.check import timings
from torch_fsd.cli.check.comparisons import COMPARISONS, Comparison

_PACKAGES = ("torch", "numpy", "safetensors", "pytorch-lightning", "av")
_DEADLINE = 85  # seconds, after which no timing starts, so that all ends within two minutes
_OK, _FAILED, _SKIPPED = "ok", "FAILED", "skipped"
_Outcome = tuple[str, str]  # one of those three, and its details


def run_check(name: str | None) -> bool:
    """Try the device of that name, or the best one present. Returns whether nothing failed."""
    start = time.monotonic()
    device = best_device(name)
    _print_header(device)
    statuses = []

    def run(label: str, trial: Callable[[], _Outcome]) -> None:
        status, details = _outcome(trial)
        statuses.append(status)
        print(f"| {label:<26} | {status:<7} | {details} |", flush=True)

    with using_device(device):
        for label, comparison in COMPARISONS.items():
            run(label, functools.partial(_compared, comparison, device))
        for (size, shape), subject in itertools.product(timings.SIZES.items(), timings.SUBJECTS):
            is_late = time.monotonic() - start > _DEADLINE
            run(f"{subject}, {size}", functools.partial(_timed, subject, shape, device, is_late))
    counts = ", ".join(f"{statuses.count(one)} {one.lower()}" for one in (_OK, _FAILED, _SKIPPED))
    print(f"\n{counts}, in {time.monotonic() - start:.0f} s")
    return _FAILED not in statuses


def _print_header(device: torch.device) -> None:
    versions = [f"torch-fsd {__version__}", *(f"{one} {_version(one)}" for one in _PACKAGES)]
    print(f"- {', '.join(versions)}")
    print(f"- Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    detail = f"{torch.get_num_threads()} threads"
    if device.type == "cuda":
        memory = torch.cuda.get_device_properties(device).total_memory
        detail = f"{memory / 1e9:.0f} GB, CUDA {torch.version.cuda}"
    print(f"- device {describe_device(device)}, {detail}\n")
    print(f"| {'Check':<26} | Status  | Error against the CPU, or time for a frame |")
    print(f"|{'-' * 28}|{'-' * 9}|---|")


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "missing"


def _outcome(trial: Callable[[], _Outcome]) -> _Outcome:
    try:
        with warnings.catch_warnings(action="ignore"):
            return trial()
    except ModuleNotFoundError as error:
        return _SKIPPED, f"{str(error.name).partition('.')[0]} is not installed"
    except Exception as error:  # of any kind, since to find one is the purpose
        reason = str(error).strip().partition("\n")[0].replace("|", "/")
        return _FAILED, f"{type(error).__name__}: {reason}"


def _compared(comparison: Comparison, device: torch.device) -> _Outcome:
    if comparison.needs_cuda and device.type != "cuda":
        return _SKIPPED, "it needs CUDA"
    reference = comparison.compute(CPU, True).double()
    result = comparison.compute(device, False).cpu().double()
    error = float((result - reference).norm() / reference.norm())
    return (
        _OK if error <= comparison.limit else _FAILED,
        f"{error:.1e}, of {comparison.limit:.0e} allowed",
    )


def _timed(subject: str, size: tuple[int, int], device: torch.device, is_late: bool) -> _Outcome:
    if is_late:
        return _SKIPPED, "the time is up"
    return _OK, timings.time_frame(subject, size, device)
