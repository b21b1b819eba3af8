import os
import platform
import subprocess
import sys

import pytest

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


def faults_inside_and_after(**settings):
    tuning = ("MALLOC_", "GLIBC_TUNABLES")
    plain = {name: value for name, value in os.environ.items() if not name.startswith(tuning)}
    output = subprocess.check_output([sys.executable, "-c", COUNT_FAULTS], env=plain | settings)
    return map(int, output.split())


def test_a_freed_block_is_reused_only_during_a_job():
    inside, after = faults_inside_and_after()
    assert inside < after / 4


def test_a_users_own_tuning_is_left_alone():
    inside, after = faults_inside_and_after(MALLOC_ARENA_MAX="2")
    assert inside > after / 4
