"""Other observations: downscaling, a coarse sensor beside a fine one, and known noise."""

import functools

import numpy as np
import rioxarray
import scipy.ndimage
import scipy.stats

from benchmarks.fields import data_path, raster
from benchmarks.ground import SERIES
from benchmarks.imagery import load
from benchmarks.stacks import covered, linear_in_time, rmse
from benchmarks.timing import best_time, cpu_time


def _with_covariates():
    """Real rasters, each with a fine covariate."""
    landsat = rioxarray.open_rasterio(data_path("rasters/landsat_6band.tif")).astype(float)
    valley, cropland = (load(name).truth for name in ("wide/s2_valley", "cubes/hls_cropland"))
    madrid = load("cubes/modis_lst_madrid").truth
    clearest = np.argsort(madrid.isnull().sum(["y", "x"]).values)
    pairs = {
        "Landsat red, by green": (landsat[2], landsat[1]),
        "Sentinel-2 infrared, by another date": (valley[5, 3], valley[2, 3]),
        "HLS red, by infrared": (cropland[:, 2].mean("time"), cropland[:, 3].mean("time")),
        "land temperature, by another date": (madrid[clearest[0]], madrid[clearest[1]]),
        "elevation, alone": (rioxarray.open_rasterio(data_path("rasters/dem_int16.tif"))[0], None),
    }
    for name, pair in pairs.items():
        cut = tuple(slice(n // 8 * 8) for n in pair[0].shape)
        fields = [None if one is None else raster(one.values[cut].astype(float)) for one in pair]
        yield name, *(one if one is None else one.fillna(one.mean()) for one in fields)


def _cubic(values):
    return scipy.ndimage.zoom(values, 8, order=3, mode="reflect", grid_mode=True)


def downscaling():
    """Real rasters averaged over 8², beside cubic resampling, and regression with its residuals."""
    for name, truth, covariate in _with_covariates():
        coarse = truth.coarsen(y=8, x=8).mean()
        peers = [_cubic(coarse.values)]
        if covariate is not None:
            means = covariate.coarsen(y=8, x=8).mean().values
            slope = np.polyfit(means.ravel(), coarse.values.ravel(), 1)[0]
            peers.append(slope * covariate.values + _cubic(coarse.values - slope * means))
        for given in [None] + [{"c": covariate}] * (covariate is not None):
            found = coarse.lattice.downscale(truth, covariates=given)
            errors = [float(((f - truth) ** 2).mean()) ** 0.5 for f in (found.prediction, *peers)]
            held = abs(found.prediction.coarsen(y=8, x=8).mean() - coarse).max() / coarse.std()
            inside = abs(found.prediction - truth) <= 1.96 * found.std_error
            ratios = " and ".join(f"{errors[0] / error:.3f}" for error in errors[1:])
            title = name + ", left out" * (not given and len(peers) > 1)
            yield (
                f"{title}: {ratios} of the peers' RMSE; "
                f"coverage {inside.mean():.3f}; means hold to {held:.0e}"
            )


def downscaling_cost():
    """Downscaling to 2048², beside `krige` there."""
    scene = load("scenes/s2_mosaic")
    truth, cloudy = (
        raster(np.pad(scene[name].values, (0, 1024), "symmetric")) for name in ("truth", "train")
    )
    coarse, unit = truth.coarsen(y=8, x=8).mean(), best_time(cloudy.lattice.krige, 2)[0]
    for given in (None, {"c": truth.fillna(0.2) ** 2}):
        seconds = best_time(lambda c=given: coarse.lattice.downscale(truth, covariates=c), 1)[0]
        yield f"{len(given or ())} covariates: {seconds:.1f} s, {seconds / unit:.1f} times"


def coarse_sensor(truth, side, seed=0):
    """Block means with a blur of half a block, a shift of a cell, a gain, an offset and noise.

    The sensor sees a block if the truth has all of it.
    """
    known = truth.notnull()
    blur = {"sigma": side / 2, "axes": (-2, -1)}
    sums, weights = (
        scipy.ndimage.gaussian_filter(a.values * 1.0, **blur) for a in (truth.fillna(0), known)
    )
    moved = np.pad(sums / (weights + 1e-12), [(0, 0)] * (truth.ndim - 1) + [(1, 0)], "edge")[
        ..., :-1
    ]
    blocks = {"y": side, "x": side, "boundary": "trim"}
    means = (
        truth.copy(data=moved).coarsen(**blocks).mean().where(known.coarsen(**blocks).mean() > 0.9)
    )
    deviations = truth.std([dim for dim in truth.dims if dim != "band"])
    noise = means.copy(data=np.random.default_rng(seed).normal(size=means.shape))
    return 1.3 * (means + 0.05 * deviations * noise) + 0.5 * deviations


def _plus_coarse_change(data, sensor):
    """Linear in time, plus the sensor's change from its own interpolation. It knows the gain."""
    side = round(float(sensor.x[1] - sensor.x[0]) / float(data.x[1] - data.x[0]))
    seen = data.notnull().coarsen(y=side, x=side, boundary="trim").mean() > 0.9
    change = ((sensor - linear_in_time(sensor.where(seen.values))) / 1.3).fillna(0).values
    flat = change.reshape(-1, *change.shape[-2:])
    spread = [
        scipy.ndimage.zoom(one, side, order=3, mode="reflect", grid_mode=True) for one in flat
    ]
    widths = [(0, 0), *((0, n - m) for n, m in zip(data.shape[-2:], spread[0].shape, strict=True))]
    return linear_in_time(data) + np.pad(spread, widths, "edge").reshape(data.shape)


def _with_sensor(truth, hidden, sides):
    """For each side, the RMSE over linear's, that of the peer, the coverage and the CPU time."""
    truth = truth.assign_coords({dim: np.arange(truth.sizes[dim]) + 0.5 for dim in "yx"})
    data = truth.where(~hidden)
    linear = linear_in_time(data)
    test = linear.notnull() & hidden
    for side in sides:
        sensor = side and coarse_sensor(truth, side)
        given = {"joint": True, "covariates": {"coarse": sensor} if side else None}
        seconds, result = cpu_time(functools.partial(data.lattice.krige, **given), 1)
        peer = _plus_coarse_change(data, sensor) if side else linear
        errors = [
            rmse(f, truth, test) / rmse(linear, truth, test) for f in (result.prediction, peer)
        ]
        yield *errors, covered(result, truth, test).mean(), seconds


def coarse_sensors(names=SERIES):
    """A fold of dates hidden whole, with a simulated sensor whose cells are 8² and 16²."""
    found = []
    for name in names:
        cube = load(f"series/{name}")
        found.append(list(_with_sensor(cube.truth, cube.fold == 1, (8, 16))))
        yield f"{name}: " + "; ".join(
            "{:.2f} of linear's RMSE, the peer {:.2f}, coverage {:.3f}".format(*row)
            for row in found[-1]
        )
    for side, row in zip((8, 16), scipy.stats.gmean(found), strict=True):
        yield "{}²: geometric means {:.3f}, the peer {:.3f}, coverage {:.3f}".format(side, *row)


def wide_sensors():
    """The same on stacks of several regions with 32², and the cost beside a fill without it."""
    for name in ("s2_valley", "cbers_ndvi"):
        truth = load(f"wide/{name}").truth
        hidden = truth.time.copy(data=np.arange(len(truth)) % 4 == 2)
        alone, helped = _with_sensor(truth, hidden, (0, 32))
        yield (
            "{}: {:.2f} of linear's RMSE, the peer {:.2f}, coverage {:.3f}; ".format(name, *helped)
            + f"without it {alone[0]:.2f}, and it adds {helped[3] / alone[3] - 1:.0%} to the time"
        )


def real_sensors():
    """The RMSE on hidden dates with a real second sensor, over that without it."""
    pair, farm = load("sensors/landsat_modis"), load("sensors/s2_s1_cropland")
    optical = farm.reflectance.isel(band=[2, 3]).where(farm.SCL.isin([4, 5, 6, 7]))
    radar = {str(pol): farm.s1_db.sel(pol=pol, drop=True) for pol in farm.pol.values}
    cases = [
        ("MODIS", pair.landsat, {"modis": pair.modis}, pair.time == time) for time in pair.time[1:3]
    ]
    for months in [(4, 5), (7, 8)]:
        hidden = optical.time.dt.month.isin(months) & (optical.time.dt.year == 2019)
        cases.append(("Sentinel-1", optical, radar, hidden))
    for name, truth, covariates, hidden in cases:
        data = truth.where(~hidden)
        alone, helped = (
            rmse(data.lattice.interpolate(joint=True, covariates=given), truth, hidden)
            for given in (None, covariates)
        )
        yield f"{name}, from {str(hidden.idxmax().values)[:10]}: {helped / alone:.3f}"


def _quality_layers():
    """Real series with a layer of quality: the data, the noise of a recipe, and the best cells."""
    modis, slovenia = load("sensors/mod13a2_quality"), load("sensors/s2_cloud_probability")
    flags, chance = modis.reliability, slovenia.CLP
    marginal = 0.02 + 0.04 * (flags == 1)
    yield "MODIS reliability", modis.ndvi[:, 0].where(flags <= 1), marginal, flags == 0
    ndvi = slovenia.raw_ndvi[:, 0].where(slovenia.CLM == 0)
    yield "cloud probability", ndvi, 0.01 + 0.3 * chance, chance < 0.05


def known_noise():
    """The RMSE on the best cells of hidden dates with `noise=`, over that without it."""
    for name, truth, noise, best in _quality_layers():
        errors = np.zeros(2)
        for fold in range(4):
            hidden = truth.time.copy(data=np.arange(len(truth)) % 4 == fold)
            for k, given in enumerate((None, noise)):
                found = truth.where(~hidden).lattice.interpolate(
                    joint="time", denoise=True, noise=given
                )
                errors[k] += float(((found - truth) ** 2).where(hidden & best).sum())
        yield f"{name}: {np.sqrt(errors[1] / errors[0]):.3f}"
