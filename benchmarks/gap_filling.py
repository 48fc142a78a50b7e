"""Bare `krige()` on real rasters with hidden cells, beside the usual fills."""

import time

import numpy as np
import scipy.interpolate
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats
import xarray as xr

from benchmarks.fields import data_path
from xrlattice.scoring.baselines import gdal_fill
from xrlattice.scoring.scores import of_distributions, summed

RASTERS = ("dem", "coast", "fields", "grass")
MASKS = ("cloud", "stripe", "scatter")


def linear_fill(values):
    seen = np.isfinite(values)
    points, wanted, out = np.argwhere(seen), np.argwhere(~seen), values.copy()
    linear, nearest = (
        scipy.interpolate.griddata(points, values[seen], wanted, m) for m in ("linear", "nearest")
    )
    out[~seen] = np.where(np.isnan(linear), nearest, linear)
    return out


def biharmonic_fill(values):
    """Minimise the squared Laplacian, with reflecting edges."""
    steps = [scipy.sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n)) for n in values.shape]
    laplacian = scipy.sparse.kronsum(steps[1].T @ steps[1], steps[0].T @ steps[0]).tocsc()
    out = values.ravel().copy()
    gap = np.isnan(out)
    free = laplacian[:, gap]
    out[gap] = scipy.sparse.linalg.spsolve(
        free.T @ free, -free.T @ (laplacian[:, ~gap] @ out[~gap])
    )
    return out.reshape(values.shape)


def scores(truth, result, test):
    """Those of `validate`, for a result of `krige` at the test cells."""
    arrays = (np.asarray(a, float)[test] for a in (truth, result.prediction, result.std_error))
    return summed(of_distributions(*arrays))


def cases(masks=MASKS):
    archive = np.load(data_path("gapfill_cases.npz"))
    for name in RASTERS:
        for mask in masks:
            truth = archive[name].astype(float)
            yield f"{name} {mask}", truth, np.where(archive[f"{name}_{mask}"], np.nan, truth)


def twelve_cases():
    """RMSE as a share of GDAL's fill, and the coverage of 95% intervals."""
    ratios, coverages, counts = [], [], []
    for name, truth, values in cases():
        test = np.isnan(values) & np.isfinite(truth)
        result = xr.DataArray(values, dims=("y", "x")).lattice.krige()
        ours = scores(truth, result, test)
        gdal, linear, biharmonic = (
            np.sqrt(np.mean((fill(values) - truth)[test] ** 2))
            for fill in (gdal_fill, linear_fill, biharmonic_fill)
        )
        ratios.append(ours["rmse"] / gdal)
        coverages.append(ours["coverage"])
        counts.append(test.sum())
        yield (
            f"{name:<15} krige {ratios[-1]:.3f}  linear {linear / gdal:.3f}  biharmonic "
            f"{biharmonic / gdal:.3f}  over the best "
            f"{ours['rmse'] / min(gdal, linear, biharmonic):.3f}  coverage {coverages[-1]:.3f}"
        )
    yield (
        f"geometric mean {scipy.stats.gmean(ratios):.3f}, overall coverage "
        f"{np.average(coverages, weights=counts):.3f}"
    )


def heaton():
    """The scenes of Heaton et al. (2019), fit included."""
    for name in ("satellite", "simulated"):
        scene = xr.load_dataset(data_path(f"heaton/{name}.nc"))
        start = time.perf_counter()
        result = scene.train.lattice.krige()
        seconds = time.perf_counter() - start
        test = scene.test.values
        found = scores(scene.truth, result, test)
        yield (
            f"{name}: "
            + ", ".join(f"{key} {value:.3f}" for key, value in found.items() if key != "n")
            + f", {seconds:.1f} s"
        )


def block_means():
    """8 × 8 means under cloud: RMSE as a share of coarsen().mean(), over partly hidden blocks."""
    ratios = []
    for name, truth, values in cases(["cloud"]):
        data, full = (xr.DataArray(array, dims=("y", "x")) for array in (values, truth))
        true_mean, plain = (d.coarsen(y=8, x=8, boundary="pad").mean() for d in (full, data))
        result = data.lattice.aggregate(8, where=full.notnull())
        partly = (result.n_obs > 0) & (result.std_error > 0)
        ours, theirs = ((estimate - true_mean).values[partly] for estimate in (result.value, plain))
        ratios.append(np.sqrt((ours**2).mean() / (theirs**2).mean()))
        yield (
            f"{name:<13} {ratios[-1]:.3f}  coverage "
            f"{(np.abs(ours) <= 1.96 * result.std_error.values[partly]).mean():.3f}"
        )
    yield f"mean {np.mean(ratios):.3f}"
