"""Tiled fits and their fills under ten masks. The unit is GDAL's fill of the mosaic as it comes."""

import functools
import warnings

import dask
import numpy as np
import scipy.ndimage

from benchmarks.fields import hide, raster
from benchmarks.imagery import load
from benchmarks.timing import best_time
from xrlattice.scoring.baselines import gdal_fill

# In cells, the blur of the largest eddies of each mask. Clouds are about five times as wide.
_BLURS = [6, 6, 12, 12, 25, 25, 50, 50, 80]


@functools.cache
def masks():
    """The mosaic's own, and fractal clouds that hide 40% and 20% in turn."""
    found = [load("scenes/s2_mosaic").test.values]
    for seed, blur in enumerate(_BLURS, 1):
        random = np.random.default_rng(seed)
        field = sum(
            scipy.ndimage.gaussian_filter(random.normal(size=found[0].shape), s, mode="wrap")
            * s**1.5
            for s in (blur, blur / 3, blur / 9)
        )
        found.append(field > np.quantile(field, [0.8, 0.6][seed % 2]))
    return found


def _summary(name, values, worst=max, digits=1):
    return f"{name}: median {np.median(values):.{digits}f}, at worst {worst(values):.{digits}f}"


def _rmse(filled, truth, hidden):
    return np.sqrt(np.nanmean((filled - truth).values[hidden].astype(float) ** 2))


def _tiled_fit(data, threads):
    with dask.config.set(num_workers=threads):
        return data.chunk(512).lattice.fit(tiles=256).compute()


def _row(truth, hidden, unit):
    data, timed = hide(truth, hidden), functools.partial(best_time, most=2)
    (one, _), (two, maps) = (timed(functools.partial(_tiled_fit, data, n)) for n in (1, 2))
    bare, fit = timed(data.lattice.fit)
    tiled, filled = timed(lambda: data.chunk(512).lattice.interpolate(maps).compute())
    single, by_one = timed(lambda: data.lattice.interpolate(fit))
    accuracy = _rmse(filled, truth, hidden) / _rmse(by_one, truth, hidden)
    return two / unit, one / two, bare / unit, (two + tiled) / unit, tiled / single, accuracy


def tiled_fits():
    """`fit(tiles=256)` of the mosaic on dask's threads, and its fill, beside one model."""
    scene = load("scenes/s2_mosaic")
    unit = best_time(lambda: gdal_fill(scene.train.values), 5)[0]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "fit could not do")  # a tile under cloud
        found = np.transpose([_row(scene.truth, hidden, unit) for hidden in masks()])
    yield f"GDAL: {unit:.3g} s"
    yield _summary("tiled fit on two threads, in units", found[0])
    yield _summary("gain of the second thread", found[1], min, 2)
    yield _summary("bare fit, in units", found[2])
    yield _summary("tiled fit and fill, in units", found[3])
    yield _summary("time of the tiled fill over that with one model", found[4], digits=2)
    yield _summary("its RMSE over that with one model", found[5], digits=3)


def varied_texture():
    """The same RMSE on the mosaic with a quarter stretched along y, and another along x."""
    values = (
        load("scenes/s2_mosaic").truth.interpolate_na("x", use_coordinate=False).fillna(0.25).values
    )
    tall, wide = (
        scipy.ndimage.zoom(values[:512, :512], zoom)[:512, :512] for zoom in [(3, 1), (1, 3)]
    )
    noise = 0.002 * np.random.default_rng(0).normal(size=values.shape)
    truth, ratios = (
        raster(np.block([[values[:512, :512], tall], [wide, values[512:, 512:]]]) + noise),
        [],
    )
    for hidden in masks():
        data = hide(truth, hidden)
        fits = data.lattice.fit(tiles=256), data.lattice.fit()
        tiled, single = (_rmse(data.lattice.interpolate(fit), truth, hidden) for fit in fits)
        ratios.append(tiled / single)
    yield _summary("RMSE over that with one model", ratios, digits=3)


def small_slices():
    """Bare `krige()` on 28 MODIS slices of 110 × 88, beside one raster with as many cells."""
    cube, mosaic = load("cubes/modis_lst_madrid"), load("scenes/s2_mosaic")
    part, times, errors = (slice(round(cube.train.size**0.5)),) * 2, [], []
    mosaic.train[:200, :200].lattice.krige()
    for k, hidden in enumerate(masks()):
        test = cube.test.roll(time=k).values  # each date gets another's clouds
        data = hide(cube.truth, test)
        seconds, result = best_time(data.lattice.krige, 1)
        times.append(seconds / best_time(hide(mosaic.truth, hidden)[part].lattice.krige, 1)[0])
        by_gdal = data.copy(data=[gdal_fill(each) for each in data.values])
        errors.append(_rmse(result.prediction, cube.truth, test) / _rmse(by_gdal, cube.truth, test))
    yield _summary("time over that of one raster", times)
    yield _summary("RMSE over GDAL's", errors, digits=2)
