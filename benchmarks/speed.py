"""Each fast path beside a peer, with its accuracy."""

import functools
import os
import subprocess
import sys

import numpy as np
import rioxarray
import scipy.fft
import scipy.sparse
import xarray as xr

import xrlattice as xl
from benchmarks.fields import GRASS, SMOOTH, data_path, excess_deviance, gaps, hide, raster
from benchmarks.timing import best_time, peer_time, versus

WHITTLE = "debiased-spatial-whittle"


@functools.cache
def cloudy(side, model=GRASS):
    """The truth, and the same under 20% cloud."""
    truth = raster(model.simulate((side, side), seed=0).values)
    return truth, hide(truth, gaps("cloud", truth.shape, 0.2))


def rmse(filled, truth, data):
    return np.sqrt(np.nanmean((np.asarray(filled) - truth.values)[data.isnull().values] ** 2))


def plane_fit():
    """Fits on the plane, beside a two-parameter fit of 1024² with 20% cloud."""
    data = cloudy(1024)[1]
    theirs = peer_time("debiased_whittle", data)[0]
    ours, fit = best_time(lambda: data.lattice.fit(GRASS.family))
    yield (
        f"RSD(2, 2), 1024²: {versus(ours, theirs, WHITTLE)}; excess deviance "
        f"{excess_deviance(GRASS, fit.model, data.shape):.1f} with P = 9"
    )
    landsat = rioxarray.open_rasterio(data_path("rasters/landsat_stripes.tif")).load()
    yield (
        f"bare fit() of Landsat, 727²: {versus(best_time(landsat.lattice.fit)[0], theirs, WHITTLE)}"
    )
    scene = xr.load_dataset(data_path("heaton/satellite.nc")).train
    yield (
        "bare krige() of Heaton's scene: "
        f"{versus(best_time(scene.lattice.krige)[0], theirs, WHITTLE)}"
    )


def torus_fit():
    """Exact fits on the torus."""
    data = GRASS.simulate((4096, 4096), seed=0, boundary="torus")
    transform = best_time(lambda: scipy.fft.rfft2(data.values), 5)[0]
    ours, fit = best_time(lambda: data.lattice.fit(GRASS.family, boundary="torus"), 5)
    yield (
        f"RSD(2, 2), 4096²: {ours:.3g} s, one single-threaded rfft2 {transform:.3g} s: "
        f"{ours / transform:.2f} transforms; excess deviance "
        f"{excess_deviance(GRASS, fit.model, data.shape):.1f}"
    )
    families = [xl.CAR(p) for p in range(1, 6)] + [
        xl.RSD(p, q) for p in (1, 2, 3) for q in (1, 2, 3)
    ]
    for name in ("grass", "wool"):
        image = xr.DataArray(np.load(data_path(f"textures/{name}_128.npy")), dims=("y", "x"))
        seconds, found = best_time(
            functools.partial(image.lattice.select, families, boundary="torus"), 5
        )
        yield f"select over 14 models of {name}: {seconds:.2f} s; best {found.best.family}"


def tile_fit():
    """One tile of 256² with 20% cloud."""
    data = cloudy(256)[1]
    ours, fit = best_time(lambda: data.lattice.fit(GRASS.family), 5)
    theirs = peer_time("debiased_whittle", data)[0]
    yield (
        f"RSD(2, 2): {versus(ours, theirs, WHITTLE)}; excess deviance "
        f"{excess_deviance(GRASS, fit.model, data.shape):.1f}"
    )


def kriging():
    """Filling 20% cloud with a model in hand."""
    truth, data = cloudy(96)
    ours, result = best_time(lambda: data.lattice.krige(GRASS))
    theirs, filled = peer_time("pykrige", data)
    error = np.sqrt(np.mean((filled - truth.values[data.isnull().values]) ** 2))
    yield (
        f"krige, 96²: {versus(ours, theirs, 'PyKrige')}; RMSE "
        f"{rmse(result.prediction, truth, data):.3f} against {error:.3f}"
    )
    truth, data = cloudy(1024)
    ours, filled = best_time(lambda: data.lattice.interpolate(GRASS))
    theirs, linear = best_time(
        lambda: data.rio.write_crs(32632).rio.write_nodata(np.nan).rio.interpolate_na("linear"), 2
    )
    yield (
        f"interpolate, 1024²: {versus(ours, theirs, 'rio.interpolate_na')}; RMSE "
        f"{rmse(filled, truth, data):.3f} against {rmse(linear, truth, data):.3f}"
    )


