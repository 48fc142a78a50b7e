"""GeoTIFFs for the command line: read with their masks, and written with their tags."""

from __future__ import annotations

import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.raster import label
from xrlattice.raster.dims import lattice_dims
from xrlattice.raster.georeference import grid_mapping_name
from xrlattice.raster.grid import x_comes_first

# Bands lie apart, so that each chunk writes whole tiles of its own.
_CREATION = {
    "driver": "GTiff", "tiled": True, "blockxsize": 256, "blockysize": 256, "interleave": "band",
    "compress": "deflate", "predictor": 3, "bigtiff": "if_safer",
}  # fmt: skip
# Two grids are one if their corners agree to this share of a cell.
_SAME_PLACE = 0.01


def read(path: Path, chunks: Mapping[str, int] | None = None) -> xr.DataArray:
    """With NaN where its nodata value or its mask says so, and still packed."""
    import rioxarray

    data = rioxarray.open_rasterio(path, masked=True, chunks=dict(chunks) if chunks else None)
    if not isinstance(data, xr.DataArray):
        raise ValueError("it holds several datasets")
    return data


def tags_of(path: Path) -> dict[str, str]:
    import rasterio

    with rasterio.open(path) as file:
        return dict(file.tags())


def difference(ours: xr.DataArray, theirs: xr.DataArray) -> str | None:
    """How the second's grid differs from the first's, if it does."""
    if ours.shape != theirs.shape:
        return f"its bands, rows and columns are {theirs.shape}, not {ours.shape}"
    if ours.rio.crs != theirs.rio.crs:
        return f"its CRS is {theirs.rio.crs}, not {ours.rio.crs}"
    first, second = (np.reshape(each.rio.transform(), (3, 3)) for each in (ours, theirs))
    corners = np.array([[0, ours.sizes["x"], 0], [0, 0, ours.sizes["y"]], [1, 1, 1]])
    if (offset := np.abs(np.linalg.solve(first, second @ corners) - corners).max()) > _SAME_PLACE:
        return f"its corners lie up to {offset:.3g} cells away"
    return None


def writable(data: xr.DataArray) -> xr.DataArray:
    """Over (band, y, x). It refuses what a GeoTIFF cannot hold."""
    import rioxarray  # noqa: F401  (registers .rio)

    mapping, lattice = grid_mapping_name(data), lattice_dims(data, None)
    data = data.squeeze(
        [d for d in data.dims if d not in lattice and data.sizes[d] == 1], drop=True
    )
    if len(lattice) != 2 or data.ndim > 3:
        raise ValueError(
            f"A GeoTIFF holds rows, columns and bands, but {data.name} has the dims {data.dims}. "
            "Write a .nc or .zarr instead."
        )
    y, x = lattice[::-1] if x_comes_first(data, lattice) else lattice
    data = data.transpose(..., y, x).copy(deep=False)
    label.link_grid_mapping(data, mapping)
    if data.ndim == 3 and data.dims[0] != "band":  # such as dates, which would else be lost
        data.attrs = data.attrs | {"long_name": tuple(map(str, data[data.dims[0]].to_index()))}
    return data.rio.set_spatial_dims(x, y, inplace=True)


def write(data: xr.DataArray, path: Path) -> Any:
    """Tiled and compressed. For lazy data it gives the task that writes the values."""
    data = writable(data)
    lock = threading.Lock() if data.chunks else None
    return data.rio.to_raster(path, lock=lock, compute=False, recalc_transform=False, **_CREATION)


def copy_tags(source: Path, target: Path) -> None:
    """Those of the file and of each band that still hold, with the bands' names and units."""
    import rasterio

    with rasterio.open(source) as old, rasterio.open(target, "r+") as new:
        for band in range(old.count + 1):
            new.update_tags(
                band, **{k: v for k, v in old.tags(band).items() if label.still_holds(k)}
            )
        for band, name, unit in zip(old.indexes, old.descriptions, old.units, strict=True):
            new.set_band_description(band, name or "")
            new.set_band_unit(band, unit or "")
