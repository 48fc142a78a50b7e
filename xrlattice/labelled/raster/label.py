"""From plain arrays back to DataArrays that can be written to any format."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.types import Array
from xrlattice.labelled.raster.attributes import (
    FLAG_ATTRS,
    NODATA_ATTRS,
    PACKING_ATTRS,
    RANGE_ATTRS,
)
from xrlattice.labelled.raster.georeference import grid_mapping_name, grid_mappings
from xrlattice.labelled.raster.read import Layer, Raster

# These describe the stored values or the file, and would be wrong on a result.
_STALE_ATTRS = {
    *NODATA_ATTRS,
    *PACKING_ATTRS,
    *RANGE_ATTRS,
    *FLAG_ATTRS,
    *("grid_mapping", "coordinates", "actual_range", "ancillary_variables"),
}
_KEPT_COORD_ENCODING = {"units", "calendar"}


def _is_plain(value: Any) -> bool:
    """Return whether every file format can hold this as an attribute."""
    listed = type(value) in (list, tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)
    items = value if listed else [value]
    return isinstance(value, str) or all(
        isinstance(v, Real) and not isinstance(v, bool) for v in items
    )


def still_holds(key: Hashable) -> bool:
    """Return whether an attribute or tag of this name is still true once the gaps are filled."""
    return key not in _STALE_ATTRS and not str(key).startswith("STATISTICS_")


def inherited_attrs(source: xr.DataArray) -> dict[Hashable, Any]:
    """Return the attributes that still hold for the same quantity with its gaps filled."""
    attrs = {
        key: value for key, value in source.attrs.items() if still_holds(key) and _is_plain(value)
    }
    names = source.attrs.get("long_name")
    if isinstance(names, tuple | list) and len(names) == source.sizes.get("band"):
        attrs["long_name"] = names  # rioxarray's band descriptions
    return attrs


def units_of(source: xr.DataArray) -> str:
    units = source.attrs.get("units", "")
    return units if isinstance(units, str) else ""


def described(long_name: str, units: str = "") -> dict[Hashable, Any]:
    return {"long_name": long_name, "units": units} if units else {"long_name": long_name}


def interval_attrs(level: float, units: str) -> dict[str, dict[Hashable, Any]]:
    return {
        end: described(f"{end} end of the {100 * level:g}% interval", units) | {"level": level}
        for end in ("lower", "upper")
    }


def transform_attrs(raster: Raster) -> dict[Hashable, Any]:
    """Return an attribute with the transform that "auto" chose, for a result that has no fit."""
    return {"chosen_transform": raster.transform.name or "none"} if raster.transform.chosen else {}


def squared(units: str) -> str:
    return units and (f"{units}2" if units.isalpha() else f"({units})2")


def _clean(coordinate: xr.DataArray) -> xr.Variable:
    variable = coordinate.variable.copy(deep=False)
    if variable.dtype == object and not isinstance(variable, xr.IndexVariable):
        items = variable.values.ravel()
        if any(item is None or isinstance(item, set | dict | list | tuple) for item in items):
            texts = np.array(list(map(str, items)))  # no file holds such items of STAC's metadata
            variable = variable.copy(data=texts.reshape(variable.shape))
    variable.encoding = {k: v for k, v in variable.encoding.items() if k in _KEPT_COORD_ENCODING}
    variable.attrs = {k: v for k, v in variable.attrs.items() if k != "bounds"}
    return variable


def coords_without(
    source: xr.DataArray, dims: Sequence[Hashable], *, mapped: bool
) -> dict[Hashable, Any]:
    """Return copies of the coordinates that do not run along `dims`; the CRS only if `mapped`."""
    dropped = [] if mapped else grid_mappings(source)
    return {
        name: _clean(coordinate)
        for name, coordinate in source.coords.items()
        if name not in dropped and not set(coordinate.dims) & set(dims)
    }


def link_grid_mapping(result: xr.DataArray | xr.Variable, name: Hashable | None) -> None:
    """Set the encoding that writers need: the grid mapping, and NaN as nodata."""
    result.encoding = {} if name is None else {"grid_mapping": name}
    if result.dtype.kind == "f":
        result.encoding["_FillValue"] = result.dtype.type(np.nan)
    elif result.dtype.kind == "b":
        result.encoding["dtype"] = "uint8"  # GeoTIFF has no booleans


def _as_source(raster: Raster, array: Any, lead: Sequence[Hashable]) -> xr.Variable:
    """Lay out an array over `lead`, the stack and the stored lattice as the source is laid out.

    That restores its order of dims, its chunks and any repeated last meridian.
    """
    variable = xr.Variable((*lead, *raster.stack_dims, *raster.grid.dims), array)
    for axis in raster.grid.axes:
        if axis.closed:
            variable = xr.Variable.concat([variable, variable.isel({axis.dim: slice(1)})], axis.dim)
    if variable.chunks is not None and raster.lazy:
        variable = variable.chunk(dict(raster.stored.chunksizes))
    return variable.transpose(*lead, *raster.source.dims)


def with_observed(raster: Raster, result: xr.DataArray) -> xr.DataArray:
    """Return a fill in which a repeated last meridian keeps its own observed values.

    Where the first meridian was repaired, the last takes the repaired value instead.
    """
    variable = result.variable
    for axis in raster.grid.axes:
        if axis.closed:
            last = {axis.dim: slice(-1, None)}
            observed = Layer(raster.stored.isel(last), raster.values.decoder).decoded()
            first = Layer(raster.stored.isel({axis.dim: slice(1)}), raster.values.decoder).decoded()
            filled = variable.isel(last)
            repaired = first.notnull() & (filled != first.astype(result.dtype))
            edge = observed.where(~repaired).fillna(filled).astype(result.dtype)
            variable = xr.Variable.concat(
                [variable.isel({axis.dim: slice(-1)}), edge.transpose(*variable.dims)], axis.dim
            )
    if variable is result.variable:
        return result
    return with_data(
        result, (variable.chunk(result.chunksizes) if result.chunks else variable).data
    )


def on_grid(
    raster: Raster,
    array: Any,
    name: Hashable,
    attrs: Mapping[Hashable, Any],
    lead: Sequence[Hashable] = (),
) -> xr.DataArray:
    variable = _as_source(raster, array, lead)
    coords = coords_without(raster.source, (), mapped=True)
    coords |= {dim: np.arange(variable.sizes[dim]) for dim in lead}
    result = xr.DataArray(variable, coords, name=name, attrs=dict(attrs))
    link_grid_mapping(result, grid_mapping_name(raster.source))
    return result


def with_data(
    like: xr.DataArray, data: Any, attrs: Mapping[Hashable, Any] | None = None
) -> xr.DataArray:
    """Return a result with new `data` on the same grid as the result `like`."""
    result = like.copy(deep=False, data=data)
    result.attrs = dict(like.attrs if attrs is None else attrs)
    link_grid_mapping(result, like.encoding.get("grid_mapping"))
    return result


def on_stack(raster: Raster, variables: Mapping[str, Any], coords: Mapping[Any, Any]) -> xr.Dataset:
    """Build a Dataset over the raster's stack, from arrays that begin with the stack dims.

    Each variable is given as (its further dims, array, attrs). Stack dims of length 1 become scalar
    coordinates.
    """
    labelled = {
        name: ((*raster.stack_dims, *dims), *rest) for name, (dims, *rest) in variables.items()
    }
    inherited = coords_without(raster.source, raster.grid.dims, mapped=False)
    result = xr.Dataset(labelled, {**inherited, **coords})
    return result.isel({dim: 0 for dim in raster.stack_dims if result.sizes[dim] == 1})


def lag_coords(names: Sequence[str], lags: Sequence[Array]) -> dict[str, Any]:
    return {
        f"lag_{name}": (f"lag_{name}", axis, described(f"lag along {name}", "cells"))
        for name, axis in zip(names, lags, strict=True)
    }


def frequency_coords(
    names: Sequence[str], shape: Sequence[int], steps: Sequence[float], units: Sequence[str]
) -> dict[str, Any]:
    return {
        f"freq_{name}": (
            f"freq_{name}",
            np.fft.fftshift(np.fft.fftfreq(size, step)),
            described(f"frequency along {name}", f"cycles per {unit}")
            | {"spacing": 1 / (size * step)},
        )
        for name, size, step, unit in zip(names, shape, steps, units, strict=True)
    }


def in_source_order(raster: Raster, result: xr.Dataset, prefix: str) -> xr.Dataset:
    """Transpose a result to the source's order, with `<prefix>_<dim>` for each lattice dim."""
    order = [f"{prefix}_{dim}" if dim in raster.grid.dims else dim for dim in raster.source.dims]
    return result.transpose(..., *(dim for dim in order if dim in result.dims))


def on_lags(raster: Raster, lags: Sequence[Array], variables: Mapping[str, Any]) -> xr.Dataset:
    """Build a Dataset as `on_stack` does, from arrays that end with the lag dims.

    Those stay in the lattice's order.
    """
    coords = lag_coords(raster.grid.names, lags)
    return on_stack(
        raster, {k: ((*dims, *coords), *rest) for k, (dims, *rest) in variables.items()}, coords
    )
