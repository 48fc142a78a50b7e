"""The CF grid mapping of a DataArray, read and rewritten as plain attributes."""

from __future__ import annotations

import copy
import json
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.types import Array
from xrlattice.labelled.raster.dims import is_longitude

_MARKS = {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform", "gcps", "rpcs"}


def _linked(data: xr.DataArray) -> dict[str, list[str]]:
    """Return the grid mappings that the array names, each with the names of its coordinates.

    Those are listed only in CF's extended form, "crs: x y".
    """
    text = data.encoding.get("grid_mapping", data.attrs.get("grid_mapping"))
    if not isinstance(text, str):
        return {}
    pairs = re.findall(r"([^\s:]+)\s*:((?:\s*[^\s:]+(?![^\s:]|\s*:))*)", text) or [(text, "")]
    return {name: coordinates.split() for name, coordinates in pairs if name in data.coords}


def is_mapping(coordinate: xr.DataArray) -> bool:
    return not coordinate.ndim and bool(_MARKS & coordinate.attrs.keys())


def grid_mappings(data: xr.DataArray) -> list[Hashable]:
    """Return the names of the coordinates that hold a CRS.

    Arithmetic drops the array's link to them, so those that it does not name count too.
    """
    marked = [n for n, c in data.coords.items() if n == "spatial_ref" or is_mapping(c)]
    return list(dict.fromkeys([*_linked(data), *sorted(marked, key=lambda n: n != "spatial_ref")]))


def _in_degrees(attrs: Mapping[Hashable, Any]) -> bool | None:
    """Return whether a grid mapping's coordinates are degrees, or None if it does not say."""
    wkt = str(attrs.get("crs_wkt", attrs.get("spatial_ref", "")))
    if "grid_mapping_name" in attrs:
        return str(attrs["grid_mapping_name"]).endswith("latitude_longitude")
    return "PROJC" not in wkt if "GEOGC" in wkt else None


def grid_mapping_name(data: xr.DataArray) -> Hashable | None:
    """Return the name of the coordinate that holds the CRS of the array's own dims, if one does."""
    linked, names = _linked(data), grid_mappings(data)
    for name, coordinates in linked.items():
        if set(coordinates) <= set(data.dims):
            return name
    if len(names) > 1 and names[0] != "spatial_ref":
        degrees = any(is_longitude(data, dim, None) for dim in data.dims)
        names.sort(key=lambda name: _in_degrees(data.coords[name].attrs) != degrees)
    return names[0] if names else None


def mapping_attrs(data: xr.DataArray) -> dict[Hashable, Any]:
    name = grid_mapping_name(data)
    return {} if name is None else data.coords[name].attrs


def is_geographic(data: xr.DataArray) -> bool | None:
    """Return whether the array's CRS is in degrees, or None if there is no CRS to tell by."""
    return _in_degrees(mapping_attrs(data))


def coarser_control(attrs: Mapping[Hashable, Any], rows: int, columns: int) -> dict[Hashable, Any]:
    """Return the ground control points and RPCs of a grid mapping, rescaled to blocks of cells.

    The `attrs` are rioxarray's, and each block has so many `rows` and `columns`.
    """
    control = {
        k: json.loads(v) if isinstance(v, str) else copy.deepcopy(v)
        for k, v in attrs.items()
        if k in ("gcps", "rpcs")
    }
    for point in control.get("gcps", {}).get("features", []):
        point["properties"]["row"] /= rows
        point["properties"]["col"] /= columns
    if rpcs := control.get("rpcs"):
        # Unlike control points, RPCs count from the centre of the first cell.
        for name, size in {"line": rows, "samp": columns}.items():
            rpcs[f"{name}_off"] = (rpcs[f"{name}_off"] + 0.5) / size - 0.5
            rpcs[f"{name}_scale"] /= size
    return {key: json.dumps(value) for key, value in control.items()}


def stored_transform(data: xr.DataArray) -> Array | None:
    """Return the transform that the grid mapping stores, or None if it has none.

    It is the 2 × 3 matrix from (column, row, 1) at cell corners to map (x, y).
    """
    text = mapping_attrs(data).get("GeoTransform")
    try:
        numbers = text.split() if isinstance(text, str) else text
        return np.array(numbers, float).reshape(2, 3)[:, [1, 2, 0]]
    except (TypeError, ValueError):
        return None


def has_only_control(data: xr.DataArray) -> bool:
    """Return whether the raster is placed by control points or RPCs alone.

    Beside those, a stored identity says that there is no transform.
    """
    stored = stored_transform(data)
    unset = stored is not None and np.array_equal(stored, np.eye(2, 3))
    return unset and bool({"gcps", "rpcs"} & mapping_attrs(data).keys())


def transform_text(transform: Array) -> str:
    return " ".join(repr(float(number)) for number in transform[:, [2, 0, 1]].ravel())
