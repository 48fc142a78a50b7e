"""The allocator is counted in fresh pages, in a process that starts as dask's workers do."""

import os
import platform
import subprocess
import sys

import pytest

CODE = """
import resource
from xrlattice.core.allocator import reused_memory

def fresh_pages():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    held = [b"x" * 2**20 for _ in range(4)]
    for count in range(200):
        held[count % 2] = b"x" * 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

before = fresh_pages()
with reused_memory():
    inside = fresh_pages()
print(before, inside, fresh_pages())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has these thresholds")
@pytest.mark.parametrize("chosen", [{}, {"MALLOC_MMAP_THRESHOLD_": "131072"}])
def test_a_worker_reuses_memory_in_our_tasks_alone_unless_the_user_chose(chosen):
    env = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"} | chosen
    printed = subprocess.check_output([sys.executable, "-c", CODE], env=env)
    before, inside, after = map(int, printed.split())
    assert (inside < before / 2) == (not chosen)
    assert after > 0.9 * before
