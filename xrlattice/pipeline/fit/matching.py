"""Check that a given fit suits a raster, and find the raster's slices in it."""

from __future__ import annotations

import collections
import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from xrlattice.core.types import Array
from xrlattice.labelled.raster.grid import Grid


def require_same_cells(
    kind: str, dims: tuple[str, ...], cell_size: Sequence[float], grid: Grid
) -> None:
    """Refuse a fit whose lattice dims or cell size differ from the grid's.

    `kind` names the class of the fit.
    """
    if len(dims) != len(grid.dims):
        raise ValueError(
            f"The {kind} has the lattice dims {dims}, but the data has {grid.dims}. They "
            "match by position, so pass dims= to name as many."
        )
    if dims != grid.names and set(dims) == set(grid.names):
        raise ValueError(
            f"The {kind} has the lattice dims {dims}, but here they are {grid.names}. They match "
            f"by position, so pass dims={dims}."
        )
    others = ", derive a model with fit.model.aggregate(), or pass fit.model to insist"
    others *= kind == "Fit"
    for axis, size, fitted_size in zip(grid.axes, grid.cell_size, cell_size, strict=True):
        # Rounded coordinates blur the step of a short axis.
        if axis.size > 1 and abs(size / fitted_size - 1) > min(0.01 + 0.5 / axis.size, 0.1):
            raise ValueError(
                f"The {kind} is for a cell size of {fitted_size:.6g} along {axis.dim!r}, but "
                f"the data's is {size:.6g}. Fit this raster{others}."
            )


def positions(labels: Any, wanted: Array, dim: Hashable) -> list[int] | None:
    """Return where each wanted label stands among the Fit's, or None if one is not there.

    Repeated labels match in their order.
    """
    places = collections.defaultdict(list)
    for place, name in enumerate(labels):
        places[name].append(place)
    names = list(pd.Index(wanted.reshape(-1)))
    for name, count in collections.Counter(names).items():
        if len(places[name]) not in (0, 1, count):
            raise ValueError(
                f"The Fit has {len(places[name])} fits for {dim}={name}, and the data has {count} "
                "such slices, so they cannot be matched. Pick the fits with fit.isel()."
            )
    turns = {name: itertools.cycle(repeats) for name, repeats in places.items()}
    return [next(turns[name]) for name in names] if all(places[name] for name in names) else None
