"""Watching the ground: small changes, lasting ones beside two peers, new passes and trends."""

import functools
import itertools
import warnings

import numpy as np
import pandas as pd
import scipy.ndimage
import xarray as xr

import xrlattice as xl
from benchmarks.ground import DAY, ndvi_of, ndvi_series
from benchmarks.imagery import load
from benchmarks.timing import cpu_time, peer_time

# A date is clear if it shows this share of the scene.
CLEAR = 0.9


def _stacks(others=()):
    for name in ("s2_romania", "s2_ndvi_slovenia", *others):
        yield name, ndvi_series(name)[0].clip(-1, 1)
    long = load("cubes/landsat_long").truth
    yield "landsat_long", long[long.notnull().any(["y", "x"])][-120:].astype(float)


def _clear(data):
    return (data.notnull().mean(["y", "x"]) > CLEAR).values


def _usual_deviation(data):
    return float(data[_clear(data)].std(["y", "x"]).median())


def _patches(shape, rng, share=0.03):
    """Squares of 5², which cover about this share of the scene."""
    mask = np.zeros(shape, bool)
    for y, x in rng.integers(0, np.subtract(shape, 4), (max(round(mask.size * share / 25), 1), 2)):
        mask[y : y + 5, x : x + 5] = True
    return mask


def _harmonic_scores(data):
    """Those of the last date, from two harmonics for each pixel fitted without outliers."""
    angles = 2 * np.pi * ((data.time - data.time[0]) / DAY).values[:, None] / 365.25 * [1, 2]
    design = np.column_stack([np.ones(len(data)), np.cos(angles), np.sin(angles)])
    values = data.values.reshape(len(data), -1)
    used = np.isfinite(values) & (np.arange(len(data)) < len(data) - 1)[:, None]
    for _ in range(3):
        products = np.einsum("tp,ti,tj->pij", used, design, design) + 1e-9 * np.eye(5)
        slopes = np.linalg.solve(products, (np.where(used, values, 0).T @ design)[..., None])
        misses = values - design @ slopes[..., 0].T
        deviations = np.nanstd(np.where(used, misses, np.nan), axis=0)
        used &= abs(misses) < 3 * deviations
    return ((misses[-1] - np.nanmedian(misses[-1])) / deviations).reshape(data.shape[1:])


def small_changes():
    """The share of small drops on a new date that is found, where 1% of the other cells are."""
    for name, data in _stacks(["s2_tanzania", "s2_meadow", "s2_cropland", "l7_coast"]):
        drop, rng, scores, planted = _usual_deviation(data), np.random.default_rng(0), [], []
        dates = [date for date in np.flatnonzero(_clear(data)) if date >= 0.7 * len(data)]
        for date in np.repeat(dates, 4):
            changed, mask = data[: date + 1].copy(), _patches(data.shape[1:], rng)
            changed[-1] -= drop * mask
            ours = changed.lattice.anomalies(since=changed.time.values[-1]).score[-1]
            seen = ours.notnull().values
            scores.append([ours.values[seen], _harmonic_scores(changed)[seen]])
            planted.append(mask[seen])
        scores, planted = np.hstack(scores), np.concatenate(planted)
        found = [(own[planted] < np.nanquantile(own[~planted], 0.01)).mean() for own in scores]
        yield (
            f"{name}, by {drop:.3g}: {found[0]:.2f}, two harmonics {found[1]:.2f}; "
            f"{(abs(scores[0, ~planted]) > 2.58).mean():.1%} of the others are beyond ±2.58"
        )


def peer_alerts(name, data, since):
    """The days since 1970 of a peer's alerts, over (setting, y, x). They are 0 for none."""
    days = data.time.values.astype("M8[D]").astype(float)
    table = np.column_stack([days, data.time >= since, data.values.reshape(len(data), -1)])
    return peer_time(name, table)[1].reshape(-1, *data.shape[1:])


def _our_alerts(data, since):
    """The same for some of our settings. An alert comes on the date that confirms its change."""
    days, counts = (
        data.time.values.astype("M8[D]").astype(int),
        data.notnull().cumsum("time").values,
    )
    for confirm, level in itertools.product((2, 3), (0.1, 0.05, 0.02, 0.01, 1e-3, 1e-5, 1e-9)):
        first = data.lattice.anomalies(since=since, level=level, confirm=confirm).changed_on
        before = (data.notnull() & (data.time < first)).sum("time").values
        yield days[(counts >= before + confirm).argmax(axis=0)] * first.notnull().values


def lasting_changes():
    """Planted drops that last: the share found and the days to the alert, at equal false alarms."""
    for name, data in _stacks(["s2_tanzania"]):
        start = min(int(0.75 * len(data)), len(data) - 16)
        data, rng = data[:, :40, :40], np.random.default_rng(0)
        since, onset = data.time.values[[start, start + 4]]
        masks = [_patches(data.shape[1:], rng, 0.05) for _ in range(3)]
        sizes = np.max([size * mask for size, mask in zip((1, 2, 4), masks, strict=True)], axis=0)
        data = data - _usual_deviation(data) * (data.time >= onset) * data[0].copy(
            data=sizes
        ).drop_vars("time")
        data, day = data.transpose("time", ...), onset.astype("M8[D]").astype(int)
        alerts = {"ours": np.array(list(_our_alerts(data, since)))}
        alerts |= {peer: peer_alerts(peer, data, since) for peer in ("nrt_ewma", "sccd")}
        for most, (who, days) in itertools.product((0.02, 0.1), alerts.items()):
            false = (days[:, sizes == 0] > 0).mean(axis=1)
            allowed = false <= max(most, false.min())
            best = np.argmax((days[:, sizes > 0] >= day).mean(axis=1) + allowed)
            waits = [days[best, sizes == size] - day for size in (1, 2, 4)]
            found = [
                f"{(own >= 0).mean():.2f} in {pd.Series(own[own >= 0]).median():.0f} days"
                for own in waits
            ]
            yield f"{name}, up to {most:.0%}, {who}: {false[best]:.1%} false; {', '.join(found)}"


