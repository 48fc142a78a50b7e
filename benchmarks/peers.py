"""The peers' side of each comparison. It runs in their own environment, without xrlattice.

Usage: python peers.py NAME INPUT.npy OUTPUT.npz
"""

import sys
import time

import numpy as np


def debiased_whittle(values):
    """The range and amplitude of an exponential model."""
    from debiased_spatial_whittle.grids.base import RectangularGrid
    from debiased_spatial_whittle.inference.likelihood import DebiasedWhittle, Estimator
    from debiased_spatial_whittle.inference.periodogram import ExpectedPeriodogram, Periodogram
    from debiased_spatial_whittle.models.univariate import ExponentialModel

    def work():
        grid = RectangularGrid(values.shape, mask=np.isfinite(values).astype(float))
        periodogram, model = Periodogram(), ExponentialModel()
        likelihood = DebiasedWhittle(periodogram, ExpectedPeriodogram(grid, periodogram))
        Estimator(likelihood)(model, np.nan_to_num(values - np.nanmean(values)))
        return [model.rho, model.sigma]

    return work


def pykrige(values):
    from pykrige.ok import OrdinaryKriging

    def work():
        (y, x), (gap_y, gap_x) = (
            np.argwhere(m).T.astype(float) for m in (np.isfinite(values), np.isnan(values))
        )
        variogram = {"sill": np.nanvar(values), "range": 20.0, "nugget": 0.0}
        kriging = OrdinaryKriging(x, y, values[np.isfinite(values)], "exponential", variogram)
        return kriging.execute("points", gap_x, gap_y)[0]

    return work


def pydineof(values):
    """It takes logs, and leaves out values of 0 or less."""
    import pydineof
    import xarray as xr

    days = np.datetime64("2000-01-01", "ns") + np.timedelta64(16, "D") * np.arange(len(values))
    cells = {d: np.arange(n) for d, n in zip(("lat", "lon"), values.shape[1:], strict=True)}
    data = xr.DataArray(values, {"time": days, **cells})
    return lambda: pydineof.run_2D(data, nev=10, ncv=16, seed=0).transpose(*data.dims).values


def whittaker(values):
    """Along the first dim. It gives the least CPU time of three runs."""
    import whitsmooth_rust

    series = np.ascontiguousarray(values.reshape(len(values), -1).T, float)
    given = np.arange(len(values), dtype=float), np.nan_to_num(series), 1.0 * np.isfinite(series)

    def once():
        start = time.process_time()
        whitsmooth_rust.whittaker_solve_f64(*given, lam=10.0, d=2)
        return time.process_time() - start

    return lambda: min(once() for _ in range(3))


def _watched(values):
    """The first column has the dates in days, and the second is 1 on those that are watched."""
    return values[:, 0].astype(int), values[:, 1] > 0, values[:, 2:]


def nrt_ewma(values):
    """For some sensitivities, the day of each pixel's alert, or 0."""
    import datetime

    import xarray as xr
    from nrt.monitor.ewma import EWMA

    days, watched, series = _watched(values)
    coords = {"time": days[~watched].astype("M8[D]").astype("M8[ns]"), "y": [0]}
    past = xr.DataArray(series[~watched, None], coords, ("time", "y", "x"))
    past = past.assign_coords(x=np.arange(series.shape[1]))

    def alerts(sensitivity):
        monitor = EWMA(trend=False, sensitivity=sensitivity)
        monitor.fit(past)
        for day, row in zip(days[watched].tolist(), series[watched], strict=True):
            monitor.monitor(row[None], datetime.datetime(1970, 1, 1) + datetime.timedelta(day))
        return monitor.detection_date[0] * (monitor.mask[0] == 3)

    return lambda: [alerts(sensitivity) for sensitivity in (2, 3, 4, 5, 6, 7, 8, 10, 13, 17, 24)]


def sccd(values):
    """For some thresholds, the day on which each pixel's first break is confirmed, or 0."""
    from pyxccd import sccd_detect_flex

    days, watched, series = _watched(values)
    origin, scale = 719163, 10_000 if np.nanmax(abs(series)) < 2 else 1

    def alert(own, chance, count):
        if not (seen := np.isfinite(own)).any():
            return 0
        dates, stack = days[seen] + origin, (scale * own[seen, None]).astype(np.int64)
        found = sccd_detect_flex(dates, stack, 0 * dates, 20, p_cg=chance, conse=count).rec_cg
        breaks = (
            [b for b in found["t_break"] if b >= days[watched][0] + origin] if len(found) else []
        )
        last = min(np.searchsorted(dates, breaks[0]) + count, len(dates)) if breaks else 0
        return last and dates[last - 1] - origin

    settings = [(p, n) for n in (3, 6) for p in (0.9, 0.99, 0.9999, 1 - 1e-7)]
    return lambda: [[alert(own, *setting) for own in series.T] for setting in settings]


def gstools(values):
    import gstools as gs

    field = gs.SRF(gs.Exponential(dim=2, len_scale=10), seed=0)
    return lambda: field.structured([np.arange(n) for n in values.shape])


def xrft(values):
    import xarray as xr
    import xrft

    data = xr.DataArray(
        values, {d: np.arange(n) + 0.5 for d, n in zip("yx", values.shape, strict=True)}
    )
    return lambda: xrft.power_spectrum(data, detrend="constant").values


def spreg(values):
    """The mean and rho of a SAR error model, with row-standardised rook weights."""
    import libpysal
    import spreg

    weights = libpysal.weights.lat2W(*values.shape[1:])
    weights.transform = "r"
    y, x = (layer.reshape(-1, 1) for layer in values)
    return lambda: spreg.ML_Error(y, x, weights, method="LU").betas.ravel()


def main(name, source, target):
    work = globals()[name](np.load(source))
    times = []
    while len(times) < 3 and sum(times) < 5:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    np.savez(target, seconds=min(times), result=np.asarray(result, float))


if __name__ == "__main__":
    main(*sys.argv[1:])
