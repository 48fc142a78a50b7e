"""Checks of the options that several functions share."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.types import Array
from xrlattice.labelled.raster.grid import Grid
from xrlattice.labelled.raster.read import Layer, Raster
from xrlattice.models.families.family import Family
from xrlattice.models.observations.mean import MeanModel
from xrlattice.models.observations.spec import FINITE_BOUNDARIES, ModelSpec
from xrlattice.single.spectra.estimate import Smoothing
from xrlattice.single.spectra.periodogram import Taper, taper_weights
from xrlattice.single.spectra.smoothing import WINDOWS

Covariates = xr.Dataset | Mapping[Any, Any] | None
Sizes = int | Sequence[int] | Mapping[Any, int]
Seed = int | np.random.SeedSequence | np.random.Generator | None

# A table of this many lags takes a gigabyte while it is computed.
MAX_LAG_ENTRIES = 20_000_000
# Each draw is a solve of its own, so more would take days.
MAX_DRAWS = 1_000_000


class _Unsaid(str):
    """This text is a default, which can be told from the same text passed on purpose."""


DEFAULT_TREND: str = _Unsaid("constant")
_TREND_DEGREES = {"constant": 0, "linear": 1, "quadratic": 2, None: 0}


def one_of(name: str, value: Any, choices: Sequence[Any]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(
            f"{name}={value!r} is not known. Use one of {', '.join(map(repr, choices))}."
        )


def whole_number(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool):
        raise TypeError(
            f"{name}={value!r} is not a whole number. Pass an integer of {least} or more."
        )
    if int(value) < least:
        raise ValueError(f"{name}={value} is too small: it must be at least {least}.")
    if int(value) > most:
        raise ValueError(f"{name}={value:,} is too large: the limit is {most:,}.")
    return int(value)


def probability(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(
            f"{name}={value!r} is not valid: it must lie between 0 and 1, such as 0.01 for a test "
            "or 0.95 for an interval."
        )
    return float(value)


def per_dim(
    name: str,
    value: Sizes,
    dims: Sequence[Hashable],
    default: int | Sequence[int] = 1,
    least: int = 1,
) -> tuple[int, ...]:
    """Return a whole number per dim, from a number, a sequence or a mapping that may skip dims."""
    values: list[Any]
    if isinstance(value, Mapping):
        for dim in value:
            if dim not in dims:
                raise ValueError(
                    f"{name} names the unknown dim {dim!r}. The lattice dims are {tuple(dims)}."
                )
        defaults = np.broadcast_to(default, len(dims)).tolist()
        values = [value.get(dim, fallback) for dim, fallback in zip(dims, defaults, strict=True)]
    else:
        values = (
            list(value) if isinstance(value, list | tuple | np.ndarray) else [value] * len(dims)
        )
    if len(values) != len(dims):
        raise ValueError(f"{name}={value!r} needs one number for each of the dims {tuple(dims)}.")
    return tuple(whole_number(name, item, least) for item in values)


def tolerance_of(tolerance: Any) -> float | None:
    if tolerance is None:
        return None
    if (
        isinstance(tolerance, bool)
        or not isinstance(tolerance, Real)
        or not 0 < float(tolerance) < math.inf
    ):
        raise ValueError(
            f"tolerance={tolerance!r} is not valid: it is a positive number of standard errors. "
            "Pass one such as 0.01, or None."
        )
    return float(tolerance)


def max_distance_of(distance: Any) -> float | None:
    if distance is not None and not (isinstance(distance, Real) and float(distance) >= 0):
        raise ValueError(
            f"max_distance={distance!r} is not valid. Pass a number of cells, 0 or more."
        )
    return None if distance in (None, math.inf) else float(distance)


def lag_axes(max_lag: Sizes, dims: Sequence[Hashable]) -> list[Array]:
    reach = per_dim("max_lag", max_lag, dims, default=0, least=0)
    if (count := math.prod(2 * r + 1 for r in reach)) > MAX_LAG_ENTRIES or max(reach) > 100_000:
        raise ValueError(
            f"max_lag={max_lag} asks for {count:,} lags. The limit is {MAX_LAG_ENTRIES:,} in all "
            "and 100,000 along one dim. Lower it, or give a mapping that leaves some dims at 0."
        )
    return [np.arange(-r, r + 1) for r in reach]


def seed_sequence(seed: Seed) -> np.random.SeedSequence:
    if isinstance(seed, np.random.SeedSequence):
        return seed
    if isinstance(seed, np.random.Generator):
        return np.random.SeedSequence(seed.integers(2**63, size=2).tolist())
    return np.random.SeedSequence(None if seed is None else whole_number("seed", seed, 0))


def require_family(family: Any, name: str = "family") -> Family:
    if not isinstance(family, Family):
        raise TypeError(f"{name}={family!r} is not a family. Pass one such as xl.RSD(2, 2).")
    return family


def read_covariates(raster: Raster, covariates: Covariates) -> dict[str, Layer]:
    if covariates is None:
        return {}
    if not isinstance(covariates, Mapping):
        raise TypeError(
            f"covariates= is a {type(covariates).__name__}. Pass a Dataset or a mapping of names "
            "to rasters, such as {'elevation': dem}."
        )
    return {
        str(name): raster.align(layer, f"The covariate {name!r}")
        for name, layer in covariates.items()
    }


def mean_model(grid: Grid, trend: str | None, covariates: Sequence[str]) -> MeanModel:
    one_of("trend", trend, list(_TREND_DEGREES))
    # A polynomial in a longitude that wraps would put a seam at the date line.
    open_axes = [k for k, axis in enumerate(grid.axes) if not axis.cyclic]
    terms = [
        term
        for degree in range(1, _TREND_DEGREES[trend] + 1)
        for term in itertools.combinations_with_replacement(open_axes, degree)
    ]
    names = [
        f"trend.{grid.names[term[0]]}^2"
        if len(set(term)) < len(term)
        else "trend." + "*".join(grid.names[k] for k in term)
        for term in terms
    ]
    return MeanModel(
        constant=trend is not None,
        exponents=tuple(tuple(term.count(k) for k in range(len(grid.axes))) for term in terms),
        names=(
            *["mean"] * (trend is not None),
            *names,
            *(f"covariate.{name}" for name in covariates),
        ),
    )


def trend_of(mean: MeanModel) -> str | None:
    """Return the `trend=` that gives this mean."""
    degree = max(map(sum, mean.exponents), default=0)
    return list(_TREND_DEGREES)[degree] if degree or mean.shift_invariant else None


def spec_of(raster: Raster, trend: str | None, covariates: Sequence[str]) -> ModelSpec:
    grid = raster.grid
    mean = mean_model(grid, trend, covariates)
    return ModelSpec(
        grid.names, grid.boundary, mean, grid.basis, grid.cell_volume, raster.transform
    )


def smoothing(grid: Grid, window: str, width: Sizes | None, taper: Taper) -> Smoothing:
    one_of("window", window, WINDOWS)
    taper_weights(taper, [3])
    if width is None:
        return Smoothing(window, None, taper)
    widths = per_dim("width", width, grid.dims)
    if max(widths) > max(grid.shape):
        raise ValueError(
            f"width={width} is too large: the limit is the raster's longest side, "
            f"{max(grid.shape)}."
        )
    return Smoothing(window, widths, taper)


def require_stationary_boundary(grid: Grid) -> None:
    for axis in grid.axes:
        if axis.boundary in FINITE_BOUNDARIES:
            raise ValueError(
                f"boundary={axis.boundary!r} is for fitting a CAR only. Use 'plane' or 'torus' "
                "here."
            )
