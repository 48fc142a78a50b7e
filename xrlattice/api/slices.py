"""Do the same work on each slice of a stack."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from xrlattice.families.base import Array
from xrlattice.numerics.blas import one_blas_thread
from xrlattice.numerics.status import DataError
from xrlattice.numerics.threads import thread_map
from xrlattice.parallel.progress import progress_bar
from xrlattice.parallel.tiles import Index
from xrlattice.raster.read import Raster

R = TypeVar("R")

_SMALL_SLICE = 250_000


def map_slices(
    raster: Raster, function: Callable[[Index], R], progress: bool | None, title: str
) -> list[R]:
    """The result for each slice, in the order of `Raster.indices`."""

    def counted(index: Index) -> R:
        result = function(index)
        advance()
        return result

    with one_blas_thread(), progress_bar(progress, raster.n_slices, title) as advance:
        # Small slices run side by side; large ones in turn, each on all cores.
        if raster.n_cells <= _SMALL_SLICE:
            return thread_map(counted, raster.indices())
        return [counted(index) for index in raster.indices()]


def per_slice(
    raster: Raster, function: Callable[[Index], Sequence[Any]], progress: bool | None, title: str
) -> list[Array]:
    """Each of a function's arrays over the stack dims.

    An empty or constant slice gets NaN, unless all the slices are so.
    """

    def attempt(index: Index) -> Sequence[Any] | DataError:
        try:
            return function(index)
        except DataError as error:
            if not error.is_local:
                raise
            return error

    results = map_slices(raster, attempt, progress, title)
    example = next((result for result in results if not isinstance(result, DataError)), results[0])
    if isinstance(example, DataError):
        raise example
    blanks = [np.broadcast_to(np.nan, np.shape(like)) for like in example]
    rows = [blanks if isinstance(result, DataError) else result for result in results]
    return [over_stack(raster, column) for column in zip(*rows, strict=True)]


def over_stack(raster: Raster, arrays: Sequence[Any]) -> Array:
    """One float array per slice, as one over the stack dims. A single one is not copied."""
    stacked = np.asarray(arrays if len(arrays) > 1 else arrays[0], float)
    return stacked.reshape((*raster.stack_shape, *np.shape(arrays[0])))
