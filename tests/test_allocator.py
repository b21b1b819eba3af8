import os
import platform
import subprocess
import sys
from types import SimpleNamespace

import pytest
from samples import scene, write_frames

import torch_fsd as fsd
from torch_fsd import _allocator
from torch_fsd.cli import main

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it tunes only glibc")

# A fresh process, since the allocator's settings outlive a test.
COUNT_FAULTS = """
import resource
from torch_fsd._allocator import FOR_SPEED, keeping_freed_memory

def page_faults():
    bytearray(b"x") * 48_000_000
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    bytearray(b"x") * 48_000_000
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

with keeping_freed_memory(FOR_SPEED):
    print(page_faults())
print(page_faults())
"""


COUNT_FAULTS_IN_A_THREAD = """
import resource
from concurrent.futures import ThreadPoolExecutor
from torch_fsd._allocator import FOR_SPEED, keeping_freed_memory

def page_faults():
    for _ in range(2):
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        [bytearray(b"x") * 24_000_000 for _ in range(8)]
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

with ThreadPoolExecutor(1) as pool:
    with keeping_freed_memory(FOR_SPEED):
        print(pool.submit(page_faults).result())
    print(pool.submit(page_faults).result())
"""


def printed_numbers(code=COUNT_FAULTS, **settings):
    tuning = ("MALLOC_", "GLIBC_TUNABLES")
    plain = {name: value for name, value in os.environ.items() if not name.startswith(tuning)}
    output = subprocess.check_output([sys.executable, "-c", code], env=plain | settings)
    return map(int, output.split())


@pytest.mark.parametrize("code", [COUNT_FAULTS, COUNT_FAULTS_IN_A_THREAD], ids=["main", "thread"])
def test_a_freed_block_is_reused_only_during_a_job(code):
    inside, after = printed_numbers(code)
    assert inside < after / 4


def test_a_users_own_tuning_is_left_alone():
    inside, after = printed_numbers(MALLOC_ARENA_MAX="2")
    assert inside > after / 4


def test_a_limit_that_an_older_glibc_refuses_gives_way_to_its_greatest():
    applied = {}

    def mallopt(parameter, value):
        if parameter == -3 and value > 32 << 20:
            return 0
        applied[parameter] = value
        return 1

    _allocator._apply(SimpleNamespace(mallopt=mallopt), _allocator.FOR_SPEED)
    assert applied[-3] == 32 << 20


def test_only_the_command_tunes_the_allocator(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(_allocator, "_apply", lambda *arguments: calls.append(arguments))
    monkeypatch.setattr(os, "environ", {})
    source = write_frames(tmp_path / "in", scene(1))
    fsd.deblur_file(source, tmp_path / "a", strength=0)
    assert not calls
    assert main(["deblur", str(source), str(tmp_path / "b"), "--strength", "0"]) == 0
    assert calls


# The freed blocks lie under live ones and are smaller than the next, so glibc cannot reuse them.
MEASURE_PEAK = """
import contextlib, time
from torch_fsd._allocator import returning_freed_memory

with {}:
    blocks = [bytes(1).ljust(100_000) for _ in range(4000)]
    del blocks[::2]
    blocks += [time.sleep(0.01) or bytes(1).ljust(4_000_000) for _ in range(50)]
    print(next(line.split()[1] for line in open("/proc/self/status") if "VmRSS" in line))
"""


def test_freed_memory_is_returned_before_it_adds_to_the_peak():
    with_it, without = (
        next(printed_numbers(MEASURE_PEAK.format(context)))
        for context in ("returning_freed_memory()", "contextlib.nullcontext()")
    )
    assert with_it < without - 100_000  # kB, of the 200 MB that were freed
