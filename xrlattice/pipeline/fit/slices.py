"""Do the same work on each slice of a stack."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from xrlattice.core.exceptions import DataError
from xrlattice.core.failures import Failures
from xrlattice.core.resources import require_memory
from xrlattice.core.types import Array, Index
from xrlattice.labelled.raster.read import Raster
from xrlattice.tiling.run import kriging_bytes, map_units
from xrlattice.tiling.subsample import MAX_FIT_CELLS, window_shape

R = TypeVar("R")

# Each number of a result has about this many others behind it while its slice is worked on.
_TEMPORARIES = 6


def map_slices(
    raster: Raster,
    function: Callable[[Index], R],
    progress: bool | None,
    title: str,
    outcome: str | None,
    extra_bytes: float = 0,
) -> list[R | DataError]:
    """Call a function on the index of each slice, in the order of `Raster.indices`.

    Return for each its result, or the error that says why it has none.
    """
    failures = Failures(title, outcome, raster.stack_dims, raster.n_slices)
    shape = window_shape(raster.grid.shape, MAX_FIT_CELLS)
    results = map_units(
        lambda index: failures.attempt(index, lambda: function(index)),
        list(raster.indices()),
        shape,
        title,
        progress,
        kriging_bytes(shape) + extra_bytes,
    )
    failures.report()
    return results


def require_memory_for_results(raster: Raster, title: str, size: int) -> None:
    """Refuse results of `size` numbers for each slice, if they cannot be held and stacked."""
    require_memory(
        8 * size * (2 * raster.n_slices + _TEMPORARIES),
        f"{title} with {size:,} values for each of {raster.n_slices:,} slices",
        "Ask for fewer lags or slices at a time.",
    )


def per_slice(
    raster: Raster,
    function: Callable[[Index], Sequence[Any]],
    progress: bool | None,
    title: str,
    size: int = 1,
) -> list[Array]:
    """Call a function on each slice, and stack each of the arrays it gives over the stack dims.

    The arrays of one slice hold `size` numbers in all. A slice that fails gets NaN.
    """
    require_memory_for_results(raster, title, size)
    results = map_slices(
        raster, function, progress, title, "which are NaN", 8 * _TEMPORARIES * size
    )
    example = next((result for result in results if not isinstance(result, DataError)), results[0])
    if isinstance(example, DataError):
        raise example
    blanks = [np.broadcast_to(np.nan, np.shape(like)) for like in example]
    rows = [blanks if isinstance(result, DataError) else result for result in results]
    return [over_stack(raster, column) for column in zip(*rows, strict=True)]


def over_stack(raster: Raster, arrays: Sequence[Any]) -> Array:
    """Join one float array per slice into one over the stack dims. A single one is not copied."""
    stacked = np.asarray(arrays if len(arrays) > 1 else arrays[0], float)
    return stacked.reshape((*raster.stack_shape, *np.shape(arrays[0])))
