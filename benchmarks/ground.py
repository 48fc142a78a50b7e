"""The ground under real series: whole dates, veils, false dips, harvests and new passes."""

import itertools
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import scipy.ndimage
import xarray as xr

from benchmarks.clouds import delivered
from benchmarks.imagery import load
from benchmarks.stacks import covered, linear_in_time, rmse
from benchmarks.timing import cpu_time, peer_time

SERIES = [
    "s2_romania", "l7_coast", "s2_ndvi_slovenia", "s2_cropland", "s2_ndvi_cropland",
    "s2_tanzania", "s2_meadow", "modis_lst_madrid", "modis_ndvi_alaska", "cbers_ndvi",
]  # fmt: skip
NDVI_SERIES = ["s2_ndvi_cropland", "s2_ndvi_slovenia", "s2_romania"]
DAY = np.timedelta64(1, "D")


def ndvi_of(bands):
    """From the red and the near infrared, which come last."""
    if bands.sizes["band"] == 1:
        return bands.isel(band=0, drop=True)
    red, near = (bands.isel(band=k, drop=True).astype(float) for k in (-2, -1))
    return (near - red) / (near + red)


def ndvi_series(name):
    cube = load(f"series/{name}")
    return ndvi_of(cube.truth), cube.fold


def denoised(data, **options):
    return data.lattice.krige(joint=True, denoise=True, **options)


def repaired(data):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*for haze although")
        return data.lattice.krige(joint=True, repair=True)


def hidden_dates(names=SERIES):
    """Two sets of clear dates hidden whole in turn, beside linear interpolation."""
    ratios = []
    for name in names:
        cube, squares, inside = load(f"series/{name}"), [], []
        for hidden in (cube.fold == 1, cube.fold == 2):
            data = cube.truth.where(~hidden)
            result, linear = repaired(data), linear_in_time(data)
            test = linear.notnull() & hidden
            squares.append([rmse(f, cube.truth, test) ** 2 for f in (result.prediction, linear)])
            inside.append(covered(result, cube.truth, test))
        ours, theirs = np.transpose(squares)
        ratios.append(np.sqrt(ours.sum() / theirs.sum()))
        yield (
            f"{name}: {ratios[-1]:.3f} of linear's RMSE, at worst "
            f"{np.sqrt(ours / theirs).max():.2f}; coverage {np.concatenate(inside).mean():.3f}"
        )
    yield f"geometric mean {np.exp(np.log(ratios).mean()):.3f}"


def _smooth_noise(shape, seed, scale=8):
    noise = np.random.default_rng(seed).normal(size=shape)
    noise = scipy.ndimage.gaussian_filter(noise, (0, scale, scale), mode="wrap")
    return (noise - noise.mean((1, 2), keepdims=True)) / noise.std((1, 2), keepdims=True)


def veils():
    """The error on veiled dates over that on hidden ones, with 0, 40% and 70% of each masked."""
    for name in NDVI_SERIES:
        truth, fold = ndvi_series(name)
        test, costs = truth.notnull() & (fold == 1), []
        hidden = rmse(denoised(truth.where(fold != 1)).prediction, truth, test)
        for seed, masked in enumerate((0, 0.4, 0.7)):
            thickness = truth.copy(data=0.3 + 0.1 * _smooth_noise(truth.shape, seed))
            thin = thickness <= thickness.quantile(1 - masked, ["y", "x"]).drop_vars("quantile")
            veiled = (truth + thickness * (0.05 - truth)).where(thin)
            data = truth.where(fold != 1, veiled)
            costs.append(rmse(denoised(data).prediction, truth, test) / hidden)
        yield f"{name}: {np.round(costs, 2).tolist()}, mean {np.mean(costs):.2f}"


def scraps():
    """The error in the gaps of clear dates that keep a few cells, over that when they keep none."""
    for share in (0.03, 0.06, 0.12, 0.25, 0.5):
        ratios, inside = [], []
        for name in ["s2_ndvi_cropland", "s2_ndvi_slovenia", "s2_meadow", "modis_lst_madrid"]:
            cube = load(f"series/{name}")
            truth, cloudy = cube.truth, cube.fold == 1
            noise = truth.isel(band=0, drop=True).copy(data=_smooth_noise(truth[:, 0].shape, 0, 6))
            test = cloudy & (noise > noise.quantile(share, ["y", "x"]).drop_vars("quantile"))
            some, none = (repaired(truth.where(~own)) for own in (test, cloudy))
            ratios.append(rmse(some.prediction, truth, test) / rmse(none.prediction, truth, test))
            inside.append(covered(some, truth, truth.notnull() & test).mean())
        yield "{:.0%}: {}; coverage {}".format(share, *np.round([ratios, inside], 2).tolist())


