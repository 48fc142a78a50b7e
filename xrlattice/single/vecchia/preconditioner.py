"""An approximate inverse Cholesky factor W of the covariance of the observed cells."""

from __future__ import annotations

import math

import numpy as np

from xrlattice.core import compiled
from xrlattice.core.exceptions import SingularModelError
from xrlattice.core.threads import spans, thread_map
from xrlattice.core.types import Array
from xrlattice.models.covariance.grid import GridCovariance
from xrlattice.models.covariance.steepness import log_steepness
from xrlattice.models.families.density import Spectrum
from xrlattice.single.vecchia.ordering import Geometry, Subgrid, subgrids_of

# Each task is some milliseconds of work, which outweighs handing it to a thread.
_PATTERNS_PER_TASK = 10_000
# So many cells are as much work when the factor is applied.
_CELLS_PER_TASK = 150_000
# Under scattered gaps each cell has weights of its own, and this many take 1.2 GB.
_MAX_WEIGHTS = 10**8


def neighbours_for(spectrum: Spectrum, cells: int = 1) -> int:
    """Return how many neighbours a factor needs, within the memory for so many `cells`.

    Under a steep spectrum near cells screen far ones less, so it needs more of them.
    """
    steepness = log_steepness(spectrum) / math.log(10)
    wanted = 24 if steepness < 3 else 48 if steepness < 4 else 72
    return max(min(wanted, _MAX_WEIGHTS // cells), 24)


class _SubgridFilter:
    """The rows of W for the cells of one subgrid."""

    def __init__(self, subgrid: Subgrid, covariance: GridCovariance, variance: float) -> None:
        self.subgrid = subgrid
        count, width = len(subgrid.first), subgrid.most + 1
        self.steps, self.weights = np.zeros((count, width), np.int32), np.zeros((count, width))
        geometry = Geometry.spanning(subgrid.offsets, subgrid.stride)
        table = np.append(
            covariance.gamma_at([axis.lags for axis in geometry.lag_table.axes]), variance
        )[geometry.lookup]
        steps, places = np.append(subgrid.steps, 0).astype(np.int32), geometry.places[0]

        def fill(span: tuple[int, int]) -> None:
            chosen, sizes = subgrid.neighbours(np.arange(*span))
            self.steps[slice(*span)] = steps[chosen]
            centres = np.full(len(sizes), geometry.centres[0])
            compiled.vecchia_filter.filters(
                table, centres, places[chosen], sizes, self.weights[slice(*span)]
            )

        thread_map(fill, spans(count, _PATTERNS_PER_TASK))
        if not np.isfinite(self.weights).all():
            raise SingularModelError
        self.reach = int(np.abs(steps).max())

    def apply(self, field: Array) -> tuple[Array, Array]:
        """Return the subgrid's rows of W · field, and their share of WᵀW · field at its cells."""
        subgrid = self.subgrid
        padded = subgrid.pad(field[None][subgrid.view])
        white = np.empty(len(subgrid.cells))

        def run(span: tuple[int, int]) -> tuple[int, Array]:
            part = slice(*span)
            cells = subgrid.cells[part]
            low, high = max(cells[0] - self.reach, 0), min(cells[-1] + self.reach + 1, padded.size)
            back = np.zeros(high - low)
            compiled.vecchia_filter.apply(
                padded.ravel()[low:high],
                cells - low,
                subgrid.labels[part],
                self.steps,
                self.weights,
                white[part],
                back,
            )
            return low, back

        total = np.zeros(padded.size)
        for low, back in thread_map(run, spans(len(white), _CELLS_PER_TASK)):
            total[low : low + len(back)] += back
        return white, subgrid.fold(total.reshape(padded.shape))[0]


class VecchiaFactor:
    """A sparse factor W that whitens the observed cells, so that WᵀW is near their precision.

    The fields that it is applied to must be 0 in gaps.
    """

    def __init__(self, covariance: GridCovariance, observed: Array, neighbours: int) -> None:
        variance = covariance.variance
        if covariance.spectrum.intrinsic:
            variance = (
                100
                * covariance.gamma_at([np.array([1 - n, 0, n - 1]) for n in observed.shape]).max()
            )  # any large variance keeps W invertible
        subgrids = subgrids_of(observed[None], covariance.wraps, neighbours)
        self._filters = [
            _SubgridFilter(subgrid, covariance, variance)
            for subgrid in subgrids
            if len(subgrid.cells)
        ]

    @property
    def least_deviation(self) -> float:
        """A rough value of the smallest standard deviation of a cell given its neighbours."""
        return 1 / max(np.abs(part.weights).max() for part in self._filters)

    def precision_times(self, field: Array) -> Array:
        out = np.zeros(field.shape)
        for part in self._filters:
            out[part.subgrid.view[1:]] += part.apply(field)[1]
        return out

    def whiten(self, field: Array) -> Array:
        out = np.full(field.shape, math.nan)
        for part in self._filters:
            out[None][part.subgrid.view][part.subgrid.own] = part.apply(field)[0]
        return out