def aggregation():
    """Block and zone means of 1024² with 20% cloud, beside kriging it."""
    data = cloudy(1024)[1]
    rows, columns = np.indices(data.shape)
    parcels = (rows + columns // 3) // 19 * 1000 + columns // 17
    cases = {f"blocks of {n}": {"block": n} for n in (3, 8, 64)} | {
        f"{len(np.unique(parcels)):,} zones": {"zones": parcels}
    }
    works = [functools.partial(data.lattice.krige, GRASS)] + [
        functools.partial(data.lattice.aggregate, model=GRASS, **options)
        for options in cases.values()
    ]
    # In turns, so that a slow spell of the machine falls on all alike.
    krige, *others = np.min([[best_time(work, 1)[0] for work in works] for _ in range(4)], axis=0)
    for name, seconds in zip(cases, others, strict=True):
        yield f"{name}: {seconds:.3g} s, krige {krige:.3g} s: {seconds / krige:.2f} of it"


def spectra():
    """The periodogram of 4096²."""
    data = raster(np.random.default_rng(0).normal(5, 1, (4096, 4096)))
    ours, found = best_time(data.lattice.periodogram, 5)
    theirs, expected = peer_time("xrft", data)
    yield (
        f"{versus(ours, theirs, 'xrft')}; largest difference "
        f"{np.abs(found.values - expected).max():.1e} at a mean of 1"
    )


def simulation():
    """A draw of 512² on the plane."""
    theirs = peer_time("gstools", np.zeros((512, 512)))[0]
    at_limit = xl.Model(SMOOTH.family, alpha={(1, 0): 0.3, (0, 1): 0.2 - 1e-8})
    for name, model in {"grass": GRASS, "power 2 at the limit": at_limit}.items():
        ours, draw = best_time(functools.partial(model.simulate, (512, 512), seed=0), 5)
        bend = 8 * model.semivariogram(2).values[3, 2] - 2 * model.semivariogram(2).values[4, 2]
        yield (
            f"{name}: {versus(ours, theirs, 'GSTools')}; variance of second differences "
            f"{draw.diff('y', 2).var().item() / bend:.3f} of the model's"
        )


def regions():
    """A SAR error model on a 128² rook lattice, with one covariate."""
    side, random = 128, np.random.default_rng(0)
    chain = scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    rook = scipy.sparse.kronsum(chain, chain)
    weights = scipy.sparse.diags_array(1 / rook.sum(axis=1)) @ rook
    covariate, noise = random.normal(size=(2, side**2))
    values = (
        1
        + 2 * covariate
        + scipy.sparse.linalg.spsolve(
            (scipy.sparse.eye_array(side**2) - 0.6 * weights).tocsc(), noise
        )
    )
    ours, fit = best_time(
        lambda: xr.DataArray(values).lattice.fit_regions(
            weights, kind="sar", covariates={"x": covariate}
        )
    )
    # With AVX-512, the threaded OpenBLAS of numpy 1.26 crashes on spreg's dense product.
    theirs, betas = peer_time(
        "spreg", np.reshape([values, covariate], (2, side, side)), {"OPENBLAS_NUM_THREADS": "1"}
    )
    yield (
        f"{versus(ours, theirs, 'spreg ML_Error on one thread')}; rho "
        f"{fit.params[0].item():.6f} against {betas[-1]:.6f}"
    )


def start_up():
    """The time that `import xrlattice` adds to xarray's."""
    code = (
        "import time, xarray; t = time.perf_counter(); import xrlattice; "
        "print(time.perf_counter() - t)"
    )
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # as installed, with bytecode
    command = [sys.executable, "-c", code]
    times = [float(subprocess.check_output(command, env=environment)) for _ in range(5)]
    yield f"{min(times):.3f} s"