def _block_means(data):
    return data.coarsen(y=16, x=16, boundary="trim").mean()


def _dips_a_year(series):
    means, days = _block_means(series).values, (series.time - series.time[0]).values / DAY
    count = 0
    for day, own in zip(days, means, strict=True):
        sides = [means[(sign * (days - day) > 0) & (sign * (days - day) <= 12)] for sign in (-1, 1)]
        highs = [side.max(axis=0, initial=-np.inf) for side in sides]
        count += np.count_nonzero(np.minimum(*highs) - own > 0.15)
    return count / means[0].size / (days[-1] / 365.25)


def false_dips():
    """How often a year a block of 16² lies 0.15 below dates within 12 days on each side."""
    for name in NDVI_SERIES:
        data = ndvi_series(name)[0]
        found = [_dips_a_year(own(data).prediction) for own in (denoised, repaired)]
        yield "{}: {:.3f} with denoise=True, {:.3f} with repair=True".format(name, *found)


def harvests(count=12):
    """The share of a planted drop of 0.3 on 12² that shows on its first date, and too early."""
    for name in NDVI_SERIES:
        data, random, shown = ndvi_series(name)[0], np.random.default_rng(0), []
        before, days = denoised(data).prediction, (data.time - data.time[0]).values / DAY
        clear = np.flatnonzero(data.notnull().mean(["y", "x"]) > 0.95)
        for k in np.linspace(2, len(clear) - 3, count).astype(int):
            y, x = random.integers(0, 52, 2)
            since, field = days - days[clear[k]], np.s_[y : y + 12, x : x + 12]
            drop = np.zeros(data.shape)
            drop[:, *field] = (0.3 * np.interp(since, (60, 180), (1, 0)) * (since >= 0))[
                :, None, None
            ]
            change = (before - denoised(data - drop).prediction).values[:, *field].mean((1, 2))
            shown.append(change[clear[[k, k - 1]]] / 0.3)
        (first, early), (least, most) = (
            np.mean(shown, 0),
            (np.min(shown, 0)[0], np.max(shown, 0)[1]),
        )
        yield f"{name}: {first:.2f}, at worst {least:.2f}; early {early:.3f}, at worst {most:.2f}"


def last_pass():
    """A real clear cut that only the last, cloud-free pass shows."""
    data = ndvi_of(delivered("s2_romania")[0]).sel(time=slice("2017", "2019-06-16"))[
        :, 20:84, 25:89
    ]
    seen = data[-1]
    cut, forest = seen < 0.65, seen > 0.85
    yield f"seen: cut {seen.where(cut).mean():.2f}, forest {seen.where(forest).mean():.2f}"
    for fill in (denoised, repaired):
        last = fill(data).isel(time=-1)
        levels = [float(last.prediction.where(own).mean()) for own in (cut, forest)]
        inside = abs(last.prediction - seen) <= 1.96 * last.std_error + 1e-6
        yield (
            f"{fill.__name__}: cut {levels[0]:.2f}, forest {levels[1]:.2f}; intervals hold "
            f"{inside.where(cut).mean():.1%} of the cut; {last.filled.mean():.1%} is replaced"
        )


def growing_stack():
    """The most that a new pass moves the mean of a 16² block that is over 60 days old."""
    data = ndvi_series("s2_ndvi_cropland")[0]
    for fill in (denoised, repaired):
        means = [_block_means(fill(data[:n]).prediction) for n in range(30, len(data) + 1)]
        moves = [
            float(abs(new - old).where(new.time < new.time[-1] - 60 * DAY).max())
            for old, new in itertools.pairwise(means)
        ]
        yield f"{fill.__name__}: {max(moves):.3f} at worst, {np.median(moves):.3f} for a usual pass"


