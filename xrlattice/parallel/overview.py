"""A coarse solution of a whole slice, for its mean and for gaps wider than a window's halo.

A survey first reads every few cells of each region. Beside a wide gap it also kriges the next
coarse cells inward, which hands the slope of the shore to the coarse solution.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from xrlattice.families.base import Array, Density
from xrlattice.families.derived import DerivedDensity
from xrlattice.numerics.checks import MIN_CELLS
from xrlattice.numerics.distances import distance_to_data
from xrlattice.numerics.kriging import Kriging, Prior
from xrlattice.numerics.mean import MeanModel
from xrlattice.numerics.status import DataError
from xrlattice.numerics.tasks import Far, Job, Task
from xrlattice.numerics.threads import serial
from xrlattice.numerics.wrapping import periods_of
from xrlattice.parallel.frame import Frame, cells_of
from xrlattice.parallel.models import Models
from xrlattice.parallel.tiles import Index, Span

OVERVIEW_CELLS = 2**20
# In coarse cells: how far the survey kriges into a gap, how deep in it anchors lie, and how near
# to the rim of their window.
_SHORE, _DEPTH, _RIM = 1.5, 2.0, 3
_SURVEY_TOLERANCE = 1e-2


@dataclasses.dataclass(frozen=True)
class Context:
    """What all the windows of a slice share. The coarse arrays are in stored order."""

    models: Models | None
    strides: tuple[int, ...] = ()
    distance: Array | None = None
    layers: Array | None = None

    def _interpolated(self, coarse: Array, cells: Sequence[Array]) -> Array:
        for axis, (own, stride) in enumerate(zip(cells, self.strides, strict=True)):
            position = np.minimum(own / stride, coarse.shape[axis] - 1)
            low, high = position.astype(int), np.ceil(position).astype(int)
            share = (position - low).reshape(-1, *[1] * (coarse.ndim - axis - 1))
            coarse = coarse.take(low, axis) * (1 - share) + coarse.take(high, axis) * share
        return coarse

    def distances(self, cells: Sequence[Array]) -> Array | float:
        """In cells, to the nearest observed coarse cell."""
        return math.inf if self.distance is None else self._interpolated(self.distance, cells)

    def far(
        self, cells: Sequence[Array], rims: Sequence[Array], observed: Array, *, with_variance: bool
    ) -> Far | None:
        """Anchors for a window, if wide gaps cross its rim. `rims` are the distances from that."""
        if self.layers is None:
            return None
        on_node = [
            np.flatnonzero(axis % s == 0) for axis, s in zip(cells, self.strides, strict=True)
        ]
        nodes = np.ix_(
            *(axis[own] // s for axis, own, s in zip(cells, on_node, self.strides, strict=True))
        )
        depths = np.ix_(
            *(rim[own] / s for rim, own, s in zip(rims, on_node, self.strides, strict=True))
        )
        chosen = functools.reduce(np.minimum, depths) < _RIM
        chosen = chosen & np.isfinite(self.layers[0][nodes]) & ~observed[np.ix_(*on_node)]
        if not chosen.any():
            return None
        layers = np.full((len(self.layers), *observed.shape), np.nan)
        for layer, coarse in zip(layers, self.layers, strict=True):
            layer[np.ix_(*on_node)] = np.where(chosen, coarse[nodes], np.nan)
        variance = (
            self._interpolated(self.layers[1], cells) if with_variance else np.full((), np.nan)
        )
        return Far(layers, np.nan_to_num(variance, nan=np.inf))


@dataclasses.dataclass(frozen=True)
class Overview:
    """The survey of the `regions` along each dim, and the solution that follows from it.

    A gap is wide if a cell of it is more than `reach` cells from the data.
    """

    frame: Frame
    task: Task
    regions: Sequence[Sequence[Span]]
    bounds: Sequence[Sequence[int]]
    reach: float

    @property
    def strides(self) -> tuple[int, ...]:
        """Strides that keep it small. They divide a dim that wraps, where a divisor is near."""
        shape, least = self.frame.shape, 1
        while math.prod(-(-n // least) for n in shape) > OVERVIEW_CELLS:
            least += 1 + least // 16
        divisors = [next((s for s in range(least, 2 * least) if n % s == 0), least) for n in shape]
        return tuple(
            min(d if wrap else least, n)
            for d, wrap, n in zip(divisors, self.frame.setting.torus, shape, strict=True)
        )

    @property
    def chunks(self) -> list[list[int]]:
        return [
            [len(range(-a % s, b - a, s)) for a, b in axis]
            for axis, s in zip(self.regions, self.strides, strict=True)
        ]

    def survey(
        self, index: Index, region: Index, arrays: Sequence[Array], models: Models | None
    ) -> Array:
        """At the coarse cells of a region: the kriged shores, the data, then each covariate."""
        frame, strides = self.frame, self.strides
        spans = [axis[r] for axis, r in zip(self.regions, region, strict=True)]
        nodes = tuple(
            slice(-start % s, None, s) for (start, _), s in zip(spans, strides, strict=True)
        )
        decoded = [decode(array) for decode, array in zip(frame.decoders, arrays, strict=False)]
        out = np.stack([array[nodes] for array in [decoded[0], *decoded]])
        observed = ~np.isnan(decoded[0])
        if (
            models is None
            or not self.task.fills
            or max(strides) == 1
            or observed.all()
            or not observed.any()
        ):
            return out
        distance = distance_to_data(observed, [False] * len(spans))
        if distance.max() <= self.reach:
            return out
        cells = cells_of(spans)
        # Near a cut, the nearest shore may lie in the next region.
        cuts = np.ix_(
            *(from_cuts(axis, n, False) for axis, n in zip(cells, frame.shape, strict=True))
        )
        shore = (distance > 0) & (
            distance <= np.minimum(functools.reduce(np.minimum, cuts), _SHORE * max(strides))
        )
        middle = tuple(
            int(np.searchsorted(b, (start + stop) // 2, "right")) - 1
            for b, (start, stop) in zip(self.bounds, spans, strict=True)
        )
        prior, origin = models.at(middle)
        values, *covariates = (np.ascontiguousarray(frame.flip(array)) for array in decoded)
        regressors = frame.regressors(frame.oriented(cells), origin, covariates)
        for covariate in decoded[1:]:
            shore &= ~np.isnan(covariate)
        with contextlib.suppress(DataError):  # the plain survey will do
            system = Kriging(values, regressors, prior, (None,) * len(spans), _SURVEY_TOLERANCE)
            out[0] = np.where(shore, frame.flip(system.solution.prediction), decoded[0])[nodes]
        return out

    def context(self, index: Index, models: Models | None, surveyed: Array) -> Context:
        with serial():
            return self._context(
                index, models, surveyed.reshape(surveyed.shape[-1 - len(self.regions) :])
            )

    def _context(self, index: Index, models: Models | None, surveyed: Array) -> Context:
        frame, strides = self.frame, self.strides
        with_shores, values, *covariates = np.ascontiguousarray(frame.flip(surveyed))
        observed = ~np.isnan(values)
        if models is None or np.count_nonzero(observed) < MIN_CELLS:
            return Context(models)
        wraps = [
            wrap and n % s == 0
            for wrap, n, s in zip(self.frame.setting.torus, frame.shape, strides, strict=True)
        ]
        distance = distance_to_data(observed, wraps, sampling=strides)
        wide = self.task.fills and distance.max() > self.reach
        context = Context(models, strides, frame.flip(distance))
        if not wide and models.knows_mean:
            return context

        prior, origin = models.at(models.typical or (0,) * len(strides))
        assert isinstance(prior.spectrum, Density)
        prior = dataclasses.replace(prior, spectrum=DerivedDensity(prior.spectrum, None, strides))
        cells = frame.oriented(
            [np.arange(0, n, s) for n, s in zip(frame.shape, strides, strict=True)]
        )
        regressors = frame.regressors(cells, origin, covariates)
        if models.tiled:  # no one tile's mean holds across the raster
            prior, regressors = Prior(prior.spectrum, MeanModel(True, (), ("mean",))), []
        system = Kriging(values, regressors, prior, periods_of(values.shape, wraps))
        if not models.tiled:
            system.require_covariates(observed)
        if not models.knows_mean:
            context = dataclasses.replace(
                context, models=models.with_mean_of(system.with_estimated_mean())
            )
        if not wide:
            return context

        deep = np.logical_and.reduce(
            [distance >= _DEPTH * max(strides), *map(np.isfinite, covariates)]
        )
        layers = list(self.task.coarse(system, Job(deep, np.ones(()), index, cells)))
        if max(strides) > 1:
            layers[0] = system.with_values(with_shores).solution.prediction
        return dataclasses.replace(context, layers=frame.flip(np.where(deep, layers, np.nan)))


def from_cuts(cells: Array, size: int, wrap: bool) -> Array:
    """How far each cell of a window is from an end of it that is not an end of the raster."""
    low, high = cells.min(), cells.max()
    before = cells - low if wrap or low > 0 else np.full(len(cells), np.inf)
    return np.minimum(before, high - cells if wrap or high < size - 1 else np.inf)
