"""Do the same work on each slice of a stack."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from xrlattice.families.base import Array
from xrlattice.numerics.status import DataError, Status
from xrlattice.numerics.threads import one_blas_thread, thread_map
from xrlattice.parallel.progress import progress_bar
from xrlattice.raster.read import Index, Raster

R = TypeVar("R")

_SMALL_SLICE = 250_000


def map_slices(
    raster: Raster, function: Callable[[Index], R], progress: bool | None, title: str
) -> list[R | DataError]:
    """The result for each slice. In a stack, an empty or constant one gives its error instead."""

    def attempt(index: Index) -> R | DataError:
        try:
            return function(index)
        except DataError as error:
            if raster.n_slices == 1 or error.status == Status.failed:
                raise
            return error
        finally:
            advance()

    with one_blas_thread(), progress_bar(progress, raster.n_slices, title) as advance:
        # Small slices run side by side; large ones in turn, each on all cores.
        if raster.n_cells <= _SMALL_SLICE:
            return thread_map(attempt, raster.indices())
        return [attempt(index) for index in raster.indices()]


def per_slice(
    raster: Raster, function: Callable[[Index], Sequence[Any]], progress: bool | None, title: str
) -> list[Array]:
    """Each of a function's arrays over the stack dims, NaN for slices that have none."""
    results = map_slices(raster, function, progress, title)
    example = next((result for result in results if not isinstance(result, DataError)), results[0])
    if isinstance(example, DataError):
        raise example
    columns = []
    for k, like in enumerate(example):
        rows = [
            np.full(np.shape(like), np.nan) if isinstance(r, DataError) else np.asarray(r[k], float)
            for r in results
        ]
        columns.append(
            (np.stack(rows) if len(rows) > 1 else rows[0]).reshape(
                (*raster.stack_shape, *np.shape(like))
            )
        )
    return columns
