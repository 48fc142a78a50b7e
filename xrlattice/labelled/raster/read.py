"""A DataArray as a stack of oriented slices."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.types import Array, Index
from xrlattice.labelled.raster.decode import Decoder, Meaning, read_values
from xrlattice.labelled.raster.dims import Dims, lattice_dims
from xrlattice.labelled.raster.grid import Boundary, Grid, numeric, read_grid
from xrlattice.labelled.raster.place import (
    warn_of_other_crs,
    with_grid_mapping,
    with_true_transform,
)
from xrlattice.models.observations.transform import IDENTITY, Transform


def _decoded(decode: Callable[[Array], Array], transform: Transform, stored: Array) -> Array:
    return transform.forward(decode(stored))


@dataclasses.dataclass(frozen=True)
class Layer:
    """A `Layer` holds stored values over the stack dims, then the lattice dims, and their decoder.

    Nothing is loaded yet. A stack dim along which the layer does not vary has length 1.
    """

    stored: xr.Variable
    decoder: Decoder
    transform: Transform = IDENTITY

    @classmethod
    def of(
        cls, variable: xr.Variable, decoder: Decoder, grid: Grid, stack_dims: Sequence[Hashable]
    ) -> Layer:
        variable = variable.isel({axis.dim: slice(axis.size) for axis in grid.axes if axis.closed})
        return cls(variable.transpose(*stack_dims, *grid.dims), decoder)

    @property
    def decode(self) -> Callable[[Array], Array]:
        """The function that decodes to the model's scale, and warns of nodata that may be wrong."""
        return functools.partial(_decoded, self.decoder.checked, self.transform)

    @property
    def decode_quietly(self) -> Callable[[Array], Array]:
        return functools.partial(_decoded, self.decoder, self.transform)

    def slice_at(self, index: Index) -> xr.Variable:
        return self.stored[
            *(i if n > 1 else 0 for i, n in zip(index, self.stored.shape, strict=False)), ...
        ]

    def stored_window(self, index: Index, window: Sequence[slice]) -> Array:
        return np.asanyarray(self.slice_at(index)[*window].compute().data)

    def stored_windows(self, index: Index, windows: Sequence[Sequence[slice]]) -> Array:
        """Read windows of equal shape in one pass, and stack them along a new first axis."""
        if len(windows) == 1:
            return self.stored_window(index, windows[0])[None]
        parts = [self.slice_at(index)[*window] for window in windows]
        return np.asanyarray(xr.Variable.concat(parts, "_window").compute().data)

    def decoded(self, *, checked: bool = False) -> xr.Variable:
        """Return all the values, decoded and in stored order. They are lazy if the layer is."""
        return xr.apply_ufunc(
            self.decode if checked else self.decoder,
            self.stored,
            dask="parallelized",
            output_dtypes=[float],
            keep_attrs=False,
        )


