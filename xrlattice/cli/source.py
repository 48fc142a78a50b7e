"""The input of a command once it is open, and the options that say how to read it."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from xrlattice.labelled.inputs.times import time_coordinate
from xrlattice.labelled.raster import geotiff
from xrlattice.labelled.raster.dims import lattice_dims

# A larger input is read and filled in parts. Kriging so many cells at once takes 2 GB.
LAZY_CELLS = 5_000_000
# A chunk holds a whole number of a GeoTIFF's tiles, and is about as large as a region.
CHUNK_SIDE = 1024


@dataclasses.dataclass(frozen=True)
class Reading:
    """A `Reading` holds the flags that say how to read the input, each under its own name."""

    variable: Sequence[str] = ()
    nodata: float | None = None
    mask: str | None = None
    clear: Sequence[int] = ()
    cloud_bits: Sequence[int] = ()
    bands: Sequence[str] = ()
    dates: str | None = None
    physical: bool = False
    boa_offset: str = "auto"
    around: Any = None
    """This is no flag. It holds any geometries near which alone a catalogue need be read."""


class Part(NamedTuple):
    """A `Part` is an input file, and the `cells` of the data that are these `bands` of it.

    For a result on other dates or cells, it is only a name for some of those.
    """

    path: Path
    cells: Mapping[Hashable, Any]
    bands: Sequence[int] = ()


@dataclasses.dataclass(frozen=True)
class Source:
    """A `Source` is the open input. Its `data` is a DataArray for GeoTIFFs, and else a Dataset.

    If it is `dated`, it is filled jointly by default. `covered` is where it has ground at all.
    `notes` tell the user what was found. It reads the `files`, as a VRT does others.
    """

    data: xr.DataArray | xr.Dataset
    parts: Sequence[Part]
    lazy: bool
    dated: bool = False
    covered: xr.DataArray | None = None
    notes: Sequence[str] = ()
    files: Sequence[Path] = ()
    names: Sequence[Hashable] = ()
    """These are the variables of a Dataset that are to be filled."""

    @property
    def rasters(self) -> list[xr.DataArray]:
        return (
            [self.data]
            if isinstance(self.data, xr.DataArray)
            else [self.data[k] for k in self.names]
        )

    @property
    def time_dim(self) -> Hashable | None:
        first = self.rasters[0]
        stack = [dim for dim in first.dims if dim not in lattice_dims(first, None)]
        dims = sorted(stack, key=lambda dim: dim != "time")
        return next((dim for dim in dims if time_coordinate(first, dim) is not None), None)

    def only_raster(self, command: str) -> xr.DataArray:
        if len(self.names) > 1:
            raise ValueError(
                f"{command} takes one variable, and the input has {self.names}. Pass --variable."
            )
        return self.rasters[0]

    def to_work_on(self, *, one: bool) -> xr.DataArray | xr.Dataset:
        """Return the data to work on. If the output is a GeoTIFF, that must be `one` raster."""
        if not one or isinstance(self.data, xr.DataArray):
            return self.data
        if len(self.names) > 1:
            raise ValueError(
                f"A GeoTIFF holds one variable, and the input has {self.names}. Pass --variable."
            )
        geotiff.writable(data := self.rasters[0])
        return data


def is_large(cells: int) -> bool:
    return cells > LAZY_CELLS


@contextlib.contextmanager
def opening(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each library has its own errors for a damaged file
        reason = str(error.__cause__ or error).strip().splitlines() or [type(error).__name__]
        raise ValueError(
            f"Cannot read {path} as a whole GeoTIFF, NetCDF file or Zarr store: {reason[0]}"
        ) from error
