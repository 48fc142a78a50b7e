"""The grid, the number and the labels of unconditional draws."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from xrlattice.core.resources import require_memory
from xrlattice.core.types import Array
from xrlattice.labelled.inputs import options
from xrlattice.labelled.inputs.options import Sizes
from xrlattice.labelled.raster import label
from xrlattice.labelled.raster.dims import Dims, lattice_dims
from xrlattice.labelled.raster.grid import Boundary
from xrlattice.labelled.raster.read import Raster, read_raster


def blank_raster(
    grid: Sizes | xr.DataArray, names: Sequence[str], dims: Dims, boundary: Boundary
) -> Raster:
    """Return a raster of one slice with no data, to draw fields on.

    It lies on a shape with these dim `names`, or on the grid of a DataArray.
    """
    if not isinstance(grid, xr.DataArray):
        shape = options.per_dim("grid", grid, names)
        require_memory(8 * math.prod(shape), f"A grid of shape {shape}", "Use a smaller one.")
        grid, dims = xr.DataArray(np.broadcast_to(0.0, shape), dims=names), names
    elif dims is None and len(names) != 2 and set(names) <= set(grid.dims):
        dims = names
    blank = grid.copy(deep=False, data=np.broadcast_to(0.0, grid.shape)).drop_attrs(deep=False)
    lattice = lattice_dims(grid, dims)
    raster = read_raster(
        blank.isel({d: 0 for d in grid.dims if d not in lattice}, drop=True), lattice, boundary
    )
    options.require_stationary_boundary(raster.grid)
    return raster


def count_of(n: int | None, raster: Raster, workspace: int, each: int) -> int:
    """Return how many fields to draw, and refuse more than the memory can hold.

    The `workspace` and `each` draw take so many bytes per cell.
    """
    count = 1 if n is None else options.whole_number("n", n, most=options.MAX_DRAWS)
    require_memory(
        (workspace + each * count) * raster.n_cells,
        f"Drawing {count:,} fields of shape {raster.grid.shape}",
        "Draw fewer at a time, or on a smaller grid.",
    )
    return count


def labelled(raster: Raster, fields: Array, n: int | None, long_name: str) -> xr.DataArray:
    """Label oriented (draw, *lattice) fields with the raster's grid.

    If `n` is None, the result has no dim `draw`.
    """
    stored, attrs = fields[:, *raster.grid.flips], label.described(long_name)
    if n is None:
        return label.on_grid(raster, stored[0], "simulation", attrs)
    return label.on_grid(raster, stored, "simulation", attrs, ["draw"])
