"""An approximate inverse Cholesky factor W of the covariance of the observed cells."""

from __future__ import annotations

import math

import numpy as np

from xrlattice import compiled
from xrlattice.core.exceptions import SingularModelError
from xrlattice.core.threads import spans, thread_map
from xrlattice.core.types import Array
from xrlattice.covariance.grid import GridCovariance
from xrlattice.vecchia.ordering import Geometry, Level, levels_of

_PATTERNS_PER_TASK = 10_000
_CELLS_PER_TASK = 150_000


class _LevelFilter:
    """The rows of W for the cells of one level."""

    def __init__(self, level: Level, covariance: GridCovariance, variance: float) -> None:
        self.level = level
        count, width = len(level.first), level.most + 1
        self.steps, self.weights = np.zeros((count, width), np.int32), np.zeros((count, width))
        geometry = Geometry.spanning(level.offsets, level.stride)
        table = np.append(
            covariance.gamma_at([axis.lags for axis in geometry.lag_table.axes]), variance
        )
        steps, places = np.append(level.steps, 0).astype(np.int32), geometry.places[0]

        def fill(span: tuple[int, int]) -> None:
            chosen, sizes = level.neighbours(np.arange(*span))
            self.steps[slice(*span)] = steps[chosen]
            centres = np.full(len(sizes), geometry.centres[0])
            compiled.vecchia_filter.filters(
                table, geometry.lookup, centres, places[chosen], sizes, self.weights[slice(*span)]
            )

        thread_map(fill, spans(count, _PATTERNS_PER_TASK))
        if not np.isfinite(self.weights).all():
            raise SingularModelError
        self.reach = int(np.abs(steps).max())

    def apply(self, field: Array) -> tuple[Array, Array]:
        """This level's rows of W · field, and their share of WᵀW · field on the level's grid."""
        level = self.level
        padded = level.pad(field[None][level.view])
        white = np.empty(len(level.cells))

        def run(span: tuple[int, int]) -> tuple[int, Array]:
            part = slice(*span)
            cells = level.cells[part]
            low, high = max(cells[0] - self.reach, 0), min(cells[-1] + self.reach + 1, padded.size)
            back = np.zeros(high - low)
            compiled.vecchia_filter.apply(
                padded.ravel()[low:high],
                cells - low,
                level.labels[part],
                self.steps,
                self.weights,
                white[part],
                back,
            )
            return low, back

        total = np.zeros(padded.size)
        for low, back in thread_map(run, spans(len(white), _CELLS_PER_TASK)):
            total[low : low + len(back)] += back
        return white, level.fold(total.reshape(padded.shape))[0]


class VecchiaFactor:
    """W whitens the observed cells, and WᵀW is close to their precision. Fields are 0 in gaps."""

    def __init__(self, covariance: GridCovariance, observed: Array, neighbours: int) -> None:
        variance = covariance.variance
        if covariance.spectrum.intrinsic:
            variance = 100 * covariance.gamma.max()  # any large level keeps W invertible
        levels = levels_of(observed[None], covariance.wraps, neighbours)
        self._filters = [
            _LevelFilter(level, covariance, variance) for level in levels if len(level.cells)
        ]

    @property
    def least_deviation(self) -> float:
        """About the smallest standard deviation of a cell given its neighbours."""
        return 1 / max(np.abs(part.weights).max() for part in self._filters)

    def precision_times(self, field: Array) -> Array:
        out = np.zeros(field.shape)
        for part in self._filters:
            out[part.level.view[1:]] += part.apply(field)[1]
        return out

    def whiten(self, field: Array) -> Array:
        out = np.full(field.shape, math.nan)
        for part in self._filters:
            out[None][part.level.view][part.level.own] = part.apply(field)[0]
        return out
