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
