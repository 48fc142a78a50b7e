"""The CF grid mapping of a DataArray, read and rewritten as plain attributes."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xrlattice.families.base import Array


def grid_mapping_name(data: xr.DataArray) -> Hashable | None:
    """The coordinate that holds the CRS. Arithmetic drops the link to it, so look around too."""
    for name in (data.encoding.get("grid_mapping"), data.attrs.get("grid_mapping"), "spatial_ref"):
        if isinstance(name, str) and name in data.coords:
            return name
    marks = {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform"}
    return next((n for n, c in data.coords.items() if not c.ndim and marks & c.attrs.keys()), None)


def _mapping_attrs(data: xr.DataArray) -> dict[Hashable, object]:
    name = grid_mapping_name(data)
    return {} if name is None else data.coords[name].attrs


def is_geographic(data: xr.DataArray) -> bool:
    attrs = _mapping_attrs(data)
    wkt = str(attrs.get("crs_wkt", attrs.get("spatial_ref", "")))
    return attrs.get("grid_mapping_name") == "latitude_longitude" or wkt.startswith("GEOG")


def stored_transform(data: xr.DataArray) -> Array | None:
    """The 2 × 3 matrix from (column, row, 1) at cell corners to map (x, y), if one is stored."""
    text = _mapping_attrs(data).get("GeoTransform")
    try:
        numbers = text.split() if isinstance(text, str) else text
        return np.array(numbers, float).reshape(2, 3)[:, [1, 2, 0]]
    except (TypeError, ValueError):
        return None


def transform_text(transform: Array) -> str:
    return " ".join(repr(float(number)) for number in transform[:, [2, 0, 1]].ravel())
