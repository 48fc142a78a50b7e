"""Simulated stacks with a known coherence."""

import numpy as np
import pandas as pd
import scipy.ndimage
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


def fields(dates=12, shape=(64, 64), seed=0):
    """Reflectance: a patchwork that greens up, with noise and thin veils of each date's own."""
    random = np.random.default_rng(seed)
    blocks = random.normal(size=(2, -(-shape[0] // 8), -(-shape[1] // 8)))
    soil, crop = np.kron(blocks, np.ones((8, 8)))[:, : shape[0], : shape[1]]
    season = np.sin(np.linspace(0, 3, dates))[:, None, None]
    veils = scipy.ndimage.gaussian_filter(random.normal(size=(dates, *shape)), (0, 3, 3))
    noise = 0.003 * random.normal(size=veils.shape) + 0.03 * veils
    return dated(0.15 + 0.02 * soil + (0.05 + 0.02 * crop) * season + noise)


def depths(data):
    """In cells from the nearest gap of each layer."""
    planes = data.notnull().values.reshape(-1, *data.shape[-2:])
    found = [scipy.ndimage.distance_transform_edt(a) if not a.all() else 99.0 * a for a in planes]
    return data.copy(data=np.reshape(found, data.shape))


def with_rims(data, haze=0.1):
    """With haze that fades from every gap."""
    return data + haze * np.exp(-depths(data) / 1.5)