def new_pass():
    """The ground on a new last date from a saved fit, beside a whole refit."""
    bands = load("qa/s2_romania")
    clear = bands.reflectance.where(bands.SCL.isin([4, 5, 6, 7]))
    long = load("cubes/landsat_long").truth
    long = long[long.notnull().any(["y", "x"])][-151:]
    for name, data in {
        "Romania, 4 bands": clear,
        "its NDVI": ndvi_of(clear),
        "Landsat": long,
    }.items():
        data = data[: np.flatnonzero(data.notnull().mean(data.dims[1:]) > 0.5)[-1] + 1]
        fit = xl.JointFit.from_dataset(data[:-1].lattice.fit(joint=True).to_dataset())
        last = {"denoise": True, "times": data.time.values[-1:]}
        ours, found = cpu_time(functools.partial(data.lattice.krige, fit, **last), 2)
        fitting, again = cpu_time(functools.partial(data.lattice.fit, joint=True), 1)
        filling, whole = cpu_time(functools.partial(data.lattice.krige, again, **last), 2)
        bare = cpu_time(functools.partial(data.lattice.krige, joint=True, **last), 2)[0]
        recent = data[-25:].lattice.krige
        short, alone = cpu_time(functools.partial(recent, fit, **last), 2)
        before, after = (own.lattice.krige(fit, denoise=True) for own in (data[:-1], data))
        old = before.time < data.time[-1] - 365 * DAY
        moved = (abs(after.prediction - before.prediction) / before.std_error)[old]
        apart = [
            np.sqrt((((own.prediction - whole.prediction) / whole.std_error) ** 2).mean().item())
            for own in (found, alone)
        ]
        yield (
            f"{name}: {ours / (fitting + filling):.2f} of a fit and its fill, {ours / bare:.2f} of "
            f"a bare call; {apart[0]:.2f} errors from the refit; from the last 25 dates "
            f"{short / (fitting + filling):.2f}, {short / bare:.2f} and {apart[1]:.2f}; "
            f"old dates move by "
            f"{moved.quantile(0.999):.3f} at the 99.9th percentile, {moved.max():.2f} at most"
        )


def change_costs():
    """The CPU time of `anomalies` and `time_trend` in Whittakers, and at ten times the cells."""
    bands = load("qa/s2_romania")
    bands = bands.reflectance.where(bands.SCL.isin([4, 5, 6, 7]))
    ndvi = ndvi_of(bands)
    larger = xr.DataArray(np.tile(ndvi, (1, 2, 5)), {"time": ndvi.time}, ndvi.dims)
    stacks = {"Romania's NDVI": ndvi, "ten times that": larger, "its 4 bands": bands}
    stacks |= dict(_stacks()) | {"wide": ndvi_of(load("wide/cbers_ndvi").truth.expand_dims("band"))}
    for name, data in stacks.items():
        unit, since = peer_time("whittaker", data.values)[1], data.time.values[len(data) * 2 // 3]
        watch = functools.partial(data.lattice.anomalies, since=since, joint=True)
        times = [cpu_time(work, 2)[0] for work in (watch, data.lattice.time_trend)]
        yield "{}: {:.1f} and {:.1f} ({:.2f} s and {:.2f} s)".format(name, *times / unit, *times)


def trendless(years, correlation, shared, rng, shape=(24, 24), each_year=1):
    """Series with gaps, of whose variance all have a `shared` part, and neighbours more."""
    count = years * each_year
    noise = rng.normal(size=(count, *shape))
    if shared:
        noise = scipy.ndimage.gaussian_filter(noise, 1, mode="wrap", axes=(1, 2))
        noise = (1 - shared) ** 0.5 * noise / noise.std() + shared**0.5 * rng.normal(
            size=(count, 1, 1)
        )
    for date in range(1, count):
        noise[date] = correlation * noise[date - 1] + (1 - correlation**2) ** 0.5 * noise[date]
    noise[rng.random(noise.shape) < 0.2] = np.nan
    times = pd.date_range("1980", periods=count, freq=f"{12 // each_year}MS")
    season = np.sin(2 * np.pi * np.arange(count) / each_year)[:, None, None]
    return xr.DataArray(noise + 3 * season, {"time": times}, ("time", "y", "x"))


def false_trends(repeats=300):
    """How often `time_trend` rejects at the 5% level, on series with no trend."""
    zones = xr.DataArray(np.arange(4).reshape(2, 2).repeat(12, 0).repeat(12, 1), dims=("y", "x"))
    for shared, years in itertools.product((0, 0.4), (10, 20, 40)):
        rates = []
        for correlation in (0, 0.5):
            rng = np.random.default_rng(years)
            draws = [trendless(years, correlation, shared, rng) for _ in range(repeats)]
            data = xr.concat(draws, "draw")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found = [data.lattice.time_trend(zones=given).p_value for given in (None, zones)]
            rates += [float((p < 0.05).sum() / p.count()) for p in found]
        yield (
            f"{years} years, {shared:.0%} shared: "
            + "pixels {:.1%} and zones {:.1%}; with a correlation of 0.5, {:.1%} and {:.1%}".format(
                *rates
            )
        )
