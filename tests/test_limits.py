"""Absurd requests are refused before any memory is spent on them."""

import subprocess
import sys

import pytest

SCRIPT = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
import dask.array, numpy as np, xarray as xr, xrlattice as xl

model = xl.Model(xl.CAR(1), alpha={(1, 0): 0.2})
small = xr.DataArray(np.cos(np.arange(900.0) ** 2).reshape(30, 30), dims=("y", "x"))
huge = xr.DataArray(np.broadcast_to(np.float32(1), (60_000, 60_000)), dims=("y", "x"))
endless = xr.DataArray(dask.array.zeros((10**6, 10**6), chunks=4096), dims=("y", "x"))
for line in REQUESTS:
    try:
        eval(line)
    except ValueError as error:
        print(error)
"""
REQUESTS = {
    "xl.CAR(10**9)": "from 0 to 30",
    "xl.CAR([(10**6, 0)])": "at most 4096",
    "xl.Model(xl.CAR(30), dims=('z', 'y', 'x'))": "the limit is 200",
    "model.correlation(10**6)": "The limit is",
    "small.lattice.correlation(10**9)": "The limit is",
    "small.lattice.inverse_correlation(10**5)": "The limit is",
    "small.lattice.spectrum(width=10**9)": "the limit is",
    "model.spectrum((10**6, 10**6))": "the limit here is",
    "model.simulate((10**6, 10**6))": "the limit here is",
    "model.simulate((100, 100), n=10**9)": "the limit is 1,000,000",
    "model.simulate((100, 100), n=10**6)": "the limit here is",
    "model.aggregate(10**4)": "at most 10,000",
    "model.aggregate(100).aggregate(100).variance": "the limit is",
    "small.expand_dims(time=40).lattice.correlation(2000)": "the limit here is",
    "small.expand_dims(time=40).lattice.diagnose(model, max_lag=2000)": "the limit here is",
    "endless.lattice.interpolate()": "the limit is",
    "small.lattice.simulate(model, n=10**6)": "the limit here is",
    "huge.lattice.krige()": "chunks=",
    "huge.lattice.interpolate(model)": "chunks=",
    "huge.lattice.aggregate(8)": "chunks=",
    "huge.lattice.residuals(model)": "chunks=",
    "huge.lattice.fit(tiles=256)": "chunks=",
    "huge.lattice.fit(tiles=4)": "the limit is 10,000,000",
    "huge.lattice.fit(tiles=10_000)": "the limits are",
    "huge.lattice.fit_autologistic()": "the limit here is",
}


@pytest.mark.skipif(sys.platform != "linux", reason="needs an enforced cap on memory")
def test_absurd_requests_are_refused_under_a_memory_cap():
    script = f"REQUESTS = {list(REQUESTS)}\n{SCRIPT}"
    messages = subprocess.check_output(
        [sys.executable, "-c", script], text=True, timeout=120
    ).splitlines()
    for message, expected in zip(messages, REQUESTS.values(), strict=True):
        assert expected in message
