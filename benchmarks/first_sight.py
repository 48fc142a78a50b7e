"""What small stacks cost, and what the first calls cost with nothing compiled."""

import functools
import os
import subprocess
import sys
import tempfile
import warnings

import numpy as np
import scipy.stats
import xarray as xr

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


def many_bands():
    """The time with 40 bands over that with 4. They are mixed from four real ones, with noise."""
    cube = load("cubes/s2_monthly").train[..., :64, :64].drop_vars("band", errors="ignore")
    random = np.random.default_rng(0)
    weights = xr.DataArray(random.dirichlet(np.ones(4), 40), dims=("mixed", "band"))
    data = xr.dot(cube, weights, dim="band").rename(mixed="band").transpose(*cube.dims)
    data += 0.002 * random.normal(size=data.shape)
    for denoise in (False, True):
        few, many = (
            cpu_time(functools.partial(own.lattice.krige, joint=True, denoise=denoise), 2)[0]
            for own in (data[:, :4], data)
        )
        yield f"denoise={denoise}: {many / few:.1f}"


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
