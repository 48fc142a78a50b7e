"""Whole scenes under wide clouds: accuracy, and cost beside Whittaker's smoother."""

import functools
import tempfile
import time
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import rioxarray
import scipy.ndimage
import xarray as xr

from benchmarks.imagery import load
from benchmarks.scenes import measured
from benchmarks.stacks import covered, linear_in_time, rmse
from benchmarks.timing import cpu_time, peer_time

DEPTHS = [(0, 4), (4, 16), (16, np.inf)]


def _scene(name, roll=0):
    """The cloudy stack, the truth and the test cells. `roll` gives each date another's clouds."""
    scene = load(f"wide/{name}")
    test = scene.test.roll(time=roll)
    return scene.truth.where(~test), scene.truth, test


def _depths(test):
    return test.copy(data=[scipy.ndimage.distance_transform_edt(date) for date in test.values])


def _most_changing(truth, share):
    change = (truth.diff("time") ** 2).mean([dim for dim in truth.dims if dim not in ("y", "x")])
    return change > change.quantile(1 - share)


def wide_clouds():
    """Bare joint fills. The unit is the CPU time of Whittaker's smoother on the same stack."""
    for name in ("s2_valley", "cbers_ndvi"):
        data, truth, test = _scene(name)
        unit = float(peer_time("whittaker", data.values)[1])
        fill = functools.partial(data.lattice.interpolate, joint=True)
        calls = (
            fill,
            functools.partial(fill, tolerance=1),
            lambda d=data: d.lattice.krige(joint=True),
        )
        (plain, _), (hasty, quick), (seconds, result) = (cpu_time(call, 2) for call in calls)
        ground = cpu_time(lambda d=data: d.lattice.krige(joint=True, denoise=True), 2)[0]
        parts = [(_depths(test) > low) & (_depths(test) <= high) for low, high in DEPTHS]
        parts.append(test & _most_changing(truth, 0.1))
        errors = [rmse(f, truth, test) for f in (result.prediction, quick, linear_in_time(data))]
        shares = [covered(result, truth, (truth.notnull() & p)).mean() for p in parts]
        yield (
            f"{name}: RMSE {errors[0]:.5f}, tolerance=1 {errors[1]:.5f}, linear {errors[2]:.4f}; "
            "coverage by depth {:.3f}, {:.3f}, {:.3f}, where most changes {:.3f}".format(*shares)
        )
        yield (
            f"  units of {unit / data.size * 1e9:.0f} ns a cell: interpolate {plain / unit:.1f}, "
            f"tolerance=1 {hasty / unit:.1f}, krige {seconds / unit:.1f}, "
            f"denoised {ground / unit:.1f}"
        )
        for roll in (3, 7):
            data, truth, test = _scene(name, roll)
            result = data.lattice.krige(joint=True)
            errors = [rmse(f, truth, test) for f in (result.prediction, linear_in_time(data))]
            yield (
                f"  clouds {roll} dates later: {errors[0] / errors[1]:.2f} of linear's RMSE, "
                f"coverage {covered(result, truth, truth.notnull() & test).mean():.3f}"
            )


def night_lights():
    """A stack whose errors lie nearly all in a few bright pixels."""
    cube = load("cubes/night_lights_mumbai")
    result, spread = cube.train.lattice.krige(joint=True), cube.truth.std("time")
    top = cube.test & (spread > spread.quantile(0.99))
    yield (
        f"RMSE {rmse(result.prediction, cube.truth, cube.test):.1f}; coverage "
        f"{covered(result, cube.truth, cube.test).mean():.3f}, and in the most variable 1% of the "
        f"pixels {covered(result, cube.truth, top).mean():.3f}"
    )


def _pieced(values, dates, side):
    """Mirrored copies have no seams. Turned ones are not the same dates over again."""
    more = [(0, 0)] * (values.ndim - 2) + [(0, max(side - n, 0)) for n in values.shape[-2:]]
    wide = np.pad(values[..., :side, :side], more, "symmetric")
    for date in range(dates):
        turn = date // len(values)
        yield np.rot90(wide[date % len(values)], turn, (-2, -1))[..., :: 1 - turn // 4 % 2 * 2]


def growth():
    """The CPU time of `krige` at ten times the pixels, and at ten times the dates."""
    values, found = _scene("s2_valley")[0].values[:, 3], []
    for dates, side in [(12, 512), (12, 1619), (120, 512)]:
        data = xr.DataArray(list(_pieced(values, dates, side)), dims=("time", "y", "x"))
        found.append(cpu_time(lambda d=data: d.lattice.krige(joint=True), 1 + (not found))[0])
    yield f"pixels {found[1] / found[0]:.1f} times, dates {found[2] / found[0]:.1f} times"


def _write_dates(folder, side):
    values, cells = _scene("s2_valley")[0].values, 10.0 * np.arange(side)
    for date, own in enumerate(_pieced(values, 24, side)):
        scene = xr.DataArray(own, {"band": range(1, 5), "y": -cells, "x": cells})
        scene.rio.write_crs(32610).rio.to_raster(folder / f"{date:02}.tif", tiled=True)


def files_to_zarr(folder, target, threads):
    files = [
        rioxarray.open_rasterio(path, chunks=-1) for path in sorted(Path(folder).glob("*.tif"))
    ]
    stack = xr.concat(files, pd.date_range("2024-01-01", periods=24, freq="15D", name="time"))
    start = time.perf_counter(), time.process_time()
    with dask.config.set(num_workers=int(threads)):
        stack.lattice.krige(joint=True).to_zarr(target)
    return [time.perf_counter() - start[0], time.process_time() - start[1]]


def files_to_zarr_on_cluster(folder, target, workers):
    import distributed  # only here, so that it adds nothing to the peak on threads

    options = {"threads_per_worker": 1, "memory_limit": "2GB", "dashboard_address": None}
    with distributed.Client(n_workers=int(workers), **options):
        return files_to_zarr(folder, target, 1)


def dated_files():
    """`krige` from a GeoTIFF for each of 24 dates, with 4 bands, to Zarr."""
    side = 2048
    for work, count in [(files_to_zarr, 2), (files_to_zarr, 1), (files_to_zarr_on_cluster, 2)]:
        with tempfile.TemporaryDirectory() as name:
            _write_dates(Path(name), side)
            (wall, cpu), peak = measured(work, Path(name), Path(name, "out"), count)
        if work is files_to_zarr:
            where = f"{count} threads, {cpu / (96 * side**2) * 1e9:.0f} ns of CPU a cell"
        else:  # the client's CPU time leaves out the workers'
            where = f"a LocalCluster of {count} workers"
        yield f"{side}² on {where}: {wall:.0f} s, peak {peak:.2f} GB"
