"""Refuse data that cannot be modelled."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from xrlattice.core.exceptions import ConstantError, DataError, Status
from xrlattice.core.types import Array
from xrlattice.models.families.family import Family
from xrlattice.models.families.rational import CAR, Noise
from xrlattice.models.observations.mean import MeanModel, Scaling, thinned
from xrlattice.models.observations.spec import ModelSpec

# Fewer cells say next to nothing of a variance, let alone a correlation.
MIN_CELLS = 10
# With fewer, a likelihood can rise without bound.
_LEAST_CELLS_PER_PARAMETER = 3


def require_reach(family: Family, shape: Sequence[int], spec: ModelSpec) -> None:
    """Refuse a family whose lags the grid cannot tell apart."""
    for dim, size, reach, kind in zip(
        spec.dims, shape, family._reach(len(shape)), spec.boundary, strict=True
    ):
        needed = 2 * reach + 1 if kind == "torus" else reach + 1
        if size < needed:
            raise DataError(
                f"The order of {family!r} is too large for the grid: its lag of {reach} along "
                f"{dim!r} needs {needed} cells, and there are {size}. Lower the order, or leave "
                "that dim out with dims=.",
                Status.too_few_cells,
            )


@functools.lru_cache(maxsize=256)
def _free_parameters(family: Family, ndim: int) -> int:
    return family._seed(ndim, 1).chart().shape[1]


def count_parameters(family: Family, spec: ModelSpec) -> int:
    return _free_parameters(family, len(spec.dims)) + len(spec.mean.names)


def require_boundary(family: Family, spec: ModelSpec) -> None:
    if spec.finite and not isinstance(family, CAR | Noise):
        raise DataError(
            f"The boundary {spec.boundary} is defined for CAR families only, not for "
            f"{family!r}. Use the plane, or pass a family such as xl.CAR(2)."
        )
    if spec.finite and "plane" in spec.boundary:
        raise DataError(
            f"The boundary {spec.boundary} has no exact likelihood: it cannot mix with 'plane'. "
            "Give every dim 'dirichlet', 'neumann' or 'torus'."
        )


def require_support(family: Family, shape: Sequence[int], n_obs: int, spec: ModelSpec) -> None:
    """Refuse a family that cannot be fitted to so many cells of such a grid."""
    require_reach(family, shape, spec)
    require_boundary(family, spec)
    count = count_parameters(family, spec)
    if n_obs < (needed := _LEAST_CELLS_PER_PARAMETER * count):
        raise DataError(
            f"The order of {family!r} is too large for {n_obs} observed cells: its {count} "
            f"parameters need at least {needed}. Lower the order.",
            Status.too_few_cells,
        )


def require_cells(count: int, needed: int = MIN_CELLS) -> None:
    if not count:
        raise DataError(
            "The raster is empty: every cell is missing. Check its nodata value and its extent.",
            Status.too_few_cells,
        )
    if count < needed:
        raise DataError(
            f"Too few cells: only {count} are observed, and at least {needed} are needed. "
            "Use a larger window.",
            Status.too_few_cells,
        )


def observed_columns(values: Array, regressors: Sequence[Array], mean: MeanModel) -> Array:
    """Return the data and the regressors at observed cells, over (column, cell).

    A large raster without regressors gives only a sample, which includes its extremes.
    """
    if values.size > 1e6 and not regressors:
        sample = thinned(values.reshape(-1))
        extremes = [np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)]
        if np.count_nonzero(np.isfinite(sample)) > 1000:
            return np.append(sample[np.isfinite(sample)], extremes)[None]
    observed = np.isfinite(values)
    require_covariates(regressors, mean.regressor_names, observed)
    return np.stack(
        [np.broadcast_to(field, values.shape)[observed] for field in [values, *regressors]]
    )


def require_variation(columns: Array, mean: MeanModel) -> None:
    if columns[0].min() == columns[0].max():
        raise ConstantError(
            f"The raster is constant: every observed cell is {columns[0, 0] + 0.0:g}, so there is "
            "no variation to model. Check the band and the window.",
            Status.constant,
        )
    if len(columns) > 1:
        scaling = Scaling.of(columns, mean.shift_invariant)
        scaled = np.stack([scaling.apply(k, column) for k, column in enumerate(columns)])
        require_independent(scaled[1:], mean)
        if _unexplained_shares(np.roll(scaled, -1, axis=0), mean.shift_invariant)[-1] < 1e-7:
            raise DataError(
                "The raster is constant once its trend and covariates are removed, so there is "
                "no variation to model. Leave out the term that explains it.",
                Status.constant,
            )


def require_covariates(regressors: Sequence[Array], names: Sequence[str], needed: Array) -> None:
    for regressor, name in zip(regressors, names, strict=True):
        absent = np.isnan(regressor)
        if absent.any() and (count := np.count_nonzero(absent & needed)):
            raise ValueError(
                f"{name} is missing at {count:,} cells where it is needed. Fill the covariate "
                "first, or mask those cells in the data and leave them out with where=."
            )


def _unexplained_shares(columns: Array, constant: bool) -> Array:
    """Return the share of each column's norm that the earlier columns leave unexplained.

    The values are over (column, cell).
    """
    if constant:
        columns = columns - columns.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(columns, axis=1)
    left = np.abs(np.diag(np.linalg.qr(columns.T, mode="r")))
    return np.pad(left, (0, len(norms) - len(left))) / np.maximum(norms, 1e-300)


def require_independent(regressors: Array, mean: MeanModel) -> None:
    if not len(regressors):
        return
    dependent = _unexplained_shares(regressors, mean.shift_invariant) < 1e-6
    if dependent.any():
        index = int(np.argmax(dependent)) + mean.constant
        raise DataError(
            f"{mean.names[index]} is collinear with {', '.join(mean.names[:index]) or 'zero'} "
            "on the observed cells, so its coefficient cannot be estimated. Leave it out."
        )
