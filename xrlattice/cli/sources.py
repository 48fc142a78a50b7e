"""Open the input of a command, in whichever format it is."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from xrlattice.cli import masks, rasters, stac, stores, vectors
from xrlattice.cli.source import Reading, Source

_HDF5 = b"\x89HDF"


def kind_of(path: Path) -> str:
    if not path.exists():
        raise ValueError(f"The input {path} does not exist. Check the path.")
    if path.is_dir():
        if not is_zarr(path):
            raise ValueError(
                f"{path} is a folder but no Zarr store. Name its files, as in {path}/*.tif."
            )
        return "zarr"
    if path.suffix.lower() in (".json", ".geojson"):
        return "stac"
    with path.open("rb") as file:
        return "netcdf" if file.read(4).startswith((stores.CLASSIC_NETCDF, _HDF5)) else "geotiff"


def is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in ("zarr.json", ".zgroup"))


def open_source(paths: Sequence[Path], reading: Reading) -> Source:
    kinds = list(map(kind_of, paths))
    if set(kinds) <= {"netcdf", "zarr"}:
        return stores.open_stores(paths, kinds, reading)
    if len(set(kinds)) > 1:
        raise ValueError(f"The inputs mix {' and '.join(sorted(set(kinds)))}. Pass one kind.")
    if reading.variable:
        raise ValueError("--variable is for NetCDF and Zarr, and images have bands. Use --bands.")
    return (stac.open_items if "stac" in kinds else rasters.open_rasters)(paths, reading)


def raster_beside(source: Source, path: Path, flag: str) -> xr.DataArray:
    """Read the one raster of a file, which should lie on the source's grid."""
    if (kind := kind_of(path)) == "geotiff":
        raster = rasters.read(path, lazy=source.lazy).squeeze(drop=True)
        return raster.rename(dict(zip(raster.dims[-2:], source.rasters[0].dims[-2:], strict=True)))
    variables = stores.opened(path, kind, "")[0]
    if len(names := [name for name, variable in variables.items() if variable.ndim > 1]) != 1:
        raise ValueError(f"{flag} needs a file with one raster, and {path} has {names}.")
    return variables[names[0]].load()


def area_to_fill(source: Source, path: Path | None) -> xr.DataArray | None:
    """Return the area to fill: the source's ground, within any polygons or raster at `path`.

    None stands for all the cells.
    """
    if path is None:
        return source.covered
    like = source.rasters[0]
    if vectors.holds_geometries(path):
        area = masks.inside_polygons(vectors.read(path), like)
    else:
        area = raster_beside(source, path, "--where").fillna(0) != 0
    return area if source.covered is None else masks.both(area, source.covered, like)
