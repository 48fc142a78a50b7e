"""Fits and fills of real imagery, in units of one GDAL fill of the same raster."""

import itertools
import time
import warnings

import numpy as np
import scipy.ndimage
import xarray as xr

from benchmarks.fields import SMOOTH, data_path, gaps, hide, raster
from benchmarks.timing import best_time
from xrlattice.scoring.baselines import gdal_fill

# The order of the spline, for each kind of resampling.
RESAMPLINGS = {"nearest": 0, "bilinear": 1, "cubic": 3}


def load(name):
    return xr.load_dataset(data_path(f"{name}.nc"))


def rmse(filled, scene):
    errors = (np.asarray(filled) - scene.truth.values)[scene.test.values]
    return np.sqrt(np.nanmean(errors.astype(float) ** 2))


def beside_gdal(name, scene, fill, unit=None):
    """The time and RMSE of a fill, beside GDAL's. A warning is an error."""
    theirs, by_gdal = best_time(lambda: gdal_fill(scene.train.values), 5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ours, filled = best_time(fill)
    return (
        f"{name}: {ours:.3g} s, {ours / (unit or theirs):.1f} units; RMSE "
        f"{rmse(filled, scene):.5f}, GDAL's {rmse(by_gdal, scene):.5f}"
    )


def mosaic():
    """A Sentinel-2 mosaic of 1024² with 20% cloud."""
    scene = load("scenes/s2_mosaic")
    data = scene.train
    unit = best_time(lambda: gdal_fill(data.values), 5)[0]
    fit = data.lattice.fit()
    yield f"GDAL: {unit:.3g} s"
    fills = {
        "interpolate": lambda: data.lattice.interpolate(fit),
        "interpolate, exactly": lambda: data.lattice.interpolate(fit, tolerance=1e-3),
        "krige": lambda: data.lattice.krige(fit).prediction,
    }
    for name, fill in fills.items():
        yield beside_gdal(name, scene, fill, unit)
    test = xr.zeros_like(scene.test)
    test[500, 500] = True
    one = scene.assign(train=data.lattice.interpolate(fit).fillna(0), test=test)
    one["train"] = scene.truth.fillna(one.train).where(~test)
    yield beside_gdal("one missing cell", one, lambda: one.train.lattice.interpolate(fit), unit)


def resampled():
    """`interpolate` with a fit, on bands that their producers resampled."""
    for name in ("s2_resampled", "hls_resampled"):
        scene = load(f"scenes/{name}")
        data, fit = scene.train, scene.train.lattice.fit()
        for label, tolerance in {name: None, f"{name}, exactly": 1e-3}.items():
            yield beside_gdal(
                label,
                scene,
                lambda d=data, f=fit, t=tolerance: d.lattice.interpolate(f, tolerance=t),
            )


def hard_fits():
    """Bare `fit()`, as a multiple of the time for 256² of the mosaic under cloud."""
    scene = load("scenes/s2_mosaic").isel(y=slice(256), x=slice(256))
    unit = best_time(scene.train.lattice.fit)[0]
    yield f"256² under cloud: {unit:.3g} s"
    cases = {
        "256² with 30% scattered gaps": hide(scene.truth, gaps("scatter", (256, 256), 0.3)),
        "a smooth 50 × 50": SMOOTH.simulate((50, 50), seed=0),
        "50 × 50 of it, blurred": raster(scipy.ndimage.gaussian_filter(scene.truth[:50, :50], 2)),
    }
    for name, data in cases.items():
        seconds = best_time(data.lattice.fit, 1)[0]
        yield f"{name}: {seconds:.3g} s, {seconds / unit:.1f} times"


def _resample(cube, order, factor):
    """On a grid that is shifted by half a cell, as after reprojection. Gaps keep their places."""
    ny, nx = cube.shape[-2:]
    cells = np.meshgrid(
        *((np.arange(n * factor) + 0.99) / factor - 0.5 for n in (ny, nx)), indexing="ij"
    )

    def one(values):
        hidden = np.isnan(values)
        nearest = scipy.ndimage.distance_transform_edt(
            hidden, return_distances=False, return_indices=True
        )
        values, hidden = (
            scipy.ndimage.map_coordinates(field, cells, order=k, mode="nearest")
            for field, k in [(values[*nearest], order), (hidden, 0)]
        )
        return np.where(hidden, np.nan, values)

    slices = [each for each in cube.reshape(-1, ny, nx) if 0 < np.isnan(each).mean() < 0.99]
    return xr.DataArray([one(each) for each in slices], dims=("slice", "y", "x"))


def fill_costs(name, kind, factor):
    """The microseconds per cell of each slice's fill, and how many fills gave a warning."""
    cube = _resample(load(f"cubes/{name}").train.values, RESAMPLINGS[kind], factor)
    fit, costs = cube.lattice.fit(dims=("y", "x")), []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for k, data in enumerate(cube):
            own, start = fit.isel(slice=k), time.perf_counter()
            filled = data.lattice.interpolate(own)
            costs.append(1e6 * (time.perf_counter() - start) / data.size)
            if filled.isnull().any():
                raise RuntimeError(f"Slice {k} of {name}, {kind} × {factor}, was not filled")
    return costs, len(caught)


def resampled_cubes():
    """`interpolate` with a fit, on every band and date of two cubes, resampled in nine ways."""
    found, warned = [], 0
    for case in itertools.product(("s2_monthly", "hls_cropland"), RESAMPLINGS, (1, 2, 3)):
        costs, count = fill_costs(*case)
        found, warned = found + costs, warned + count
        yield "{}, {} × {}: ".format(*case) + (
            f"median {np.median(costs):.1f} µs per cell, worst {max(costs):.1f}; {count} warnings"
        )
    relative = np.array(found) / np.median(found)
    yield (
        f"{warned} warnings in {len(found)} fills; {np.mean(relative > 3):.1%} took over 3 times "
        f"the median, and the worst {relative.max():.1f} times"
    )
