"""A coarse solution of a whole slice, for its mean and for gaps wider than a window's halo.

A first pass reads every few cells of each region. Beside a wide gap it also kriges the next
coarse cells inward, which tells the coarse solution the slope of the data at the edge of the gap.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.exceptions import DataError, Status
from xrlattice.core.geometry import distance_to_data, interpolate_linearly, periods_of
from xrlattice.core.threads import serial
from xrlattice.core.types import Array, Index
from xrlattice.models.families.density import Density
from xrlattice.models.families.derived import DerivedDensity
from xrlattice.models.observations.frame import NOISE, VALUES, Frame
from xrlattice.models.observations.mean import CONSTANT_MEAN
from xrlattice.models.observations.requirements import MIN_CELLS
from xrlattice.pipeline.fill.single_predictor import Anchors, SinglePredictor
from xrlattice.pipeline.fill.tasks import Task
from xrlattice.scoring.calibration import Calibration
from xrlattice.single.kriging.field_model import FieldModel
from xrlattice.single.kriging.noisy import kriging_of
from xrlattice.single.kriging.solver import EXACT, Accuracy
from xrlattice.single.kriging.tile_models import TileModels
from xrlattice.tiling.run import Layers, WindowJob
from xrlattice.tiling.spans import cells_of, holding_middle, lengths
from xrlattice.tiling.subsample import overview_stride
from xrlattice.tiling.tiles import Tile, Tiling

# An overview of this size costs as much as one region.
OVERVIEW_CELLS = 2**20
# In coarse cells: how far the first pass kriges into a gap, how deep in it anchors lie, and how
# near to the rim of their window. Two or three cells carry both a value and a slope.
_EDGE, _DEPTH, _RIM = 1.5, 2.0, 3
# The edges only anchor a coarse solution, so they need not be exact.
_EDGE_ACCURACY = Accuracy(misfit=1e-2)
# A tiled fit has this least stride and this accuracy. A whole fill would gain 0.1% of the RMSE.
_TILED_STRIDE, _TILED_ACCURACY = 4, Accuracy(0.1, leeway=4)
_WITH_EDGES = "with_edges"


@dataclasses.dataclass(frozen=True)
class OverviewSolution:
    """What all the windows of a slice share. The coarse arrays are in stored order.

    `models` is the status of a slice that has none. `extremes` are its least and greatest value.
    """

    models: TileModels | Status
    extremes: Sequence[float] = ()
    strides: tuple[int, ...] = ()
    distance: Array | None = None
    solved: Layers | None = None
    calibration: Callable[[], Calibration] | None = None
    """A function that returns the slice's calibration, if the errors are to be adaptive."""

    def _interpolated(self, coarse: Array, cells: Sequence[Array]) -> Array:
        axes = enumerate(zip(cells, self.strides, strict=True))
        positions = [
            np.minimum(indices / step, coarse.shape[axis] - 1) for axis, (indices, step) in axes
        ]
        return interpolate_linearly(coarse, positions)

    def distances(self, cells: Sequence[Array]) -> Array | float:
        """Return the distance in cells from these cells to the nearest observed coarse cell."""
        return math.inf if self.distance is None else self._interpolated(self.distance, cells)

    def anchors(
        self, cells: Sequence[Array], rims: Sequence[Array], observed: Array
    ) -> Anchors | None:
        """Return the anchors of a window, or None unless wide gaps cross its rim.

        `rims` has the distance of each cell from the rim, along each dim.
        """
        if self.solved is None:
            return None
        on_node = [
            np.flatnonzero(axis % s == 0) for axis, s in zip(cells, self.strides, strict=True)
        ]
        nodes = np.ix_(
            *(
                axis[picked] // s
                for axis, picked, s in zip(cells, on_node, self.strides, strict=True)
            )
        )
        depths = np.ix_(
            *(rim[picked] / s for rim, picked, s in zip(rims, on_node, self.strides, strict=True))
        )
        chosen = functools.reduce(np.minimum, depths) < _RIM
        chosen = (
            chosen & np.isfinite(self.solved["prediction"][nodes]) & ~observed[np.ix_(*on_node)]
        )
        if not chosen.any():
            return None
        solved = {}
        on_coarse: Any = (..., *nodes)
        on_fine: Any = (..., *np.ix_(*on_node))
        for name, coarse in self.solved.items():
            solved[name] = np.full((*coarse.shape[: -observed.ndim], *observed.shape), np.nan)
            solved[name][on_fine] = np.where(chosen, coarse[on_coarse], np.nan)
        if "variance" not in solved:
            return Anchors(solved, math.inf)
        variance = self._interpolated(self.solved["variance"], cells)
        return Anchors(solved, np.nan_to_num(variance, nan=np.inf))


