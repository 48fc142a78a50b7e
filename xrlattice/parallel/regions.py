"""Run a kriging task over a raster in pieces, each seen through a window with a halo.

The pieces are the tiles of a tiled fit, or else fixed regions. They never follow the chunks of the
input, so results do not depend on those. All cells are in stored order.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from xrlattice.families.base import Array
from xrlattice.families.caching import cached_property
from xrlattice.numerics.alerts import warn
from xrlattice.numerics.distances import distance_to_data
from xrlattice.numerics.kriging import Kriging
from xrlattice.numerics.likelihood import SingularModelError
from xrlattice.numerics.panels import UnresolvedSpectrumError
from xrlattice.numerics.status import DataError
from xrlattice.numerics.tasks import Cells, Job, Task
from xrlattice.numerics.wrapping import periods_of
from xrlattice.parallel import graphs, tiles
from xrlattice.parallel.frame import Frame, box, cells_of
from xrlattice.parallel.graphs import Source
from xrlattice.parallel.overview import Context, Overview, from_cuts
from xrlattice.parallel.sampling import window_shape
from xrlattice.parallel.tiles import Index, Span

REGION_CELLS = 2**20
# A lazy raster up to this size is one piece.
MAX_SOLVE_CELLS = 1_500_000
# By number of dims. A tile's own model is a guess anyway, so its halo is half a region's.
HALO = {1: 4096, 2: 96, 3: 16}
# Windows start on this lattice, so that they order their cells as the whole raster does.
_ALIGNMENT = {1: 32, 2: 16, 3: 4}


@dataclasses.dataclass(frozen=True)
class Regions:
    """A task with the bounds of its pieces along each dim.

    The inputs are the data, the covariates, then `where` and the zones if there are any.
    Unless `strict`, a window with too little data is left unfilled.
    """

    frame: Frame
    task: Task
    bounds: tuple[tuple[int, ...], ...]
    tiled: bool = False
    has_where: bool = False
    has_zones: bool = False
    max_distance: float | None = None
    strict: bool = False

    @staticmethod
    def default_bounds(shape: Sequence[int], *, whole: bool) -> tuple[tuple[int, ...], ...]:
        sides = (
            shape
            if whole or math.prod(shape) <= MAX_SOLVE_CELLS
            else window_shape(shape, REGION_CELLS)
        )
        return tuple(tiles.edges(n, side) for n, side in zip(shape, sides, strict=True))

    @property
    def _whole(self) -> bool:
        return all(len(bounds) == 2 for bounds in self.bounds)

    @property
    def _halo(self) -> int:
        return HALO[len(self.bounds)] // (2 if self.tiled else 1)

    @cached_property
    def _blends(self) -> list[int]:
        """Only tiles' models, and random draws, differ enough between windows to show a seam."""
        most = self._halo // 3 if self.task.fills and (self.tiled or self.task.random) else 0
        return [
            min(most, int(np.diff(bounds).max()) // 2) if len(bounds) > 2 else 0
            for bounds in self.bounds
        ]

    @cached_property
    def _wraps(self) -> list[bool]:
        """Along which dims windows reach round the ends. A single piece is a torus by itself."""
        return [
            kind == "torus" and len(bounds) > 2
            for kind, bounds in zip(self.frame.setting.boundary, self.bounds, strict=True)
        ]

    @cached_property
    def _groups(self) -> list[list[range]]:
        """Along each dim, the pieces of each task."""
        counts = [len(bounds) - 1 for bounds in self.bounds]
        sizes = tiles.group_sizes(counts, [np.diff(bounds).max() for bounds in self.bounds])
        return [
            [range(i, min(i + size, n)) for i in range(0, n, size)]
            for n, size in zip(counts, sizes, strict=True)
        ]

    def _span(self, axis: int, pieces: range, margin: int = 0) -> Span:
        bounds = self.bounds[axis]
        return tiles.widened(
            (bounds[pieces.start], bounds[pieces.stop]), margin, bounds[-1], self._wraps[axis]
        )

    def _support(self, axis: int, pieces: range) -> Span:
        return self._span(axis, pieces, self._blends[axis])

    def _window(self, axis: int, pieces: range) -> Span:
        size, step = self.frame.shape[axis], _ALIGNMENT[len(self.bounds)]
        start, stop = self._span(axis, pieces, self._blends[axis] + self._halo)
        if self.frame.steps[axis] < 0:
            return start, stop + (size - stop) % step
        return start - start % step, stop

    def __call__(
        self,
        index: Index,
        group: Index,
        arrays: Sequence[Array],
        context: Context,
        dtype: Any = float,
    ) -> Array:
        """The outputs over the support of a group of pieces."""
        members = [axis[g] for axis, g in zip(self._groups, group, strict=True)]
        within, whole = (
            [f(k, pieces) for k, pieces in enumerate(members)]
            for f in (self._window, self._support)
        )
        decoded = self.frame.decode(arrays)
        out = np.full((self.task.outputs, *(stop - start for start, stop in whole)), -0.0, dtype)
        for piece in itertools.product(*members):
            window, support = (
                [f(k, range(i, i + 1)) for k, i in enumerate(piece)]
                for f in (self._window, self._support)
            )
            outputs = self._piece(
                [a[box(window, within)] for a in decoded], index, piece, window, context
            )
            for layer, values in zip(out, outputs, strict=True):
                layer[box(support, whole)] += self.frame.flip(values)[box(support, window)]
        return out

    def _fillable(
        self,
        observed: Array,
        where: Array | None,
        cells: Sequence[Array],
        torus: Sequence[bool],
        context: Context,
    ) -> Array:
        fillable = ~observed if where is None else ~observed & (np.nan_to_num(where) != 0)
        if self.max_distance is not None and fillable.any():
            distance = distance_to_data(observed, torus, self.max_distance)
            if self.max_distance > self._halo:
                distance = np.where(
                    distance > self._halo, np.minimum(distance, context.distances(cells)), distance
                )
            fillable &= distance <= self.max_distance
        return fillable

    def _piece(
        self,
        arrays: Sequence[Array],
        index: Index,
        piece: Index,
        window: Sequence[Span],
        context: Context,
    ) -> Sequence[Array]:
        """The oriented outputs of one piece, over its window."""
        frame, task = self.frame, self.task
        values, *covariates = (np.ascontiguousarray(frame.flip(array)) for array in arrays)
        zones = covariates.pop() if self.has_zones else None
        where = covariates.pop() if self.has_where else None
        unwrapped = frame.oriented(cells_of(window))
        cells = [axis % n for axis, n in zip(unwrapped, frame.shape, strict=True)]
        torus = [
            kind == "torus" and not wrap
            for kind, wrap in zip(frame.setting.boundary, self._wraps, strict=True)
        ]
        observed = ~np.isnan(values)
        fillable = self._fillable(observed, where, cells, torus, context)
        if zones is not None:
            fillable &= ~np.isnan(zones)
        targets = task.targets(observed, fillable)
        share, own = (
            self._shares(unwrapped, piece, blends) for blends in (self._blends, [0] * len(piece))
        )
        layers = np.broadcast_to(np.nan, (task.layers, *values.shape))
        if context.models is not None and (targets & (share > 0)).any():
            prior, origin = context.models.at(piece)
            periods = periods_of(values.shape, torus)
            system = Kriging(values, frame.regressors(cells, origin, covariates), prior, periods)
            system.require_covariates(targets & (share > 0))
            rims = [
                from_cuts(*each) for each in zip(unwrapped, frame.shape, self._wraps, strict=True)
            ]
            far = context.far(cells, rims, observed, with_variance=task.has_variance)
            try:
                layers = np.where(
                    targets,
                    task(system, Job(targets, share, (*index, *piece), cells, zones, far)),
                    np.nan,
                )
            except DataError as error:
                if self.strict or not error.is_local:
                    raise
            except (SingularModelError, UnresolvedSpectrumError) as error:
                if not self.tiled:
                    raise
                warn(f"The tile at {piece} is left unfilled. {error}", RuntimeWarning)
        return task.finish(layers, Cells(values, fillable, own > 0))

    def _shares(self, cells: Sequence[Array], piece: Index, blends: Sequence[int]) -> Array:
        if self._whole:
            return np.ones(())
        ramps = [
            tiles.ramp(
                axis, self._span(k, range(i, i + 1)), blends[k], self.frame.shape[k], self._wraps[k]
            )
            for k, (axis, i) in enumerate(zip(cells, piece, strict=True))
        ]
        return functools.reduce(np.multiply.outer, ramps)

    def _contexts(
        self, overview: Overview, arrays: Sequence[Any], models: Sequence[Any]
    ) -> list[Any]:
        """For each slice, the task that solves its overview."""
        ndim, indices = len(self.bounds), np.ndindex(*arrays[0].shape[: -len(self.bounds)])
        arrays = arrays[: 1 + self.frame.n_covariates]
        if graphs.is_lazy(models[0]):
            arrays = graphs.read_again_after(arrays, models)
        else:
            models = [graphs.delayed(_same, each) for each in models]
        surveyed = graphs.map_windows(
            "survey",
            overview.survey,
            [Source.of(array, ndim) for array in arrays],
            overview.regions,
            [None] * ndim,
            layers=1 + len(arrays),
            chunks=overview.chunks,
            dtype=float,
            per_slice=models,
        )
        return [
            graphs.delayed(overview.context, index, each, graphs.slice_of(surveyed, index))
            for index, each in zip(indices, models, strict=True)
        ]

    def graph(
        self,
        title: str,
        arrays: Sequence[Any],
        models: Sequence[Any],
        dtype: Any,
        chunks: Sequence[Sequence[int]] | None,
    ) -> Any:
        """The layers as a dask array over (*stack, layer, *lattice).

        `models` has one entry per slice. The lattice gets `chunks`, if they are given.
        """
        ndim = len(self.bounds)
        cores, supports, windows = (
            [[f(k, pieces) for pieces in axis] for k, axis in enumerate(self._groups)]
            for f in (self._span, self._support, self._window)
        )
        arrays = [graphs.as_dask(array, ndim, [axis[0][1] for axis in cores]) for array in arrays]
        if self._whole:
            contexts = [graphs.delayed(Context, each) for each in models]
        else:
            contexts = self._contexts(
                Overview(self.frame, self.task, cores, self.bounds, self._halo / 2), arrays, models
            )
            arrays = graphs.read_again_after(arrays, contexts)
        periods = periods_of(self.frame.shape, self._wraps)
        layers = graphs.map_windows(
            title,
            functools.partial(self, dtype=dtype),
            [Source.of(array, ndim) for array in arrays],
            windows,
            periods,
            layers=self.task.outputs,
            chunks=_lengths(supports),
            dtype=dtype,
            per_slice=contexts,
        )
        if chunks is not None:
            cores = [tiles.spans_of(np.cumsum([0, *sizes])) for sizes in chunks]
        if cores == supports:
            return layers
        return graphs.map_windows(
            "blend",
            _first,
            [Source(layers, supports, extra=1)],
            cores,
            periods,
            layers=self.task.outputs,
            chunks=_lengths(cores),
            dtype=dtype,
        )


def _lengths(spans: Sequence[Sequence[Span]]) -> list[list[int]]:
    return [[stop - start for start, stop in axis] for axis in spans]


def _first(index: Index, window: Index, arrays: Sequence[Array]) -> Array:
    return arrays[0]


def _same(value: Any) -> Any:
    return value
