"""Timing, memory and tables, shared by the benchmarks."""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import torch


def parser(doc):
    options = argparse.ArgumentParser(description=doc.splitlines()[0])
    options.add_argument("--device", type=torch.device, default=torch.device("cpu"))
    return options


def cases_parser(doc):
    options = parser(doc)
    options.add_argument("--cases", type=Path)
    options.add_argument("--results", type=Path, help="keep the restored frames in this folder")
    options.add_argument(
        "--models", nargs="+", default=["fast", "quality"], help="the last is judged"
    )
    options.add_argument("--only", choices=["quality", "speed"])
    return options


def synchronize(device):
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def best_times(device, *functions, repeats=5):
    """The best time of each function, in seconds. They take turns, so drift hits all alike."""
    best = [float("inf")] * len(functions)
    for turn in range(repeats + 1):
        for k, function in enumerate(functions):
            synchronize(device)
            start = time.perf_counter()
            function()
            synchronize(device)
            if turn:  # the first turn warms up
                best[k] = min(best[k], time.perf_counter() - start)
    return best


_MEASURED = """
import sys, time, torch, torch_fsd as fsd
device = torch.device({device!r})
def peak():
    if device.type == "cuda":
        torch.cuda.synchronize(device)
        return torch.cuda.max_memory_allocated(device)
    with open("/proc/self/status") as status:
        return 1024 * next(int(line.split()[1]) for line in status if "VmHWM" in line)
{setup}
before, start = peak(), time.perf_counter()
{work}
after = peak()
print(time.perf_counter() - start, (after - before) / 1e6, after / 1e6)
"""


def in_fresh_process(device, setup, work):
    """Seconds for `work`, the MB it adds to the peak, and the whole peak. Needs Linux or CUDA."""
    code = _MEASURED.format(device=str(device), setup=setup, work=work)
    result = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, check=True)
    return [float(word) for word in result.stdout.split()[-3:]]


def table(title, header, rows):
    print(f"\n{title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(str(cell) for cell in row) + " |", flush=True)


def verdict(met):
    return "met" if met else "MISSED"
