"""GeoTIFFs for the command line: read with their masks, and written with their tags."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrlattice.labelled.raster import label
from xrlattice.labelled.raster.dims import lattice_dims
from xrlattice.labelled.raster.georeference import grid_mapping_name, has_only_control
from xrlattice.labelled.raster.grid import x_comes_first
from xrlattice.labelled.raster.place import SAME_PLACE, place_of, with_grid_mapping

# Bands lie apart, so that each chunk writes whole tiles of its own.
_CREATION = {
    "driver": "GTiff", "tiled": True, "blockxsize": 256, "blockysize": 256, "interleave": "band",
    "compress": "deflate", "predictor": 3, "bigtiff": "if_safer",
}  # fmt: skip


class Header(NamedTuple):
    """A `Header` holds what is known of a file before its values are read.

    That includes its `tags`, the `names` of its bands, which of them are `alpha`, and the `files`
    that it reads.
    """

    tags: dict[str, str]
    names: list[str]
    alpha: list[int]
    has_palette: bool
    cells: int
    files: list[Path]
    bounds: tuple[float, ...]
    cell_size: float
    has_nodata: bool
    has_whole_numbers: bool


def header_of(path: Path) -> Header:
    import rasterio

    with rasterio.open(path) as file:
        kinds = [kind.name for kind in file.colorinterp]
        return Header(
            dict(file.tags()),
            [name or "" for name in file.descriptions],
            [k for k, kind in enumerate(kinds) if kind == "alpha"],
            "palette" in kinds,
            file.count * file.height * file.width,
            list(map(Path, file.files)),
            tuple(file.bounds),
            float(f"{file.res[0]:.4g}"),
            file.nodata is not None,
            all("int" in dtype for dtype in file.dtypes),
        )


def read(path: Path) -> xr.DataArray:
    """Open a raster file, with NaN where its nodata value or its mask says so, and still packed."""
    import rioxarray

    data = rioxarray.open_rasterio(path, masked=True, cache=False)
    if not isinstance(data, xr.DataArray):
        raise ValueError("it holds several datasets")
    return data


def offset_between(reference: xr.DataArray, raster: xr.DataArray) -> tuple[int, int] | str:
    """Return the row and column at which `raster` begins in the grid of `reference`.

    If it does not lie on that grid, return a text that says why.
    """
    if reference.rio.crs != raster.rio.crs:
        return f"its CRS is {raster.rio.crs}, not {reference.rio.crs}"
    first, second = (place_of(data) for data in (reference, raster))
    assert first is not None and second is not None
    column, row = np.linalg.solve(
        first.matrix[:, :2], second.matrix[:, 2] - first.matrix[:, 2]
    ).round()
    moved = np.column_stack([first.matrix[:, :2], first.on_map(column, row)])
    if (apart := second.cells_from(moved)) > SAME_PLACE:
        return (
            f"its corners lie up to {apart:.3g} cells off, in cells of {abs(second.matrix[0, 0]):g}"
        )
    if "x" not in reference.coords and (row or column or reference.shape[1:] != raster.shape[1:]):
        return "they are rotated, and differ in extent"
    return int(row), int(column)


def register_rio() -> None:
    """Give xarray's objects the accessor `.rio`."""
    import rioxarray  # noqa: F401


def writable(data: xr.DataArray) -> xr.DataArray:
    """Return the data over (band, y, x), ready to write, and refuse what a GeoTIFF cannot hold."""
    from affine import Affine

    register_rio()
    data = with_grid_mapping(data)
    mapping, lattice = grid_mapping_name(data), lattice_dims(data, None)
    data = data.squeeze(
        [d for d in data.dims if d not in lattice and data.sizes[d] == 1], drop=True
    )
    if len(lattice) != 2 or data.ndim > 3:
        raise ValueError(
            f"A GeoTIFF holds rows, columns and bands, but the result has the dims {data.dims}. "
            "Write a .nc or .zarr instead."
        )
    y, x = lattice[::-1] if x_comes_first(data, lattice) else lattice
    data = data.transpose(..., y, x).copy(deep=False)
    label.link_grid_mapping(data, mapping)
    # Labels such as dates would else be lost.
    if data.ndim == 3 and (data.dims[0] != "band" or data["band"].dtype.kind in "OU"):
        data.attrs = data.attrs | {"long_name": tuple(map(str, data[data.dims[0]].to_index()))}
    data = data.rio.set_spatial_dims(x, y, inplace=True)
    if (place := place_of(data, lattice)) is None or has_only_control(data):
        return data
    # With no coordinates left, rioxarray writes the transform as it is given.
    data = data.drop_vars([x, y], errors="ignore").rio.set_spatial_dims(x, y, inplace=True)
    return data.rio.write_transform(Affine(*place.matrix.ravel()), inplace=True)


def north_up(data: xr.DataArray) -> xr.DataArray:
    """Flip a raster so that its rows run southward and its columns eastward.

    Few programs show a GeoTIFF rightly whose rows run northward, as those of NetCDF often do.
    """
    place = place_of(data, lattice_dims(data, None))
    if place is None or not all(dim in data.coords for dim in place.dims):
        return data
    wrong = place.matrix[0, 0] < 0, place.matrix[1, 1] > 0
    dim_flips = zip(place.dims, wrong, strict=True)
    return data.isel({dim: slice(None, None, -1) for dim, flips in dim_flips if flips})


def write(data: xr.DataArray, path: Path) -> Any:
    """Write a tiled, compressed GeoTIFF. For lazy data, return the task that writes the values."""
    data = writable(data)
    lock = threading.Lock() if data.chunks else None
    return data.rio.to_raster(path, lock=lock, compute=False, recalc_transform=False, **_CREATION)


def copy_tags(source: Path, target: Path, bands: Sequence[int]) -> None:
    """Copy the tags that still hold from the `source` file and these `bands` of it to `target`.

    The names and units of the bands are copied too, and so are any RPCs.
    """
    import rasterio

    with rasterio.open(source) as old, rasterio.open(target, "r+") as new:
        for band, source_band in enumerate([0, *bands]):
            new.update_tags(
                band, **{k: v for k, v in old.tags(source_band).items() if label.still_holds(k)}
            )
        for band, source_band in enumerate(bands, 1):
            new.set_band_description(band, old.descriptions[source_band - 1] or "")
            new.set_band_unit(band, old.units[source_band - 1] or "")
        if old.rpcs:
            new.rpcs = old.rpcs


def require_whole(path: Path) -> None:
    """Read a written file back, and raise an error if any block of it is missing or damaged.

    GDAL only logs an error that comes as it closes a file, such as that of a full disk.
    """
    import rasterio

    try:
        with rasterio.open(path) as file:
            for band in file.indexes:
                for (row, column), window in file.block_windows(band):
                    file.block_size(band, row, column)  # it raises if the block was never written
                    file.read(band, window=window)
    except (rasterio.errors.RasterioError, rasterio.errors.RasterBlockError):
        raise OSError(f"{path.name} was not written whole. Check that the disk has room.") from None