def simulated_series(mask, seed):
    """A known ground, its data under a real mask, and its fields.

    An even seed gives fields with seasons and harvests, and an odd one a smooth random ground.
    """
    random, (dates, *shape) = np.random.default_rng(seed), mask.shape
    days = (mask.time - mask.time[0]).values / DAY
    sites = random.uniform(0, shape, (40, 2))
    fields = scipy.spatial.KDTree(sites).query(np.moveaxis(np.indices(shape), 0, -1))[1]
    kernel = np.exp(-((np.subtract.outer(days, days) / 40) ** 2) / 2) + 1e-8 * np.eye(dates)
    wander = np.linalg.cholesky(kernel) @ random.normal(size=(dates, 41))
    season = np.sin(2 * np.pi * (days[:, None] + random.normal(0, 25, 40)) / 365.25)
    since = days[:, None] - random.uniform(0, 2 * days[-1], 40)
    curves = random.uniform(0.05, 0.2, 40) * season + 0.04 * (wander[:, 1:] + wander[:, :1])
    curves -= 0.25 * (since > 0) * np.exp(-np.abs(since) / 90)
    ground = 0.5 + curves[:, fields] + 0.03 * _smooth_noise((1, *shape), seed)
    if seed % 2:
        lags = np.abs(np.subtract.outer(days, days)) / 30
        root = np.linalg.cholesky((1 + lags) * np.exp(-lags) + 1e-8 * np.eye(dates))
        parts = _smooth_noise(mask.shape, seed + 2) + _smooth_noise(mask.shape, seed + 3, 2) / 2
        ground = ground[:1] + 0.05 * np.tensordot(root, parts, 1) + 0.15 * season[:, :1, None]
    sizes = np.abs(random.standard_t(3, (dates, 1, 1))) + 0.5
    effects = random.normal(size=(dates, 1, 1)) + _smooth_noise(mask.shape, seed + 1)
    data = ground + 0.015 * sizes * (effects + 0.7 * random.normal(size=mask.shape))
    truth = mask.copy(data=ground)
    return truth, mask.copy(data=data).where(mask), truth[0].copy(data=fields).drop_vars("time")


def simulated_coverage(seeds=range(4)):
    """Of the ground's 95% intervals, under real masks and date effects with heavy tails."""
    pooled = []
    for name in ["s2_ndvi_cropland", "s2_ndvi_slovenia", "s2_romania", "s2_meadow"]:
        mask, found = ndvi_series(name)[0].notnull(), []
        for seed in seeds:
            truth, data, fields = simulated_series(mask, seed)
            options = {"zones": fields, "joint": True, "denoise": True}
            of_fields = truth.groupby(fields.rename("zone")).mean()
            pairs = [
                (denoised(data).rename(prediction="value"), truth),
                (data.lattice.aggregate(**options), of_fields),
                (
                    data.lattice.aggregate({"time": "MS"}, **options),
                    of_fields.resample(time="MS").mean(),
                ),
            ]
            scores = [(abs(own.value - known) / own.std_error).values for own, known in pairs]
            found.append([np.mean(own[~np.isnan(own)] <= 1.96) for own in scores])
        each = zip(("cells", "fields", "monthly means"), np.transpose(found), strict=True)
        yield f"{name}: " + "; ".join(
            f"{what} {own.mean():.3f} ({own.min():.2f} to {own.max():.2f})" for what, own in each
        )
        pooled += found
    yield "all: cells {:.3f}, fields {:.3f}, monthly means {:.3f}".format(*np.mean(pooled, 0))


def _cost(work):
    """CPU seconds, and the peak of memory in bytes."""
    seconds = cpu_time(work, 2)[0]
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak])


def series_costs():
    """`krige(denoise=True)` in Whittakers, and its growth with ten times the dates."""
    for name in ["s2_romania", "s2_cropland", "modis_ndvi_alaska"]:
        data = load(f"series/{name}").truth
        unit = peer_time("whittaker", data.values)[1]
        costs = [
            cpu_time(lambda f=fill, d=data: f(d), 2)[0] / unit for fill in (denoised, repaired)
        ]
        yield "{}: {:.0f} Whittakers; without denoise {:.0f}".format(name, *costs)
    data = load("series/s2_romania").truth  # long enough to have a yearly term at both sizes
    span = data.time[-1] - data.time[0] + 5 * DAY
    longer = xr.concat([data.assign_coords(time=data.time + k * span) for k in range(10)], "time")
    ratios = _cost(lambda: denoised(longer)) / _cost(lambda: denoised(data))
    yield "ten times the dates: {:.1f} times the time, {:.1f} times the memory".format(*ratios)
    ends = data.time.values[[0, -1]]
    for denoise in (True, False):
        few, many = (
            _cost(lambda t=times, d=denoise: data.lattice.krige(joint=True, denoise=d, times=t))
            for times in (pd.date_range(*ends, periods=count) for count in (150, 1500))
        )
        yield "ten times the times=, denoise={}: {:.1f} and {:.1f}".format(denoise, *many / few)
