"""Which dims of a DataArray form the lattice."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence

import xarray as xr

Dims = Hashable | Sequence[Hashable] | None

_LONGITUDES = {"lon", "long", "longitude", "lons", "rlon"}
_LATITUDES = {"lat", "latitude", "lats", "rlat"}
_NAMES = {
    "y": {"y", "northing", "north", "south_north", "row", "rows", *_LATITUDES},
    "x": {"x", "easting", "east", "west_east", "col", "cols", "column", *_LONGITUDES},
}
_STANDARD_NAMES = {
    "y": {"latitude", "grid_latitude", "projection_y_coordinate"},
    "x": {"longitude", "grid_longitude", "projection_x_coordinate"},
}
_UNITS = {"y": re.compile(r"degrees?[ _]?n(orth)?$"), "x": re.compile(r"degrees?[ _]?e(ast)?$")}
_STACK_NAMES = {"band", "time", "draw", "variable", "channel", "member"}


def _attribute(data: xr.DataArray, dim: Hashable, name: str) -> str:
    coordinate = data.coords.variables.get(dim)
    return "" if coordinate is None else str(coordinate.attrs.get(name, "")).strip().lower()


def role_of(data: xr.DataArray, dim: Hashable) -> str | None:
    """Return "x" or "y" if the dim's CF attributes, or failing those its name, say so."""
    for role in "yx":
        if (
            _attribute(data, dim, "axis") == role
            or _attribute(data, dim, "standard_name") in _STANDARD_NAMES[role]
            or _UNITS[role].match(_attribute(data, dim, "units"))
        ):
            return role
    return next((role for role in "yx" if str(dim).lower() in _NAMES[role]), None)


def is_longitude(data: xr.DataArray, dim: Hashable, geographic: bool | None) -> bool:
    """Return whether a coordinate is in degrees east.

    Its units decide, or else the CRS, or else its name.
    """
    standard, units = (_attribute(data, dim, key) for key in ("standard_name", "units"))
    if _UNITS["x"].match(units):
        return True
    if (units and not units.startswith(("deg", "°"))) or standard.startswith("projection"):
        return False
    if geographic is not None and not units and dim in data.dims:
        return geographic and role_of(data, dim) == "x"
    named = str(dim).lower() in _LONGITUDES or standard in {"longitude", "grid_longitude"}
    return named or bool(geographic and role_of(data, dim) == "x")


def is_rotated_longitude(data: xr.DataArray, dim: Hashable) -> bool:
    return str(dim).lower() == "rlon" or _attribute(data, dim, "standard_name") == "grid_longitude"


def lattice_dims(data: xr.DataArray, dims: Dims) -> tuple[Hashable, ...]:
    if dims is not None:
        named = tuple(dims) if isinstance(dims, Iterable) and not isinstance(dims, str) else (dims,)
        for dim in named:
            if dim not in data.dims:
                raise ValueError(f"dims= names {dim!r}, but the data's dims are {data.dims}.")
        if not 1 <= len(named) <= 3 or len(set(named)) < len(named):
            raise ValueError(f"dims={dims!r} is not valid: name 1, 2 or 3 different dims.")
        return named
    if not data.ndim:
        raise ValueError("The data is a single value, with no dims. Pass a raster or a series.")
    roles = {role_of(data, dim): dim for dim in data.dims}
    if "y" in roles and "x" in roles:
        return roles["y"], roles["x"]
    # Where nothing marks both, pass over dims that are plainly a stack if two others remain.
    plain = [d for d in data.dims if data.sizes[d] > 1 and str(d).lower() not in _STACK_NAMES]
    longer = [d for d in data.dims if data.sizes[d] > 1]
    chosen = (plain if len(plain) > 1 else longer or list(data.dims))[-2:]
    return tuple(sorted(chosen, key=lambda dim: {"y": 0, None: 1, "x": 2}[role_of(data, dim)]))
