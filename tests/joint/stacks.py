"""Simulated stacks with a known coherence."""

import numpy as np
import pandas as pd
import xarray as xr

from tests.helpers import SMOOTH, gaps


def dated(values, step="10D"):
    coords = {"time": pd.date_range("2020-01-01", periods=len(values), freq=step)}
    return xr.DataArray(values, coords, ("time", "y", "x"), "value")


def series(dates=6, shape=(32, 36), memory=0.8, seed=0):
    """A fixed pattern plus an autoregression in time, of smooth fields."""
    fields = SMOOTH.simulate(shape, n=dates + 1, seed=seed).values
    for k in range(2, dates + 1):
        fields[k] = memory * fields[k - 1] + np.sqrt(1 - memory**2) * fields[k]
    return dated(2 * fields[0] + fields[1:])


def clouded(truth, share=0.2, kind="cloud"):
    """With gaps of its own in each layer."""
    shape = truth.shape[-2:]
    hidden = [gaps(kind, shape, share, seed) for seed in range(truth.size // np.prod(shape))]
    return truth.where(~np.reshape(hidden, truth.shape))


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(values, float)))))