@dataclasses.dataclass(frozen=True)
class Raster:
    """A `Raster` holds a DataArray with its grid, its stack dims and its values as a `Layer`.

    `values` leave out a last meridian that repeats the first, while `stored` has it. If `values`
    also leave out cells that are distrusted, the `unscreened` ones have those.
    """

    source: xr.DataArray
    stored: xr.Variable
    grid: Grid
    stack_dims: tuple[Hashable, ...]
    values: Layer
    unscreened: Layer | None = None
    noise: Layer | None = None
    """The known variances of the values' errors, on the scale of the transform."""

    @property
    def stack_shape(self) -> tuple[int, ...]:
        return tuple(self.source.sizes[dim] for dim in self.stack_dims)

    @property
    def n_slices(self) -> int:
        return math.prod(self.stack_shape)

    @property
    def n_cells(self) -> int:
        return math.prod(self.grid.shape)

    @property
    def lazy(self) -> bool:
        return self.source.chunks is not None

    @property
    def dtype(self) -> np.dtype[Any]:
        """The dtype of results on the grid."""
        return self.values.decoder.result_dtype

    @property
    def transform(self) -> Transform:
        return self.values.transform

    def transformed(self, transform: Transform) -> Raster:
        """Return the same raster, with `values` that decode to the scale of this transform."""
        return dataclasses.replace(
            self, values=dataclasses.replace(self.values, transform=transform)
        )

    def indices(self) -> Iterator[Index]:
        return np.ndindex(*self.stack_shape)

    def align(self, other: Any, name: str, meaning: Meaning = Meaning.quantity) -> Layer:
        """Read another raster as a layer on this grid, even if flipped, transposed or rounded."""
        if not isinstance(other, xr.DataArray):
            other = self._labelled_like_source(np.asanyarray(other), name)
        variable, decoder = read_values(other, name, meaning)
        spare = [
            dim
            for dim in other.dims
            if dim not in self.source.dims or (dim in self.stack_dims and other.sizes[dim] == 1)
        ]
        if any(other.sizes[dim] > 1 for dim in spare):
            raise ValueError(
                f"{name} has the dims {other.dims}, and the data has {self.source.dims}. "
                "Rename its dims or select from it, so that it lies on the data's grid."
            )
        variable = variable.isel(dict.fromkeys(spare, 0))
        for dim in variable.dims:
            variable = variable.isel({dim: self._matching_order(other, dim, name)})
        warn_of_other_crs(self.source, with_grid_mapping(other), name)
        sizes = dict.fromkeys(self.stack_dims, 1) | {
            d: self.source.sizes[d] for d in self.grid.dims
        }
        variable = variable.set_dims(sizes | dict(variable.sizes))
        return Layer.of(variable, decoder, self.grid, self.stack_dims)

    def _labelled_like_source(self, array: Array, name: str) -> xr.DataArray:
        lattice = [dim for dim in self.source.dims if dim in self.grid.dims]
        for dims in (list(self.source.dims), lattice):
            if array.shape == tuple(self.source.sizes[dim] for dim in dims):
                return xr.DataArray(array, dims=dims)
        raise ValueError(
            f"{name} has the shape {array.shape}, and the data has {dict(self.source.sizes)}. "
            "Pass a DataArray on the data's grid."
        )

    def _matching_order(self, other: xr.DataArray, dim: Hashable, name: str) -> slice:
        data_coord, other_coord = self.source[dim], other[dim]
        problem = f"has {other_coord.size} cells along {dim!r} where the data has {data_coord.size}"
        if data_coord.size == other_coord.size:
            if dim not in self.source.coords or dim not in other.coords:
                return slice(None)
            data_positions, other_positions = numeric(data_coord), numeric(other_coord)
            step = next((axis.step for axis in self.grid.axes if axis.dim == dim), 0.0)
            for order in (slice(None), slice(None, None, -1)):
                if data_positions is None or other_positions is None:
                    if np.array_equal(data_coord.values, other_coord.values[order]):
                        return order
                elif np.allclose(
                    data_positions,
                    other_positions[order],
                    rtol=0 if step else 1e-9,
                    atol=0.2 * step,
                ):
                    return order
            problem = (
                f"runs from {other_coord.values[0]} to {other_coord.values[-1]} along {dim!r} "
                f"where the data runs from {data_coord.values[0]} to {data_coord.values[-1]}"
            )
        raise ValueError(
            f"{name} is on a different grid: it {problem}. Put it on the data's grid first, "
            "with .rio.reproject_match() or .interp_like()."
        )


def read_raster(
    data: xr.DataArray,
    dims: Dims = None,
    boundary: Boundary = None,
    meaning: Meaning = Meaning.quantity,
) -> Raster:
    if not isinstance(data, xr.DataArray):
        remedy = (
            "Pick one variable, as in ds['name']."
            if isinstance(data, xr.Dataset)
            else "Wrap it in xarray.DataArray."
        )
        raise TypeError(f"The data is a {type(data).__name__}, not a DataArray. {remedy}")
    stored, decoder = read_values(data, "The data", meaning)
    data = with_true_transform(with_grid_mapping(data), lattice_dims(data, dims))
    grid = read_grid(data, dims, boundary)
    if not data.size:
        raise ValueError(
            f"The raster is empty: its sizes are {dict(data.sizes)}. Check the selection."
        )
    stack_dims = tuple(dim for dim in data.dims if dim not in grid.dims)
    return Raster(data, stored, grid, stack_dims, Layer.of(stored, decoder, grid, stack_dims))
