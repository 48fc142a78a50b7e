"""What people publish from a stack: composites and regular dates; and the use of covariates."""

import numpy as np
import scipy.ndimage
import xarray as xr

from benchmarks.clouds import RIMS
from benchmarks.imagery import load
from benchmarks.stacks import DINEOF, covered, rmse
from benchmarks.timing import cpu_time

# Periods that hold about four of a stack's dates.
PERIODS = {
    "hls_cropland": "MS",
    "s2_monthly": "QS",
    "s2_ndvi_slovenia": "QS",
    "modis_ndvi_alaska": "QS",
    "modis_lst_madrid": "YS",
    "sst_alboran": "4D",
    "era5_t2m_uk": "D",
    "radar_brisbane": "h",
    "s2_romania": "QS",
}


def _composite_scores(cube, period, times):
    """Against the mean of each pixel's true dates, where a hidden cell went into it.

    Cells under real clouds have no truth, so they are left out of all composites alike.
    """
    data, known = cube.train, cube.truth.notnull()
    seconds, ours = cpu_time(
        lambda: data.lattice.aggregate({"time": period}, joint=True, where=known, times=times), 1
    )
    cost = seconds / cpu_time(lambda: data.lattice.krige(joint=True), 1)[0]
    own = cube if times is None else cube.sel(time=times)
    truth, seen = own.truth.resample(time=period).mean(), own.train.resample(time=period)
    hidden = (own.test & own.truth.notnull()).resample(time=period).sum() > 0
    test = hidden & (seen.count() > 0)
    error, mean, median = (rmse(a, truth, test) for a in (ours.value, seen.mean(), seen.median()))
    inside = covered(ours.rename(value="prediction"), truth, hidden).mean()
    return (
        f"{period}: RMSE {error:.3g}, {error / mean:.2f} of the mean's and {error / median:.2f} of "
        f"the median's; coverage {inside:.3f}; {cost:.1f} times krige"
    )


def composites(names=DINEOF):
    """`aggregate({"time": ...})` beside `resample().mean()` and `.median()` of the cloudy data."""
    for name in names:
        yield f"{name}, {_composite_scores(load(f'cubes/{name}'), PERIODS[name], None)}"


def hazy_composites(names=RIMS):
    """The same under real rims: over the clear dates that got them, by year, and over all dates.

    On the other dates the "truth" has haze of its own, which we take out and the peers keep.
    """
    for name in names:
        cube = load(f"rims/{name}")
        clear = cube.time[cube.test.any([dim for dim in cube.test.dims if dim != "time"])]
        yield f"{name}, {len(clear)} clear dates, {_composite_scores(cube, 'YS', clear)}"
        yield f"  all dates, {_composite_scores(cube, PERIODS[name], None)}"


def wide_composites():
    """The same on a stack of several regions: one band of the valley, under its wide clouds."""
    cube = load("wide/s2_valley").isel(band=[2])
    cube["test"] = cube.test.broadcast_like(cube.truth).transpose(*cube.truth.dims)
    yield _composite_scores(cube.assign(train=cube.truth.where(~cube.test)), "QS", None)


def regular_dates(names=DINEOF):
    """The CPU time of a fill with as many dates again, over that of the plain fill."""
    for name in names:
        data = load(f"cubes/{name}").train
        dates = data.indexes["time"]
        times = dates + np.diff(dates).min() / 2
        ratios = []
        for method in (data.lattice.interpolate, data.lattice.krige):
            plain = cpu_time(lambda m=method: m(joint=True), 2)[0]
            ratios.append(cpu_time(lambda m=method, t=times: m(joint=True, times=t), 2)[0] / plain)
        yield "{}: interpolate {:.2f}, krige {:.2f}".format(name, *ratios)


def covariates(names=DINEOF):
    """The change in RMSE from covariates of noise, and from real ones where no date saw a pixel.

    The real ones are the mean of every third date, which is then left out of the data, and that
    mean blurred over two cells.
    """
    for name in names:
        cube, random = load(f"cubes/{name}"), np.random.default_rng(0)
        data, dims, shape = cube.train, cube.train.dims[-2:], cube.train.shape[-2:]
        noises = [
            random.normal(size=shape),
            scipy.ndimage.gaussian_filter(random.normal(size=shape), 4),
            random.normal(size=(data.sizes["time"], *shape)),
        ]
        noises = [xr.DataArray(own, dims=("time", *dims)[-own.ndim :]) for own in noises]
        costs = _changes(data, noises, cube.truth, cube.test)

        third = np.arange(data.sizes["time"]) % 3 == 0
        earlier = cube.truth.isel(time=third)
        earlier = (earlier - earlier.mean(dims)).mean([d for d in data.dims if d not in dims])
        blurred = earlier.copy(data=scipy.ndimage.gaussian_filter(earlier.fillna(0), 2))
        truth, clouds = cube.truth.isel(time=~third), cube.test.isel(time=~third)
        clouds = clouds.stack(layer=[d for d in clouds.dims if d not in dims])
        never = clouds.isel(layer=np.abs(clouds.mean(dims).values - 0.2).argmin(), drop=True)
        gains = _changes(data.isel(time=~third).where(~never), [earlier, blurred], truth, never)
        yield (
            "{}: white, smooth and changing noise {:+.1%}, {:+.1%}, {:+.1%}; "
            "real {:+.1%}, blurred {:+.1%}".format(name, *costs, *gains)
        )


def _changes(data, candidates, truth, test):
    options = [None, *({"covariate": own} for own in candidates)]
    plain, *others = (
        rmse(data.lattice.interpolate(joint=True, covariates=own), truth, test) for own in options
    )
    return np.divide(others, plain) - 1
