"""Models, rasters and the dense algebra that fast paths are checked against."""

import inspect

import numpy as np
import rioxarray  # noqa: F401
import xarray as xr

import xrlattice as xl
from benchmarks.fields import GRASS, NEAR_LIMIT, SECOND_ORDER, SMOOTH, gaps, hide  # noqa: F401
from xrlattice.pipeline.fill.call import Call, Tuning

MILD = xl.Model(xl.CAR(1), alpha={(1, 0): 0.3, (0, 1): 0.15})
NOISY = NEAR_LIMIT + xl.Model(xl.Noise(), scale=1.5)


def field(model=MILD, shape=(30, 40), kind="none", share=0.2, seed=0):
    return hide(model.simulate(shape, seed=seed), gaps(kind, shape, share, seed))


def georeferenced(data, cell=(30.0, 30.0), north_up=True):
    """The same values on a UTM grid."""
    rows, columns = data.sizes["y"], data.sizes["x"]
    y = 5_000_000 + cell[0] * (np.arange(rows) + 0.5) * (-1 if north_up else 1)
    x = 400_000 + cell[1] * (np.arange(columns) + 0.5)
    data = data.assign_coords(y=y, x=x).rio.write_crs(32632)
    return data.rio.write_transform(data.rio.transform(recalc=True))


def texture(data_dir, name):
    return xr.DataArray(np.load(data_dir / "textures" / f"{name}_128.npy"), dims=("y", "x"))


def covariance_matrix(model, shape, torus=False):
    """Between all cells, in C order. An intrinsic model gets a large constant for its variance."""
    cells = np.indices(shape).reshape(len(shape), -1)
    lags = cells[:, :, None] - cells[:, None, :]
    if torus:
        table = np.fft.ifftn(np.fft.ifftshift(model.spectrum(shape).values)).real
        return table[*(lag % n for lag, n in zip(lags, shape, strict=True))]
    reach = [n - 1 for n in shape]
    try:
        table = model.covariance(reach).values
    except ValueError:
        table = 1e4 - model.semivariogram(reach).values
    return table[*(lag + r for lag, r in zip(lags, reach, strict=True))]


def dense_kriging(covariance, values, design=None, nugget=0.0):
    """Universal kriging: the prediction at every cell, and the covariance of its errors."""
    z = np.ravel(values)
    seen = np.isfinite(z)
    design = np.ones((len(z), 1)) if design is None else design
    signal = covariance - nugget * np.eye(len(z))
    terms = design.shape[1]
    system = np.block(
        [[covariance[seen][:, seen], design[seen]], [design[seen].T, np.zeros((terms, terms))]]
    )
    right = np.vstack([signal[seen], design.T])
    solved = np.linalg.solve(system, right)
    return (solved[: seen.sum()].T @ z[seen]).reshape(np.shape(values)), signal - right.T @ solved


class Tuned:
    """As `data.lattice`, with the sizes or the solver that are passed in."""

    def __init__(self, data, **tuning):
        self._data, self._tuning = data, Tuning(**tuning)

    def __getattr__(self, name):
        function = inspect.unwrap(getattr(xl, name))

        def method(*args, **options):
            given = inspect.signature(function).bind(self._data, *args, **options)
            given.apply_defaults()
            call = Call(**given.arguments, tuning=self._tuning)
            return function.__globals__[f"_{name}"](call)

        return method


def never_compute(*args, **kwargs):
    """A dask scheduler that proves laziness."""
    raise AssertionError("a lazy result was computed")


def at(table, lags):
    return [table.sel(lag_y=u, lag_x=v).item() for u, v in lags]


def ring_field(side=256, seed=0):
    """A window of a field whose spectrum is flat but for a ring at 0.2 cycles per cell."""
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(2 * side)] * 2))
    spectrum = 1 + 30 * np.exp(-(((radius - 0.2) / 0.02) ** 2))
    noise = np.fft.fft2(np.random.default_rng(seed).standard_normal(radius.shape))
    return xr.DataArray(np.fft.ifft2(noise * np.sqrt(spectrum)).real[:side, :side], dims=("y", "x"))
