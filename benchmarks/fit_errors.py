"""Whether the errors of fits hold: of areas, of tile maps, at coasts and with covariates."""

import functools
import itertools
import warnings

import numpy as np
import rioxarray
import scipy.ndimage
import xarray as xr

import xrlattice as xl
from benchmarks.fields import data_path, gaps, hide, raster
from benchmarks.imagery import load
from xrlattice.models.covariance.summaries import summarise

_RUNS = 50
DISC = np.hypot(*np.indices((128, 128)) - 63.5) <= 20


@functools.cache
def _long_term(side=128, length=50):
    """The spectrum of an exponential covariance, on a torus that is wide enough to be a plane."""
    lags = np.fft.fftfreq(8 * side, 1 / (8 * side))
    return np.fft.rfft2(np.exp(-np.hypot(lags[:, None], lags) / length)).real.clip(0)


def with_long_term(share, seed):
    """Noise in which this share of the variance has a long range, and the disc's true error."""
    spectrum, shape, weights = _long_term(), (1024, 1024), DISC / DISC.sum()
    smoothed = np.fft.irfft2(np.fft.rfft2(weights, shape) * spectrum)[:128, :128]
    random = np.random.default_rng([seed, round(100 * share)])
    broad = np.fft.irfft2(np.fft.rfft2(random.normal(size=shape)) * spectrum**0.5)[:128, :128]
    values = share**0.5 * broad + random.normal(0, (1 - share) ** 0.5, DISC.shape)
    return raster(values), np.sqrt((1 - share) / DISC.sum() + share * (weights * smoothed).sum())


def area_errors():
    """The stated error of the mean of a disc over the true one, in noise with a long term."""
    for share in (0, 0.05, 0.1, 0.3):
        runs = (with_long_term(share, seed) for seed in range(_RUNS))
        ratios = [d.lattice.fit().model.variance_of_mean(DISC) ** 0.5 / true for d, true in runs]
        yield "{:.0%} at long range: median {:.2f}, and 80% from {:.2f} to {:.2f}".format(
            share, *np.quantile(ratios, [0.5, 0.1, 0.9])
        )


def _tiled(data, side, family=None):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "fit could not do")  # tiles with no data
        return data.lattice.fit(family, tiles=side)


def own_optima():
    """The deviance of each tile, less that of the same cells fitted alone."""
    dem = rioxarray.open_rasterio(data_path("rasters/dem_float32.tif"), masked=True)[0]
    cases = {
        "elevation": (dem[30:158, 60:188], 32),
        "mosaic": (load("scenes/s2_mosaic").train, 128),
        "Heaton": (load("heaton/satellite").train, 64),
    }
    for name, (data, side) in cases.items():
        maps, excess = _tiled(data, side), []
        for i, j in np.argwhere(np.isfinite(maps.deviance.values)):
            window = data[i * side : (i + 1) * side, j * side : (j + 1) * side]
            excess.append(maps.deviance[i, j].item() - window.lattice.fit(maps.family).deviance)
        yield (
            f"{name}, tiles of {side}: {np.mean(np.abs(excess) <= 1):.0%} of {len(excess)} within "
            f"1, from {np.min(excess):.1f} to {np.max(excess):.1f}"
        )


def summaries_of(model):
    """The true length and anisotropy of a model, which only a fit has as fields."""
    density = model._density
    unknown = np.zeros((len(density.values),) * 2)
    return summarise(density, unknown, np.array([[0.0, 1], [1, 0]]), 1.0, at_limit=False)


def _coverages(model, maps):
    """The share of the tiles whose interval holds the truth, of those that state an error."""
    summaries = summaries_of(model)
    off = abs(maps.params - model.params.reindex_like(maps.params, fill_value=0))
    held = (off <= 1.96 * maps.std_errors).where(maps.std_errors.notnull())
    shares = held.mean(maps.status.dims).to_series()
    for field in ("correlation_length", "anisotropy_ratio"):
        off = abs(getattr(maps, field) - getattr(summaries, field))
        shares[field] = (~(off > 1.96 * getattr(maps, f"{field}_error"))).mean().item()
    return ", ".join(f"{key} {share:.0%}" for key, share in shares.items())


def tile_coverage():
    """How often the 95% intervals of a stationary field's tiles hold the truth."""
    family = xl.PowerRSD(1)
    models = {
        "isotropic": xl.Model(family, alpha={(1, 0): 0.2475, (0, 1): 0.2475}, power=2),
        "stretched": xl.Model(family, alpha={(1, 0): 0.34, (0, 1): 0.15}, power=1.5),
    }
    for (name, model), side, fitted in itertools.product(models.items(), (32, 64), (family, None)):
        maps = _tiled(model.simulate((10 * side,) * 2, seed=0), side, fitted)
        yield f"{name}, {maps.family!r} on {side}²: {_coverages(model, maps)}"


def _held(result, truth, cells):
    return (abs(result.prediction - truth) <= 1.96 * result.std_error).values[cells]


def coasts():
    """The coverage of sea temperatures under cloud, within 1.5 cells of land and beyond."""
    world = xr.load_dataset(data_path("rasters/sst_global_packed.nc")).squeeze(drop=True)
    for name in ("sst", "anom"):
        truth, found = world[name], []
        sea = truth.notnull()
        coast = scipy.ndimage.distance_transform_edt(sea) <= 1.5
        for seed in range(10):
            hidden = gaps("cloud", truth.shape, 0.3, seed) & sea.values
            result = hide(truth, hidden).lattice.krige(where=sea)
            found.append([_held(result, truth, hidden & part).mean() for part in (coast, ~coast)])
        (near, far), worst = np.mean(found, 0), np.min(found, 0)[0]
        yield f"{name}: at the coast {near:.1%} (at worst {worst:.1%}), beyond {far:.1%}"


def shared_clouds():
    """The coverage of a joint fill whose covariate is the data with noise, under its clouds."""
    for name in ("modis_lst_madrid", "s2_ndvi_slovenia", "modis_ndvi_alaska"):
        cube, found = load(f"cubes/{name}"), []
        noise = np.random.default_rng(0).normal(size=cube.train.shape) * cube.train.std().item()
        for size in (None, 0.01, 0.1):
            covariates = size and {"copy": cube.train + size * noise}
            result = cube.train.lattice.krige(joint=True, covariates=covariates)
            found.append(_held(result, cube.truth, cube.test.values).mean())
        yield "{}: {:.1%} without it, {:.1%} and {:.1%} with 1% and 10% noise".format(name, *found)
