"""The models, gap patterns and public data that the benchmarks share."""

import os
from pathlib import Path

import numpy as np
import scipy.ndimage
import xarray as xr

import xrlattice as xl

# The grass texture's RSD(2, 2), as printed by Ippoliti, Martin and Bhansali (2013).
GRASS = xl.Model(
    xl.RSD(2, 2),
    alpha={(1, 0): 0.374, (0, 1): 0.301, (1, 1): -0.134, (1, -1): -0.049},
    beta={(1, 0): 0.448, (0, 1): 0.407, (1, 1): 0.164, (1, -1): 0.227},
)
NEAR_LIMIT = xl.Model(xl.CAR(1), alpha={(1, 0): 0.249, (0, 1): 0.249})
SMOOTH = xl.Model(xl.PowerRSD(1, power=2), alpha={(1, 0): 0.2988, (0, 1): 0.1992})


class MissingDataError(Exception):
    pass


def data_path(name):
    path = Path(os.environ.get("XRLATTICE_DATA", "."), name)
    if not path.exists():
        raise MissingDataError(f"set XRLATTICE_DATA to a folder that holds {name}")
    return path


def gaps(kind, shape, share, seed=0):
    """True where a cell is hidden. Clouds are the highs of noise blurred over 6 cells."""
    noise = np.random.default_rng([seed, 77]).standard_normal(shape, np.float32)
    if kind == "none":
        return np.zeros(shape, bool)
    if kind == "cloud":
        noise = scipy.ndimage.gaussian_filter(noise, 6, mode="wrap")
    return noise > np.quantile(noise, 1 - share)


def hide(field, hidden):
    return field.copy(data=np.where(hidden, np.nan, field))


def raster(values):
    """An array with unit cells and coordinates."""
    return xr.DataArray(
        values, {d: np.arange(n) + 0.5 for d, n in zip("yx", values.shape, strict=True)}
    )


def excess_deviance(truth, fitted, shape):
    """Σ (f/g − log(f/g) − 1) over the non-zero Fourier frequencies; about P if efficient."""
    ratio = truth.spectrum(shape).values / fitted.spectrum(shape).values
    ratio[tuple(n // 2 for n in shape)] = 1
    return float((ratio - np.log(ratio) - 1).sum())


# The second-order field of Bhansali and Ippoliti (2005).
SECOND_ORDER = xl.Model(
    xl.CAR(2), alpha={(1, 0): 0.1, (0, 1): 0.095, (1, 1): 0.092, (1, -1): 0.106}
)
