"""The input of a command: a GeoTIFF, a NetCDF file, a Zarr store, or GeoTIFFs of several dates."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from xrlattice.cli.dates import dates_of
from xrlattice.inputs.variables import decoded, stacked
from xrlattice.raster import geotiff

# A larger input is read and filled in parts. Kriging so many cells at once takes 2 GB.
LAZY_CELLS = 5_000_000
# Chunks of a whole number of a GeoTIFF's tiles, and about as large as a region.
_CHUNK_SIDE = 1024
_CLASSIC_NETCDF, _HDF5 = b"CDF", b"\x89HDF"


@dataclasses.dataclass(frozen=True)
class Source:
    """GeoTIFFs give a DataArray, several of them over `time`. Other formats give a Dataset."""

    data: xr.DataArray | xr.Dataset
    paths: Sequence[Path]
    lazy: bool
    dated_by: str = ""

    @property
    def is_stack(self) -> bool:
        return len(self.paths) > 1


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each library has its own errors for a damaged file
        reason = str(error.__cause__ or error).strip().splitlines() or [type(error).__name__]
        raise ValueError(
            f"Cannot read {path} as a whole GeoTIFF, NetCDF file or Zarr store: {reason[0]}"
        ) from error


def kind_of(path: Path) -> str:
    if not path.exists():
        raise ValueError(f"The input {path} does not exist. Check the path.")
    if path.is_dir():
        if not is_zarr(path):
            raise ValueError(
                f"{path} is a folder but no Zarr store. Name its files, as in {path}/*.tif."
            )
        return "zarr"
    with path.open("rb") as file:
        return "netcdf" if file.read(4).startswith((_CLASSIC_NETCDF, _HDF5)) else "geotiff"


def is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in ("zarr.json", ".zgroup"))


def require_engine(kind: str) -> None:
    engines = {"zarr": {"zarr"}, "netcdf": {"netcdf4", "h5netcdf"}}.get(kind)
    if engines and not engines & xr.backends.list_engines().keys():
        package = "zarr" if kind == "zarr" else "netCDF4"
        raise ImportError(
            f"This format needs {package}, which is not installed. Run: pip install {package}"
        )


def _require_whole(path: Path, data: xr.Dataset) -> None:
    """A classic NetCDF file that is cut short would read as zeros."""
    with path.open("rb") as file:
        classic = file.read(3) == _CLASSIC_NETCDF
    sizes = (
        v.size * np.dtype(v.encoding.get("dtype", v.dtype)).itemsize
        for v in data.variables.values()
    )
    if classic and path.stat().st_size < sum(sizes):
        raise OSError("it is shorter than its variables")


def _open_dataset(path: Path, kind: str, variables: Sequence[str]) -> Source:
    require_engine(kind)
    with _reading(path):
        engine = "zarr" if kind == "zarr" else None
        data = xr.open_dataset(path, engine=engine, decode_coords="all", decode_timedelta=False)
        if kind == "netcdf":
            _require_whole(path, data)
    if unknown := [name for name in variables if name not in data.data_vars]:
        raise ValueError(
            f"{path} has no variable {unknown[0]!r}. Choose from {list(data.data_vars)}."
        )
    data = data[list(variables)] if variables else data
    lazy = max((v.size for v in data.values()), default=0) > LAZY_CELLS
    with _reading(path):
        return Source(data.chunk("auto") if lazy else data.load(), [path], lazy)


def _open_geotiffs(paths: Sequence[Path]) -> Source:
    rasters, tags = [], []
    for path in paths:
        with _reading(path):
            rasters.append(geotiff.read(path))
            tags.append(geotiff.tags_of(path))
    lazy = sum(raster.size for raster in rasters) > LAZY_CELLS
    for k, path in enumerate(paths):
        with _reading(path):
            chunks = {"band": 1, "y": _CHUNK_SIDE, "x": _CHUNK_SIDE}
            rasters[k] = geotiff.read(path, chunks) if lazy else rasters[k].load()
    if len(paths) == 1:
        return Source(rasters[0], paths, lazy)
    for path, raster in zip(paths[1:], rasters[1:], strict=True):
        if difference := geotiff.difference(rasters[0], raster):
            raise ValueError(
                f"{path} is not on the grid of {paths[0]}: {difference}. Warp the files to one "
                "grid first, as with gdalwarp."
            )
    times, dated_by = dates_of(paths, tags)
    return Source(stacked(list(map(decoded, rasters)), "time", times), paths, lazy, dated_by)


def open_source(paths: Sequence[Path], variables: Sequence[str]) -> Source:
    kinds = list(map(kind_of, paths))
    if set(kinds) == {"geotiff"}:
        if variables:
            raise ValueError(
                "--variable is for NetCDF and Zarr, and a GeoTIFF has bands. Leave it out."
            )
        return _open_geotiffs(paths)
    if len(paths) > 1:
        raise ValueError(
            "Several inputs must all be GeoTIFFs, one for each date. Fill a NetCDF file or Zarr "
            "store by itself."
        )
    return _open_dataset(paths[0], kinds[0], variables)
