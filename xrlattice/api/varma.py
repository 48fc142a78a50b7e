"""`varma_orders`: the Kronecker indices of a vector series, on each side.

Canonical correlations between past and future give those of the left matrix fraction, by the
method of Akaike with the test of Tsay. Bhansali and Ippoliti (2005) point out that the inverse
correlations then give a right one.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

from xrlattice.core.exceptions import warn
from xrlattice.core.types import Array
from xrlattice.labelled.inputs import options
from xrlattice.labelled.raster import label
from xrlattice.labelled.raster.dims import Dims, lattice_dims
from xrlattice.labelled.raster.read import read_raster
from xrlattice.single.spectra.estimate import Smoothing, plain_estimate

SIDES = ("left", "right")
# A series needs so many steps for each variable of the past. With fewer, the χ² distribution is a
# poor guide.
_STEPS_PER_VARIABLE = 20
# The spectrum is averaged over this times √n frequencies, and at least so many for each variable.
# Its bias and the noise of its inverse then both stay well under the sampling error.
_WIDTH, _FREQUENCIES_PER_VARIABLE = 0.5, 6


class Steps(NamedTuple):
    """`Steps` holds the Kronecker indices, and the tests that led to them.

    Each test's correlation and p-value are over (variable, lead), with NaN where none was made.
    """

    indices: Array
    correlations: Array
    p_values: Array


def _covariances(lagged: Array, rows: Array, columns: Array) -> Array:
    """Return the matrix of covariances between two lists of (time, variable) pairs.

    `lagged` is over (variable, variable, lag from −m to m).
    """
    lags = rows[:, :1] - columns[:, 0] + lagged.shape[2] // 2
    return lagged[rows[:, 1:], columns[:, 1], lags]


def _least_correlation(
    lagged: Array, future: Array, past: Array, count: float
) -> tuple[float, float]:
    """Return the least canonical correlation of future and past, and the p-value of its being 0."""
    roots = [np.linalg.cholesky(_covariances(lagged, pairs, pairs)) for pairs in (future, past)]
    cross = np.linalg.solve(
        roots[0], np.linalg.solve(roots[1], _covariances(lagged, past, future)).T
    )
    left, values, right = np.linalg.svd(cross, full_matrices=False)
    weights = np.linalg.solve(roots[0].T, left[:, -1]), np.linalg.solve(roots[1].T, right[-1])
    # If it is 0, the future's variate is a moving average, whose memory widens the estimate.
    inflation = 1.0
    for lag in range(1, future[:, 0].max() + 1):
        variates = zip(weights, (future, past), strict=True)
        inflation += 2 * math.prod(
            float(w @ _covariances(lagged, pairs + np.array([lag, 0]), pairs) @ w)
            for w, pairs in variates
        )
    share = min(values[-1] ** 2 / max(inflation, 0.1), 1 - 1e-12)
    statistic = -count * math.log1p(-share)
    return float(values[-1]), float(scipy.special.chdtrc(len(past) - len(future) + 1, statistic))


def kronecker_indices(lagged: Array, count: float, max_order: int, level: float) -> Steps:
    """Find the Kronecker indices of a series of `count` steps from its correlations.

    `lagged` holds those at lags to ±(2 max_order + 1). A variable's index is the first lead at
    which its forecast follows from those before it.
    """
    size = len(lagged)
    past = np.array([(-lag, k) for lag in range(1, max_order + 2) for k in range(size)])
    indices = np.full(size, -1)
    future: list[tuple[int, int]] = []
    correlations, p_values = np.full((2, size, max_order + 1), np.nan)
    for lead, k in np.ndindex(max_order + 1, size):
        if indices[k] < 0:
            test = _least_correlation(lagged, np.array([*future, (lead, k)]), past, count)
            correlations[k, lead], p_values[k, lead] = test
            if p_values[k, lead] > level:
                indices[k] = lead
            else:
                future.append((lead, k))
    return Steps(np.where(indices < 0, max_order, indices), correlations, p_values)


def _lagged(series: Array, reach: int) -> tuple[Array, Array]:
    """Return the correlations and the inverse correlations of a (variable, step) series."""
    size, count = series.shape
    series = (series - series.mean(axis=1, keepdims=True)) / series.std(axis=1, keepdims=True)
    lags = np.arange(-reach, reach + 1)
    width = max(round(_WIDTH * math.sqrt(count)), _FREQUENCIES_PER_VARIABLE * size) | 1
    estimate = plain_estimate(series[:, None], Smoothing("daniell", (width,)))
    inverse = estimate.inverse_correlation([lags])[0]
    # Without wrapping or smoothing, which a correlation does not need.
    ahead = [series[:, lag:] @ series[:, : count - lag].T / count for lag in range(reach + 1)]
    return np.stack([*(matrix.T for matrix in ahead[:0:-1]), *ahead], axis=-1), inverse


def _read_series(data: xr.DataArray, joint: Hashable, max_order: int, dims: Dims) -> Array:
    if isinstance(data, xr.DataArray):
        others = [dim for dim in data.dims if dim != joint and data.sizes[dim] > 1]
        if joint not in data.dims or len(others) != 1:
            raise ValueError(
                f"The data is not a vector series: it needs the dim joint={joint!r} and just one "
                f"other, and has {dict(data.sizes)}. Select one series with .isel()."
            )
        if dims is not None and list(lattice_dims(data, dims)) != others:
            raise ValueError(f"dims={dims!r} is not the series' dim, {others[0]!r}. Leave it out.")
        dims = others
    raster = read_raster(data, dims)
    series = raster.values.decoded(checked=True).values[..., raster.grid.flips[0]]
    series = series.reshape(data.sizes[joint], -1)
    if series.shape[1] < (least := _STEPS_PER_VARIABLE * len(series) * (max_order + 1)):
        raise ValueError(
            f"The series is too short: it has {series.shape[1]:,} steps, and {len(series)} "
            f"variables with max_order={max_order} need {least:,}. Lower max_order, or take fewer."
        )
    if gaps := np.count_nonzero(np.isnan(series)):
        raise ValueError(
            f"The series has {gaps:,} missing values, and the tests need none. Select a stretch "
            "without gaps."
        )
    if not np.ptp(series, axis=1).all():
        raise ValueError(f"A variable along {joint!r} is constant, so it has no model. Drop it.")
    return np.asarray(series)


def varma_orders(
    data: xr.DataArray,
    *,
    joint: Hashable,
    max_order: int = 4,
    level: float = 0.01,
    dims: Dims = None,
) -> xr.Dataset:
    """Estimate the Kronecker indices of a vector ARMA series, as a left and a right fraction.

    The left are the degrees of the rows of Φ and Θ in the matrix fraction Φ(B)⁻¹Θ(B), and the right
    those of the columns in Θ(B)Φ(B)⁻¹. Each side sums to the McMillan degree, but one may be the
    simpler.

    Parameters
    ----------
    data : DataArray
        A stationary series with no gaps, over time and `joint`.
    joint : str
        The dim of the variables. The indices depend on their order.
    max_order : int
        The greatest index to try. One that reaches it gets a warning.
    level : float
        That of each test.
    dims : str, optional
        The dim of time. By default it is the one beside `joint`.

    Returns
    -------
    Dataset
        `kronecker_index` over (`side`, `joint`), with the `canonical_correlation` and the `p_value`
        that settled each. `correlation_by_lead` and `p_value_by_lead` have all the tests.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xrlattice as xl
    >>> noise = np.random.default_rng(0).normal(size=(2, 5001))
    >>> series = noise[:, 1:] + [[0, 0.8], [0, 0]] @ noise[:, :-1]
    >>> data = xr.DataArray(series, dims=("name", "time"))
    >>> data.lattice.varma_orders(joint="name").kronecker_index.values.tolist()
    [[1, 0], [0, 1]]
    """
    max_order, level = (
        options.whole_number("max_order", max_order),
        options.probability("level", level),
    )
    series = _read_series(data, joint, max_order, dims)
    correlations, inverse = _lagged(series, 2 * max_order + 1)
    # The transposed inverse spectrum is that of the series with the transposed inverse filter.
    by_side = [
        kronecker_indices(lagged, series.shape[1], max_order, level)
        for lagged in (correlations, inverse.swapaxes(0, 1))
    ]
    indices, by_lead, p_values = map(np.array, zip(*by_side, strict=True))
    if reached := [
        side for side, orders in zip(SIDES, indices, strict=True) if max_order in orders
    ]:
        warn(
            f"A Kronecker index of the {' and the '.join(reached)} side reaches "
            f"max_order={max_order}, so it may be higher. Raise max_order, or check that the "
            "series is stationary."
        )
    dims, settled = ("side", joint), (*np.indices(indices.shape), indices)
    variables = {
        "kronecker_index": (dims, indices, "Kronecker index"),
        "canonical_correlation": (
            dims,
            by_lead[settled],
            "least canonical correlation at the index",
        ),
        "p_value": (dims, p_values[settled], "p-value of its being 0"),
        "correlation_by_lead": ((*dims, "lead"), by_lead, "least canonical correlation"),
        "p_value_by_lead": ((*dims, "lead"), p_values, "p-value of its being 0"),
    }
    coords = label.coords_without(data, [dim for dim in data.dims if dim != joint], mapped=False)
    return xr.Dataset(
        {
            name: (field_dims, values, label.described(text))
            for name, (field_dims, values, text) in variables.items()
        },
        coords | {"side": np.array(SIDES, object), "lead": np.arange(max_order + 1)},
    )