@dataclasses.dataclass(frozen=True)
class Overview(WindowJob):
    """A job that reads up to so many coarse `cells` of the `regions`, and solves them.

    A gap is wide if a cell of it is more than `reach` cells from the data. If the fit is `tiled`,
    no one model holds, so a rough overview serves.
    """

    frame: Frame
    task: Task
    regions: Tiling
    edges: Sequence[Sequence[int]]
    reach: float
    cells: int
    tiled: bool
    has_noise: bool
    title = "overview"

    @cached_property
    def strides(self) -> tuple[int, ...]:
        """The step between coarse cells along each dim, which keeps the overview small.

        It divides a dim that wraps, if a divisor is near.
        """
        shape = self.frame.shape
        least = max(overview_stride(shape, self.cells, growth=1 / 16), _TILED_STRIDE * self.tiled)
        divisors = [next((s for s in range(least, 2 * least) if n % s == 0), least) for n in shape]
        return tuple(
            min(d if wrap else least, n)
            for d, wrap, n in zip(divisors, self.frame.spec.torus, shape, strict=True)
        )

    @property
    def _kriges_edges(self) -> bool:
        return max(self.strides) > 1 and not self.tiled

    @cached_property
    def tiling(self) -> Tiling:  # type: ignore[override]
        cores = [[extent.core for extent in axis] for axis in self.regions.groups]
        nodes = [
            [len(range(-a % s, b - a, s)) for a, b in axis]
            for axis, s in zip(cores, self.strides, strict=True)
        ]
        tiling = Tiling.of_windows(cores, [max(lengths(axis)) for axis in cores], nodes)
        return dataclasses.replace(tiling, task_cells=self.regions.task_cells)

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        return dict.fromkeys(
            [_WITH_EDGES, VALUES, *self.frame.spec.mean.covariates, *[NOISE] * self.has_noise], ()
        )

    def solve(
        self, index: Index, tile: Tile, layers: Layers, models: TileModels | Status
    ) -> Layers:
        """Return the layers at a region's coarse cells, and the data with its edges kriged."""
        nodes = tuple(
            slice(-start % s, None, s)
            for (start, _), s in zip(tile.window, self.strides, strict=True)
        )
        with_edges = layers[VALUES]
        if isinstance(models, TileModels) and self.task.fills and self._kriges_edges:
            with contextlib.suppress(DataError):  # the data alone will do
                with_edges = self._with_edges(tile, layers, models)
        return {name: array[nodes] for name, array in {**layers, _WITH_EDGES: with_edges}.items()}

    def _with_edges(self, tile: Tile, layers: Layers, models: TileModels) -> Array:
        frame, values = self.frame, layers[VALUES]
        observed = ~np.isnan(values)
        if observed.all() or not observed.any():
            return values
        distance = distance_to_data(observed, [False] * values.ndim)
        if distance.max() <= self.reach:
            return values
        cells = cells_of(tile.window)
        # Near a cut, the nearest data may lie in the next region.
        cuts = np.ix_(*map(from_cuts, cells, frame.shape, [False] * values.ndim))
        depth = np.minimum(functools.reduce(np.minimum, cuts), _EDGE * max(self.strides))
        edge = (distance > 0) & (distance <= depth)
        for name in frame.spec.mean.covariates:
            edge &= ~np.isnan(layers[name])
        model, origin = models.at(holding_middle(tile.window, self.edges))
        part, periods = frame.window(layers, cells, origin), (None,) * values.ndim
        system = kriging_of(
            part.values[0], part.regressors, model, periods, _EDGE_ACCURACY, part.noise
        )
        system.require_covariates(system.observed)
        return np.where(edge, frame.flip(system.solution.prediction), values)

    def context(
        self, index: Index, models: TileModels | Status, *coarse: Array
    ) -> OverviewSolution:
        """Solve a slice's overview from its `coarse` arrays, given in the order of `outputs`."""
        layers = dict(zip(self.outputs, coarse, strict=True))
        values = layers[VALUES][~np.isnan(layers[VALUES])]
        if isinstance(models, TileModels) and len(values) >= MIN_CELLS:
            # Without it each window stands alone, and its errors say so.
            with serial(), contextlib.suppress(DataError):
                return self._solved(index, models, layers)
        return OverviewSolution(models, (values.min(), values.max()) if len(values) else ())

    def _solved(self, index: Index, models: TileModels, layers: Layers) -> OverviewSolution:
        frame, strides = self.frame, self.strides
        observed = ~np.isnan(frame.flip(layers[VALUES]))
        wraps = [
            wrap and n % s == 0
            for wrap, n, s in zip(self.frame.spec.torus, frame.shape, strides, strict=True)
        ]
        distance = distance_to_data(observed, wraps, sampling=strides)
        wide = self.task.fills and distance.max() > self.reach
        context = OverviewSolution(models, (), strides, frame.flip(distance))
        if not wide and models.knows_mean:
            return context

        model, origin = models.at(models.typical or (0,) * len(strides))
        assert isinstance(model.spectrum, Density)
        model = model._replace(spectrum=DerivedDensity(model.spectrum, None, strides))
        cells = [np.arange(0, n, s) for n, s in zip(frame.shape, strides, strict=True)]
        (values,), regressors, *_, noise = frame.window(layers, cells, origin)
        deep = distance >= _DEPTH * max(strides)
        for regressor in regressors:
            deep &= np.isfinite(regressor)
        if models.tiled:  # no one tile's mean holds across the raster
            model, regressors = FieldModel.of(model.spectrum, CONSTANT_MEAN), []
        accuracy = _TILED_ACCURACY if self.tiled else EXACT
        system = kriging_of(
            values, regressors, model, periods_of(values.shape, wraps), accuracy, noise
        )
        if not models.tiled:
            system.require_covariates(observed)
        if not models.knows_mean:
            context = dataclasses.replace(
                context, models=dataclasses.replace(models, found=system.estimated_mean())
            )
        if not wide:
            return context

        solved = dict(
            self.task.anchors(SinglePredictor(system, index, frame.oriented(cells)), deep)
        )
        if self._kriges_edges:
            with_edges = np.ascontiguousarray(frame.flip(layers[_WITH_EDGES]))
            solved["prediction"] = system.with_values(with_edges).prediction
        return dataclasses.replace(
            context, solved={k: frame.flip(np.where(deep, v, np.nan)) for k, v in solved.items()}
        )


def from_cuts(cells: Array, size: int, wrap: bool) -> Array:
    """Return each cell's distance from the nearest end of its window that cuts the raster.

    An end of the raster is no cut, unless the dim wraps. With no cut, the distance is infinite.
    """
    low, high = cells.min(), cells.max()
    before = cells - low if wrap or low > 0 else np.full(len(cells), np.inf)
    return np.minimum(before, high - cells if wrap or high < size - 1 else np.inf)
