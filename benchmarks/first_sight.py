"""What small stacks cost, and what the first calls cost with nothing compiled."""

import functools
import os
import subprocess
import sys
import tempfile
import warnings

import numpy as np
import scipy.stats

from benchmarks.ground import SERIES
from benchmarks.imagery import load
from benchmarks.stacks import DINEOF
from benchmarks.timing import ROOT, cpu_time, peer_time

_FIRST_CALL = """
import time, xrlattice
from benchmarks.imagery import load
cube = load("cubes/modis_lst_madrid").train
for _ in range(2):
    start = time.perf_counter()
    {}
    print(time.perf_counter() - start)
"""


def small_stacks():
    """`krige(joint=True)` on the series and the cubes, in Whittakers."""
    stacks = {f"series/{name}": load(f"series/{name}").truth for name in SERIES}
    stacks |= {f"cubes/{name}": load(f"cubes/{name}").train for name in DINEOF}
    costs = []
    stacks["series/s2_meadow"].lattice.krige(joint=True)  # this compiles
    for name, data in stacks.items():
        unit = float(peer_time("whittaker", data.values)[1])
        calls = (
            functools.partial(data.lattice.krige, joint=True, denoise=d) for d in (False, True)
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*that no date saw")
            costs.append([cpu_time(call, 1)[0] / unit for call in calls])
        yield "{}: {:.0f}; with denoise=True {:.0f}".format(name, *costs[-1])
    for what, own in zip(("krige", "with denoise=True"), np.transpose(costs), strict=True):
        yield f"{what}: geometric mean {scipy.stats.gmean(own):.0f}, at worst {own.max():.0f}"


def first_calls():
    """The first call of a process with an empty cache, beside its second."""
    for call in (
        "cube[5].lattice.fit()",
        "cube[5].lattice.krige()",
        "cube.lattice.krige(joint=True)",
    ):
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-c", _FIRST_CALL.format(call)]
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            times = subprocess.check_output(command, env=environment, cwd=ROOT, text=True).split()
        yield "{}: {:.1f} s, and then {:.1f} s".format(call, *map(float, times))
